"""Where the detectors are, how they move and how they respond, from LALSuite."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from cwtracks.data.sfts import SFTs


@dataclass(frozen=True)
class DetectorStates:
    """At the middle of each SFT, in equatorial axes. Components come first."""

    velocity: np.ndarray  # [3, SFT], in units of c
    position: np.ndarray  # [3, SFT], in light-seconds from the barycentre
    acceleration: np.ndarray  # [3, SFT], in units of c per second
    tensor: np.ndarray  # [6, SFT]: xx, yy, zz, xy, xz, yz


@cache
def ephemeris() -> Any:
    import lalpulsar

    return lalpulsar.InitBarycenter("earth00-40-DE405.dat.gz", "sun00-40-DE405.dat.gz")


@cache
def site_of(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A detector's position in light-seconds and its tensor, in the Earth's own axes."""
    import lal
    import lalpulsar

    site = lalpulsar.GetSiteInfo(name)
    return site.location / lal.C_SI, site.response[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].astype(float)


def detector_states(sfts: SFTs) -> DetectorStates:
    import lal
    import lalpulsar

    velocities, positions, tensors, radii, sidereal_times = [], [], [], [], []
    for index, name in enumerate(sfts.detectors):
        starts = sfts.start[sfts.detector == index]
        if not len(starts):
            continue
        stamps = lalpulsar.CreateTimestampVector(len(starts))
        stamps.data = [lal.LIGOTimeGPS(float(start)) for start in starts]
        stamps.deltaT = sfts.tsft
        site = lalpulsar.GetSiteInfo(name)
        from_axis = np.hypot(*site.location[:2]) / lal.C_SI
        series = lalpulsar.GetDetectorStates(stamps, site, ephemeris(), sfts.tsft / 2)
        for state in series.data:
            d = state.detT
            tensors.append((d.d11, d.d22, d.d33, d.d12, d.d13, d.d23))
            velocities.append(tuple(state.vDetector))
            positions.append(tuple(state.rDetector))
            radii.append(from_axis)
            sidereal_times.append(state.LMST)
    velocity, position, tensor = (np.array(rows).T.copy() for rows in (velocities, positions, tensors))
    radius, sidereal = np.array(radii), np.array(sidereal_times)
    # Two circular motions; only the drift of a signal within one SFT needs it.
    spin = radius * np.stack([np.cos(sidereal), np.sin(sidereal), 0 * radius]) / lal.DAYSID_SI**2
    acceleration = -(lal.TWOPI**2) * (spin + position / lal.YRSID_SI**2)
    return DetectorStates(velocity, position, acceleration, tensor)


def polarisations(alpha: Any, sin_delta: Any, xp: Any = np) -> Any:
    """[2, 6, source]: contracted with a detector's tensor, these give its antenna patterns a and b."""
    xi = xp.stack([xp.sin(alpha), -xp.cos(alpha), 0 * alpha])
    eta = xp.stack([-sin_delta * xp.cos(alpha), -sin_delta * xp.sin(alpha), xp.sqrt(1 - sin_delta**2)])
    i, j = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
    twice = np.array([1.0, 1, 1, 2, 2, 2])[None, :, None]
    return twice * xp.stack([xi[i] * xi[j] - eta[i] * eta[j], xi[i] * eta[j] + eta[i] * xi[j]])


def antenna_patterns(tensor: np.ndarray, alpha: float, sin_delta: float) -> np.ndarray:
    """a and b of Jaranowski, Królak and Schutz, as in Eq. (4), for one source: [2, SFT]."""
    # einsum and not BLAS, whose last digits can depend on the number of threads.
    return np.asarray(np.einsum("pc,cs->ps", polarisations(np.array([alpha]), np.array([sin_delta]))[..., 0], tensor))
