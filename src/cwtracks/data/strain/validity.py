"""The frequencies at which GWOSC's strain is valid, from the technical details of its releases."""

import math
from collections.abc import Container

from cwtracks.data.strain.files import StrainPiece
from cwtracks.errors import warn_once

CALIBRATED = {"H1": (10, 5000), "L1": (10, 5000), "V1": (10, 5000), "K1": (30, 1500), "G1": (40, 6000)}  # Hz
FULL_RATE, DECIMATED_RATE = 16384, 4096  # Hz
# GWOSC decimates with SciPy's Chebyshev filter, which is flat to 1.1 % up to this share of the Nyquist frequency.
# In 4096 Hz strain that is 1,638 Hz. At 1,700 Hz, the limit that GWOSC quotes, amplitudes are already 21 % low.
PASSBAND = 0.8
GEO_DECIMATED_TOP = 1620  # Hz, as GWOSC gives it
# Virgo states the errors of its calibration in O3 for this range alone (arXiv:2107.03294).
VIRGO_LOW, VIRGO_HIGH = 20, 2000  # Hz
O3_START, O3_END = 1238166018, 1269363618  # GPS seconds


def valid_range(piece: StrainPiece) -> tuple[float, float]:
    """Return the lowest and the highest frequency, in Hz, at which the piece's strain is valid.

    Every HDF5 file is taken to be GWOSC's. Frames from elsewhere may well be simulated, so they get no limits.
    """
    # Only a piece of an HDF5 file has a `dataset`. LOSC is the former name of GWOSC.
    is_from_gwosc = bool(piece.dataset) or "GWOSC" in piece.channel or "LOSC" in piece.channel
    if not is_from_gwosc:
        return 0, math.inf
    low, high = CALIBRATED.get(piece.detector, (0, math.inf))
    if piece.rate != DECIMATED_RATE:
        return low, high
    return low, min(high, GEO_DECIMATED_TOP if piece.detector == "G1" else PASSBAND * piece.rate / 2)


def warn_of_calibration(detectors: Container[str], start: float, end: float, band: tuple[float, float]) -> None:
    """Warn if Virgo's O3 data, as SFTs or as strain, are searched where the error of their calibration is not stated.

    The search still works in such a `band`, which is in Hz, but the amplitudes that it gives may be wrong.
    """
    if "V1" in detectors and start < O3_END and end > O3_START and (band[0] < VIRGO_LOW or band[1] > VIRGO_HIGH):
        warn_once(
            f"bands: some lie outside {VIRGO_LOW} to {VIRGO_HIGH} Hz, for which Virgo states its calibration in O3. "
            "There h0 and the upper limits have an unknown error, unless you leave out V1."
        )
