"""The phase against LALSuite's barycentring and its Kepler orbit."""

from dataclasses import dataclass

import jax
import lal
import lalpulsar
import numpy as np
import pytest
from scenes import DAY, START

from cwtracks.coherent.timing import TimingModel, arrival
from cwtracks.models import Binary, Isolated, Run
from cwtracks.physics.antenna import antenna_patterns, polarisations
from cwtracks.physics.detectors import BarycentricStates, ephemeris
from cwtracks.physics.sky import sky_frame

RUN = Run(1024, START, START + 200 * DAY)
GPS = START + 56_003 * np.arange(300.0)
DETECTORS = ("H1", "V1")
STAR = {"f0": 2000.0, "f1": -3e-9, "f2": 2e-18, "asini": 20.0, "period": 9 * DAY, "tasc": START + 1e7, "argp": 2.0}


@pytest.fixture(scope="module")
def sites():
    return BarycentricStates.at(GPS, DETECTORS, RUN.middle)


def lal_states(detector):
    stamps = lalpulsar.CreateTimestampVector(len(GPS))
    stamps.data, stamps.deltaT = [lal.LIGOTimeGPS(t) for t in GPS], 1024
    return lalpulsar.GetDetectorStates(stamps, lalpulsar.GetSiteInfo(detector), ephemeris(), 0)


def lal_sky(star):
    sky = lal.SkyPosition()
    sky.longitude, sky.latitude, sky.system = star["alpha"], star["delta"], lal.COORDINATESYSTEM_EQUATORIAL
    return sky


def lal_cycles(detector, star, ref_time):
    doppler = lalpulsar.PulsarDopplerParams()
    doppler.asini, doppler.period, doppler.ecc, doppler.argp = (star[x] for x in ("asini", "period", "ecc", "argp"))
    doppler.tp = lal.LIGOTimeGPS(star["tasc"] + star["argp"] * star["period"] / (2 * np.pi))
    doppler.fkdot[0], precision = star["f0"], lalpulsar.SSBPREC_RELATIVISTIC
    times = lalpulsar.GetSSBtimes(lal_states(detector), lal_sky(star), lal.LIGOTimeGPS(ref_time), precision)
    emitted = lalpulsar.AddBinaryTimes(times, doppler)
    age = emitted.DeltaT.data
    return age * (star["f0"] + age * (star["f1"] / 2 + age * star["f2"] / 6))


def source_of(model, star):
    return TimingModel(model).vector(model.from_columns({name: np.array([star[name]]) for name in model.columns}))


# The second passes a degree from the Sun in June.
@pytest.mark.parametrize(("alpha", "delta", "ecc"), [(4.0, -0.7, 0.0), (1.57, 0.42, 0.1), (0.3, 1.5, 0.2)])
def test_the_phase_is_lalsuites_at_two_kilohertz(sites, alpha, delta, ecc):
    ranges = {"asini": (0, 30), "period_days": (5, 10), "ecc": (0, 0.1), "f1": (-1, 0), "f2": (0, 1)}
    model, star = Binary(run=RUN, ref_time=START - 3e7, **ranges), {**STAR, "alpha": alpha, "delta": delta, "ecc": ecc}
    source = source_of(model, star)
    with jax.enable_x64():
        wave = jax.device_get(jax.jit(arrival, static_argnums=0)(TimingModel(model), sites, source))
    ours = wave.cycles + wave.frequency * (sky_frame(source[1], source[2], np)[0] @ sites.geocentric_position)
    theirs = np.array([lal_cycles(name, star, model.reference_time) for name in DETECTORS])
    assert np.ptp(ours - theirs) < 0.003  # turns


def test_the_antenna_patterns_are_lalsuites(sites):
    with jax.enable_x64():
        a, b = antenna_patterns(polarisations(4.0, np.sin(-0.7)), sites.tensor)
    for k, name in enumerate(DETECTORS):
        theirs = lalpulsar.ComputeAMCoeffs(lal_states(name), lal_sky({"alpha": 4.0, "delta": -0.7}))
        assert np.abs(a[k] - theirs.a.data).max() < 1e-4 and np.abs(b[k] - theirs.b.data).max() < 1e-4


@dataclass(frozen=True, kw_only=True)
class Rocking(Isolated):
    def track(self, p, t, doppler, xp):
        return super().track(p, t, doppler, xp) + 1e-3 * xp.cos(t / 1e5)


def test_the_phase_of_a_users_model_is_the_integral_of_its_track():
    timing, tau = TimingModel(Rocking(run=RUN)), 512.0 * np.arange(-3000, 3000)
    cycles, _ = timing.phase_and_frequency({"f0": 100.0, "f1": -1e-9}, tau, np)
    assert np.ptp(cycles - (100 * np.sin(tau / 1e5) - 1e-9 * tau**2 / 2)) < 1e-3


def test_an_orbit_of_negative_size_is_reported_as_the_same_orbit():
    timing = TimingModel(Binary(run=RUN, asini=(0, 1), period_days=(5, 10)))
    source, tau = np.array([100, 1, 0.5, 0, 0, -0.3, 1e-5, 1.0, 0.02, -0.05]), np.linspace(-1e6, 1e6, 50)
    again = timing.vector(timing.templates(source[None]))
    assert again[5] == 0.3
    before, after = (timing.phase_and_frequency(timing.named(x), tau, np)[0] for x in (source, again))
    assert after == pytest.approx(before, abs=1e-6)
