"""Cover a region with templates, on the longest coherence that can be afforded.

One Fourier transform scores all f0 near a template, so the grid needs only the other directions. It is rectangular,
along the axes in which both the region and the metric, with f0 projected out, are diagonal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len
from scipy.special import chdtri, ndtri

from cwtracks.arrays import Float, Integer
from cwtracks.candidates.confirm.estimate import Estimate
from cwtracks.candidates.follow.coherence_stages import CoherenceStage
from cwtracks.candidates.follow.coherent_data import CoherentData
from cwtracks.candidates.follow.errors import Steps

AXIS_MISMATCH = 0.15  # the mismatch half-way between two templates along one axis; the mean is a third of it
OVERSAMPLING = 2  # frequencies in one over the coherence time
# The quick search and the sensitive one read at most so many samples, which take a core seconds and minutes.
BUDGETS = (3e7, 1e9)
MOST_TRANSFORMS = 1e6  # one for each step of a grid. This bounds its memory.

Derivatives = Float[np.ndarray, "parameter detector block"]


@dataclass(frozen=True)
class RegionGrid:
    stage: CoherenceStage
    steps: Steps  # from the centre of the region to each template
    side: int  # Each template is scored at so many frequencies on either side of its own.
    spacing: float  # of those frequencies, in Hz
    length: int  # of the Fourier transform that gives them
    mismatch: float  # the mean, for a star anywhere in the region

    @property
    def count(self) -> int:
        """The number of templates, with every frequency counted."""
        return len(self.steps) * (2 * self.side + 1)


def phase_differences(derivatives: Derivatives, stage: CoherenceStage) -> Float[np.ndarray, "parameter pair"]:
    """Return S such that a step Δ in the parameters has the mismatch |Δ S|² on a stage.

    The mismatch is half the mean square of the change in the phase between two samples of a window, in radians.
    """
    at_pairs = derivatives[:, stage.pairs.detector, stage.pairs.block]
    return np.asarray(2 * np.pi * (at_pairs[:, 1] - at_pairs[:, 0]) / math.sqrt(2 * at_pairs.shape[-1]))


def grids_of(
    data: CoherentData, derivatives: Derivatives, region: Estimate, false_dismissal: float, longest_coherence: float
) -> Iterator[RegionGrid]:
    """Yield a quick grid, and then a more sensitive one. Each is on the longest stage that its budget allows.

    There may be only one, or none if even the shortest stage needs too many templates.
    """
    stages = [stage for stage in data.stages if stage.seconds <= longest_coherence] or data.stages[:1]
    for samples in BUDGETS:
        most = min(samples / data.level.size, MOST_TRANSFORMS)
        grids = (_grid(data, derivatives, region, false_dismissal, stage, most) for stage in reversed(stages))
        if grid := next(filter(None, grids), None):
            yield grid
            stages = [stage for stage in stages if stage.index > grid.stage.index]


def _grid(
    data: CoherentData,
    derivatives: Derivatives,
    region: Estimate,
    false_dismissal: float,
    stage: CoherenceStage,
    most: float,
) -> RegionGrid | None:
    """Return the grid on one stage, or None if it needs more than `most` transforms."""
    slopes = phase_differences(derivatives, stage)
    # A step along a row of the root is best made up for by lowering f0 by `shift`. What remains gives the metric.
    along, of_f0 = region.root @ slopes, slopes[0]
    shift = along @ of_f0 / (of_f0 @ of_f0)
    axes, lengths, _ = np.linalg.svd(along - np.outer(shift, of_f0), full_matrices=False)
    # One σ along an axis has the mismatch `lengths`². A template serves for `half` σ to either side, so an axis is cut
    # into cells only if the star could lie further out than that.
    shift, half = shift @ axes, math.sqrt(AXIS_MISMATCH) / np.maximum(lengths, 1e-30)
    is_cut = half < -ndtri(false_dismissal)
    # All the other axes together only add an error to f0, which is one more dimension of the ball to be covered.
    cells = cells_in_ball(half[is_cut], math.sqrt(chdtri(is_cut.sum() + 1, false_dismissal)), most)
    if cells is None:
        return None
    centres, heights = cells
    # Within each cell f0 can lie up to `extent` to either side of the template's.
    extent = np.abs(shift * half)[is_cut].sum() + heights * np.linalg.norm(shift[~is_cut])
    length = int(next_fast_len(OVERSAMPLING * stage.blocks, real=True))
    spacing = 1 / (length * data.clock.step)
    side = min(math.ceil(extent.max() / spacing), int(_reach(data, of_f0, stage) / spacing))
    # A wider range of f0 is cut into pieces, each with a template in its middle.
    width = (2 * side + 1) * spacing
    pieces = np.maximum(np.ceil(2 * extent / width), 1)
    if pieces.sum() > most:
        return None
    cell, offset = _spread(pieces)
    steps = centres[cell] @ (axes.T @ region.root)[is_cut]
    steps[:, 0] += offset * width
    # An offset that is uniform within ±1 / (2 OVERSAMPLING T) has the mean mismatch (π / 6 OVERSAMPLING)².
    mismatch = np.minimum(lengths**2, AXIS_MISMATCH / 3).sum() + (np.pi / 6 / OVERSAMPLING) ** 2 + AXIS_MISMATCH / 3
    return RegionGrid(stage, steps, side, spacing, length, float(mismatch))


def _reach(data: CoherentData, of_f0: Float[np.ndarray, " pair"], stage: CoherenceStage) -> float:
    """Return the distance from a template's f0, in Hz, at which the transform has lost AXIS_MISMATCH.

    A block of length T loses (π Δf T)² / 3. The transform also turns the phase by Δf t, where a change in f0 turns it
    by Δf τ, with the time τ at the star. `of_f0` are the `phase_differences` of the latter.
    """
    times = phase_differences(np.broadcast_to(data.sites.t, (1, *data.level.shape)), stage)[0]
    return math.sqrt(AXIS_MISMATCH / ((np.pi * data.clock.step) ** 2 / 3 + ((of_f0 - times) ** 2).sum()))


def cells_in_ball(
    half: Float[np.ndarray, " axis"], radius: float, most: float
) -> tuple[Float[np.ndarray, "cell axis"], Float[np.ndarray, " cell"]] | None:
    """Return the centres of the cells that touch a ball, or None if there are more than `most`.

    The cells are boxes that reach `half` to either side of their centres, and one is centred on the ball. With the
    centres comes each cell's *height*, √(radius² - d²), where d is the distance of its nearest point from the origin.
    A ball with one more axis would reach so far along that axis.
    """
    points, room = np.zeros((1, 0)), np.array([radius**2])
    for size in half:
        # Cell k begins at (2 |k| - 1) × size, which must lie within what the axes so far have left of radius².
        counts = 2 * np.floor((np.sqrt(room) / size + 1) / 2) + 1
        if counts.sum() > most:
            return None
        row, k = _spread(counts)
        points = np.column_stack([points[row], 2 * size * k])
        room = np.maximum(room[row] - (np.maximum(2 * np.abs(k) - 1, 0) * size) ** 2, 0)
    return points, np.sqrt(room)


def _spread(counts: Float[np.ndarray, " row"]) -> tuple[Integer[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Give each row so many points, one apart and centred on zero. Return the row and the place of each point."""
    row = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
    return row, np.arange(len(row)) - (np.cumsum(counts) - (counts + 1) / 2)[row]
