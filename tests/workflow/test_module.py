"""The workflow as a module of a user's own, and in batches."""

import re

import pandas as pd
import pytest
from tools.campaigns import (
    CWTRACKS,
    FIRST,
    SECOND,
    SNAKEMAKE,
    campaign_in,
    environment,
    job_counts,
    run,
    write_config,
    write_parent,
)

from cwtracks.data.sft.files import write_sfts
from cwtracks.runner.lock import Lock
from cwtracks.sources.load import load_sfts

OWN_RULES = """
    use rule search from cw as other_search with:
        output: "elsewhere/{band}/{part}"

    rule own:
        output: touch("own")

    onstart:
        print("The parent starts")
        cw.onstart()

    onerror:
        print("The parent fails")
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bands_in(printed):
    return set(re.findall(r"wildcards: band=([\d.]+)", printed))


@pytest.mark.long
def test_a_module_needs_the_lock_for_its_own_jobs(tmp_path):
    write_config(tmp_path)
    command, lock = [*write_parent(tmp_path, OWN_RULES), "-c1"], Lock(tmp_path / "out")
    lock.acquire()
    try:
        refused, allowed = run([*command, "cw_all"], tmp_path, fails=True), run([*command, "own"], tmp_path)
    finally:
        lock.release()
    assert "output: out is in use by process" in refused
    assert "Traceback" not in refused
    assert "The parent starts" in allowed


@pytest.mark.long
def test_a_module_checks_the_crc(tmp_path):
    campaign = campaign_in("unused")
    files = write_sfts(load_sfts(campaign.config.data, *campaign.bands[FIRST].bins, 1), tmp_path)
    files[0].write_bytes(files[0].read_bytes()[:-4] + bytes(4))
    write_config(tmp_path, data={"sfts": "*.sft"})
    assert f"{files[0].name}: fails its CRC" in run([*write_parent(tmp_path), "-c1"], tmp_path, fails=True)
    assert not list(tmp_path.glob("out/logs/*/*"))


@pytest.mark.long
def test_a_module_and_its_parent_both_hear_of_a_failure(tmp_path):
    write_config(tmp_path)
    command = [*write_parent(tmp_path, OWN_RULES), "-c1", "cw_all"]
    printed = run(command, tmp_path, environment(fail=["prepare", FIRST]), fails=True)
    assert printed.count(f"Failed: RuntimeError: a planted fault Log: out/logs/prepare/{FIRST}.log") == 1
    assert printed.count("The parent starts") == printed.count("The parent fails") == 1


@pytest.mark.long
def test_a_batch_has_whole_bands_and_no_others(tmp_path):
    config = write_config(tmp_path, bands={"starts": [99, 100, 101]})
    stale = tmp_path / "out" / "bands" / SECOND / "boxes.h5"
    stale.parent.mkdir(parents=True)
    stale.touch()
    printed = run([*CWTRACKS, "run", config, "-n", "--batch", "tables=1/2"], tmp_path)
    assert bands_in(printed) == {"99.000", FIRST}
    assert job_counts(printed) == dict.fromkeys(("prepare", "search", "gather", "mismatch", "select"), 2)
    assert bands_in(run([*SNAKEMAKE, "--configfile", config, "-n", "--batch", "all=2/3"], tmp_path)) == {FIRST}
    early = run([*write_parent(tmp_path), "-n", "--batch", "cw_tables=3/3"], tmp_path, fails=True)
    assert "not all previous batches" in early


@pytest.mark.long
def test_the_last_batch_writes_the_tables_of_all(tmp_path):
    config = write_config(tmp_path, bands={"starts": [100, 101]})
    first = run([*CWTRACKS, "run", config, "--show-snakemake", "--batch", "tables=1/2"], tmp_path)
    assert not (tmp_path / "out" / "candidates.csv").exists()
    last = run([*CWTRACKS, "run", config, "--show-snakemake", "--batch", "tables=2/2"], tmp_path)
    assert (bands_in(first), bands_in(last)) == ({FIRST}, {SECOND})
    assert "Report: " in last
    assert set(pd.read_csv(tmp_path / "out" / "sensitivity.csv")["band"]) == {100, 101}
