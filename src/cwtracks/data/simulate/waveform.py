"""Continuous-wave signals as SFTs, from LALSuite's Makefakedata library."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cwtracks.data.gaussian import carrier
from cwtracks.data.quiet import quiet_lal
from cwtracks.data.simulate.noise import LEAKAGE_BINS, Grid
from cwtracks.errors import InputError
from cwtracks.physics.detectors import ephemeris
from cwtracks.units import DAY

# LALSuite holds one series from the first SFT to the last, gaps included, so long spans are made in parts.
SECONDS_AT_ONCE = 10 * DAY
# The Earth's orbit and rotation, in units of c, with a margin.
MAX_DETECTOR_SPEED = 1.1e-4
MAX_ROEMER_DELAY = 600  # seconds between a detector and the barycentre, with a margin
ORBIT_MARGIN = 1.05  # on the star's highest speed
SPIN_SAMPLES = 65  # times at which the star's own frequency is taken, since f2 can put an extreme between the ends


@dataclass(frozen=True)
class Source:
    f0: float
    alpha: float
    delta: float
    ref_time: float
    h0: float
    cosi: float = 1.0
    psi: float = 0.0
    phi0: float = 0.0
    f1: float = 0.0
    f2: float = 0.0
    asini: float = 0.0
    period: float = 0.0
    tasc: float = 0.0
    ecc: float = 0.0
    argp: float = 0.0

    def frequency_range(self, start: float, end: float) -> tuple[float, float]:
        """Bounds on the frequency at any detector between two GPS times."""
        tau = np.linspace(start - MAX_ROEMER_DELAY - self.asini, end + MAX_ROEMER_DELAY + self.asini, SPIN_SAMPLES)
        tau -= self.ref_time
        spin = self.f0 + self.f1 * tau + self.f2 * tau**2 / 2
        orbit = 2 * math.pi * self.asini / self.period / (1 - self.ecc) if self.asini else 0.0
        speed = MAX_DETECTOR_SPEED + ORBIT_MARGIN * orbit
        return float(spin.min() * (1 - speed)), float(spin.max() * (1 + speed))


def _pulsar(source: Source) -> Any:
    import lal
    import lalpulsar

    pulsar = lalpulsar.PulsarParams()
    amplitude, doppler = pulsar.Amp, pulsar.Doppler
    amplitude.aPlus, amplitude.aCross = source.h0 * (1 + source.cosi**2) / 2, source.h0 * source.cosi
    amplitude.psi, amplitude.phi0 = source.psi, source.phi0
    doppler.Alpha, doppler.Delta, doppler.refTime = (
        source.alpha,
        source.delta,
        lal.LIGOTimeGPS(source.ref_time),
    )
    doppler.fkdot[:3] = source.f0, source.f1, source.f2
    if source.asini:
        doppler.asini, doppler.period, doppler.ecc, doppler.argp = (
            source.asini,
            source.period,
            source.ecc,
            source.argp,
        )
        doppler.tp = lal.LIGOTimeGPS(source.tasc + source.argp * source.period / (2 * math.pi))
    return pulsar


def add_signal(data: np.ndarray, grid: Grid, detector: str, source: Source) -> None:
    """Add the part of a signal that falls in the grid's band, which may be none of it."""
    part = (grid.start - grid.start[0]) // SECONDS_AT_ONCE
    for rows in np.split(np.arange(len(part)), np.flatnonzero(np.diff(part)) + 1):
        starts = grid.start[rows]
        low, high = source.frequency_range(starts[0], starts[-1] + grid.tsft)
        # The signal gets a band of its own, wide enough to keep it from the mirror images at the edges.
        first = max(math.floor(low * grid.tsft) - LEAKAGE_BINS, 0)
        stop = math.ceil(high * grid.tsft) + LEAKAGE_BINS
        left, right = max(first, grid.first_bin), min(stop, grid.first_bin + grid.n_bins)
        if left < right:
            made = _make(source, detector, Grid(starts, grid.tsft, grid.window, first, stop - first))
            data[rows, left - grid.first_bin : right - grid.first_bin] += made[:, left - first : right - first]


def _make(source: Source, detector: str, grid: Grid) -> np.ndarray:
    import lal
    import lalpulsar
    from scipy import fft

    # LALSuite's Python interface cannot window its SFTs, so it gives the heterodyned series instead.
    rate, tsft = math.ceil(2 * grid.n_bins / grid.tsft), int(grid.tsft)
    seconds, samples = grid.start.astype(np.int64), rate * tsft
    pulsar, site, origin = _pulsar(source), lalpulsar.GetSiteInfo(detector), lal.LIGOTimeGPS(int(seconds[0]))
    duration, heterodyne = float(seconds[-1] - seconds[0] + tsft), grid.first_bin / tsft
    try:
        with quiet_lal():
            series = lalpulsar.GenerateCWSignalTS(pulsar, site, origin, duration, rate, heterodyne, ephemeris(), 0)
    except RuntimeError as error:
        raise InputError(
            f"data.simulate.signals: LALSuite cannot make the signal at {source.f0:g} Hz ({error}). "
            "Check its spin-down, orbit and times."
        ) from None
    cuts = np.lib.stride_tricks.sliding_window_view(series.data.data, samples)[rate * (seconds - seconds[0])]
    taper = grid.window(np.arange(samples) / samples)
    # The heterodyne's phase is zero at the start of the series.
    phase = carrier(grid.first_bin, seconds - seconds[0], tsft)
    return np.asarray(fft.rfft(cuts * (taper / rate))[:, : grid.n_bins] * phase[:, None])
