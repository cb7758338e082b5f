"""A user's subclass of a shipped model inherits the exact phase and folding, for as long as it keeps the track."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scenes import DAY, START

from cwtracks import Binary, InputError, Isolated, Model, Parameter, Range
from cwtracks.coherent.timing import TimingModel
from cwtracks.config.model import section_of
from cwtracks.models import Run

RUN = Run(1024, START, START + 30 * DAY)
ORBIT = {"run": RUN, "asini": (5, 15), "period_days": (7, 15)}
TAU = 60.0 * np.arange(-20000, 20000)
SOURCE = {"f0": 100.0, "f1": -1e-9, "asini": 10.0, "omega": 1e-5, "phase": 0.4, "ecc": 0.01, "argp": 2.0}


@dataclass(frozen=True, kw_only=True)
class OtherPrior(Binary):
    def parameters(self):
        return [replace(axis, prior_exponent=-1) for axis in super().parameters()]


@dataclass(frozen=True, kw_only=True)
class Denser(Binary):
    def parameters(self):
        return [replace(axis, density=2 * axis.density) for axis in super().parameters()]


@dataclass(frozen=True, kw_only=True)
class Rocking(Binary):
    def track(self, p, t, doppler, xp):
        return super().track(p, t, doppler, xp) + 1e-3 * xp.cos(t / 1e5)


@dataclass(frozen=True, kw_only=True)
class Swinging(Model):
    has_exact_phase = True

    def parameters(self):
        return []

    def track(self, p, t, doppler, xp):
        return 1e-3 * xp.cos(t / 1e5) * (1 + doppler) + p["f0"] * doppler

    def phase(self, p, tau, xp):
        return 100 * xp.sin(tau / 1e5)


@dataclass(frozen=True, kw_only=True)
class WithPhaseKey(Isolated):
    phase: Range

    def parameters(self):
        return [Parameter("phase", self.phase, 1.0, angle=True), *super().parameters()]

    def track(self, p, t, doppler, xp):
        return super().track(p, t, doppler, xp) + 1e-3 * xp.cos(t / 1e5 + p["phase"])


@pytest.mark.parametrize(
    ("kind", "exact", "folds"),
    [(Binary, True, True), (OtherPrior, True, True), (Denser, True, False), (Rocking, False, False)],
)
def test_a_subclass_keeps_what_it_has_not_changed(kind, exact, folds):
    model = kind(**ORBIT)
    assert (model.has_exact_phase, model.can_be_folded) == (exact, folds)
    assert (TimingModel(model).names == TimingModel(Binary(**ORBIT)).names) == exact


def test_the_closed_form_is_the_integral_of_the_track():
    """The track is first order in the eccentricity and in v/c, which leaves a few tenths of 1,000 cycles."""
    model = OtherPrior(**ORBIT, f1=(-1e-9, 0), ecc=(0, 0.1))
    exact = model.phase(SOURCE, TAU, np)
    assert np.ptp(exact) > 2000 and np.ptp(exact - Model.phase(model, SOURCE, TAU, np)) < 0.3


def test_a_changed_track_changes_the_phase():
    change = Rocking(**ORBIT).phase(SOURCE, TAU, np) - Model.phase(Binary(**ORBIT), SOURCE, TAU, np)
    assert np.ptp(change - 100 * np.sin(TAU / 1e5)) < 1e-4


def test_a_users_closed_form_serves_at_any_times():
    tau = np.array([3e5, -1e6, 0.0])
    cycles, _ = TimingModel(Swinging(run=RUN)).phase_and_frequency(SOURCE, tau, np)
    assert cycles == pytest.approx(100 * np.sin(tau / 1e5) - 1e-9 * tau**2 / 2)


def test_a_model_may_have_a_key_named_phase():
    cycles, _ = TimingModel(WithPhaseKey(run=RUN, phase=(0, 1))).phase_and_frequency(SOURCE, TAU, np)
    assert np.ptp(cycles - (100 * np.sin(TAU / 1e5 + 0.4) - 1e-9 * TAU**2 / 2)) < 1e-4
    with pytest.raises(InputError, match="phase"):
        section_of(WithPhaseKey).parse({}, "model")
