"""Campaigns that version 0.1.0 (commit 1bcb877) finished, one for each engine, with their configs."""

import contextlib
import re
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scenes import run_stages
from tools.campaigns import CWTRACKS, job_counts, run

import cwtracks
from cwtracks.planning.campaign import Campaign


@pytest.fixture(params=["direct", "sliding", "folded"])
def stored(request, tmp_path):
    with tarfile.open(Path(__file__).with_name("campaigns-0.1.0.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data") if hasattr(tarfile, "data_filter") else archive.extractall(tmp_path)
    with contextlib.chdir(tmp_path):
        yield Path(request.param)


def datasets(folder):
    found = {}
    for path in sorted(folder.rglob("*.h5")):
        with h5py.File(path) as file:
            names = []
            file.visit(names.append)
            found |= {(path.relative_to(folder), n): file[n][()] for n in names if isinstance(file[n], h5py.Dataset)}
    return found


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


def test_the_same_config_gives_the_same_files(stored):
    old = stored.rename("old")
    run_stages(Campaign.load(f"{stored}.yaml"))
    before, after = datasets(old / "bands"), datasets(stored / "bands")
    assert before.keys() == after.keys() and len(before) > 70
    for key, values in before.items():
        if key[1] == "trials/mismatch":  # the ratio of two z, less one
            values, after[key] = 1 - values, 1 - after[key]
        # Near a trial signal, `folded` transforms fewer bins than 0.1.0 did, and now and then climbs from other seeds.
        if stored.name == "folded" and key[1] == "trials/z_found":
            assert np.isclose(after[key], values, 1e-5, equal_nan=True).mean() > 0.8
        elif stored.name == "folded" and re.search("depth|probability|injections/z", key[1]):
            loudest = np.s_[:, 0] if key[1] == "injections/z" else ...
            np.testing.assert_allclose(after[key][loudest], values[loudest], 2e-3, 2e-4, err_msg=str(key))
        elif values.dtype.kind in "fc":
            # Single precision rounds differently on another kind of processor.
            np.testing.assert_allclose(after[key], values, 1e-5, 1e-5 * np.nanmedian(np.abs(values)), err_msg=str(key))
        else:
            np.testing.assert_array_equal(after[key], values, err_msg=str(key))
