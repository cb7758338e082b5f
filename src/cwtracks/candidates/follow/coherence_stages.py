"""The stages of the ladder, and the two factors of a false-alarm probability: the tail of z, and the trials."""

import math
from dataclasses import dataclass

import numpy as np

from cwtracks.candidates.follow.arrays import Matrix, PerSample, Vector
from cwtracks.candidates.follow.climb import LocalMaximum, SamplePairs
from cwtracks.coherent.windows import CoherenceWindow
from cwtracks.units import DAY

PAIRS, DRAWN = 1024, 8  # the number of pairs that give the metric, and the random draws for each pair that is kept
STREAM = 5  # keeps these random numbers apart from those of other modules


@dataclass(frozen=True, eq=False)
class CoherenceStage:
    index: int  # its place in the ladder
    seconds: float  # the coherence time
    blocks: int  # the same time, in blocks
    window: CoherenceWindow
    pairs: SamplePairs

    @property
    def fully_coherent(self) -> bool:
        return bool(self.window.whole)


def ladder_of(level: PerSample, step: float, span: float, shortest: int = 2) -> list[CoherenceStage]:
    """Return the stages, which double in length from `shortest` blocks and end with the whole `span`, in seconds.

    The blocks are `step` seconds long, and have the weights `level`. From a day on, or from a quarter of the span,
    both polarisations are weighted equally, as in the F-statistic.
    """
    count, stages = math.ceil(span / step), list[CoherenceStage]()
    # This takes each power of two that is less than the number of blocks in the span.
    for doublings in range(shortest.bit_length() - 1, (count - 1).bit_length()):
        n = 1 << doublings
        is_long = n * step >= min(DAY, span / 4)
        window = CoherenceWindow(np.int32(doublings), whole=np.False_, whitened=np.bool_(is_long))
        stages.append(CoherenceStage(len(stages), n * step, n, window, _pairs(level, n)))
    whole = CoherenceWindow(np.int32(0), whole=np.True_, whitened=np.True_)
    return [*stages, CoherenceStage(len(stages), span, level.shape[1], whole, _pairs(level, n=0))]


def _pairs(level: PerSample, n: int) -> SamplePairs:
    """Draw pairs of distinct samples, in proportion to both weights `level` and to the windows that they share.

    The windows are `n` blocks long. If `n` is zero, one window holds all the data.
    """
    rng, size, (detectors, count) = np.random.default_rng([STREAM, n]), PAIRS * DRAWN, level.shape
    weights = level.ravel().astype(np.float64) + 1e-30
    # A sample is numbered detector × count + block. `chance` is the weight with which a drawn pair is then picked.
    first, second = rng.choice(level.size, (2, size), p=weights / weights.sum())
    chance = np.ones(size)
    if n:
        # The difference of two uniform integers gives a lag in proportion to n - |lag|, the number of shared windows.
        block = first % count + rng.integers(n, size=size) - rng.integers(n, size=size)
        second = rng.integers(detectors, size=size) * count + np.clip(block, 0, count - 1)
        chance = weights[second]  # The first and the last block are empty, so clipped pairs get no weight.
    chance = chance * (first != second) + 1e-30
    # The pairs are picked at even steps through the draws, since picking at random would add scatter.
    picked = np.searchsorted(np.cumsum(chance), (np.arange(PAIRS) + 0.5) / PAIRS * chance.sum())
    return SamplePairs(*(x.astype(np.int32) for x in np.divmod(np.stack([first, second])[:, picked], count)))


def false_alarm(maximum: LocalMaximum, metric: Matrix, lengths: Vector, searches: int) -> float:
    """Return the probability that noise gives a `maximum` as high in any of so many `searches` of a box of parameters.

    This is 1 - exp(-N) for N expected false alarms. The box has these `lengths` in the coordinates of the `metric`.
    """
    log_chance = log_tail(float(maximum.z), float(maximum.moments.heaviest))
    # The cap of 10 avoids an overflow where the result is 1 anyway.
    return -math.expm1(-searches * math.exp(min(log_chance + log_trials(metric, lengths, log_chance), 10)))


def z_exceeded_by(peaks: float, typical: LocalMaximum, lengths: Vector) -> float:
    """Return the z above which one search of a box expects at most so many `peaks`, by the same bound."""
    z = np.geomspace(1, 100, 200)
    chances = (log_tail(x, float(typical.moments.heaviest)) for x in z)
    expected = np.array([chance + log_trials(typical.metric, lengths, chance) for chance in chances])
    return float(z[expected > math.log(peaks)].max(initial=0))


def log_tail(z: float, heaviest: float) -> float:
    """Return the logarithm of a bound on the probability that one template exceeds `z` in Gaussian noise.

    z is a weighted sum of exponential variables, less its mean. This is the Chernoff bound for the case that every
    weight equals the `heaviest`.
    """
    # Unit variance then takes N = 1 / heaviest² variables, and the bound is exp(-N (u - ln(1 + u))).
    u = max(z, 0) * heaviest
    return -(u - math.log1p(u)) / heaviest**2 if u > 0 else 0.0


def log_trials(metric: Matrix, lengths: Vector, log_chance: float) -> float:
    """Return the logarithm of the number of independent templates in a box of parameters with these `lengths`.

    That number is √det(1 + s L g L / π), where g is the metric, L = diag(lengths) and s = -`log_chance`, or 1 if that
    is more. It grows with s because a higher peak is narrower.
    """
    scaled = metric * np.outer(lengths, lengths) * (max(-log_chance, 1) / np.pi)
    # The 1e-11 keeps the determinant positive in spite of rounding.
    return float(np.linalg.slogdet(np.diag(1 + 1e-11 * np.diag(scaled)) + scaled)[1] / 2)
