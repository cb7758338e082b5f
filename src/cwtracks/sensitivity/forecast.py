"""The depth to expect in Gaussian noise, before there is any data to estimate it from."""

import math
from functools import cache

import numpy as np

from cwtracks.data.sfts import Window
from cwtracks.engine.noise import GaussianNoise, captured_power, coherence

# Over the sky and a day, for an L-shaped detector: the rms of a² + b², and that over its mean of 2/5.
RESPONSE, UNEVENNESS = 0.478, 1.195
BIN_VARIANCE = 4.16  # of the power, with a running median
FAINTEST = 0.125 * (1 + 6 * 0.05**2)  # (A₊² + A×²) / 2 that 95 % of sources exceed


def forecast_depth(n_sfts: int, tsft: float, window: Window, overlap: float, templates: float) -> float:
    """At 95 %, for steady noise, when only the loudest box of the band is followed up.

    In noise the loudest template near a signal gains about as much as the default bank's mismatch loses,
    so neither appears.
    """
    eta, inflation = _window_terms(window, overlap)
    noise = GaussianNoise(n_sfts / (UNEVENNESS**3 * inflation))
    deviation = math.sqrt(BIN_VARIANCE * inflation / n_sfts)
    return math.sqrt(eta * tsft * RESPONSE * FAINTEST / deviation / noise.loudest(templates))


@cache
def _window_terms(window: Window, overlap: float) -> tuple[float, float]:
    delays = np.arange(1 - overlap, 1, 1 - overlap)
    return captured_power(window), 1 + 2 * float((coherence(window, delays, np.zeros(1, int)) ** 2).sum())
