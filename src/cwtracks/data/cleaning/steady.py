"""Lines too steady to be a signal, whatever the other detectors hold.

A signal's power follows the antenna pattern through the sidereal day. Only near a celestial pole can that be flat, and
there the signal has a known ratio between the detectors and a Doppler shift that no spin-down cancels for long.
"""

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter1d

from cwtracks.data.cleaning.cells import NO_DATA, Cells, Sums
from cwtracks.physics.detectors import DetectorStates
from cwtracks.units import DAY

SIDEREAL_DAY, YEAR = 86164.1, 365.25 * DAY
GROUPS = 9  # of the span, and of the sidereal day; odd, since the antenna pattern repeats 2 and 4 times a day
LEAST_DAYS = 8
# As shares of the line's power: by how much a group may differ, and the largest error with which that can be told.
VARIATION, LARGEST_ERROR = 0.1, 0.05
SIGMAS = 3
FLOOR_VARIANCE = 0.03  # of the running median, by which a loud line's normalised power scatters
NEAR = np.arange(-2.0, 3.0)  # the bins that hold nearly all of a line's power
POLAR_DOPPLER = 3e-5  # the least yearly swing, as a share of the frequency, within 6° of a celestial pole
CUBIC_RMS = 0.025  # of sin x over |x| < θ, in units of θ³, once a straight line is taken off
POLAR_RATIO = 1.25  # by which calibration and those 6° can move the ratio between two detectors


def steady_lines(cells: Cells) -> np.ndarray:
    """The three loudest columns of each such line: [detector, column]."""
    start = cells.sfts.start - cells.sfts.start.min()
    shares = start / (start.max() + 1), start / SIDEREAL_DAY % 1
    by_date, by_hour = (cells.sums((share * GROUPS).astype(np.int64), GROUPS) for share in shares)
    steady = _is_flat(cells, by_date) & _is_flat(cells, by_hour) & (start.max() >= LEAST_DAYS * DAY)
    if steady.any():
        steady &= _stands_still(cells, by_date) | _is_not_polar(cells, by_date)
    return np.asarray(maximum_filter1d(steady, 3, mode="constant"))


def _whole(sums: Sums) -> Sums:
    """With all groups as one."""
    return Sums(*(x.sum(axis=1, keepdims=True) for x in sums))


def _is_flat(cells: Cells, sums: Sums) -> np.ndarray:
    square, power = np.maximum(sums.square, NO_DATA), np.maximum(_whole(sums).power, 0)
    error = np.sqrt(cells.inflation(1) * (1 + 2 * power + FLOOR_VARIANCE * power**2) / square)
    alike = np.abs(sums.power - power) < VARIATION * power + SIGMAS * error
    # A gap may leave a group or two without data.
    told = (error < LARGEST_ERROR * power).sum(axis=1) >= GROUPS - 2
    peak = (power == maximum_filter1d(power, len(NEAR)))[:, 0]
    return np.asarray(alike.all(axis=1) & told & peak)


def _stands_still(cells: Cells, by_date: Sums) -> np.ndarray:
    """Whether the centre of the power moves by less than half of what a polar source's must, whatever its spin-down."""
    sfts, square = cells.sfts, np.maximum(by_date.square, NO_DATA)
    power, has_data = by_date.power, by_date.square > NO_DATA
    centre = correlate1d(power, NEAR) / np.maximum(correlate1d(power, np.ones(len(NEAR))), NO_DATA)
    weights = np.where(has_data, square, NO_DATA)
    mean = np.average(centre, axis=1, weights=weights, keepdims=True)
    moved = np.sqrt(np.average((centre - mean) ** 2, axis=1, weights=weights))
    angle = min(np.pi * np.ptp(sfts.start) / YEAR, np.pi / 2)
    return np.asarray(moved < POLAR_DOPPLER * sfts.first_bin * CUBIC_RMS * angle**3 / 2)


def _is_not_polar(cells: Cells, by_date: Sums) -> np.ndarray:
    """Whether the detectors' powers are in another ratio than a polar source's: [column]."""
    sfts = cells.sfts
    present, firsts = np.unique(sfts.detector, return_index=True)
    states = DetectorStates.at(sfts.start[firsts], present, sfts.detectors, sfts.tsft)
    a, b = states.patterns(0.0, 1.0)
    whole = Sums(*(x[present, 0] for x in _whole(by_date)))
    square, power = whole.square, np.maximum(correlate1d(whole.power, np.ones(len(NEAR))), 0)
    error = np.sqrt(cells.inflation(len(NEAR)) * (len(NEAR) + 2 * power + FLOOR_VARIANCE * power**2) / square)
    low, high = ((power + side * SIGMAS * error) / (a**2 + b**2)[:, None] for side in (-1, 1))
    return np.asarray(low.max(axis=0) > POLAR_RATIO * high.min(axis=0))
