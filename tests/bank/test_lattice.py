import numpy as np
import pytest
from scenes import DAY, PAPER_MODEL, START, config_of

from cwtracks.bank.lattice import MOST_RUNS
from cwtracks.config.schema import parse_config
from cwtracks.engine.toplist import rank_in_box
from cwtracks.planning.campaign import Campaign


def lattice_of(folder, model, width):
    data = {"simulate": {"start": START, "end": START + 180 * DAY, "sqrt_sn": 1e-23}}
    config = config_of(folder, data, PAPER_MODEL | model, 250, width, search={"engine": "folded"})
    return Campaign.of(parse_config(config)).bands["250.000"].engine.lattice


@pytest.mark.parametrize(
    ("model", "width"), [({}, 0.125), ({}, 0.375), ({"asini": [0, 15]}, 0.125), ({"asini": 9}, 0.125)]
)
def test_the_planes_within_some_boxes_are_those_that_cover_them(model, width, tmp_path):
    lattice, rng = lattice_of(tmp_path, model, width), np.random.default_rng(0)
    size, subband = lattice.boxes.per_patch, lattice.boxes.subbands // 2
    rows = lattice.period_rows(np.array([0]), subband, np.array([1])).at(0)
    row = np.repeat(np.arange(len(rows.planes)), rows.planes)
    omega = rows.at(row).omega(plane := rank_in_box(row))
    first = lattice.first_boxes(0, subband, lattice.asini(subband, rows.amplitude[row], omega), omega)
    for start, stop in [(0, 1), (size - 1, size), *np.sort(rng.choice(size + 1, (20, 2), replace=False))]:
        skipped, end = lattice.planes_within(rows, subband, range(start, stop))
        needed = (first + lattice.boxes.per_subband > start) & (first < stop)
        taken = ((plane[:, None] >= skipped[row]) & (plane[:, None] < end[row])).sum(axis=1)
        assert skipped.shape[1] <= MOST_RUNS and np.array_equal(taken, needed)


def test_a_patchs_sky_positions_do_not_depend_on_the_other_patches(tmp_path):
    lattice = lattice_of(tmp_path, {}, 0.125)
    together, which = lattice.sky_points(np.arange(lattice.patches))
    for patch in (0, 37, lattice.patches - 1):
        alone, _ = lattice.sky_points(np.array([patch]))
        assert all(np.array_equal(alone[name], together[name][which == patch]) for name in alone)
