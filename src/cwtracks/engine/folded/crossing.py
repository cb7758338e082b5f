"""How a signal makes the other templates of its box louder, since their tracks cross its own.

In a whole search those templates compete with the signal for the places in each round of the local search. The search
near an injection does not see them, so it raises the z that the places demand.
"""

import numpy as np

from cwtracks.bank.boxes import Boxes
from cwtracks.bank.draws import uniform
from cwtracks.engine.base import NEAR_BINS
from cwtracks.models.base import take
from cwtracks.models.probes import Probes

SOURCES, TEMPLATES, TIMES = 16, 1024, 256
STREAM = 7  # of random numbers
# At the z that a place demands, the number of louder templates falls as exp(-TAIL_SLOPE z). The slope is fitted to
# whole searches of three regions, and benchmarks/blind.py checks it on another.
TAIL_SLOPE = 3.0
LOUDEST = 12.0  # a signal with more z than this keeps its places whatever its rivals gain


class Crossings:
    """A template that lies d bins from a signal gets the share sinc²(d) of its power."""

    def __init__(self, boxes: Boxes) -> None:
        region, axes = boxes.region, np.arange(len(boxes.shape))
        probes, shares = Probes.nominal(region.model.run, TIMES), []
        sources = region.population(uniform(STREAM, np.arange(SOURCES)[:, None], axes))
        for k, corner in enumerate(boxes.index(boxes.containing(sources))):
            others = region.from_unit((corner + uniform(STREAM, k, np.arange(TEMPLATES)[:, None], axes)) / boxes.shape)
            apart = probes.residuals(region.model, others, take(sources, [k]))
            # A template near the signal is no rival.
            shares.append((np.sinc(apart) ** 2).mean(axis=1) * ((apart**2).mean(axis=1) > NEAR_BINS**2))
        self._z = np.linspace(0, LOUDEST, 25)
        gains = np.exp(TAIL_SLOPE * np.multiply.outer(self._z, np.array(shares, float)))
        self._rise = np.log(gains.mean(axis=2)).mean(axis=1) / TAIL_SLOPE

    def rise(self, z: np.ndarray) -> np.ndarray:
        """What a signal of this `z` adds to the z that a place demands: ln <exp(λ share z)> / λ, with λ the slope."""
        return np.asarray(np.interp(z, self._z, self._rise))
