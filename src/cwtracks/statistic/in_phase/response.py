"""The moments of the in-phase statistic for one direction, were nothing removed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwtracks.statistic.base import TINY, Response
from cwtracks.statistic.in_phase.band import covariance, in_segments, trace_of_square, variance_by_row
from cwtracks.statistic.tail import GaussianNoise


@dataclass(frozen=True)
class Moments:
    """The arrays are [detector, block]."""

    a: np.ndarray
    b: np.ndarray
    level: np.ndarray  # the response
    taper: np.ndarray

    @cached_property
    def deviation(self) -> float:
        return float(np.sqrt(variance_by_row(self._covariance).sum() + TINY))

    @property
    def noise(self) -> GaussianNoise:
        """With the statistic's own skewness. A block's power counts twice, and its product with the next once."""
        c = self._covariance
        pairs = (_trace([x[k] for x in c], [x[j] for x in c]) for k, j in (np.s_[1:, :-1], np.s_[:-1, 1:]))
        third = 2 * (8 * _trace(c, c) + 6 * sum(pairs))
        return GaussianNoise(4 * self.deviation**6 / third**2)

    @cached_property
    def z_per_pattern(self) -> np.ndarray:
        """As in Response, for an h0 of one in the blocks' unit."""
        aa, ab, bb = map(in_segments, self._response)
        return np.array([aa @ aa + ab @ ab, ab @ ab + bb @ bb, ab @ (aa + bb)]) / self.deviation

    def response(self, h0_squared: float) -> Response:
        """`h0_squared` is that of depth 1. The signal beats with the noise of its own blocks and their neighbours."""
        beats = [np.convolve(x, [1, 2, 1], "same") for x in self._response]
        mean = trace_of_square(*map(in_segments, self._response)).sum()
        return Response(h0_squared * self.z_per_pattern, 2 * _trace(beats, self._covariance) / mean / self.deviation)

    @cached_property
    def _covariance(self) -> list[np.ndarray]:
        return covariance(self.a, self.b, self.level * self.taper)

    @cached_property
    def _response(self) -> list[np.ndarray]:
        return covariance(self.a, self.b, self.level)


def _trace(squared: list[np.ndarray], other: list[np.ndarray]) -> float:
    """Σ tr(X² Y), of symmetric matrices given as aa, ab and bb."""
    aa, ab, bb = squared
    return float(
        ((aa * aa + ab * ab) * other[0] + 2 * ab * (aa + bb) * other[1] + (ab * ab + bb * bb) * other[2]).sum()
    )
