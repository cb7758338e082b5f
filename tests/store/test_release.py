"""Campaigns that the releases finished, with their configs.

Version 0.1.0 (commit 1bcb877) left one for each engine. Version 0.2.0 (commit d49548f) left `coherent`, which has
cleaning, a coherence and verdicts, together with Snakemake's records of its jobs.
"""

import contextlib
import re
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scenes import run_stages
from tools.campaigns import CWTRACKS, SNAKEMAKE, job_counts, run

import cwtracks
from cwtracks.engine.folded import near, visits
from cwtracks.engine.folded.engine import Folded
from cwtracks.planning.campaign import Campaign
from cwtracks.runner.upkeep import stale_files
from cwtracks.stages.tables import finished_results

FIRST_RELEASE = ["direct", "sliding", "folded"]
TABLES = ("candidates", "sensitivity", "verdicts")


@pytest.fixture
def stored(request, tmp_path):
    name = "campaigns-0.1.0" if request.param in FIRST_RELEASE else "campaign-0.2.0"
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data") if hasattr(tarfile, "data_filter") else archive.extractall(tmp_path)
    with contextlib.chdir(tmp_path):
        yield Path(request.param)


def of_campaigns(*names):
    return pytest.mark.parametrize("stored", names, indirect=True)


def datasets(folder):
    found = {}
    for path in sorted(folder.rglob("*.h5")):
        with h5py.File(path) as file:
            names = []
            file.visit(names.append)
            found |= {(path.relative_to(folder), n): file[n][()] for n in names if isinstance(file[n], h5py.Dataset)}
    return found


def made_again(stored, *stages):
    """Each stored dataset's file and name, with its values and those that the same config gives now."""
    old = stored.rename("old")
    run_stages(Campaign.load(f"{stored}.yaml"), *stages)
    before, after = datasets(old / "bands"), datasets(stored / "bands")
    assert (after.keys() < before.keys() if stages else after.keys() == before.keys()) and len(after) > 70
    return [(key, before[key], after[key]) for key in after]


def assert_same_values(key, before, after):
    if key[1] == "trials/mismatch":  # the ratio of two z, less one
        before, after = 1 - before, 1 - after
    if before.dtype.kind in "fc":
        # Single precision rounds differently on another kind of processor.
        typical = np.nanmedian(np.abs(before)) if np.isfinite(before).any() else 0
        np.testing.assert_allclose(after, before, 1e-5, 1e-5 * typical, err_msg=str(key))
    else:
        np.testing.assert_array_equal(after, before, err_msg=str(key))


@of_campaigns(*FIRST_RELEASE, "coherent")
def test_every_band_is_current_and_opens(stored):
    campaign = Campaign.load(f"{stored}.yaml")
    results = finished_results(campaign)
    assert not results.unfinished and not list(stale_files(campaign))
    before = pd.read_csv(stored / "candidates.csv")
    pd.testing.assert_frame_equal(results.candidates[["box", "f0", "z"]], before[["box", "f0", "z"]], rtol=1e-9)


@of_campaigns("coherent")
def test_snakemakes_own_records_still_hold(stored):
    printed = run([*SNAKEMAKE, "--configfile", f"{stored}.yaml", "-n"], Path.cwd())
    assert job_counts(printed) == {"tables": 1, "report": 1}


@pytest.mark.long
@of_campaigns(*FIRST_RELEASE)
def test_only_the_tables_and_the_report_are_redone(stored):
    before = {name: pd.read_csv(stored / f"{name}.csv") for name in ("candidates", "sensitivity")}
    printed = run([*CWTRACKS, "run", f"{stored}.yaml", "--cores=1"], Path.cwd())
    assert job_counts(printed) == {"tables": 1, "report": 1} and "Loudest candidate" in printed
    for name, table in before.items():
        # The false alarm has been corrected since, and the note may now name a high mismatch.
        kept = table.columns.difference(["false_alarm", "note"])
        pd.testing.assert_frame_equal(pd.read_csv(stored / f"{name}.csv")[kept], table[kept], rtol=1e-9)
    chosen = before["sensitivity"].iloc[-1]
    depth = cwtracks.estimate(f"{stored}.yaml", 110.5).depth(chosen["n_reject"], chosen["n_cand"])
    assert depth == pytest.approx(chosen["depth95"], rel=1e-6)


@pytest.mark.long
@of_campaigns("coherent")
def test_the_tables_come_back_with_the_same_verdicts(stored):
    before = {name: pd.read_csv(stored / f"{name}.csv") for name in TABLES}
    printed = run([*CWTRACKS, "run", f"{stored}.yaml", "--cores=1"], Path.cwd())
    assert job_counts(printed) == {"tables": 1, "report": 1} and "One confirmed signal: f0 = 110.509983 Hz" in printed
    for name, table in before.items():
        pd.testing.assert_frame_equal(pd.read_csv(stored / f"{name}.csv")[table.columns], table, rtol=1e-9)
    times = np.loadtxt("times.txt")
    assert set(pd.read_csv(stored / "verdicts.csv")["ref_time"]) == {(times[0] + times[-1] + 1024) / 2}


@pytest.mark.long
@of_campaigns("direct", "sliding")
def test_the_same_config_gives_the_same_files(stored):
    for key, before, after in made_again(stored):
        assert_same_values(key, before, after)


@pytest.mark.long
@of_campaigns("coherent")
def test_the_same_config_gives_the_same_search_in_phase(stored):
    for key, before, after in made_again(stored, "prepare", "search", "gather", "mismatch", "select"):
        assert_same_values(key, before, after)


@pytest.mark.long
@of_campaigns("folded")
def test_folded_gives_the_same_files_if_it_works_out_whole_planes_near_a_signal(stored, monkeypatch):
    """Version 0.1.0 took every phase, frequency and bin of the sweep's planes. Now a window of each is taken."""
    (band,), window = Campaign.load(f"{stored}.yaml").bands.values(), near._window
    sizes, middle = band.engine.sizes, {"f0": np.mean(band.region.band)}

    def sweeps_bins(table, segments, signal, shape):
        at_rest = segments._replace(velocity=0 * segments.velocity)
        return window(table, at_rest, signal._replace(p=signal.p | middle), shape)

    monkeypatch.setattr(near, "NEAR_PHASES", sizes.n_phases)
    monkeypatch.setattr(visits, "NEAR_FREQUENCIES", 2 * sizes.width + 4)  # centred on a signal at either end
    monkeypatch.setattr(Folded, "_near_bins", sizes.n_bins)
    monkeypatch.setattr(near, "_window", sweeps_bins)
    for key, before, after in made_again(stored):
        assert_same_values(key, before, after)


@pytest.mark.long
@of_campaigns("folded")
def test_its_windows_change_only_what_is_found_near_signals_and_by_little(stored):
    """In a window, other points of the grid can come first, and the local search then starts from those."""
    for key, before, after in made_again(stored):
        if key[1] == "trials/z_found":
            assert np.isclose(after, before, 1e-5, equal_nan=True).mean() > 0.8
            np.testing.assert_allclose(after, before, atol=0.5)  # half a standard deviation of the noise
        elif re.search("depth|probability|injections/z", key[1]):
            loudest = np.s_[:, 0] if key[1] == "injections/z" else ...
            np.testing.assert_allclose(after[loudest], before[loudest], 2e-3, 2e-4, err_msg=str(key))
        else:
            assert_same_values(key, before, after)
