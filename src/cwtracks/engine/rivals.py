"""How a signal makes distant templates louder, since their tracks cross its own.

In a whole search those templates compete with the signal: for the places in each round of the local search, and for
the places among the candidates. The search near an injection does not see them, so it allows for them by a formula.
"""

import numpy as np

from cwtracks.bank.draws import uniform
from cwtracks.bank.hyperboxes import Hyperboxes
from cwtracks.models.base import take
from cwtracks.models.epochs import SampleEpochs

SOURCES, TEMPLATES, TIMES = 16, 1024, 256
STREAM = 7  # of random numbers
# At the z that a place demands, the number of louder templates falls as exp(-TAIL_SLOPE z). The slope is fitted to
# whole searches of three regions, and benchmarks/blind.py checks it on others.
TAIL_SLOPE = 3.0
LOUDEST = 12.0  # a signal with more z than this keeps its places whatever its rivals gain


class Rivals:
    """The templates more than `near_bins` rms from a signal, in its own box or in the whole band.

    In an SFT where its track lies d bins from the signal's, a template gets the share sinc²(d) of the signal's power.
    """

    def __init__(self, boxes: Hyperboxes, near_bins: float, *, own_box: bool) -> None:
        region, axes = boxes.region, np.arange(len(boxes.shape))
        epochs, shares = SampleEpochs.nominal(region.model.run, TIMES), []
        sources = region.population(uniform(STREAM, np.arange(SOURCES)[:, None], axes))
        for k, corner in enumerate(boxes.index(boxes.containing(sources))):
            draws = uniform(STREAM, k, np.arange(TEMPLATES)[:, None], axes)
            others = region.from_unit((corner + draws) / boxes.shape if own_box else draws)
            apart = epochs.residuals(region.model, others, take(sources, [k]))
            shares.append((np.sinc(apart) ** 2).mean(axis=1) * ((apart**2).mean(axis=1) > near_bins**2))
        self._z = np.linspace(0, LOUDEST, 25)
        gains = np.exp(TAIL_SLOPE * np.multiply.outer(self._z, np.array(shares, float)))
        self._rise = np.log(gains.mean(axis=2)).mean(axis=1) / TAIL_SLOPE

    def rise(self, z: np.ndarray) -> np.ndarray:
        """What a signal of this `z` adds to the z that a place demands: ln <exp(λ share z)> / λ, with λ the slope."""
        return np.asarray(np.interp(z, self._z, self._rise))
