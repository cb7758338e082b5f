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
    """Return LALSuite's tables of the motion of the Earth and the Sun, from 2000 to 2040."""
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
        """Return the states for SFTs that `start` at these GPS times. `detector` indexes `names`, and is sorted."""
        import lal

        states = (state for k in np.unique(detector) for state in _lal_states(names[k], start[detector == k], tsft))
        # A row has 3 + 3 + 6 + 1 numbers. The last is the local sidereal time, which is the detector's right ascension.
        rows = [(*state.vDetector, *state.rDetector, *_tensor(state), state.LMST) for state in states]
        velocity, position, tensor, (sidereal,) = np.split(np.array(rows).T.copy(), [3, 6, 12])
        # This is each detector's distance from the Earth's axis.
        radius = np.array([np.hypot(x, y) for (x, y, _), _ in map(site_of, names)])[detector]
        # The acceleration is taken as that of two circular motions, daily and yearly, each -(2π / period)² × position.
        # That is precise enough, since only the drift of a signal within one SFT needs it.
        # `daily` is position / period² for the motion about the Earth's axis. The yearly term and the factor -(2π)² of
        # both are in the last line.
        daily = radius * np.stack([np.cos(sidereal), np.sin(sidereal), 0 * radius]) / lal.DAYSID_SI**2
        return cls(velocity, position, -(lal.TWOPI**2) * (daily + position / lal.YRSID_SI**2), tensor)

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
        """Return the states at the `gps` times, from splines through LALSuite's. `t` counts from the time `middle`."""
        from scipy.interpolate import make_interp_spline

        # The 2 stands for the knot at the first time and the knot after the last.
        knots = np.floor(gps[0]) + KNOT_SECONDS * np.arange(-SPARE_KNOTS, np.ptp(gps) // KNOT_SECONDS + 2 + SPARE_KNOTS)
        states = {name: _lal_states(name, knots, seconds=0.0) for name in detectors}
        local = np.array([_geocentric_positions(name, states[name]) for name in detectors])
        tensors = np.array([[_tensor(state) for state in states[name]] for name in detectors])
        # Every detector's states hold the same Earth: its position, the Einstein delay, and its position from the Sun.
        earth = np.array([(*e.posNow, e.einstein, *e.se) for e in (state.earthState for state in states[detectors[0]])])

        def spline(values: Float[np.ndarray, "... knot component"], derivative: int = 0) -> np.ndarray:
            """Return the `values`, or their `derivative` in time, at the `gps` times, which become the last axis."""
            curve = make_interp_spline(knots - middle, np.swapaxes(values, -1, -2), k=5, axis=-1)
            return np.ascontiguousarray(curve(gps - middle, derivative))

        position, (einstein,), from_sun = np.split(spline(earth), [3, 4])
        # The last four fields need only single precision.
        rest = (x.astype(np.float32) for x in (from_sun, spline(local), spline(local, derivative=1), spline(tensors)))
        return cls(gps - middle, position, spline(earth[:, :3], derivative=1), einstein, *rest)


def _lal_states(name: str, start: Float[np.ndarray, " time"], seconds: float) -> list[Any]:
    """Return LALSuite's state of a detector at the middle of each stretch of so many `seconds`."""
    import lal
    import lalpulsar

    stamps = lalpulsar.CreateTimestampVector(len(start))
    stamps.data, stamps.deltaT = [lal.LIGOTimeGPS(float(gps)) for gps in start], seconds
    series = lalpulsar.GetDetectorStates(stamps, lalpulsar.GetSiteInfo(name), ephemeris(), seconds / 2)
    return list(series.data)


def _tensor(state: Any) -> tuple[float, ...]:
    """Return the six components of a detector's tensor in one of LALSuite's states, in the order of TENSOR_INDICES."""
    d = state.detT
    return d.d11, d.d22, d.d33, d.d12, d.d13, d.d23


def _geocentric_positions(detector: str, states: Sequence[Any]) -> Float[np.ndarray, "state 3"]:
    """Return the detector's position r from the Earth's centre, in light-seconds, at the time of each of the `states`.

    A state's own `rDetector` lacks the precession of the Earth's axis, which is a radian of phase at 2 kHz. LALSuite's
    `Barycenter` has it, but gives only the delay `erot` = r·n/c for a source in the direction n. For a source along one
    of the axes, that delay is one component of r.
    """
    import lalpulsar

    request, emission = lalpulsar.BarycenterInput(), lalpulsar.EmissionTime()
    request.site, request.dInv = lalpulsar.GetSiteInfo(detector), 0.0  # `dInv` is one over the source's distance.
    # `Barycenter` wants the site in light-seconds, not metres. This changes only the request's own copy of the site.
    request.site.location, _ = site_of(detector)
    positions = np.empty((len(states), 3))
    for row, state in zip(positions, states, strict=True):
        request.tgps, earth = state.tGPS, state.earthState
        for axis, sky_position in enumerate(((0.0, 0.0), (np.pi / 2, 0.0), (0.0, np.pi / 2))):  # along x, y and z
            request.alpha, request.delta = sky_position
            lalpulsar.Barycenter(emission, request, earth)
            row[axis] = emission.erot
    return positions
