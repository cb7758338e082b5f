"""Rows of verdicts.csv, followed in Makefakedata's SFTs of a run four years later."""

import numpy as np
import pandas as pd
import pytest
from lal_programs import run_lal
from scenes import DAY, SQRT_SN, START, Scene, config_of, makefakedata, simulated

import cwtracks
from cwtracks.candidates.confirm import decision, grid
from cwtracks.candidates.confirm.prediction import predicted_two_f
from cwtracks.candidates.follow.coherent_data import CoherentData
from cwtracks.physics import antenna

MODEL, LATER = {"name": "isolated", "f1": [-1e-9, 0]}, 1500 * DAY
# The braking index is 5, which moves f0 by over a hundred times the resolution of the later run.
STAR = {"f0": 60.6, "alpha": 2.2, "delta": -0.4, "f1": -4e-10, "f2": 1.3e-20, "ref_time": START}
AMPLITUDES = {"h0": SQRT_SN / 14, "cosi": 0.3, "psi": 0.3}
STARTS = START + 1800 * np.flatnonzero(np.arange(15 * 48) % 60 < 45)  # 15 days with gaps


def make(folder, offset, seed, h0=AMPLITUDES["h0"], noise=SQRT_SN):
    folder.mkdir()
    signal, levels = STAR | AMPLITUDES | {"h0": h0}, {"H1": noise, "L1": 1.3 * noise}
    return makefakedata(folder, STARTS + offset, 60.3, 60.9, levels, "rectangular", 1800, signal, seed)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("confirm")


@pytest.fixture(scope="module")
def runs(folder):
    changes = {"later": {}, "empty": {"h0": 0}, "noisy": {"noise": 8 * SQRT_SN}, "louder": {"h0": SQRT_SN / 7}}
    later = {name: make(folder / name, LATER, seed, **each) for seed, (name, each) in enumerate(changes.items(), 2)}
    return later | {"first": make(folder / "first", 0, 1)}


@pytest.fixture(scope="module")
def follow(folder, runs):
    def follow(table, *names):
        return cwtracks.follow(config_of(folder, {"sfts": [runs[name] for name in names]}, MODEL, 60.5), table)

    return follow


@pytest.fixture(scope="module")
def row(follow):
    found = follow(pd.DataFrame([STAR]).drop(columns="f2"), "first")
    assert found["verdict"][0] == "signal" and found["f2_error"][0] == 0
    return found


def pulls(found):
    """The distances of a row from the star, in its own standard deviations."""
    age = found["ref_time"] - STAR["ref_time"]
    f1 = STAR["f1"] + STAR["f2"] * age
    truth = STAR | {"f0": STAR["f0"] + (STAR["f1"] + f1) / 2 * age, "f1": f1}
    return np.array([(found[x] - truth[x]) / found[f"{x}_error"] for x in ("f0", "alpha", "delta", "f1")])


def test_the_predicted_two_f_is_lalsuites(folder):
    scene = Scene(folder, make(folder / "quiet", LATER, 7, h0=0), MODEL, 60.5)
    v = AMPLITUDES["h0"] * antenna.amplitudes(np.array(AMPLITUDES["cosi"]), np.array(AMPLITUDES["psi"]))
    where = {"Alpha": STAR["alpha"], "Delta": STAR["delta"], "Freq": 60.55}
    theirs = run_lal("PredictFstat", DataFiles=scene.config["data"]["sfts"], **where, **AMPLITUDES)
    ours = predicted_two_f(scene.data, np.array([60.55, STAR["alpha"], STAR["delta"]]), v)
    assert ours == pytest.approx(float(theirs), rel=0.03)


@pytest.mark.long
def test_a_star_is_confirmed_four_years_later(follow, row):
    found = follow(row, "later").iloc[0]
    assert (found["verdict"], found["reason"]) == ("signal", decision.AGREES) and found["templates"] > 1000
    assert found["two_f"] == pytest.approx(found["two_f_predicted"], rel=0.3) and np.abs(pulls(found)).max() < 4


