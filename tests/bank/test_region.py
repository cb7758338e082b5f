import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cwtracks.bank.draws import uniform
from cwtracks.bank.extent import MAX_SPEED, measure_extent, require_trackable
from cwtracks.bank.hyperboxes import SKY_PATCH, BankSettings, lay_out
from cwtracks.bank.region import Region
from cwtracks.errors import InputError
from cwtracks.models import Binary, Isolated, Run

RUN = Run(1024.0, 1238166018.0, 1238166018.0 + 183 * 86400)
PAPER = Binary(run=RUN, asini=(5, 15), period_days=(7, 15))
REGION = Region(PAPER, (110.5, 110.625))


def boxes_of(region, **settings):
    return lay_out(region, BankSettings(**settings), measure_extent(region).shear, 1000, region.lengths)


@pytest.mark.parametrize(("band", "count"), [((110.5, 110.625), 8.93e10), ((100, 300), 5.25e15)])
def test_template_counts_are_the_papers_integral(band, count):
    """The paper prints no count. It gives the integral of k f0⁵ asini² Ω³, which is worked out here."""
    k, omega = RUN.tsft**6 * RUN.duration * 1e-4**2, 2 * math.pi / (86400 * np.array([15, 7]))
    factors = (
        np.diff(np.array(band, float) ** 6) / 6,
        4 * math.pi,
        (15**3 - 5**3) / 3,
        np.diff(omega**4) / 4,
        2 * math.pi,
    )
    integral = float(k * math.prod(factors)[0])
    assert Region(PAPER, band).volume == pytest.approx(integral, rel=1e-9)
    assert integral == pytest.approx(count, rel=2e-3)


def test_isolated_count_has_its_closed_form():
    region = Region(Isolated(run=RUN, f1=(-1e-9, 0)), (100, 101))
    expected = RUN.tsft**4 * RUN.duration * 1e-8 * 4 * math.pi * 1e-9 * (101**3 - 100**3) / 3
    assert region.volume == pytest.approx(expected)


@pytest.mark.parametrize("width", [0, 1e-6])
def test_a_fixed_or_unresolved_axis_counts_as_one_step(width):
    region = Region(Isolated(run=RUN, alpha=(1, 1 + width), delta=(0.2, 0.2 + width)), (100, 101))
    assert region.volume == pytest.approx(1024)


def test_a_meridian_is_sampled_by_its_arc():
    region = Region(Isolated(run=RUN, alpha=(1, 1), delta=(1.2, 1.57)), (100, 101))
    assert region.volume == pytest.approx(1024 * 0.37 * 1024e-4 * 100.5)


def test_unit_coordinates_are_precise_in_a_narrow_band():
    region, u = Region(PAPER, (500.0, 500.001)), np.random.default_rng(0).random((1000, 6))
    np.testing.assert_allclose(region.to_unit(region.from_unit(u)), u, atol=1e-8)


def test_boxes_have_equal_volume_by_the_papers_density():
    boxes = boxes_of(REGION, min_boxes=200_000)
    edges = [REGION.value(k, np.linspace(0, 1, parts + 1)) for k, parts in enumerate(boxes.shape)]
    for values, power in zip(edges, (1, 1, 3, 4, 1, 6), strict=True):  # ∫ f0⁵ asini² Ω³
        np.testing.assert_allclose(np.diff(values**power), np.diff(values**power).mean(), rtol=1e-8)
    assert np.diff(edges[0]).max() <= SKY_PATCH[0] and np.diff(edges[1]).max() <= SKY_PATCH[1] + 1e-12


@pytest.mark.parametrize(("band", "target"), [((110.5, 110.625), 10_000), ((260.625, 260.75), 2.24e5)])
def test_box_count_follows_the_minimum_and_the_cap(band, target):
    boxes = boxes_of(Region(PAPER, band))
    assert target <= boxes.count < 1.15 * target
    assert boxes.templates / boxes.count <= 1e8


def test_population_shares_match_drawn_sources():
    region = Region(Binary(run=RUN, asini=(5, 15), period_days=(7, 15), alpha=(1, 1), delta=(0, 0)), REGION.band)
    boxes, rng = boxes_of(region, min_boxes=20_000), np.random.default_rng(1)
    n = 400_000
    columns = {"f0": (110.5, 110.625), "alpha": (1, 1), "delta": (0, 0), "asini": (5, 15), "tasc": (1e9, 2e9)}
    columns = {name: rng.uniform(*ends, n) for name, ends in {**columns, "period": (7 * 86400, 15 * 86400)}.items()}
    counts = np.bincount(boxes.containing(region.model.from_columns(columns)), minlength=boxes.count)
    shares = boxes.population_shares()
    assert shares.max() > 5 * shares.min()
    assert stats.chisquare(counts, n * shares).pvalue > 1e-3


def test_addressed_draws_are_uniform_and_independent():
    u = uniform(3, np.arange(20_000)[:, None], np.arange(4))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    others = np.column_stack([u, np.roll(u[:, 0], 1), uniform(4, np.arange(20_000), 0)])
    assert np.abs(np.corrcoef(others.T) - np.eye(6)).max() < 0.03


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(20, 2000), st.floats(0, 40), st.floats(0.1, 4), st.sampled_from([0, 0.1]), st.floats(0, 1e-9))
def test_no_track_leaves_the_reach(f0, asini, log_days, ecc, f1):
    days = 10 ** (log_days - 1)
    model = Binary(run=RUN, asini=(0, asini), period_days=(days, 2 * days), ecc=(0, ecc), f1=(-f1, 0))
    region, rng = Region(model, (f0, f0 + 0.1)), np.random.default_rng(0)
    u = rng.random((400, len(region.axes)))
    u = np.where([axis.angle for axis in region.axes], u, u.round())
    p = {name: value[:, None] for name, value in region.from_unit(u).items()}
    t = np.linspace(-0.5, 0.5, 301) * RUN.duration
    bins = np.rint((p["f0"] + model.track(p, t, rng.choice([-1, 1], (400, 1)) * MAX_SPEED, np)) * RUN.tsft)
    reach = measure_extent(region)
    assert reach.low <= bins.min() and bins.max() <= reach.high


def test_fast_tracks_are_refused_with_a_tsft_that_works():
    region = Region(PAPER, (1500, 1500.125))
    with pytest.raises(InputError, match=r"Tsft of at most (\d+) s") as error:
        require_trackable(region, measure_extent(region))
    tsft = float(error.value.args[0].split("at most ")[1].split()[0])
    assert tsft == pytest.approx((1500 * 15 * (2 * math.pi / 604800) ** 2) ** -0.5, rel=0.06)
    model = Binary(run=Run(tsft, RUN.start, RUN.end), asini=(5, 15), period_days=(7, 15), roemer_delay=True)
    assert measure_extent(Region(model, region.band)).drift <= 1.01


def test_a_region_that_needs_the_light_time_is_refused_without_it():
    region = Region(Binary(run=Run(120, RUN.start, RUN.end), asini=(1, 2), period_days=(0.3, 0.4)), (400, 401))
    with pytest.raises(InputError, match="roemer_delay: true"):
        require_trackable(region, measure_extent(region))


def test_a_binary_takes_its_period_in_either_unit():
    assert Binary(run=RUN, asini=(5, 15), period=(604800, 1296000)) == PAPER
    with pytest.raises(InputError, match="given twice"):
        Binary(run=RUN, asini=(5, 15), period=(604800, 1296000), period_days=(7, 15))
    with pytest.raises(InputError, match="in seconds, and no orbit takes 7"):
        Binary(run=RUN, asini=(5, 15), period=(7, 15))
