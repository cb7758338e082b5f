"""The detectors at the middle of each block, with all that LALSuite's barycentring takes into account."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cwtracks.data.detectors import ephemeris

KNOT_SECONDS = 3600.0  # a quintic through hourly states is good to nanoseconds
SPARE_KNOTS = 3


def direction_of(alpha: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """Unit vectors: [source, component]."""
    return np.stack([np.cos(delta) * np.cos(alpha), np.cos(delta) * np.sin(alpha), np.sin(delta)], axis=1)


class Sites(NamedTuple):
    """In equatorial axes and light-seconds. The last axis is the block."""

    t: Any  # seconds from the middle of the data
    position: Any  # [3]: of the Earth's centre, from the barycentre
    velocity: Any  # [3]
    einstein: Any  # seconds
    from_sun: Any  # [3], for the Shapiro delay
    arm: Any  # [detector, 3]: from the Earth's centre
    arm_velocity: Any  # [detector, 3]
    tensor: Any  # [detector, 6]: xx, yy, zz, xy, xz, yz

    @classmethod
    def at(cls, gps: np.ndarray, detectors: Sequence[str], middle: float) -> "Sites":
        import lal
        import lalpulsar
        from scipy.interpolate import make_interp_spline

        count = int(np.ptp(gps) // KNOT_SECONDS) + 2 + 2 * SPARE_KNOTS
        knots = np.floor(gps[0]) + KNOT_SECONDS * (np.arange(count) - SPARE_KNOTS)
        stamps = lalpulsar.CreateTimestampVector(count)
        stamps.data, stamps.deltaT = [lal.LIGOTimeGPS(float(knot)) for knot in knots], KNOT_SECONDS
        arms, tensors, earth = [], [], list[tuple[float, ...]]()
        for name in detectors:
            series = lalpulsar.GetDetectorStates(stamps, lalpulsar.GetSiteInfo(name), ephemeris(), 0)
            states = list(series.data)
            arms.append(_arms(name, states))
            tensors.append([(d.d11, d.d22, d.d33, d.d12, d.d13, d.d23) for d in (state.detT for state in states)])
            earth = earth or [(*e.posNow, e.einstein, *e.se) for e in (state.earthState for state in states)]
        centre = np.array(earth)

        def spline(values: Any, order: int = 0) -> np.ndarray:
            """From [..., knot, component] to [..., component, block]."""
            curve = make_interp_spline(knots - middle, np.swapaxes(values, -1, -2), k=5, axis=-1)
            return np.ascontiguousarray(curve(gps - middle, order))

        whole, arm = spline(centre), np.array(arms)
        single = (whole[4:], spline(arm), spline(arm, 1), spline(np.array(tensors)))
        return cls(gps - middle, whole[:3], spline(centre[:, :3], 1), whole[3], *(x.astype(np.float32) for x in single))


def _arms(detector: str, states: Sequence[Any]) -> np.ndarray:
    """[state, component], as the light time along each axis.

    A state's own position lacks the precession of the Earth's axis, which is a radian of phase at 2 kHz.
    """
    import lal
    import lalpulsar

    request, emission = lalpulsar.BarycenterInput(), lalpulsar.EmissionTime()
    request.site, request.dInv = lalpulsar.GetSiteInfo(detector), 0.0
    request.site.location = request.site.location / lal.C_SI  # of the request's own copy
    arms = np.empty((len(states), 3))
    for row, state in zip(arms, states, strict=True):
        request.tgps, earth = state.tGPS, state.earthState
        for axis, (request.alpha, request.delta) in enumerate(((0.0, 0.0), (np.pi / 2, 0.0), (0.0, np.pi / 2))):
            lalpulsar.Barycenter(emission, request, earth)
            row[axis] = emission.erot
    return arms