@pytest.mark.long
def test_a_row_of_an_earlier_release_is_confirmed(follow, row):
    old = row.drop(columns=["correlations", "unseen", "templates", "two_f_predicted", "agreement"])
    assert follow(old, "later")["verdict"][0] == "signal"


@pytest.mark.long
def test_a_star_of_twice_the_amplitude_does_not_agree(follow, row):
    found = follow(row, "louder").iloc[0]
    assert (found["verdict"], found["reason"]) == ("signal", f"{decision.DISAGREES} amplitude")


@pytest.mark.long
def test_no_star_is_noise_only_if_the_data_would_have_shown_it(follow, row, monkeypatch):
    monkeypatch.setattr(grid, "BUDGETS", grid.BUDGETS[:1])  # The quick search alone keeps the test short.
    assert follow(row, "empty")[["verdict", "reason"]].iloc[0].tolist() == ["noise", decision.ABSENT]
    assert follow(row, "noisy")[["verdict", "reason"]].iloc[0].tolist() == ["undecided", decision.TOO_WEAK]


@pytest.mark.long
def test_a_region_beyond_the_budget_is_undecided_and_rows_without_errors_keep_their_places(follow, row, monkeypatch):
    monkeypatch.setattr(grid, "MOST_TRANSFORMS", 2)
    found = follow(pd.concat([pd.DataFrame([STAR | {"f0": 60.58, "f2": 0.0}]), row]), "later")
    assert found["verdict"].tolist() == ["noise", "undecided"] and found["reason"].iloc[1] == decision.TOO_LARGE
    assert np.isnan(found["templates"].iloc[0]) and found["templates"].iloc[1] == 0


@pytest.mark.long
def test_both_runs_measure_more_than_one_and_hold_no_blocks_for_the_gap(follow, row, monkeypatch):
    blocks, derivatives = [], CoherentData.derivatives
    monkeypatch.setattr(CoherentData, "derivatives", lambda x, *a: blocks.append(x.clock.count) or derivatives(x, *a))
    found = follow(row, "first", "later").iloc[0]
    assert found["verdict"] == "signal" and found["two_f"] == pytest.approx(2 * row["two_f"][0], rel=0.2)
    assert found["f1_error"] < row["f1_error"][0] / 5 and np.abs(pulls(found)).max() < 4
    assert 0 < max(blocks) < 16 * DAY / 900


@pytest.mark.long
def test_a_star_that_is_gone_in_the_second_run_is_undecided(follow, row):
    found = follow(row, "first", "empty").iloc[0]
    assert found["verdict"] == "undecided" and "run 1: signal" in found["reason"] and "run 2: noise" in found["reason"]


@pytest.mark.long
def test_both_runs_show_the_star_among_lines_and_changing_noise(row, tmp_path):
    lines = [{"frequency": 60.55, "depth": 3}, {"frequency": 60.603, "depth": 8, "detector": "L1"}]
    faults = {"lines": lines, "drift": 0.6, "signals": [STAR | AMPLITUDES], "tsft": 1800, "overlap": 0}
    data = simulated(tmp_path, np.append(STARTS, STARTS + LATER), **faults) | {"clean": True}
    found = cwtracks.follow(config_of(tmp_path, data, MODEL, 60.5), row).iloc[0]
    assert found["verdict"] == "signal" and found["reason"].count("signal") == 2 and np.abs(pulls(found)).max() < 4


@pytest.mark.long
def test_a_row_without_an_epoch_is_found_in_its_own_run_and_undecided_in_another(follow, row, monkeypatch):
    monkeypatch.setattr(grid, "BUDGETS", grid.BUDGETS[:1])
    undated = row.drop(columns="ref_time")
    assert follow(undated, "first")["verdict"][0] == "signal"
    assert follow(undated, "later")[["verdict", "reason"]].iloc[0].tolist() == ["undecided", decision.NO_EPOCH]
