"""Signals that are easily lost: very loud, beside another, on an edge, transient, or weak on the first stages."""

import numpy as np
import pandas as pd
import pytest
from lal_programs import run_lal
from scenes import DAY, SQRT_SN, START, Scene, config_of, run_stages, simulated

import cwtracks
from cwtracks.candidates.follow.ladder import SCORE_ONLY
from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.follow_up import follower_of
from cwtracks.runner.completion import conclude
from cwtracks.stages import second_search
from cwtracks.stages.tables import finished_results
from cwtracks.statistic.signal import Signal

pytestmark = pytest.mark.long

LOUD = {"f0": 100.06095, "alpha": 5.97, "delta": -0.7, "depth": 1, "cosi": 0.9, "psi": 0.3}
STAR = {"alpha": 1.2, "delta": -0.4, "cosi": 0.5, "psi": 0.3}
FEW = {"selection": {"n_cand": [1, 10], "mismatch_trials": 10}, "injections": {"per_depth": 0}, "follow_up": True}


def finished(config):
    campaign = Campaign.of(parse_config(config))
    run_stages(campaign)
    return finished_results(campaign)


@pytest.mark.parametrize(
    ("stars", "starts"),
    [
        ([LOUD], [100]),  # It lingers in one bin, where it passes for a line.
        ([{**STAR, "f0": 100.1249, "depth": 1}], [100, 100.125]),
        ([{**STAR, "f0": 100.03, "depth": 5}, {**STAR, "f0": 100.09, "alpha": 4.0, "delta": 0.6, "depth": 10}], [100]),
    ],
    ids=["very loud", "on an edge", "two in a band"],
)
def test_each_star_is_one_signal_and_nothing_else_is_loud(tmp_path, stars, starts):
    data = {"clean": True, "simulate": {"start": START, "duration_days": 4, "sqrt_sn": SQRT_SN, "signals": stars}}
    config = config_of(tmp_path, data, {"name": "isolated"}, search={"min_boxes": 60, "coherence": 2048}, **FEW)
    verdicts = finished(config | {"seed": 3, "bands": {"starts": starts}}).verdicts.query("verdict != 'noise'")
    assert verdicts["verdict"].tolist() == ["signal"] * len(stars)
    assert (abs(verdicts["f0"] - [star["f0"] for star in stars]) < 4 * verdicts["f0_error"] + 1e-6).all()


def three_stars_in_one_box(folder):
    stars = [{**STAR, "f0": f0, "depth": depth} for f0, depth in ((100.03, 2), (100.06, 4), (100.09, 9))]
    data = {"simulate": {"start": START, "duration_days": 4, "sqrt_sn": SQRT_SN, "signals": stars}}
    model = {"name": "isolated", "alpha": STAR["alpha"], "delta": STAR["delta"]}
    results = finished(config_of(folder, data, model, 100, 0.125, search={"min_boxes": 1}, **FEW))
    assert len(results.candidates) == 1
    return results, results.verdicts.query("verdict != 'noise'")


def test_stars_that_a_louder_one_hides_in_its_box_are_found_each_with_its_own_z(tmp_path):
    results, verdicts = three_stars_in_one_box(tmp_path)
    assert verdicts["verdict"].tolist() == ["signal"] * 3
    assert verdicts["f0"].to_numpy() == pytest.approx([100.03, 100.06, 100.09], abs=1e-5)
    assert (verdicts["z"].diff()[1:] < -20).all() and "may hide" not in results.sensitivity["note"][0]


def test_a_second_search_that_would_take_too_long_is_noted(tmp_path, monkeypatch):
    monkeypatch.setattr(second_search, "SECOND_SEARCH_SECONDS", 0)
    results, verdicts = three_stars_in_one_box(tmp_path)
    assert len(verdicts) == 1 and "may hide weaker stars in 1 of the boxes" in results.sensitivity["note"][0]


def test_a_transient_has_lalsuites_interval_and_two_f_and_its_band_no_limit(tmp_path):
    place = {"Alpha": 1.0, "Delta": 0.5, "Freq": 60.69, "f1dot": -6e-10, "refTime": START + 6 * DAY}
    window = {"transientWindowType": "rect", "transientStartTime": START + 4 * DAY, "transientTau": 3 * DAY}
    source = "".join(f"{k}={v};" for k, v in (place | window | {"h0": 1e-24, "cosi": 0.6, "psi": 0.1}).items())
    data = {"IFOs": "H1,L1", "sqrtSX": "5.5e-24,4.5e-24", "startTime": START, "duration": 12 * DAY, "Tsft": 1800}
    options = {"fmin": 60.4, "Band": 0.6, "SFTWindowType": "rectangular", "randSeed": 1, "outSFTdir": tmp_path}
    run_lal("Makefakedata_v5", **data, **options, injectionSources=f"{{{source}}}")
    pattern, model = str(tmp_path / "*.sft"), {"name": "isolated", "f1": [-1e-9, 0]}
    results = finished(config_of(tmp_path, pattern, model, 60.66, 0.0625, search={"min_boxes": 100}, **FEW))
    (row,) = results.verdicts.query("verdict != 'noise'").to_dict("records")
    assert row["verdict"] == "transient" and not results.sensitivity["upper_limit"].any()

    fitted = {"Alpha": row["alpha"], "Delta": row["delta"], "Freq": row["f0"], "f1dot": row["f1"], "f2dot": row["f2"]}
    grid = {"WindowType": "rect", "t0Offset": 0, "t0Band": 8 * DAY, "tau": DAY, "tauBand": 4 * DAY}
    grid, path = {f"transient-{name}": value for name, value in grid.items()}, tmp_path / "transient.txt"
    run_lal(
        "ComputeFstatistic_v2", DataFiles=pattern, refTime=row["ref_time"], outputTransientStats=path, **fitted, **grid
    )
    start, duration, two_f = np.loadtxt(path, comments="%")[6:9]
    assert (row["start"], row["duration"]) == pytest.approx((start, duration), abs=3600)
    assert row["two_f"] == pytest.approx(two_f, rel=0.03)
    run_stages(results.campaign, "tables")
    assert conclude(results.campaign).splitlines()[-1].startswith("One transient: f0 = 60.690")


