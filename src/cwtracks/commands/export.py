"""Write a candidate's parameter ranges in the form that PyFstat and lalpulsar_ComputeFstatistic_v2 accept."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from cwtracks.models import Model, Range
from cwtracks.models.base import TWO_PI

NAMES = {  # in PyFstat, and in lalpulsar_ComputeFstatistic_v2
    "f0": ("F0", "Freq"),
    "f1": ("F1", "f1dot"),
    "f2": ("F2", "f2dot"),
    "alpha": ("Alpha", "Alpha"),
    "delta": ("Delta", "Delta"),
    "asini": ("asini", "orbitasini"),
    "period": ("period", "orbitPeriod"),
    "tp": ("tp", "orbitTp"),
    "ecc": ("ecc", "orbitEcc"),
    "argp": ("argp", "orbitArgp"),
}
ORBIT = ("asini", "period", "tp", "tasc", "ecc", "argp")
ROUNDING = 1e-12  # the allowance for rounding errors in angles, in radians
SKY_SLIVER = 1e-8  # the width in radians given to a line on the sky; a year of data at 1 kHz resolves about 1e-7
MOST_SLICES = 100  # per turn of argp


def export(model: Model, row: dict[str, Any]) -> dict[str, Any]:
    """Return one row of `refine` as a PyFstat prior and as options of lalpulsar_ComputeFstatistic_v2.

    An eccentric orbit also gets `slices`, which cover its ranges of argp and tp more tightly than a single box does.
    """
    found = {name: (row[f"{name}_low"], row[f"{name}_high"]) for name in (*NAMES, "tasc") if f"{name}_low" in row}
    binary = "asini" in found and row["asini_high"] > 0
    if not binary:  # LALSuite refuses a period if asini is zero.
        found = {name: ends for name, ends in found.items() if name not in ORBIT}
    # The parameters that the model lacks are fixed at zero. Neither program takes tasc, so it is not among the ranges.
    ranges = dict.fromkeys(("f1", "f2", "ecc", "argp") if binary else ("f1", "f2"), (0.0, 0.0))
    ranges |= {name: ends for name, ends in found.items() if name in NAMES}
    ranges["alpha"], ranges["delta"] = _sky(found["alpha"], found["delta"])
    if "argp" in found:
        # ComputeFstatistic_v2 wants the start in [0, 2π). A whole turn of argp leaves the orbit, and so tp, as it is.
        ranges["argp"] = _first_turn(found["argp"])
    entry = {
        **{name: row[name] for name in ("band", "box", "z")},
        "pyfstat": {"tref": model.reference_time, "binary": binary, "theta_prior": _priors(ranges)},
        "lalsuite": {"refTime": model.reference_time, **_options(ranges)},
    }
    if {"tasc", "argp", "period"} <= set(found):
        slices = _slices(found["tasc"], found["argp"], found["period"])
        entry["tasc"] = _prior(found["tasc"])
        entry["slices"] = [{"theta_prior": _priors(part), "lalsuite": _options(part)} for part in slices]
    return entry


def periapsis_times(tasc: Range, argp: Range, period: Range) -> Range:
    """Return the range of the time of periapsis, tp = tasc + argp × period / 2π, in GPS seconds."""
    delays = np.outer(argp, period) / TWO_PI
    return tasc[0] + float(delays.min()), tasc[1] + float(delays.max())


def _slices(tasc: Range, argp: Range, period: Range) -> list[dict[str, Range]]:
    """Cut the range of argp into slices, and return the ranges of argp and tp in each.

    The search constrains tasc, but both programs take only independent ranges of argp and tp, which are correlated.
    Each slice is narrow enough that argp widens tp by no more than tasc's own width, as far as MOST_SLICES allows.
    """
    # A change of argp by `step` moves tp by step × period / 2π. `turn` is the last multiple of 2π up to argp's end.
    step = max(TWO_PI * (tasc[1] - tasc[0]) / period[1], TWO_PI / MOST_SLICES)
    turn = TWO_PI * math.floor(argp[1] / TWO_PI)
    # No slice crosses 2π, because PyFstat's `generate_loudest` hands its best argp to ComputeFstatistic_v2.
    arcs = [(argp[0], turn), (turn, argp[1])] if argp[0] + ROUNDING < turn < argp[1] - ROUNDING else [argp]
    slices = []
    for low, high in arcs:
        for ends in pairwise(np.linspace(low, high, 1 + max(1, math.ceil((high - low) / step))).tolist()):
            start, end = _first_turn(ends)
            slices.append({"argp": (start, min(end, TWO_PI)), "tp": periapsis_times(tasc, ends, period)})
    return slices


def _first_turn(angles: Range) -> Range:
    """Return the same range of angles, shifted by whole turns to start in [0, 2π)."""
    if angles[1] - angles[0] > TWO_PI - ROUNDING:
        return 0.0, TWO_PI
    shift = TWO_PI * math.floor((angles[0] + ROUNDING) / TWO_PI)
    return max(angles[0] - shift, 0.0), max(angles[1] - shift, 0.0)


def _sky(alpha: Range, delta: Range) -> tuple[Range, Range]:
    """Return the ranges of α and δ, adjusted so that LALSuite accepts them."""
    alpha = _first_turn(alpha)
    # LALSuite lays out a point or an area of sky, but no line.
    if alpha[0] == alpha[1] and delta[0] < delta[1]:
        alpha = alpha[0], alpha[0] + SKY_SLIVER
    elif delta[0] == delta[1] and alpha[0] < alpha[1]:
        delta = (delta[0] - SKY_SLIVER, delta[0]) if delta[0] > 0 else (delta[0], delta[0] + SKY_SLIVER)
    # LALSuite's barycentring, which PyFstat calls directly, takes alpha between -2π and 2π.
    return (alpha[0] - TWO_PI, alpha[1] - TWO_PI) if alpha[1] > TWO_PI else alpha, delta


def _prior(ends: Range) -> dict[str, Any] | float:
    """Return PyFstat's uniform prior over a range, or the fixed value if the range has no width."""
    return {"type": "unif", "lower": ends[0], "upper": ends[1]} if ends[1] > ends[0] else ends[0]


def _priors(ranges: dict[str, Range]) -> dict[str, Any]:
    """Return the prior of each parameter, under PyFstat's name for it."""
    return {NAMES[name][0]: _prior(ends) for name, ends in ranges.items()}


def _options(ranges: dict[str, Range]) -> dict[str, float]:
    """Return each range as two options of ComputeFstatistic_v2: its start, and its width as `...Band`."""
    options: dict[str, float] = {}
    for name, (low, high) in ranges.items():
        _, option = NAMES[name]
        options |= {option: low, f"{option}Band": high - low}
    return options
