"""How close the templates of a random bank come to a source, worked out from the tracks' metric.

The paper's 𝒩 multiplies the steps along each axis, as if the axes were independent and equally coarse. They are
not, so the same oversampling leaves different gaps in different regions.

The distance d between two tracks is their rms difference in bins. With the metric's eigenvalues λ on the unit cube,
the mean of exp(-β d² / 2) over the region is about Z = Π (1 + β λ / 2π)^(-1/2), which is exact for axes much longer
or much shorter than 1 / √β. A saddle point turns Z into the share of the region that lies within d of a source.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from cwtracks.arrays import Float
from cwtracks.bank.draws import uniform
from cwtracks.bank.region import Region
from cwtracks.models.base import TWO_PI, Templates
from cwtracks.models.epochs import SampleEpochs, ecliptic_image
from cwtracks.physics.sky import direction

SOURCES = 16  # over which the coverage is averaged
TINY_STEP = 1e-7  # for finite differences, in unit coordinates
JUMP_STEP = 0.3  # for finite differences along an axis where tracks jump, in resolution steps
_EDGES = np.geomspace(1e-4, 1e3, 57)  # the outer d² of concentric shells around a source, in square bins
SHELLS = _EDGES * math.sqrt(_EDGES[0] / _EDGES[1])
"""d² in the middle of each shell around a source, in square bins."""
_BETA = np.geomspace(1e6, 1e-4, 60)  # per square bin, falling so that distances rise


@dataclass(frozen=True)
class Coverage:
    """How the templates of a random bank are distributed in distance from a few typical sources."""

    share: Float[np.ndarray, "source shell"]  # the fraction of a bank's templates that lie in this shell or nearer

    @classmethod
    def of(cls, region: Region, sky: float = 0.0) -> "Coverage":
        """Estimate the coverage of a region.

        A positive `sky` adds `sky` θ² to the d² of two templates whose directions are θ radians apart.
        """
        epochs, axes = SampleEpochs.nominal(region.model.run), len(region.axes)
        # A Latin hypercube, so that a few sources span every axis of the population.
        order = np.argsort(uniform(np.arange(SOURCES)[:, None], np.arange(axes)), axis=0)
        sources = region.population((order + 0.5) / SOURCES)
        u = region.to_unit(sources)
        metric = track_metric(region, epochs, u)
        # Where tracks jump, as with the time of a glitch, only a finite step shows a change. Such an axis is resolved,
        # and yet has a metric of zero at every source.
        lengths = np.array(region.lengths)
        if (jumps := (lengths >= 1) & ~np.diagonal(metric, axis1=1, axis2=2).any(axis=0)).any():
            metric = track_metric(region, epochs, u, np.where(jumps, JUMP_STEP / np.maximum(lengths, 1), TINY_STEP))
        if sky:
            # The change of the unit vector to the source along each axis, as [component, source, axis].
            steps = direction(region.from_unit(u[:, None] + TINY_STEP * np.eye(axes))) - direction(sources)[..., None]
            metric = metric + sky * np.einsum("cni,cnj->nij", steps, steps) / TINY_STEP**2
        # The arrays are now [source, β, axis]. Each β picks out the distance d² = -2 ∂ln Z/∂β, which is `squares`.
        eigenvalues = np.maximum(np.linalg.eigvalsh(metric), 0)[:, None] / TWO_PI
        scaled = 1 + _BETA[:, None] * eigenvalues
        squares = (eigenvalues / scaled).sum(axis=2)
        # With h half the number of axes that are resolved at this distance, the share within it is Z hʰ / Γ(h + 1).
        half = _BETA * squares / 2
        log_shares = half * np.log(half) - gammaln(half + 1) - np.log(scaled).sum(axis=2) / 2
        # The templates near a source's mirror image in the ecliptic are close to the source too.
        log_shares += np.log1p(np.exp(-_BETA * _to_image(region, epochs, sources, sky)[:, None] / 2))
        shares = [np.interp(np.log(_EDGES), np.log(x), y) for x, y in zip(squares, log_shares, strict=True)]
        return cls(np.minimum(np.exp(np.maximum.accumulate(shares, axis=1)), 1))

    def nearest(self, templates: float) -> Float[np.ndarray, " shell"]:
        """Return the probability that the template nearest to a source lies in each shell, for a bank of this size."""
        # At least one template lies in a shell or nearer with the Poisson probability 1 - exp(-templates × share).
        return np.diff(-np.expm1(-templates * self.share), axis=1, prepend=0).mean(axis=0)

    def gap(self, templates: float) -> float:
        """Return the rms distance in bins from a source to its nearest template, for a bank of this size."""
        return math.sqrt(self.nearest(templates) @ SHELLS)

    def templates_for(self, gap: float) -> float:
        """Return the size of the bank that leaves this `gap`."""
        # The sizes fall, so that the gaps rise: from a bank with 1000 templates in the innermost shell, to one of 10.
        sizes = np.geomspace(1e3 / self.share[:, 0].min(), 10, 24)
        # The gap is nearly a power of the size, so their logarithms interpolate well.
        return math.exp(np.interp(math.log(gap), np.log([self.gap(size) for size in sizes]), np.log(sizes)))


def _to_image(region: Region, epochs: SampleEpochs, sources: Templates, sky: float) -> Float[np.ndarray, " source"]:
    """Return d² from each source to its mirror image in the ecliptic, or inf if the region lacks the image."""
    image = ecliptic_image(sources)
    # The image is searched if both its sky coordinates lie between 0 and 1, and neither is fixed at a single value.
    searched = (np.abs(region.to_unit(image)[:, :2] - 0.5) <= 0.5).all(axis=1)
    searched &= all(axis.bounds[0] < axis.bounds[1] for axis in region.axes[:2])
    squares = ((epochs.offsets(region.model, image) - epochs.offsets(region.model, sources)) ** 2).mean(axis=1)
    return np.where(searched, squares + sky * ((direction(image) - direction(sources)) ** 2).sum(axis=0), np.inf)


def track_metric(
    region: Region, epochs: SampleEpochs, u: Float[np.ndarray, "point axis"], size: np.ndarray | float = TINY_STEP
) -> Float[np.ndarray, "point axis axis"]:
    """Return the metric g at the points `u`, by finite differences of this `size`.

    A small step du in unit coordinates moves a track by d² = du · g · du square bins.
    """
    count, axes = u.shape
    # Each step points towards the middle, so that it stays inside the region.
    step = np.where(u > 0.5, -size, size)
    # Each point gives a template that is stepped along each axis, and last of all one that is not stepped.
    p = region.from_unit((u[:, None] + np.eye(axes + 1, axes) * step[:, None]).reshape(-1, axes))
    tracks = epochs.offsets(region.model, p).reshape(count, axes + 1, -1)
    f0 = p["f0"].reshape(count, axes + 1, 1)
    # The offsets leave out f0, so its change is added.
    change = tracks[:, :-1] - tracks[:, -1:] + (f0[:, :-1] - f0[:, -1:]) * region.model.run.t_coh
    slopes = change / step[:, :, None]
    return np.einsum("nip,njp->nij", slopes, slopes) / len(epochs.t)