def test_a_box_that_is_loud_and_not_in_phase_is_undecided(tmp_path):
    """The star's phase is scrambled from SFT to SFT, and between the detectors."""
    data = {"simulate": {"start": START, "duration_days": 4, "sqrt_sn": SQRT_SN, "overlap": 0}}
    scene = Scene(tmp_path, data, {"name": "binary", "asini": [5, 6], "period_days": [2, 2.01]}, 100)
    star = {"f0": 100.06, "alpha": 1.2, "delta": -0.4, "asini": 5.5, "period": 2 * DAY, "tasc": START}
    added = scene.lal_signal(**star, h0=scene.h0_for(Signal(scene.template(star), 0.3, 0.4), 9))
    added *= np.exp(2j * np.pi * np.random.default_rng(0).random((len(added), 1))).astype(np.complex64)
    follower = follower_of(scene.band, scene.statistic_with(added), scene.sfts_with(added))
    outcome = follower.follow(scene.template(star), 0, True)
    assert (outcome.verdict, outcome.reason) == ("undecided", "loud in the search, but not in phase")


def test_steady_stars_reach_full_coherence_across_long_gaps(tmp_path):
    """Eleven stretches of five hours lie at random in 47 days."""
    firsts = START + np.round((np.arange(11) + np.random.default_rng(1).uniform(0, 0.9, 11)) * 47 / 11 * DAY)
    data = simulated(tmp_path, (firsts[:, None] + 512 * np.arange(35)).ravel())
    scene = Scene(tmp_path, data, {"name": "isolated", "f1": [-2e-9, 0]}, 135, 0.0625, search={"coherence": 2048})
    for serial in (4, 6):
        p = Signal.draw(scene.region, 3, serial).p
        star = {name: value[0] for name, value in scene.model.to_columns(p).items()}
        added = scene.lal_signal(**star, h0=SQRT_SN / 4)
        follower = follower_of(scene.band, scene.statistic_with(added), scene.sfts_with(added))
        outcome = follower.follow(p | {"f0": p["f0"] + 1e-4}, serial, True)
        assert (outcome.verdict, outcome.coherence) == ("signal", scene.model.run.duration)


def test_a_track_among_removed_bins_is_no_louder_than_noise(tmp_path):
    """The track moves by under a bin, and is put at every half bin across a line that cleaning has removed."""
    simulate = {"start": START, "duration_days": 10, "sqrt_sn": SQRT_SN, "tsft": 1800, "overlap": 0}
    data = {"clean": True, "simulate": simulate | {"lines": [{"frequency": 60.55, "depth": 3}]}}
    scene = Scene(tmp_path, data, {"name": "isolated"}, 60.5)
    follower, rng = follower_of(scene.band, scene.statistic, scene.sfts), np.random.default_rng(0)
    ladder, z = follower.ladder, []
    for f0 in 60.55 + np.arange(-8, 8, 0.5) / 1800:
        source = follower.space.timing.vector(scene.template({"f0": f0, "f1": 0, "alpha": 4.712, "delta": 1.162}))
        z += [ladder.climb(source, ladder.data.no_injection, x, SCORE_ONLY, (), rng).z for x in ladder.data.stages[3:]]
    assert scene.sfts.cleaning.removed.mean(axis=0).round().sum() > 6 and np.abs(z).max() < 10


@pytest.fixture(scope="module")
def directed(tmp_path_factory):
    """Cas A, with a coherence at which the next stages begin to resolve the sidereal day."""
    data = {"simulate": {"start": START, "duration_days": 120, "sqrt_sn": SQRT_SN, "overlap": 0, "tsft": 1800}}
    model = {"name": "isolated", "alpha": 6.12377, "delta": 1.02646, "f1": [-2e-9, 0], "f2": [0, 1e-18]}
    return Scene(tmp_path_factory.mktemp("directed"), data, model, 166, 0.03125, search={"coherence": 7000})


def test_linearly_polarised_signals_are_not_lost_on_a_sidereal_sideband(directed):
    follower, rng, lost = follower_of(directed.band, directed.statistic, directed.sfts), np.random.default_rng(0), []
    for serial in range(20):
        p = Signal.draw(directed.region, 5, serial).p
        signal, start = Signal(p, 0.0, rng.uniform(0, np.pi)), p | {"f0": p["f0"] + rng.uniform(-4, 4) / DAY}
        lost.append(follower.confirms(signal, directed.h0_for(signal, 5), [start], serial).reason)
    assert not any(lost)


def test_a_given_template_is_tried_at_full_coherence(directed):
    """Its mean z in the search is 1.8, well below `weakest_z`."""
    star = {"f0": 166.01, "alpha": 6.12377, "delta": 1.02646, "f1": -1e-9, "f2": 5e-19}
    h0 = directed.h0_for(Signal(directed.template(star), 0.3, 0.4), 1.8)
    signal = star | {"h0": h0, "cosi": 0.3, "psi": 0.4, "ref_time": directed.model.reference_time}
    config = directed.config | {"data": {"simulate": directed.config["data"]["simulate"] | {"signals": [signal]}}}
    row = cwtracks.follow(config, pd.DataFrame([star])).iloc[0]
    assert row["verdict"] == "signal" and row["z"] < 3 and row["two_f"] < 200
