"""How far and how fast the tracks of a region move."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from cwtracks.arrays import Float
from cwtracks.bank.region import Region
from cwtracks.errors import InputError
from cwtracks.models.epochs import LIGHT_TIME, jittered_fractions

MAX_SPEED = 1.027e-4  # v/c at perihelion plus the Earth's rotation
MAX_ACCELERATION = 1.34e-10  # the fastest change of v/c, per second: the rotation at the equator plus the orbit
MAX_DRIFT = 1.25  # the most bins that a track may cross during one SFT
# The semicoherent statistic allows more drift during a segment, because it follows the track in each half separately.
MAX_SEMICOHERENT_DRIFT = 2.0
# The shortest coherence, as a fraction of Tsft. The SFT bins that are read beside a band must span a few of the wider
# bins of a segment.
SHORTEST_COHERENCE = 1 / 8
MAX_ROEMER_ERROR = 0.3  # bins rms, which is a mismatch of about 0.13


@dataclass(frozen=True)
class TrackExtent:
    low: int  # the lowest bin that any track touches
    high: int  # the highest such bin
    drift: float  # the most bins that a track crosses during `run.t_coh`
    roemer_error: float  # bins rms by which the fastest track errs if the model neglects the Rømer delay
    shear: float  # the most that a track's shape changes, in bins, when f0 rises by one bin


def measure_extent(region: Region) -> TrackExtent:
    """Return the extent of the model's tracks at the corners of the region, under the largest Doppler shifts."""
    model, run = region.model, region.model.run
    angles = tuple(axis.angle for axis in region.axes)
    p = {name: value[:, None] for name, value in region.from_unit(_corners(angles)).items()}
    # The times are both ends of the run and 46 between, in seconds from its middle.
    t = (np.concatenate([[0, 1], jittered_fractions(46)]) - 0.5) * run.duration
    # The corners come in pairs, which get opposite Doppler shifts. This and the tracks, in bins, are [corner, time].
    doppler = np.where(np.arange(len(p["f0"])) % 2, MAX_SPEED, -MAX_SPEED)[:, None] + 0 * t
    offset = model.track(p, t, doppler, np) * run.t_coh
    if not np.isfinite(offset).all():
        raise InputError("model: some tracks in the region are not finite. Check the model's ranges.")
    # The same tracks one coherence time later give the drift, and with f0 one bin higher they give the shear.
    later = model.track(p, t + run.t_coh, doppler, np) * run.t_coh
    higher = model.track({**p, "f0": p["f0"] + 1 / run.t_coh}, t, doppler, np) * run.t_coh
    # The second largest change is taken, so that a single jump in frequency does not count as drift.
    own_drift = float(np.partition(np.abs(later - offset), -2, axis=1)[:, -2].max())
    # An orbit's peak may fall between the sampled phases, so a model with an angle beyond the sky gets 1 % more room.
    slack = 0.05 + 0.01 * np.abs(offset).max() * any(angles[2:])
    return TrackExtent(
        low=math.floor(region.band[0] * run.t_coh + offset.min() - slack + 0.5),
        high=math.floor(region.band[1] * run.t_coh + offset.max() + slack + 0.5),
        drift=own_drift + region.band[1] * MAX_ACCELERATION * run.t_coh**2,
        # A delay errs by the bins that the track drifts meanwhile. Half of the largest error is taken as the rms.
        roemer_error=0.0 if model.roemer_delay else own_drift * LIGHT_TIME / run.t_coh / 2,
        shear=float(np.abs(higher - offset).max()),
    )


