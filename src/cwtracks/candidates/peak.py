"""The local peak of a candidate, and the ranges of parameters around it that could hold the source."""

from dataclasses import dataclass

import numpy as np

from cwtracks.bank.draws import uniform
from cwtracks.bank.region import Region
from cwtracks.engine.lists import Lists
from cwtracks.engine.local_search import COUNTED, Round, Rounds, SearchDomain, climb, scatter
from cwtracks.engine.toplist import Toplist
from cwtracks.kernels.calls import download
from cwtracks.models.base import TWO_PI, Templates, take
from cwtracks.models.epochs import ecliptic_image
from cwtracks.statistic.detection import DetectionStatistic

ROUNDS = tuple(Round(4, 64, radius) for radius in (0.4, 0.3, 0.2, 0.2, 0.1, 0.05))
IMAGE_MARGIN = 2.0  # z by which the image in the ecliptic may fall short and still be a peak to follow
WALKS, WALKERS = 12, 24
BEYOND_BAND = 8  # bins
AT_EDGE = 1e-8  # of an axis; `scatter` stops just short of the ends
NEARLY_A_CIRCLE = 0.9 * TWO_PI
STREAM = 3  # of random numbers


@dataclass(frozen=True)
class Peak:
    p: Templates  # of length one
    z: float
    cloud: Templates  # templates that the data cannot tell from the peak; angles do not wrap within it


def tolerance(z: float) -> float:
    """The bins rms within which the true track lies.

    A track ε bins off loses about 1.5 ε² of z, so noise moves a peak by about 0.6 / z bins along each axis.
    This is eight times that, for six axes and for the roughness of whole bins, plus a floor for what the model
    leaves out.
    """
    return min(1.0, 0.1 + 5 / max(z, 1))


def find_peaks(
    statistic: DetectionStatistic, region: Region, start: Templates, slack: float, *address: int
) -> list[Peak]:
    """The peak near `start`, and the one near its image in the ecliptic if that is distinct and nearly as loud.

    `slack` widens the tolerance, in bins.
    """
    first = _peak(statistic, region, start, slack, (*address, STREAM, 0))
    image = ecliptic_image(first.p)
    u, covered = region.to_unit(image), region.to_unit(first.cloud)[:, 1]
    if (u[0, :2] < 0).any() or (u[0, :2] > 1).any() or covered.min() <= u[0, 1] <= covered.max():
        return [first]
    peaks = sorted([first, _peak(statistic, region, image, slack, (*address, STREAM, 1))], key=lambda peak: -peak.z)
    return [peak for peak in peaks if peak.z > peaks[0].z - IMAGE_MARGIN]


def _peak(
    statistic: DetectionStatistic, region: Region, start: Templates, slack: float, address: tuple[int, ...]
) -> Peak:
    best = Toplist(np.zeros(1, np.int64), np.zeros(1), region.from_unit(np.clip(region.to_unit(start), 0, 1)))
    # Twice, because the table belongs to the starting point and the peak may lie far along the sky.
    for stage, rounds in enumerate((ROUNDS[:3], ROUNDS[3:])):
        domain, lists = _one_box(statistic, region, *address, stage), Lists.of(best, 0, 1, 1)
        fixed = statistic.table(best.p), domain, np.zeros(1, np.int64), np.zeros(1, np.int32)
        every = Rounds.of(rounds, 1 + COUNTED * len(rounds))
        found = best + climb(*fixed, lists, -np.inf, every, every.no_floors(1))[0].entries(region.names)
        best = Toplist(found.box, statistic.score(found.p).z, found.p).best(1)
    z = float(best.z[0])
    # A track that never leaves its bin scores the same anywhere in it, however loud the signal.
    slack += max(0.0, 1 - float(np.ptp(statistic.epochs.offsets(region.model, best.p))))
    return Peak(best.p, z, _cloud(statistic, region, best.p, tolerance(z) + slack, address))


def _cloud(
    statistic: DetectionStatistic, region: Region, peak: Templates, radius: float, address: tuple[int, ...]
) -> Templates:
    """A random walk among the tracks within `radius` of the peak's, led by those furthest out on each axis.

    An error ellipse would not do: with weeks of data the sky positions that fit form a long arc.
    """
    # A source near the edge of a band may lie across it.
    margin = BEYOND_BAND / region.model.run.t_coh
    region = Region(region.model, (region.band[0] - margin, region.band[1] + margin))
    axes, cloud = len(region.axes), peak
    for walk in range(WALKS):
        draws = uniform(
            *address,
            2 + walk,
            np.arange(2 * axes)[:, None, None],
            np.arange(WALKERS)[:, None],
            np.arange(axes),
        )
        step = radius * (1, 0.5, 0.25)[walk % 3]
        trial = download(scatter(_one_box(statistic, region), _furthest(cloud), step, draws))
        for axis in region.axes:
            if axis.angle:
                # By whole turns, so that a fixed angle keeps every digit.
                trial[axis.name] = trial[axis.name] - TWO_PI * np.round((trial[axis.name] - peak[axis.name]) / TWO_PI)
        close = (statistic.epochs.residuals(region.model, trial, peak) ** 2).mean(axis=1) < radius**2
        cloud = {name: np.concatenate([values, trial[name][close]]) for name, values in cloud.items()}
    return _completed(region, cloud, peak)


def _one_box(statistic: DetectionStatistic, region: Region, *address: int) -> SearchDomain:
    return SearchDomain.of(region, [1] * len(region.axes), statistic.epochs, *address)


def _furthest(cloud: Templates) -> Templates:
    return take(cloud, [pick(values) for values in cloud.values() for pick in (np.argmin, np.argmax)])


def _completed(region: Region, cloud: Templates, peak: Templates) -> Templates:
    """A walk only comes close to a pole, to zero eccentricity or to closing a circle, where a source may well lie."""
    for k, axis in enumerate(region.axes):
        values = cloud[axis.name]
        if not region.wraps(k):
            u = region.to_unit(cloud)[:, k]
            edge = np.where(u < 0.5, *axis.bounds)
            if axis.angle:
                edge = edge + TWO_PI * np.round((values - edge) / TWO_PI)
            cloud = cloud | {axis.name: np.where(np.minimum(u, 1 - u) < AT_EDGE, edge, values)}
        elif np.ptp(values) > NEARLY_A_CIRCLE:
            # For the furthest on every axis, since the time of a node depends on the period too.
            ends = _furthest(cloud)
            for angle in (peak[axis.name] - np.pi, peak[axis.name] + np.pi):
                added = ends | {axis.name: np.full_like(ends["f0"], angle[0])}
                cloud = {name: np.concatenate([cloud[name], added[name]]) for name in cloud}
    return cloud
