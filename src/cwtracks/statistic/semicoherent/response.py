"""The moments of the in-phase statistic for one direction, were nothing removed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.statistic.detection import TINY, Response
from cwtracks.statistic.semicoherent.band import in_segments, variance_by_row
from cwtracks.statistic.tail import GaussianNoise


@dataclass(frozen=True)
class SegmentMoments:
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
        earlier, later = c.map(lambda x: x[:-1]), c.map(lambda x: x[1:])
        pairs = (earlier.square.trace_of_product(later) + later.square.trace_of_product(earlier)).sum()
        third = 2 * float(8 * c.square.trace_of_product(c).sum() + 6 * pairs)
        return GaussianNoise(4 * self.deviation**6 / third**2)

    @cached_property
    def z_per_pattern(self) -> np.ndarray:
        """As in Response, for an h0 of one in the blocks' unit."""
        return np.array(self._response.map(in_segments).square.map(np.sum)) / self.deviation

    def response(self, h0_squared: float) -> Response:
        """`h0_squared` is that of depth 1. The signal beats with the noise of its own blocks and their neighbours."""
        beats = self._response.map(lambda x: np.convolve(x, [1, 2, 1], "same")).square.trace_of_product(
            self._covariance
        )
        mean = self._response.map(in_segments).trace_of_square.sum()
        return Response(h0_squared * self.z_per_pattern, float(2 * beats.sum() / mean) / self.deviation)

    @cached_property
    def _covariance(self) -> AntennaMatrix:
        return AntennaMatrix.of(self.a, self.b, self.level * self.taper)

    @cached_property
    def _response(self) -> AntennaMatrix:
        return AntennaMatrix.of(self.a, self.b, self.level)
