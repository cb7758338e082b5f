"""How blocks add up to segments, and the moments of the statistic that follow for one sky direction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwtracks.arrays import Array, Float, Shaped
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.statistic.detection import TINY
from cwtracks.statistic.signal import Response
from cwtracks.statistic.tail import GaussianNoise


def pair_sums(blocks: Shaped[Array, "*batch block"]) -> Shaped[Array, "*batch block-1"]:
    """Return the sum of each block and the next, which is the sum over each segment."""
    return blocks[..., :-1] + blocks[..., 1:]


def group_sums(blocks: Shaped[Array, "*batch block"], size: int) -> Shaped[Array, "*batch group"]:
    """Return the sums over each `size` consecutive blocks."""
    return blocks if size == 1 else blocks.reshape(*blocks.shape[:-1], -1, size).sum(axis=-1)


def variance_by_row(of_blocks: AntennaMatrix, goes_on: bool = False) -> Float[Array, " segment"]:
    """Return each segment's contribution to the variance of s in noise, from the blocks' antenna matrices M.

    This is tr M² of the segment, plus twice its covariance with the next segment: tr M² of the block they share. The
    last segment has a next one only if the data `goes_on` beyond these blocks.
    """
    own, shared = of_blocks.map(pair_sums).trace_of_square, of_blocks.map(lambda x: x[1:]).trace_of_square
    return own + 2 * (shared if goes_on else shared * (np.arange(len(own)) < len(own) - 1).astype(np.float32))


@dataclass(frozen=True)
class SegmentMoments:
    """The moments of s for the direction that has the antenna patterns `a` and `b`, ignoring the cleaning.

    Where half a segment is several blocks, they are added first. The formulae then take each half for one block.
    """

    a: Float[Array, "detector block"]
    b: Float[Array, "detector block"]
    level: Float[np.ndarray, "detector block"]
    taper: Float[np.ndarray, "detector block"]
    blocks_per_half: int = 1

    @cached_property
    def deviation(self) -> float:
        """The standard deviation of s in noise."""
        return float(np.sqrt(variance_by_row(self._covariance).sum() + TINY))

    @property
    def noise(self) -> GaussianNoise:
        """The gamma distribution that has the skewness of s.

        In s a block's own power counts twice, and its cross term with the next block once. That gives the third
        cumulant 2 Σ (8 tr M³ + 6 tr M²M' + 6 tr M'²M), where M' belongs to the next block.
        """
        c = self._covariance
        earlier, later = c.map(lambda x: x[:-1]), c.map(lambda x: x[1:])
        pairs = (earlier.square.trace_of_product(later) + later.square.trace_of_product(earlier)).sum()
        third = 2 * float(8 * c.square.trace_of_product(c).sum() + 6 * pairs)
        # The skewness is third / deviation³, and a gamma distribution's shape is 4 / skewness².
        return GaussianNoise(4 * self.deviation**6 / third**2)

    @property
    def eigenvalues(self) -> Float[np.ndarray, " variable"]:
        """The weights of the independent exponential variables whose sum is s.

        They are the eigenvalues of the covariance of all segments' Fa and Fb. That is a band matrix, since a segment
        shares data only with its neighbours.
        """
        from scipy.linalg import eigvals_banded

        own, shared = self._covariance.map(pair_sums), self._covariance.map(lambda x: x[1:])
        # The variables are Fa and Fb of each segment in turn. Row k holds the k-th diagonal below the main one.
        diagonals = [(own.A, own.B), (own.C, shared.C), (shared.A, shared.B), (shared.C, 0 * shared.C)]
        band = np.array([np.stack(pair, axis=1).ravel() for pair in diagonals], float)
        return np.asarray(eigvals_banded(band[: band.shape[1]], lower=True))

    def response(self, h0_squared: float) -> Response:
        """Return the moments of z for a signal. `h0_squared` is h0² at depth 1, in the blocks' unit."""
        # This matrix R turns a signal's two complex amplitudes into each block's Fa and Fb. So the signal's power in a
        # segment is a quadratic form with the square of the segment's R.
        of_blocks = self._matrices(self.level)
        of_segments = of_blocks.map(pair_sums)
        z_per_pattern = np.array(of_segments.square.map(np.sum)) / self.deviation
        # A block's noise has cross terms with the signal in each segment that holds the block.
        nearby = of_segments.map(lambda x: pair_sums(np.pad(x, 1)))
        # These are the variance and the mean that a signal adds to s, averaged over orientations, but for a common
        # factor.
        variance, mean = 2 * nearby.square.trace_of_product(self._covariance).sum(), of_segments.trace_of_square.sum()
        return Response(h0_squared * z_per_pattern, float(variance / mean) / self.deviation)

    @cached_property
    def _covariance(self) -> AntennaMatrix:
        """The covariance of each block's Fa and Fb in noise."""
        return self._matrices(self.level * self.taper)

    def _matrices(self, weight: np.ndarray) -> AntennaMatrix:
        return AntennaMatrix.of(self.a, self.b, weight).map(lambda x: group_sums(x, self.blocks_per_half))
