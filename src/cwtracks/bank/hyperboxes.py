"""The paper's hyperboxes, which have equal volumes, and how many of them to cut along each axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from cwtracks.arrays import Float, Integer
from cwtracks.bank.draws import band_key
from cwtracks.bank.region import F0_AXIS, Region
from cwtracks.models.base import Templates

PAPER_OVERSAMPLING = 3.44
SKY_PATCH = (0.4, 0.2)  # the largest extent in alpha and sin(delta) that one set of weights serves
BOX_BINS = 16  # a box's width in frequency; narrow boxes confine a spectral line to few of them
SUBBAND_BINS = 128  # the most bins that share one track shape
SHAPE_ERROR = 0.04  # bins by which the shape at the end of a subband may differ from that at its middle


@dataclass(frozen=True)
class BankSettings:
    """What a user chooses of a bank. `oversampling` is the number of templates over `Region.volume`."""

    oversampling: float = PAPER_OVERSAMPLING
    templates_per_box: float = 1e8
    min_boxes: int = 10_000
    seed: int = 0


@dataclass(frozen=True)
class Hyperboxes:
    """A regular grid of boxes in the region's unit coordinates, numbered with the sky slowest and f0 fastest.

    The boxes hold equal numbers of templates, by Eq. (35). The frequency axis is cut into `subbands`, and each subband
    into the same number of boxes.
    """

    region: Region
    settings: BankSettings
    shape: tuple[int, ...]  # the number of boxes along each axis
    subbands: int
    grid_templates: float | None = None  # if the bank is a grid whose size does not follow from the region's volume

    @property
    def address(self) -> tuple[int, int]:
        """The first parts of the address of every random number in these boxes: the seed and the band."""
        return self.settings.seed, band_key(self.region.band)

    @property
    def count(self) -> int:
        """The number of boxes in the band."""
        return math.prod(self.shape)

    @property
    def templates(self) -> float:
        """The number of templates in all boxes together."""
        return self.grid_templates or self.settings.oversampling * self.region.volume

    @property
    def per_patch(self) -> int:
        """The number of consecutive boxes that share a patch of sky."""
        return math.prod(self.shape[2:])

    @property
    def per_subband(self) -> int:
        """The number of boxes along the frequency axis of one subband."""
        return self.shape[-1] // self.subbands

    def index(self, box: Integer[np.ndarray, " box"]) -> Integer[np.ndarray, "box axis"]:
        """Return each box's position in the grid."""
        return unravel(box, self.shape)

    def centre(self, box: int | np.ndarray) -> Templates:
        """Return the template at the middle of each box, in unit coordinates."""
        return self.region.from_unit((self.index(np.atleast_1d(box)) + 0.5) / self.shape)

    def containing(self, p: Templates) -> Integer[np.ndarray, "..."]:
        """Return the number of each template's box, or of the nearest box for a template outside the region."""
        index = np.floor(self.region.to_unit(p) * self.shape).astype(np.int64)
        return np.asarray(np.ravel_multi_index(tuple(index.T), self.shape, mode="clip"))

    def frequency_edges(self, subband: int) -> Float[np.ndarray, " edge"]:
        """Return the edges, in Hz, of the boxes along one subband."""
        steps = subband * self.per_subband + np.arange(self.per_subband + 1)
        return self.region.value(F0_AXIS, steps / self.shape[-1])

    def population_shares(self) -> Float[np.ndarray, " box"]:
        """Return the fraction of sources in each box. The fractions differ because sources are not uniform in ξ."""
        shares = [self.region.population_shares(axis, parts) for axis, parts in enumerate(self.shape)]
        return np.asarray(reduce(np.multiply.outer, shares)).ravel()


def unravel(flat: Integer[np.ndarray, "*cell"], shape: tuple[int, ...]) -> Integer[np.ndarray, "*cell axis"]:
    """Return the position of each cell in a grid of this `shape`, from the cell's number."""
    return np.stack(np.unravel_index(flat, shape), axis=-1)


def lay_out(
    region: Region,
    settings: BankSettings,
    shear: float,
    min_per_box: float,
    lengths: Sequence[float],
    patch_side: float = 1.0,
    subband_bins: float = SUBBAND_BINS,
) -> Hyperboxes:
    """Cut a region into hyperboxes.

    The aim is `settings.templates_per_box` templates in a box. Boxes are made smaller to reach `settings.min_boxes`,
    but not for that reason below `min_per_box` templates. They are as near to cubes as can be, if the axes have these
    `lengths` in resolution steps. Those are `region.lengths`, unless an engine shortens an axis to have it cut less.

    A box spans at most `patch_side` times SKY_PATCH on the sky. A subband has at most `subband_bins`, and fewer if the
    `shear` of the region's TrackExtent would put its track shapes out by more than SHAPE_ERROR.
    """
    templates = settings.oversampling * region.volume
    target_boxes = max(templates / settings.templates_per_box, min(settings.min_boxes, templates / min_per_box), 1)
    min_parts = [1] * (len(lengths) - 1)  # for each axis except f0, of which the first two are the sky
    for k, size in enumerate(SKY_PATCH):
        low, high = region.axes[k].bounds
        min_parts[k] = max(1, math.ceil((high - low) / (size * patch_side) - 1e-9))
    # The ends of a subband are half its width from its middle, so their shapes err by shear × width / 2.
    subband_bins = max(1.0, min(subband_bins, 2 * SHAPE_ERROR / max(shear, 1e-12)))
    # Subbands hold equal volumes, so in a wide band the lowest is the widest. It may be 5 % over `subband_bins`, which
    # limits the share of the unit coordinate that a subband can have.
    max_share = region.fraction(F0_AXIS, np.array(region.band[0] + 1.05 * subband_bins / region.model.run.t_coh))
    subbands = math.ceil(max(region.bins / subband_bins - 1e-6, 1 / float(max_share)))
    # Boxes of BOX_BINS are cut only as far as the target allows, once the sky and the subbands have been cut.
    parts_left = target_boxes / (subbands * math.prod(min_parts))
    per_subband = max(1, min(round(region.bins / subbands / BOX_BINS), math.floor(parts_left)))
    if max(lengths[:-1]) < 1:  # only the frequency can be cut
        per_subband = max(per_subband, math.ceil(parts_left))
    shape = divide(lengths[:-1], target_boxes / (subbands * per_subband), min_parts)
    return Hyperboxes(region, settings, (*shape, subbands * per_subband), subbands)


def divide(lengths: Sequence[float], target: float, least: Sequence[int]) -> tuple[int, ...]:
    """Return how many parts to cut each axis into, so that the parts are about equally long.

    The product of the counts just reaches `target`. Axis k gets at least `least[k]` parts, and no more than that if its
    length is below 1.
    """
    parts = list(least)
    # The `free` axes are those still to be cut. The shortest is settled first, since rounding changes its count most,
    # and the last is rounded up to reach the target.
    free = sorted((k for k, length in enumerate(lengths) if length >= 1), key=lambda k: lengths[k] / least[k])
    while free:
        # The free axes must give `needed` parts together, which would be cubes of this `side`.
        needed = target / math.prod(n for k, n in enumerate(parts) if k not in free)
        side = (math.prod(lengths[k] for k in free) / needed) ** (1 / len(free))
        k = free.pop(0)
        parts[k] = max(least[k], round(lengths[k] / side) if free else math.ceil(needed - 1e-9))
    return tuple(parts)
