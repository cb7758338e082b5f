"""Search jobs stopped in every way, in this process. Whatever happens, the table is the same bit for bit."""

import errno
import os
import resource
import shutil
import signal
import subprocess
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from tools.campaigns import FIRST, assert_same, campaign_in, prepared, reference_boxes, search_job, searched

from cwtracks.engine.folded import sweep
from cwtracks.errors import InputError
from cwtracks.kernels import device
from cwtracks.runner.housekeeping import remove_temporaries, stale_files
from cwtracks.runner.status import describe
from cwtracks.stages import checkpoints, gather, search
from cwtracks.store import hdf5

INTERVAL = 2  # steps of a sweep between checkpoints
FOLDED = {
    "model": {"name": "binary", "asini": [3, 8], "period_days": [3, 5], "alpha": [2, 2.6], "delta": [0.3, 0.35]},
    "bands": {"width": 0.05},
    "search": {"engine": "folded", "oversampling": 3.44, "min_boxes": 12},
}
ENGINES = {"sliding": {"search": {"oversampling": 7.5e3, "min_boxes": 24}}, "folded": FOLDED}


class Killed(BaseException):
    pass


class Steps:
    """Counts the steps of all sweeps, makes each last a second by the job's clock, and acts at one of them."""

    def __init__(self, monkeypatch, engine):
        self.count, self.at, self.act = 0, None, None
        sweep = type(engine).sweep

        def counted(*arguments):
            for step in sweep(*arguments):
                self.count += 1
                if self.count == self.at:
                    self.act()
                yield step

        monkeypatch.setattr(type(engine), "sweep", counted)
        for module in (search, checkpoints):
            monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: float(self.count)))


def kill():
    raise Killed


def variant(folder, engine, **search_settings):
    changes = ENGINES[engine]
    return prepared(folder, **changes | {"search": changes["search"] | search_settings})


