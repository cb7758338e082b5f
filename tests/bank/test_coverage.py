import numpy as np
import pytest

from cwtracks.bank.coverage import Coverage
from cwtracks.bank.region import Region
from cwtracks.models import Binary, Isolated, Run
from cwtracks.models.epochs import SampleEpochs

RUN = Run(1024.0, 1238166018.0, 1238166018.0 + 183 * 86400)
POINT = {"alpha": (2.2, 2.2), "delta": (-0.4, -0.4)}


@pytest.mark.parametrize(
    "model",
    [
        Isolated(run=RUN),
        Isolated(run=RUN, alpha=(2, 2.4), delta=(0.6, 0.8), f1=(-1e-9, 0)),
        Binary(run=RUN, asini=(5, 8), period_days=(9, 9.05), ecc=(0, 0.1), **POINT),
    ],
)
def test_the_gap_is_that_of_a_bank_drawn_in_full(model):
    region, epochs, rng = Region(model, (110.5, 110.53)), SampleEpochs.nominal(RUN), np.random.default_rng(0)
    bank, sources = (
        draw(rng.random((n, len(region.axes)))) for draw, n in ((region.from_unit, 30_000), (region.population, 200))
    )
    a, b = (epochs.offsets(model, p) + (p["f0"][:, None] - 110.5) * RUN.tsft for p in (bank, sources))
    squares = ((a**2).sum(axis=1)[:, None] - 2 * a @ b.T + (b**2).sum(axis=1)) / len(epochs.t)
    coverage = Coverage.of(region)
    assert coverage.gap(30_000) == pytest.approx(np.sqrt(squares.min(axis=0).mean()), rel=0.15)
    assert coverage.templates_for(coverage.gap(30_000)) == pytest.approx(30_000, rel=0.1)


def test_one_axis_has_the_closed_form():
    # The distance to the nearest point of a Poisson process of rate n is exponential with rate 2n.
    coverage = Coverage.of(Region(Isolated(run=RUN, **POINT), (100, 101)))
    assert coverage.gap(4 * 1024) == pytest.approx(np.sqrt(2) / 8, rel=0.03)
