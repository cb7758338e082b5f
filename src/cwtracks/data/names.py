"""The names of detectors and windows."""

import re

from cwtracks.data.sfts import Window
from cwtracks.errors import InputError

# These are LALSuite's interferometers. They are listed here so that checking a config does not load the library.
DETECTORS = ("E0", "E1", "E2", "E3", "G1", "H1", "H2", "I1", "K1", "L1", "T1", "V0", "V1")


def parse_detector(name: str) -> str:
    """Return the detector's name in upper case, or refuse one that LALSuite does not know."""
    if name.strip().upper() not in DETECTORS:
        raise InputError(f"{name!r} is not a known detector. Use one of {', '.join(DETECTORS)}.")
    return name.strip().upper()


def parse_window(text: str) -> Window:
    """Return the window that a user's text names, such as `hann`, `tukey 0.5` or `Tukey(0.5)`."""
    name = text.strip().lower()
    if name in ("rectangular", "boxcar", "none"):
        return Window(0.0)
    if name in ("hann", "hanning"):
        return Window(1.0)
    match = re.fullmatch(r"tukey[\s:,(=]*(\d*\.?\d+(?:e-?\d+)?)\)?", name)
    if not match or float(match[1]) > 1:
        raise InputError(
            f"{text!r} is not a known window. Use 'rectangular', 'hann', or 'tukey' with the tapered share "
            "from 0 to 1, as in 'tukey 0.5'."
        )
    return Window(float(match[1]))


def lal_window(window: Window) -> tuple[str, float]:
    """Return the name and the parameter by which LALSuite knows a window."""
    return {0.0: ("rectangular", 0.0), 1.0: ("hann", 0.0)}.get(window.beta, ("tukey", window.beta))
