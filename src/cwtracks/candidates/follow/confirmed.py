"""The signals that have been confirmed in a band, and what else they explain."""

import math

import numpy as np

from cwtracks.candidates.follow.arrays import Vector
from cwtracks.candidates.follow.outcome import CONFIRMED, Outcome
from cwtracks.candidates.follow.tracks import TrackDistances
from cwtracks.data.correlations import leakage
from cwtracks.data.sfts import CellMask, PerSFT, SFTs
from cwtracks.data.spectrogram import Spectrogram

SAME_SOURCE = 1.0  # A candidate within so many bins rms of a signal is that signal.
PARALLEL = 0.3  # Two tracks are parallel if their difference has a standard deviation of at most so many bins.
# The bins beside a signal's track are hidden if it leaks more than FAINT times the noise power into them. On each side
# that is at least HIDDEN_SIDE bins, and the leakage is reckoned for up to MOST_HIDDEN.
HIDDEN_SIDE, MOST_HIDDEN, FAINT = 2, 12, 0.02
BEST_OVER_MEAN = 4  # A signal's power in the SFTs that see it best exceeds its mean by up to this factor.


class ConfirmedSignals:
    """The confirmed signals and transients, and the cells of the SFTs that they fill."""

    def __init__(self, tracks: TrackDistances, sfts: SFTs, spectrogram: Spectrogram) -> None:
        self._tracks, self._sfts, self._spectrogram = tracks, sfts, spectrogram
        self.outcomes, self.cells = list[Outcome](), np.zeros(sfts.data.shape, bool)

    def add(self, signal: Outcome) -> None:
        self.outcomes.append(signal)
        own = signal.source, signal.measured["snr"] ** 2 / 2, signal.interval
        self.cells = self.cells | cells_of(self._tracks, self._sfts, self._spectrogram, *own)

    def same_as(self, source: Vector) -> Outcome | None:
        """Return the signal whose track is that of this source, if there is one."""
        return next((x for x in self.outcomes if _rms(_apart(self._tracks, x, source)) < SAME_SOURCE), None)

    def explaining(self, outcome: Outcome, z: float) -> Outcome | None:
        """Return a signal whose leakage explains the `outcome` of a candidate that had this `z` in the search."""
        if outcome.verdict in CONFIRMED:
            return next((x for x in self.outcomes if is_repeat(self._tracks, x, outcome)), None)
        return next((x for x in self.outcomes if leaks_into(self._tracks, x, outcome.source, z)), None)

    def z_given(self, source: Vector, z_by_sft: PerSFT) -> tuple[float, int]:
        """Return the z that a source gets from the signals' cells, and the index of the signal that gives most."""
        given = z_by_sft * self.along(source, self.cells)
        nearest = np.argmin([np.abs(self._columns(source) - self._columns(x.source)) for x in self.outcomes], axis=0)
        return float(given.sum()), int(np.bincount(nearest, given).argmax())

    def along(self, source: Vector, cells: CellMask) -> np.ndarray:
        """Return the entry of `cells` on the source's track, in each SFT."""
        columns = np.clip(np.rint(self._columns(source)), 0, cells.shape[1] - 1).astype(int)
        return np.asarray(cells[np.arange(len(columns)), columns])

    def _columns(self, source: Vector) -> PerSFT:
        """Return the source's frequency in each SFT, in bins from the SFTs' first."""
        return self._tracks.in_sfts(source, self._spectrogram) - self._sfts.first_bin


def cells_of(
    tracks: TrackDistances,
    sfts: SFTs,
    data: Spectrogram,
    source: Vector,
    half_snr2: float,
    interval: tuple[float, float],
) -> CellMask:
    """Return the cells that a signal of this ρ²/2 fills or leaks into, during an `interval` of GPS times."""
    is_on = (sfts.start + sfts.tsft > interval[0]) & (sfts.start < interval[1])
    loudness = half_snr2 / is_on.sum() * BEST_OVER_MEAN  # its power over that of the noise, in one SFT
    # `leakage` is the share of that power which appears 1, 2, ... bins away.
    side = max(HIDDEN_SIDE, int((loudness * leakage(sfts.window, MOST_HIDDEN) > FAINT).sum()))
    # A track may drift by about 1 / t_coh Hz in the time t_coh, which is (tsft / t_coh)² SFT bins in one SFT. That
    # widens the strip if the search's coherence time is shorter than the SFTs.
    side += math.ceil(max(sfts.tsft / tracks.timing.model.run.t_coh, 1) ** 2) - 1
    columns = tracks.in_sfts(source, data) - sfts.first_bin
    return (np.abs(columns[:, None] - np.arange(sfts.data.shape[1])) <= side + 0.5) & is_on[:, None]


def is_repeat(tracks: TrackDistances, signal: Outcome, other: Outcome) -> bool:
    """Return whether a confirmed `other` is the `signal` again, or is weak enough to be its leakage."""
    apart = _apart(tracks, signal, other.source, other.interval)
    if _rms(apart) < SAME_SOURCE:
        return True
    # Leakage can keep in phase over the whole run only at a constant offset in frequency, where its phase advances
    # steadily. So a fully coherent signal whose track is not parallel is a second star.
    if not len(apart) or (other.coherence >= tracks.timing.model.run.duration and apart.std() > PARALLEL):
        return False
    return bool(other.measured["snr"] ** 2 < BEST_OVER_MEAN / 2 * _leaked(apart) * signal.measured["snr"] ** 2)


def leaks_into(tracks: TrackDistances, signal: Outcome, source: Vector, z: float) -> bool:
    """Return whether the `signal` can have given a source that was not confirmed its `z` in the search."""
    apart = _apart(tracks, signal, source)
    # The first stage's z is about that which the search would give the signal, if it did not clip loud power.
    return bool(len(apart) and (_rms(apart) < SAME_SOURCE or z < BEST_OVER_MEAN * _leaked(apart) * signal.trail[0]))


def _leaked(apart: np.ndarray) -> float:
    """Return the most of a signal's power that a track gets which lies so many bins `apart` from it at each epoch.

    At Δ bins that is the share 1 / (π Δ / 2)², the envelope of sinc² for one block of half the search's coherence time.
    """
    return float(np.mean(1 / np.maximum((np.pi * apart / 2) ** 2, 1)))


def _apart(
    tracks: TrackDistances, signal: Outcome, source: Vector, interval: tuple[float, float] = (-math.inf, math.inf)
) -> np.ndarray:
    """Return the gap in bins between a signal's track and a source's, at the epochs at which both are on."""
    time = tracks.epochs.t + tracks.timing.model.run.middle
    start, end = max(signal.interval[0], interval[0]), min(signal.interval[1], interval[1])
    # A short transient may fall between two epochs, and then the nearest one stands in.
    outside = np.abs(time - np.clip(time, start, end))
    both_on = (outside == outside.min()) & (start < end)
    return np.asarray(np.diff(tracks.bins(np.stack([signal.source, source])), axis=0)[0][both_on])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else math.inf
