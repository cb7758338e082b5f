"""How a signal makes distant templates louder, because their tracks cross its own.

In a full search these *rivals* compete with the signal: for a place in each round of the local search, and for a place
among the candidates. A near search does not try them, so it allows for them by a formula.
"""

import numpy as np

from cwtracks.bank.draws import uniform
from cwtracks.bank.hyperboxes import Hyperboxes
from cwtracks.models.base import take
from cwtracks.models.epochs import SampleEpochs

SOURCES, TEMPLATES, TIMES = 16, 1024, 256  # the sizes of the Monte Carlo average
STREAM = 7  # the first part of the address of this module's random numbers
# Near the threshold for a place, the number of templates above z falls as exp(-TAIL_SLOPE z). The slope is fitted to
# full searches of three regions, and benchmarks/blind.py checks it on others.
TAIL_SLOPE = 3.0
LOUDEST = 12.0  # A signal with more z than this keeps its place whatever its rivals gain.


class Rivals:
    """The templates more than `near_bins` bins rms from a signal, in its `own_box` or else in the whole band.

    In an SFT where its track lies d bins from the signal's, a template gets the fraction sinc²(d) of the signal's
    power. The template's *share* is the mean of that fraction over time.
    """

    def __init__(self, boxes: Hyperboxes, near_bins: float, *, own_box: bool) -> None:
        region, axes = boxes.region, np.arange(len(boxes.shape))
        epochs, shares = SampleEpochs.nominal(region.model.run, TIMES), []
        sources = region.population(uniform(STREAM, np.arange(SOURCES)[:, None], axes))
        # Around each random source, the rivals are drawn in its box or in the whole region. Near ones get the share 0.
        for k, corner in enumerate(boxes.index(boxes.containing(sources))):
            draws = uniform(STREAM, k, np.arange(TEMPLATES)[:, None], axes)
            others = region.from_unit((corner + draws) / boxes.shape if own_box else draws)
            apart = epochs.residuals(region.model, others, take(sources, [k]))
            shares.append((np.sinc(apart) ** 2).mean(axis=1) * ((apart**2).mean(axis=1) > near_bins**2))
        # The formula of `rise` is tabulated in z and averaged over the sources. `gains` is [z, source, template].
        self._z = np.linspace(0, LOUDEST, 25)
        gains = np.exp(TAIL_SLOPE * np.multiply.outer(self._z, np.array(shares, float)))
        self._rise = np.log(gains.mean(axis=2)).mean(axis=1) / TAIL_SLOPE

    def rise(self, z: np.ndarray) -> np.ndarray:
        """Return how much a signal of this `z` raises the threshold that it must beat.

        The rise is ln <exp(λ × share × z)> / λ, where λ is TAIL_SLOPE and the mean is over templates.
        """
        return np.asarray(np.interp(z, self._z, self._rise))