def longest_t_coh(region: Region, most_drift: float, step: int = 1) -> int:
    """Return the longest time in seconds during which no track crosses more than `most_drift` bins.

    The time is a multiple of `step` and at most `run.t_coh`, and a bin is one over that time. Bisection is needed
    because the drift grows as the square of the time only while the time is a small part of an orbit.
    """
    model = region.model

    def is_too_long(steps: int) -> bool:
        return measure_extent(Region(model.with_t_coh(float(steps * step)), region.band)).drift > most_drift

    # The bisection counts the multiples of `step` that come before the first that is too long.
    return step * bisect_left(range(1, int(model.run.t_coh // step) + 1), True, key=is_too_long)


def coherence_advice(region: Region, shortest: float) -> str:
    """Return advice for a user whose coherence is too long. The SFTs allow none below `shortest` seconds."""
    longest = longest_t_coh(region, MAX_SEMICOHERENT_DRIFT)
    if longest < shortest:
        return "No coherence serves SFTs as long as these. Use shorter SFTs"
    return f"Give at most {longest} seconds"


def require_trackable(
    region: Region, extent: TrackExtent, shortest_coherence: float | None = None, overlap: float = 0
) -> None:
    """Raise an InputError if the region's tracks drift too fast, or need a Rømer delay that the model neglects.

    A semicoherent search, which tolerates more drift, is marked by giving `shortest_coherence`: the fewest seconds of
    coherence that its SFTs allow. That number and the SFTs' fractional `overlap` serve only to word the advice.
    """
    t_coh, top = region.model.run.t_coh, region.band[1]
    if shortest_coherence and extent.drift > MAX_SEMICOHERENT_DRIFT:
        raise InputError(
            f"search.coherence: at {top:g} Hz a track crosses up to {extent.drift:.1f} bins during {t_coh:g} s, and "
            f"must stay within two. {coherence_advice(region, shortest_coherence)}, or narrow the model's ranges."
        )
    if not shortest_coherence and extent.drift > MAX_DRIFT:
        # SFTs start Tsft × (1 - overlap) apart. That is a whole number of seconds if the overlap's denominator divides
        # the Tsft.
        longest = longest_t_coh(region, most_drift=1, step=Fraction(overlap).limit_denominator(100).denominator)
        raise InputError(
            f"model: at {top:g} Hz a track crosses up to {extent.drift:.1f} bins during one SFT of {t_coh:g} s, and "
            f"must stay within about one. {f'Use a Tsft of at most {longest} s, or narrow' if longest else 'Narrow'} "
            "the model's ranges."
        )
    if extent.roemer_error > MAX_ROEMER_ERROR:
        raise InputError(
            f"model: at {top:g} Hz the light time to the solar system's barycentre moves tracks by "
            f"{extent.roemer_error:.2f} bins rms, which would lose signals. Set model.roemer_delay: true."
        )


@cache
def _corners(angles: tuple[bool, ...]) -> Float[np.ndarray, "point axis"]:
    """Return the unit coordinates of the region's corners, each with many values of the axes that are `angles`.

    The points come in equal pairs, so that each can be given both signs of Doppler shift. The two sky axes stay at
    zero, because the Doppler shift stands for them.
    """
    range_axes = [k for k, angle in enumerate(angles) if not angle and k >= 2]
    angle_axes = [k for k, angle in enumerate(angles) if angle and k >= 2]
    n_samples = 1 if not angle_axes else 32 if len(angle_axes) == 1 else 256  # of the angles, at each corner
    # A row's number is (corner × n_samples + sample) × 2 + sign.
    row = np.arange(2 * n_samples * 2 ** len(range_axes))
    u = np.zeros((len(row), len(angles)))
    for bit, k in enumerate(range_axes):
        # The quotient is the row's corner. Each of its bits puts one axis at its lower end (0) or its upper end (1).
        u[:, k] = ((row // (2 * n_samples)) >> bit) & 1
    for order, k in enumerate(angle_axes):
        # The first angle steps evenly from 0 to 1 with the sample, and each further one steps 75 times as fast, modulo
        # `n_samples`. Since 75 is odd, every angle takes all its values. It also spreads the 256 pairs of two angles
        # evenly over their square, where equal steps would cover only the diagonal.
        u[:, k] = (((row // 2) * 75**order) % n_samples) / max(1, n_samples - 1)
    return u
