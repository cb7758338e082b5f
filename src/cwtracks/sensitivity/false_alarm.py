"""The number of distinct peaks above each z that a band's search finds in Gaussian noise.

Nearby templates share their noise, so several loud ones make up one peak. A template at z has about M = Σ exp(-z² (1 -
ρ)) equally loud neighbours, where ρ is its correlation with each other template. docs/sensitivity.md, "The false
alarm", has the whole formula.

In this module `trials` is a number of templates, as in a trials factor, and has nothing to do with simulated signals.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from cwtracks.arrays import Float
from cwtracks.bank.coverage import Coverage
from cwtracks.engine.base import Engine
from cwtracks.engine.tree.engine import TreeEngine
from cwtracks.sensitivity.forecast import by_shell
from cwtracks.sensitivity.tree_model import TreeModel
from cwtracks.statistic.detection import ExpectedSensitivity
from cwtracks.statistic.tail import GaussianNoise

# A peak holds (1 + NEIGHBOUR_FACTOR × M) ** NEIGHBOUR_POWER templates. Both numbers were fitted to searches of noise,
# and benchmarks/false_alarm.py checks them in other regions of parameter space.
NEIGHBOUR_FACTOR, NEIGHBOUR_POWER = 10.0, 0.5
_Z = np.linspace(0, 12, 121)


@dataclass(frozen=True)
class NoisePeaks:
    """The expected number of noise peaks above z, as an effective number of independent templates times their tail."""

    noise: GaussianNoise  # the distribution of one template's z
    trials: Float[np.ndarray, " z"]  # the effective number of independent templates, at each `z`
    z: Float[np.ndarray, " z"] = field(default_factory=_Z.copy)

    @classmethod
    def of(cls, engine: Engine, expected: ExpectedSensitivity, noise: GaussianNoise) -> "NoisePeaks":
        """Work out peaks = templates that pass the filter × share that is reached × share that is distinct × tail."""
        if isinstance(engine, TreeEngine):
            model = TreeModel(engine.layout, noise, expected.metric_share)
            return cls(noise, model.peaks_above(model.z) / noise.tail(model.z), model.z)
        # Templates above a high z exceed it by 1 / z on average. Their mean number count, in σ, is their mean z times
        # `count_per_z`, which is the correlation in noise between one template's z and its number count.
        count = expected.count_per_z * (_Z + 1 / np.maximum(_Z, 1))
        # `engine.trials` is the number of templates. At a given z, their number count scatters by √(1 - count_per_z²).
        passing = engine.trials * ndtr((count - engine.count_threshold()) / math.sqrt(1 - expected.count_per_z**2))
        # M is summed over shells of growing distance around a template, each with its share of the bank.
        # `expected.correlation` is ρ, the correlation between the z of two templates, against their distance.
        in_shells = np.diff(Coverage.of(engine.region, engine.table_spec.sky_metric).share, axis=1, prepend=0)
        neighbours = passing * (in_shells @ np.exp(-np.outer(1 - by_shell(expected, expected.correlation), _Z**2)))
        # This is one over the number of templates in a peak, averaged over the coverage's typical positions.
        distinct = np.mean((1 + NEIGHBOUR_FACTOR * neighbours) ** -NEIGHBOUR_POWER, axis=0)
        # `share_reached` is the probability that the engine finds a peak of this z. It is 1 unless the engine skips
        # templates, as a local search does.
        peaks = passing * engine.share_reached(_Z) * distinct * noise.tail(_Z)
        # The search keeps few of the quiet peaks, but there cannot be fewer above a low z than above a high one.
        return cls(noise, np.maximum.accumulate(peaks[::-1])[::-1] / noise.tail(_Z))

    def above(self, z: np.ndarray) -> np.ndarray:
        """Return the expected number of peaks above `z`."""
        return np.asarray(np.interp(z, self.z, self.trials) * self.noise.tail(z))

    def z_exceeded_by(self, peaks: float) -> float:
        """Return the z above which noise gives this many `peaks`. This is the inverse of `above`.

        If noise gives fewer peaks in all, return the z below which their number stops growing.
        """
        counts = self.above(self.z)
        # Beyond the end of the grid, the effective number of templates is taken to stay constant.
        if peaks < counts[-1]:
            return self.noise.loudest(self.trials[-1] / peaks)
        # The counts are flat at low z, where they cannot be inverted. Start at the last point of that plateau.
        falling = counts < counts[0] * (1 - 1e-9)
        first = max(int(falling.argmax()) - 1, 0)
        return float(np.interp(-math.log(peaks), -np.log(counts[first:]), self.z[first:]))
