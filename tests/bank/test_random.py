import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from cwtracks.bank.hyperboxes import BankSettings, lay_out
from cwtracks.bank.random import RandomBank
from cwtracks.bank.region import Region
from cwtracks.engine.lookup import near
from cwtracks.engine.lookup.bank import DeviceBank
from cwtracks.kernels.tracks import DetectorMotion
from cwtracks.models import Binary, Model, Parameter, Run
from cwtracks.models.base import take
from cwtracks.models.epochs import SampleEpochs, ecliptic_image

RUN = Run(1024.0, 1238166018.0, 1238166018.0 + 183 * 86400)
MODEL = Binary(run=RUN, asini=(9, 11), period_days=(9, 9.05), alpha=(2, 2.5), delta=(0, 0.3))
REGION = Region(MODEL, (110.5, 110.5 + 16 / 1024))


def bank_of(sliding, **settings):
    return RandomBank(lay_out(REGION, BankSettings(min_boxes=40, **settings), 2e-4, 1000, REGION.lengths), sliding)


def closest(bank, epochs, signal, count):
    region, cells = bank.boxes.region, math.prod(bank.cells)
    u = np.stack([region.to_unit(x) for x in (signal, ecliptic_image(signal))], axis=1)
    limits = near.NeighbourLimits(near.NEAR_CELLS, int(bank.count(0) // cells + 1), count)
    found = near.nearest(
        DeviceBank.of(bank), DetectorMotion.at(epochs), near.SignalPosition(signal, u), 1, room=limits
    )[0]
    drawn = bank.templates(*(np.asarray(found.names[name])[0] for name in near.FIELDS))
    for name in region.names:  # the device draws them too
        np.testing.assert_allclose(np.asarray(found.p[name])[0], drawn[name], rtol=1e-13)
    return drawn


def every_template(bank):
    parts = []
    for tile in range(math.prod(bank.tiles)):
        shapes = bank.shapes(tile, np.arange(bank.count(tile)))
        parts += [{**shapes, "f0": shapes["f0"] + k / 1024} for k in range(16 if bank.sliding else 1)]
    return {name: np.concatenate([part[name] for part in parts]) for name in REGION.names}


@pytest.mark.parametrize("sliding", [False, True])
def test_the_bank_is_uniform_at_the_oversampling(sliding):
    bank = bank_of(sliding, oversampling=1)
    u = REGION.to_unit(every_template(bank))
    assert len(u) == pytest.approx(REGION.volume, rel=0.01)
    assert u.min() >= 0 and u.max() <= 1
    sample = u[np.random.default_rng(0).choice(len(u), 1000)]
    assert min(stats.kstest(column, "uniform").pvalue for column in sample.T) > 1e-3


def test_templates_depend_on_the_seed_and_their_number_alone():
    bank, serial = bank_of(False), np.arange(500)
    whole, part = bank.shapes(3, serial), bank_of(False).shapes(3, serial[137:140])
    assert all((whole[name][137:140] == part[name]).all() for name in whole)
    assert (bank.boxes.containing(whole) == 3).all()
    assert not np.isin(bank_of(False, seed=1).shapes(3, serial)["omega"], whole["omega"]).any()


@pytest.mark.long_except("True")
@pytest.mark.parametrize("sliding", [False, True])
def test_near_finds_what_a_scan_of_the_whole_bank_finds(sliding):
    bank, epochs = bank_of(sliding, oversampling=2), SampleEpochs.nominal(RUN)
    templates = every_template(bank)
    for u in np.random.default_rng(2).random((3, 1, 6)):
        signal = REGION.population(u)
        nearest = take(templates, np.argsort((epochs.residuals(MODEL, templates, signal) ** 2).mean(axis=1))[:20])
        found = closest(bank, epochs, signal, 20)
        for name in REGION.names:
            np.testing.assert_allclose(np.sort(found[name]), np.sort(nearest[name]), rtol=1e-14)


@dataclass(frozen=True, kw_only=True)
class Glitching(Model):
    def parameters(self):
        return [Parameter("jump", (0.003, 0.005), 1024), Parameter("day", (-60, 60), 0.2)]

    def track(self, p, t, doppler, xp):
        return xp.where(t > 86400 * p["day"], p["jump"], 0) + p["f0"] * doppler


@pytest.mark.long
def test_near_finds_the_nearest_along_an_axis_where_tracks_jump():
    region, epochs = Region(Glitching(run=RUN, alpha=(2, 3), delta=(0, 0.3)), REGION.band), SampleEpochs.nominal(RUN)
    bank = RandomBank(lay_out(region, BankSettings(oversampling=30, min_boxes=1), 2e-4, 1000, region.lengths), False)
    parts = [bank.shapes(tile, np.arange(bank.count(tile))) for tile in range(math.prod(bank.tiles))]
    templates = {name: np.concatenate([part[name] for part in parts]) for name in region.names}
    for u in np.random.default_rng(2).random((6, 1, 5)):
        signal = region.population(u)
        whole, found = (
            epochs.residuals(region.model, p, signal) for p in (templates, closest(bank, epochs, signal, 1))
        )
        assert (found**2).mean() == pytest.approx((whole**2).mean(axis=1).min(), abs=1e-6)
