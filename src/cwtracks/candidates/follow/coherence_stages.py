"""The ladder's coherence times, and how far z on each stands out from Gaussian noise."""

import math
from dataclasses import dataclass

import numpy as np

from cwtracks.candidates.follow.climb import Pairs
from cwtracks.coherent.blocks import SPARE_BLOCKS, Blocks
from cwtracks.coherent.windows import CoherenceWindow
from cwtracks.units import DAY

PAIRS, DRAWN = 1024, 8  # pairs for the metric, and the draws from which each is picked
STREAM = 5  # of random numbers


@dataclass(frozen=True)
class CoherenceStage:
    seconds: float
    blocks: int
    window: CoherenceWindow
    pairs: Pairs

    @property
    def is_whole(self) -> bool:
        return bool(self.window.whole)


def ladder_of(blocks: Blocks, span: float) -> list[CoherenceStage]:
    """From two blocks, doubling, to all of the data."""
    count, step, rungs = blocks.clock.count - 2 * SPARE_BLOCKS, blocks.clock.step, []
    for doublings in range(1, (count - 1).bit_length()):
        n = 1 << doublings
        window = CoherenceWindow(np.int32(doublings), np.False_, np.bool_(n * step >= min(DAY, span / 4)))
        rungs.append(CoherenceStage(n * step, n, window, _pairs(blocks.level, n)))
    return [
        *rungs,
        CoherenceStage(
            span, blocks.clock.count, CoherenceWindow(np.int32(0), np.True_, np.True_), _pairs(blocks.level, 0)
        ),
    ]


def _pairs(level: np.ndarray, n: int) -> Pairs:
    """For windows of `n` blocks, or with zero for one that holds all."""
    rng, size, (detectors, count) = np.random.default_rng([STREAM, n]), PAIRS * DRAWN, level.shape
    weights = level.ravel().astype(np.float64) + 1e-30
    first, second = rng.choice(level.size, (2, size), p=weights / weights.sum())
    chance = np.ones(size)
    if n:
        block = first % count + rng.integers(n, size=size) - rng.integers(n, size=size)
        second = rng.integers(detectors, size=size) * count + np.clip(block, 0, count - 1)
        chance = weights[second]  # the first and the last block are empty
    chance = chance * (first != second) + 1e-30
    # Evenly through the draws, since picking at random would add scatter.
    picked = np.searchsorted(np.cumsum(chance), (np.arange(PAIRS) + 0.5) / PAIRS * chance.sum())
    return Pairs(*(x.astype(np.int32) for x in np.divmod(np.stack([first, second])[:, picked], count)))


def log_tail(z: float, heaviest: float) -> float:
    """A bound on the chance that one template exceeds `z`: Chernoff's, were every term as heavy as the heaviest."""
    u = max(z, 0) * heaviest
    return -(u - math.log1p(u)) / heaviest**2 if u > 0 else 0.0


def log_looks(metric: np.ndarray, lengths: np.ndarray, log_chance: float) -> float:
    """Of the independent peaks in a box of parameters. A higher peak is narrower, so more fit."""
    scaled = metric * np.outer(lengths, lengths) * (max(-log_chance, 1) / np.pi)
    return float(np.linalg.slogdet(np.diag(1 + 1e-11 * np.diag(scaled)) + scaled)[1] / 2)
