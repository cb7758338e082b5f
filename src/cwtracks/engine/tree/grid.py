"""The grid of templates at the root of the tree.

It is a cubic lattice in the metric of all segments. With G = RᵀR for an upper triangular R, a step in a later offset is
largely made up for by the earlier ones: the sky by f2, f1 and f0, and so on. So the grid needs few positions on the
sky, and has at each of them a rectangle of f1 and f2, and at each of those all frequencies.
"""

import math
from dataclasses import dataclass

import numpy as np

from cwtracks.arrays import Float
from cwtracks.engine.tree.metric import SKY, SPIN, Matrix

# A narrow range of f1 or f2 cannot make up for much. So half its width counts as this many times a step's mismatch.
NARROW = 6.0
SPARE_SIGMAS = 1.5  # The grid passes a cell's edges by so many standard deviations of what it makes up for.
TINY = 1e-12


@dataclass(frozen=True)
class Grid:
    """All lengths are in units of the offsets."""

    factor: Float[np.ndarray, "5 5"]  # R, with the principal axes of the sky as its last two rows
    spacing: float  # of the lattice, as measured by the metric
    spin_steps: Float[np.ndarray, " 2"]
    spare: Float[
        np.ndarray, " 3"
    ]  # how far it passes a cell in f0, f1 and f2, so that a cell finds all its own sources
    mismatch: float  # the mean, from all offsets but f0
    axes: int  # the number of those offsets along which there is more than one template

    @classmethod
    def of(cls, metric: Matrix, half_widths: Float[np.ndarray, " 4"], mismatch: float) -> "Grid":
        """Lay out a grid that has this mean `mismatch` along each axis, for cells with these `half_widths`."""
        prior = np.concatenate([[0], NARROW * mismatch / (half_widths[:2] ** 2 + TINY), [0, 0]])
        factor = np.linalg.cholesky(metric + np.diag(prior + TINY * np.diag(metric))).T
        _, lengths, axes = np.linalg.svd(factor[SKY, SKY])
        factor[SKY, SKY] = lengths[:, None] * axes * np.where(axes.sum(axis=1, keepdims=True) < 0, -1, 1)
        spacing, curvature = math.sqrt(12 * mismatch), np.maximum(np.diag(factor) ** 2 - prior, TINY)[SPIN]
        # These are the variances of a source's distance from its template along each axis. A short axis has less.
        spread = np.concatenate([curvature * half_widths[:2] ** 2 / 3, (lengths * half_widths[2:]) ** 2 / 6])
        variances = np.minimum(spread, mismatch)
        spare = SPARE_SIGMAS * np.sqrt(np.triu(np.linalg.inv(factor), 1)[:3, 1:] ** 2 @ variances)
        spare[SPIN] *= half_widths[:2] > 0
        return cls(
            factor, spacing, spacing / np.sqrt(curvature), spare, variances.sum(), int((spread > mismatch).sum())
        )

    def spin_counts(self, half_widths: Float[np.ndarray, "*cell 2"]) -> np.ndarray:
        """Return the numbers of values of f1 and f2 for cells with these `half_widths`."""
        return np.maximum(np.rint(2 * (half_widths + self.spare[SPIN]) / self.spin_steps + 0.2), 1).astype(np.int64)

    @property
    def sky_steps(self) -> Float[np.ndarray, "2 2"]:
        """The matrix that turns the sky's offsets into steps of the lattice."""
        return self.factor[SKY, SKY] / self.spacing
