"""How many distinct peaks Gaussian noise gives a band's search above each z.

A template at z has others beside it that are as loud, and together they are one peak. With the correlation ρ between
two templates, their number is about M = Σ exp(-z² (1 - ρ)). docs/sensitivity.md, "The false alarm", has the formula.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cwtracks.bank.coverage import Coverage
from cwtracks.engine.base import Engine
from cwtracks.sensitivity.forecast import by_shell
from cwtracks.statistic.detection import ExpectedSensitivity
from cwtracks.statistic.tail import GaussianNoise

# A peak holds (1 + a M)^p templates. These are a and p, fitted to other regions than benchmarks/false_alarm.py draws.
NEIGHBOUR_FACTOR, NEIGHBOUR_POWER = 10.0, 0.5
_Z = np.linspace(0, 12, 121)


@dataclass(frozen=True)
class NoisePeaks:
    noise: GaussianNoise  # of one template
    trials: np.ndarray  # at each of _Z: the independent templates that would give as many peaks above it

    @classmethod
    def of(cls, engine: Engine, expected_sensitivity: ExpectedSensitivity, noise: GaussianNoise) -> "NoisePeaks":
        # Templates above a high z exceed it by 1 / z on average.
        count = expected_sensitivity.count_per_z * (_Z + 1 / np.maximum(_Z, 1))
        passing = engine.trials * ndtr(
            (count - engine.least_count()) / math.sqrt(1 - expected_sensitivity.count_per_z**2)
        )
        in_shells = np.diff(Coverage.of(engine.region, engine.table_spec.sky_metric).share, axis=1, prepend=0)
        neighbours = passing * (
            in_shells @ np.exp(-np.outer(1 - by_shell(expected_sensitivity, expected_sensitivity.shared), _Z**2))
        )
        distinct = np.mean((1 + NEIGHBOUR_FACTOR * neighbours) ** -NEIGHBOUR_POWER, axis=0)
        peaks = passing * engine.share_reached(_Z) * distinct * noise.tail(_Z)
        # The search keeps few of the quiet peaks, but there cannot be fewer above a low z than above a high one.
        return cls(noise, np.maximum.accumulate(peaks[::-1])[::-1] / noise.tail(_Z))

    def above(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(z, _Z, self.trials) * self.noise.tail(z))

    def z_exceeded_by(self, peaks: float) -> float:
        """The inverse of `above`. Where noise gives fewer `peaks` in all, it is the z below which it gives no more."""
        counts = self.above(_Z)
        if peaks < counts[-1]:
            return self.noise.loudest(self.trials[-1] / peaks)
        falling = counts < counts[0] * (1 - 1e-9)
        first = max(int(falling.argmax()) - 1, 0)
        return float(np.interp(-math.log(peaks), -np.log(counts[first:]), _Z[first:]))
