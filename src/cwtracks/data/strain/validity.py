"""The frequencies at which GWOSC's strain is valid, from the technical details of its releases."""

import math

from cwtracks.data.strain.files import Piece

CALIBRATED = {"H1": (10, 5000), "L1": (10, 5000), "V1": (10, 5000), "K1": (30, 1500), "G1": (40, 6000)}  # Hz
FULL_RATE, DECIMATED_RATE = 16384, 4096  # Hz
# GWOSC decimates with SciPy's Chebyshev filter, which is flat to 1.1 % up to this share of the Nyquist frequency.
# In 4096 Hz strain that is 1,638 Hz. At 1,700 Hz, the limit that GWOSC quotes, amplitudes are already 21 % low.
PASSBAND = 0.8


def valid_range(piece: Piece) -> tuple[float, float]:
    """In Hz. Nothing is known of frames that are not GWOSC's, which may well be simulated."""
    if not (piece.dataset or "GWOSC" in piece.channel or "LOSC" in piece.channel):
        return 0, math.inf
    low, high = CALIBRATED.get(piece.detector, (0, math.inf))
    return low, min(high, PASSBAND * piece.rate / 2) if piece.rate == DECIMATED_RATE else high
