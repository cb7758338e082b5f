"""The region of a row: reading it, carrying it over years, and covering it. The references are closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scenes import DAY, START
from scipy.stats import chi2

from cwtracks.bank.region import Region
from cwtracks.candidates.confirm.decision import ABSENT, NO_AMPLITUDE, TOO_WEAK, RunVerdict
from cwtracks.candidates.confirm.estimate import Epoch, Estimate
from cwtracks.candidates.confirm.grid import cells_in_ball
from cwtracks.candidates.confirm.runs import joint_outcome, runs_of
from cwtracks.candidates.follow.errors import error_columns
from cwtracks.candidates.follow.outcome import Outcome
from cwtracks.candidates.follow.settings import FollowUpSettings
from cwtracks.candidates.follow.space import ParameterSpace
from cwtracks.commands.earlier_fits import ErrorTable
from cwtracks.commands.table_model import model_and_parameters
from cwtracks.commands.template_tables import read_templates
from cwtracks.errors import InputError
from cwtracks.models import Binary, Isolated, Run

SETTINGS, YEARS = FollowUpSettings(3, 0.001, 0.01, 10), 1500 * DAY
FIRST, LATER = (Run(1800, start, start + 20 * DAY) for start in (START, START + YEARS))
ROW = {"f0": 100.0, "alpha": 1.0, "delta": 0.5, "f1": -1e-9, "ref_time": FIRST.middle}
ORBIT = {"asini": (1, 3), "period_days": (4, 10), "ecc": (0, 0.1), "f1": (-1e-9, 0), "f2": (0, 1e-18)}


def fits_of(table, model=None):
    model = model or Isolated(run=LATER, f1=(-1e-9, 0))
    table = pd.DataFrame([table]) if isinstance(table, dict) else table
    return ErrorTable(table, model, "t.csv").fits(*model_and_parameters(model, table, "t.csv"), SETTINGS)


def test_a_source_keeps_its_phase_at_another_epoch():
    first, later = (ParameterSpace(Region(Binary(run=run, **ORBIT), (100, 101))).timing for run in (FIRST, LATER))
    source = np.array([100, 1, 0.5, -1e-9, 5e-20, 2, 1.1e-5, 0.7, 0.02, -0.01])
    carried = Estimate.exact(first.names, Epoch.of(first.model), source).at(Epoch.of(later.model)).source
    tau = np.linspace(-10, 10, 50) * DAY
    old, new = (
        x[0] * t + timing.phase_and_frequency(timing.named(x), t, np)[0]
        for timing, x, t in ((first, source, tau + YEARS), (later, carried, tau))
    )
    assert np.ptp(old - new) < 1e-4  # turns, of 1e10


def test_joined_estimates_are_the_weighted_mean():
    rng, names, epoch = np.random.default_rng(1), ("f0", "alpha", "delta", "f1", "f2"), Epoch(START, START)
    scale = np.array([1e-6, 1e-6, 1e-6, 1e-12, 1e-20])
    roots, offsets = rng.normal(size=(2, 5, 5)), rng.normal(size=(2, 5))
    centre = np.array([100, 1, 0, 0, 0])
    first, second = (Estimate(names, epoch, centre + x * scale, r * scale) for x, r in zip(offsets, roots, strict=True))
    joint, agreement = first.joined(second)
    one, two = (root.T @ root for root in roots)
    gain, apart = one @ np.linalg.inv(one + two), offsets[1] - offsets[0]
    assert (joint.source - centre) / scale == pytest.approx(offsets[0] + gain @ apart, abs=1e-4)
    assert (joint.root / scale).T @ (joint.root / scale) == pytest.approx(one - gain @ one, abs=1e-9)
    assert agreement == pytest.approx(chi2.sf(apart @ np.linalg.solve(one + two, apart), 5), rel=1e-3)


def test_a_thin_ellipsoid_survives_the_csv_file(tmp_path):
    space, rng = ParameterSpace(Region(Binary(run=FIRST, **ORBIT), (100, 101))), np.random.default_rng(2)
    source = np.array([100, 1, 0.5, -1e-9, 5e-20, 2, 1.1e-5, 0.7, 0.02, -0.01])
    scale = np.array([1e-4, 1e-6, 1e-6, 1e-11, 1e-19, 1e-4, 1e-10, 1e-4, 1e-4, 1e-4])
    root = np.geomspace(1, 1e-4, 10)[:, None] * np.linalg.qr(rng.normal(size=(10, 10)))[0] * scale
    row = space.columns(source[None]) | error_columns(space, source, root, root[:0]) | {"ref_time": FIRST.middle}
    pd.DataFrame(row).to_csv(tmp_path / "t.csv", index=False)
    model = Binary(run=LATER, **ORBIT)
    (fit,) = fits_of(read_templates(tmp_path / "t.csv", model)[1], model)
    read = fit.estimate.at(Epoch.of(space.region.model))
    # In the true coordinates the region must be the unit ball, along its thinnest axis too.
    whitened = (read.root / scale) @ np.linalg.inv(root / scale)
    assert np.linalg.svd(whitened, compute_uv=False) == pytest.approx(np.ones(10), abs=0.01)
    assert np.linalg.norm((read.step_to(source) / scale) @ np.linalg.inv(root / scale)) < 0.1


def test_two_runs_of_a_binary_measure_its_period_and_a_spin_down_that_each_held_at_zero():
    model = Binary(run=Run(1800, FIRST.start, LATER.end), asini=(1, 3), period_days=(4, 10))
    space, verdicts = ParameterSpace(Region(model, (100, 101))), []
    names, sigma = space.timing.names, np.array([1e-8, 1e-4, 1e-4, 1e-13, 1e-19, 1e-4, 1e-10, 1e-4, 1e-4, 1e-4])
    star = Estimate.exact(names, Epoch.of(model), np.array([100, 1, 0.5, 1e-13, 0, 2, 1.1e-5, 0.7, 0, 0]))
    held = np.isin(names, space.all_freed)
    for run in (FIRST, LATER):
        epoch = Epoch(run.middle, run.middle)
        source = space.timing.vector(space.timing.templates((star.at(epoch).source * ~held)[None]))
        columns = {"templates": 1, "two_f": 200, "snr": 14, "agreement": 1}
        outcome = Outcome("signal", source, run.duration, 70, 0, np.zeros(1), measured=columns)
        fit = Estimate(names, epoch, source, np.diag(sigma)[~held])
        verdicts.append(RunVerdict(outcome, epoch, fit, np.diag(sigma)[held]))
    joint = joint_outcome(verdicts, space, SETTINGS)
    assert joint.source[3] == pytest.approx(1e-13, rel=1e-3, abs=0) and joint.measured["two_f"] == 400
    assert np.abs(star.step_to(joint.source)[7]) < 1e-6
    # Two phases with the error σ, the time T apart, give omega the error √2 σ / T.
    expected = 2 * np.pi / 1.1e-5**2 * 2**0.5 * 1e-4 / YEARS
    assert joint.measured["period_error"] == pytest.approx(expected, rel=0.01)
    assert joint.measured["ecc_error"] > 0 and joint.measured["unseen"] == ""


def test_errors_without_correlations_cover_any_correlation_and_a_braking_index_of_7():
    (fit,) = fits_of(ROW | {"f0_error": 1e-7, "f1_error": 1e-13})
    region = fit.estimate
    for step in ([3.2e-7, 0, 0, 3.2e-13, 0], [3.2e-7, 0, 0, -3.2e-13, 0], [0, 0, 0, 0, 7e-20]):
        star = Estimate.exact(region.names, region.epoch, region.source + step)
        assert region.at(Epoch(LATER.middle, 0)).joined(star).agreement > SETTINGS.false_dismissal
    assert region.sigma["alpha"] == 0 and region.sigma["f2"] < 7e-20 and fit.amplitudes is None


def test_an_error_has_the_unit_of_its_heading_or_of_its_parameter():
    row = {"Freq": 100.0, "ra [deg]": 60.0, "dec [deg]": 0.0, "f1": 0.0, "ra_error": 1.0, "delta_error [rad]": 0.02}
    sigma = fits_of(row)[0].estimate.sigma
    assert sigma["alpha"] / sigma["delta"] == pytest.approx(np.radians(1) / 0.02)


def test_rows_with_empty_or_zero_errors_have_no_region():
    table = pd.DataFrame([ROW | {"f0_error": error, "h0_error": 1e-26} for error in ("", "1e-6", "0", None)])
    assert ErrorTable(table, Isolated(run=LATER), "t.csv").has_errors.tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"f0_error": -1.0}, "row 1: f0_error is -1. Give one standard deviation"),
        ({"f0_error": "wide"}, "row 1, column f0_error"),
        ({"f0_error": np.inf}, "row 1, column f0_error"),
        ({"asini_error": 0.1}, "errors of asini, which this model lacks"),
        ({"correlations": "f0:f1=1.5"}, "no errors can have these correlations"),
        ({"correlations": "f0:f9=0.5"}, "unknown pair f0:f9"),
        ({"correlations": "strong"}, "correlations is not a list of name=number"),
        ({"unseen": "kappa=1"}, "unseen names kappa"),
        ({"h0": 1e-25, "cosi": 2, "psi": 0}, "cosi within ±1"),
    ],
)
def test_a_bad_row_gives_one_message(columns, message):
    row = ROW | {"f0_error": 1e-7, "f1_error": 1e-13} | columns
    with pytest.raises(InputError, match=message):
        fits_of(row)


def test_the_cells_are_those_that_touch_the_ball():
    half, radius = np.array([0.2, 0.7, 2.5]), 4.0
    centres, heights = cells_in_ball(half, radius, most=1e4)
    every = np.array(list(itertools.product(range(-15, 16), repeat=3))) * 2 * half
    nearest = np.linalg.norm(np.maximum(np.abs(every) - half, 0), axis=1)
    assert centres == pytest.approx(every[nearest <= radius])
    assert heights == pytest.approx(np.sqrt(radius**2 - nearest[nearest <= radius] ** 2))
    assert cells_in_ball(half, radius, most=len(centres) - 1) is None


def test_the_data_are_split_at_long_gaps_only_and_no_run_is_too_short():
    days = np.array([0, 100, 101, 131, 140, 1500, 1510, 2000])
    assert runs_of(days * DAY, 1800, shortest=DAY) == [(0, 140 * DAY + 1800), (1500 * DAY, 2000 * DAY + 1800)]
    scraps = np.array([0, 10, 100, 200, 900, 1000, 1010]) * DAY
    assert runs_of(scraps, 1800, shortest=DAY) == [(0, 200 * DAY + 1800), (900 * DAY, 1010 * DAY + 1800)]


@pytest.mark.parametrize(
    ("other", "expected"),
    [(("noise", ABSENT), "undecided"), (("noise", NO_AMPLITUDE), "signal"), (("undecided", TOO_WEAK), "signal")],
)
def test_only_a_run_that_rules_the_star_out_contradicts_one_that_shows_it(other, expected):
    model = Isolated(run=Run(1800, FIRST.start, LATER.end))
    space, epoch = ParameterSpace(Region(model, (100, 101))), Epoch.of(model)
    source, columns = np.array([100, 1, 0.5, 0, 0]), {"templates": 1, "two_f": 200, "snr": 14, "agreement": 1}
    fit = Estimate(space.timing.names, epoch, source, np.diag([1e-8, 1e-4, 1e-4, 1e-13, 1e-19]))
    shown = RunVerdict(Outcome("signal", source, 1, 70, 0, np.zeros(1), measured=columns), epoch, fit, fit.root[:0])
    missed = RunVerdict(Outcome(other[0], source, 1, 3, 1, np.zeros(1), other[1], {"templates": 1}), epoch)
    assert joint_outcome([shown, missed], space, SETTINGS).verdict == expected