@pytest.fixture(scope="module", autouse=True)
def short_calls():
    """One call would otherwise search all of so small a band, and leave no moment to stop it."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(device, "CPU_CALL_SECONDS", 0.015)
        monkeypatch.setattr(sweep, "LONGEST_POINT", 1e-9)
        monkeypatch.setattr(sweep, "call_seconds", lambda: 1e-9)  # `folded` then takes about a period row at a time.
        yield


@pytest.fixture(scope="module", params=ENGINES)
def undisturbed(request, tmp_path_factory):
    campaign = variant(tmp_path_factory.mktemp("undisturbed"), request.param, checkpoint_minutes=10)
    with pytest.MonkeyPatch.context() as monkeypatch:
        steps = Steps(monkeypatch, campaign.bands[FIRST].engine)
        table = searched(campaign)
    assert table["z"].notna().any()
    tile_size = campaign.bands[FIRST].engine.tile_size
    assert tile_size > 1 and steps.count >= 2 * len(table) / tile_size, "no stop would fall inside a tile"
    return SimpleNamespace(engine=request.param, table=table, steps=steps.count)


@pytest.mark.long_except("sliding-1", "sliding-5")
@pytest.mark.parametrize("boxes_per_job", [1, 5])
def test_any_grouping_gives_the_same_table(undisturbed, tmp_path, boxes_per_job):
    campaign = variant(tmp_path, undisturbed.engine, boxes_per_job=boxes_per_job, checkpoint_minutes=10)
    assert campaign.bands[FIRST].n_search_jobs > 1
    assert_same(searched(campaign), undisturbed.table)


@pytest.mark.long_except("sliding")
def test_kills_at_random_moments_cost_one_interval_each(undisturbed, tmp_path, monkeypatch):
    campaign = variant(tmp_path, undisturbed.engine, checkpoint_minutes=INTERVAL / 60)
    steps, kills = Steps(monkeypatch, campaign.bands[FIRST].engine), 2
    steps.act = kill
    assert undisturbed.steps > kills * INTERVAL
    for at in np.sort(np.random.default_rng(5).choice(np.arange(INTERVAL + 1, undisturbed.steps), kills, False)):
        steps.at = at
        with pytest.raises(Killed):
            searched(campaign)
    assert_same(searched(campaign), undisturbed.table)
    assert steps.count <= undisturbed.steps + kills * INTERVAL
    assert not list(tmp_path.rglob("*.checkpoint"))


@pytest.mark.long_except("sliding")
def test_term_saves_at_once(undisturbed, tmp_path, monkeypatch):
    campaign = variant(tmp_path, undisturbed.engine, checkpoint_minutes=1e6)
    steps = Steps(monkeypatch, campaign.bands[FIRST].engine)
    steps.at, steps.act = undisturbed.steps // 2, lambda: os.kill(os.getpid(), signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        searched(campaign)
    assert " %" in next(line for line in describe(campaign).splitlines() if FIRST in line)
    assert_same(searched(campaign), undisturbed.table)
    assert steps.count <= undisturbed.steps + 1


@pytest.fixture
def disk(tmp_path):
    """A context in which no file can be written under `tmp_path`: a small tmpfs where allowed, else a size limit."""
    mount = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", tmp_path]
    mounted = os.geteuid() == 0 and subprocess.run(mount, capture_output=True).returncode == 0

    @contextmanager
    def filling():
        limits, filler = resource.getrlimit(resource.RLIMIT_FSIZE), tmp_path / "filler"

        def fill():
            if mounted:
                filler.write_bytes(bytes(shutil.disk_usage(tmp_path).free - 4096))
            else:
                resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))

        try:
            yield fill
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            filler.unlink(missing_ok=True)

    yield filling
    if mounted:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


@pytest.mark.long_except("sliding")
def test_a_full_disk_keeps_the_last_checkpoint(undisturbed, tmp_path, monkeypatch, disk):
    campaign = variant(tmp_path, undisturbed.engine, checkpoint_minutes=INTERVAL / 60)
    steps = Steps(monkeypatch, campaign.bands[FIRST].engine)
    with pytest.raises(OSError) as caught, disk() as fill:
        steps.at, steps.act = INTERVAL + 1, fill
        searched(campaign)
    assert caught.value.errno in (errno.ENOSPC, errno.EFBIG)
    assert not list(tmp_path.rglob(".*"))
    assert_same(searched(campaign), undisturbed.table)
    assert steps.count <= undisturbed.steps + INTERVAL


def test_a_disk_that_is_full_for_a_moment_leaves_no_file(tmp_path, disk):
    with pytest.raises(OSError), hdf5.create(tmp_path / "boxes.h5", "boxes", {}, "") as file, disk() as fill:
        fill()
        hdf5.write_table(file, "boxes", {"z": np.ones(10_000)})
    assert not list(tmp_path.iterdir())


@pytest.mark.long_except("sliding")
def test_finished_boxes_are_never_searched_again(undisturbed, tmp_path, monkeypatch):
    campaign = variant(tmp_path, undisturbed.engine, checkpoint_minutes=10)
    band = campaign.bands[FIRST]
    search_job(campaign, range(band.engine.boxes.count))
    steps = Steps(monkeypatch, band.engine)
    assert_same(searched(variant(tmp_path, undisturbed.engine, boxes_per_job=7)), undisturbed.table)
    shutil.rmtree(tmp_path / "bands" / FIRST / "search")
    assert_same(searched(campaign), undisturbed.table)
    assert steps.count == 0


@pytest.mark.long
def test_work_from_other_settings_is_not_reused(tmp_path, caplog):
    other = prepared(tmp_path, search={"number_count_sigmas": 1})
    assert not searched(other).equals(reference_boxes())
    search_job(other, other.bands[FIRST].search_jobs[0])
    campaign = campaign_in(tmp_path)
    assert {path.parent.name for path in stale_files(campaign)} == {FIRST, "search"}
    assert_same(searched(campaign), reference_boxes())
    assert "other settings" in caplog.text
    assert not list(stale_files(campaign))


def test_gather_refuses_missing_doubled_and_truncated_boxes(tmp_path):
    campaign = prepared(tmp_path, search={"boxes_per_job": 40})
    band, output = campaign.bands[FIRST], tmp_path / "boxes.h5"
    first, second = (search_job(campaign, span) for span in band.search_jobs)
    digest = search.STAGE.of(campaign, band).digest
    short, cut = tmp_path / "short.h5", tmp_path / "cut.h5"
    with hdf5.read(second, "search") as file, hdf5.create(short, "search", {}, digest) as copy:
        copy.attrs["seconds"] = 1.0
        hdf5.write_table(copy, "boxes", hdf5.read_table(file["boxes"])[:-1])
    cut.write_bytes(second.read_bytes()[:-100])
    for parts, message in (
        ([first], "missing .* from box 40"),
        ([first, short], "missing 1 of"),
        ([first, second, second], "doubles box 40"),
        ([first, cut], "cut.h5 is truncated"),
    ):
        with pytest.raises(InputError, match=message):
            gather.join(band, parts, output, digest)
    assert not output.exists()


def test_only_the_campaigns_own_temporary_files_are_removed(tmp_path):
    ours = [tmp_path / "bands/1.000/search/.0123abcd.0-1.checkpoint", tmp_path / ".0123abcd.report.html"]
    theirs = [tmp_path / ".20260101.notes", tmp_path / "other/.0123abcd.report.html", tmp_path / "bands/.keep"]
    for path in ours + theirs:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    remove_temporaries(campaign_in(tmp_path).layout)
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == set(theirs)
