"""Where the detectors are, how they move and how they lie. All of it comes from LALSuite's `GetDetectorStates`.

Vectors are in equatorial axes, lengths in light-seconds and velocities in units of c. A frequency track needs only the
`DetectorStates`. A phase that must hold for months needs the `BarycentricStates`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cwtracks.arrays import Array, Float, Integer
from cwtracks.physics.antenna import TENSOR_INDICES, antenna_patterns, polarisations

KNOT_SECONDS = 3600.0  # A quintic spline through hourly states is good to nanoseconds.
SPARE_KNOTS = 3  # The spline has so many knots beyond each end of the data.


@cache
def ephemeris() -> Any:
    import lalpulsar

    return lalpulsar.InitBarycenter("earth00-40-DE405.dat.gz", "sun00-40-DE405.dat.gz")


@cache
def site_of(name: str) -> tuple[Float[np.ndarray, " 3"], Float[np.ndarray, " 6"]]:
    """Return a detector's position and its tensor, in axes that turn with the Earth."""
    import lal
    import lalpulsar

    site = lalpulsar.GetSiteInfo(name)
    return site.location / lal.C_SI, np.array([site.response[index] for index in TENSOR_INDICES], float)


@dataclass(frozen=True)
class DetectorStates:
    """The state of its detector at the middle of each SFT."""

    velocity: Float[Array, "3 sft"]
    position: Float[Array, "3 sft"]  # from the barycentre
    acceleration: Float[Array, "3 sft"]  # in units of c per second
    tensor: Float[Array, "6 sft"]

    @classmethod
    def at(
        cls, start: Float[np.ndarray, " sft"], detector: Integer[np.ndarray, " sft"], names: Sequence[str], tsft: float
    ) -> "DetectorStates":
        """`start` is in GPS seconds. `detector` is an index into `names`, and must be sorted."""
        import lal

        rows = [
            (*state.vDetector, *state.rDetector, *_tensor(state), state.LMST)
            for k in np.unique(detector)
            for state in _lal_states(names[k], start[detector == k], tsft)
        ]
        velocity, position, tensor, (sidereal,) = np.split(np.array(rows).T.copy(), [3, 6, 12])
        radius = np.array([np.hypot(*site_of(name)[0][:2]) for name in names])[detector]
        # Two circular motions are precise enough, since only the drift of a signal within one SFT needs this.
        spin = radius * np.stack([np.cos(sidereal), np.sin(sidereal), 0 * radius]) / lal.DAYSID_SI**2
        return cls(velocity, position, -(lal.TWOPI**2) * (spin + position / lal.YRSID_SI**2), tensor)

    def patterns(self, alpha: float, sin_delta: float) -> Float[np.ndarray, "2 sft"]:
        """Return the antenna patterns a and b for one position on the sky."""
        return np.array(antenna_patterns(polarisations(np.float64(alpha), np.float64(sin_delta)), self.tensor))


class BarycentricStates(NamedTuple):
    """The Earth and all detectors at the middle of each block, with all that LALSuite's barycentring includes."""

    t: Float[Array, " block"]  # in seconds from the middle of the data
    position: Float[Array, "3 block"]  # of the Earth's centre, from the barycentre
    velocity: Float[Array, "3 block"]  # of the Earth's centre
    einstein: Float[Array, " block"]  # the Einstein delay, in seconds
    from_sun: Float[Array, "3 block"]  # the Earth's position from the Sun, for the Shapiro delay
    geocentric_position: Float[Array, "detector 3 block"]
    geocentric_velocity: Float[Array, "detector 3 block"]
    tensor: Float[Array, "detector 6 block"]

    @classmethod
    def at(cls, gps: Float[np.ndarray, " block"], detectors: Sequence[str], middle: float) -> "BarycentricStates":
        """`middle` is the GPS time from which `t` counts."""
        from scipy.interpolate import make_interp_spline

        count = int(np.ptp(gps) // KNOT_SECONDS) + 2 + 2 * SPARE_KNOTS
        knots = np.floor(gps[0]) + KNOT_SECONDS * (np.arange(count) - SPARE_KNOTS)
        positions, tensors, earth = [], [], list[tuple[float, ...]]()
        for name in detectors:
            states = _lal_states(name, knots, 0.0)
            positions.append(_geocentric_positions(name, states))
            tensors.append([_tensor(state) for state in states])
            earth = earth or [(*e.posNow, e.einstein, *e.se) for e in (state.earthState for state in states)]
        centre, local = np.array(earth), np.array(positions)

        def spline(values: Float[np.ndarray, "... knot component"], derivative: int = 0) -> np.ndarray:
            curve = make_interp_spline(knots - middle, np.swapaxes(values, -1, -2), k=5, axis=-1)
            return np.ascontiguousarray(curve(gps - middle, derivative))

        whole = spline(centre)
        single = (whole[4:], spline(local), spline(local, 1), spline(np.array(tensors)))
        return cls(gps - middle, whole[:3], spline(centre[:, :3], 1), whole[3], *(x.astype(np.float32) for x in single))


def _lal_states(name: str, start: Float[np.ndarray, " time"], seconds: float) -> list[Any]:
    """Return LALSuite's state of a detector at the middle of each stretch of so many `seconds`."""
    import lal
    import lalpulsar

    stamps = lalpulsar.CreateTimestampVector(len(start))
    stamps.data, stamps.deltaT = [lal.LIGOTimeGPS(float(gps)) for gps in start], seconds
    series = lalpulsar.GetDetectorStates(stamps, lalpulsar.GetSiteInfo(name), ephemeris(), seconds / 2)
    return list(series.data)


def _tensor(state: Any) -> tuple[float, ...]:
    d = state.detT
    return d.d11, d.d22, d.d33, d.d12, d.d13, d.d23


def _geocentric_positions(detector: str, states: Sequence[Any]) -> Float[np.ndarray, "state 3"]:
    """Return the detector's position from the Earth's centre, as LALSuite's light time along each of the three axes.

    A state's own `rDetector` lacks the precession of the Earth's axis, which is a radian of phase at 2 kHz.
    """
    import lalpulsar

    request, emission = lalpulsar.BarycenterInput(), lalpulsar.EmissionTime()
    request.site, request.dInv = lalpulsar.GetSiteInfo(detector), 0.0
    request.site.location = site_of(detector)[0]  # This changes only the request's own copy of the site.
    positions = np.empty((len(states), 3))
    for row, state in zip(positions, states, strict=True):
        request.tgps, earth = state.tGPS, state.earthState
        for axis, (request.alpha, request.delta) in enumerate(((0.0, 0.0), (np.pi / 2, 0.0), (0.0, np.pi / 2))):
            lalpulsar.Barycenter(emission, request, earth)
            row[axis] = emission.erot
    return positions
