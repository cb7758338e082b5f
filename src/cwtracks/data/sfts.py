"""Short Fourier transforms (SFTs) of one frequency band in memory, and the types of the arrays that go with them."""

from dataclasses import dataclass

import numpy as np

from cwtracks.arrays import Bool, Complex, Float, Integer, Real

PerSFT = Real[np.ndarray, " sft"]
SFTData = Complex[np.ndarray, "sft bin"]
CellValues = Float[np.ndarray, "sft bin"]
CellMask = Bool[np.ndarray, "sft bin"]
BinMask = Bool[np.ndarray, "detector bin"]

REPEAT_BINS = 128  # So many bins are compared to find repeated SFTs.


@dataclass(frozen=True)
class Window:
    """A Tukey window that tapers the share `beta` of an SFT: 0 is rectangular and 1 is Hann."""

    beta: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the window at the fractions `x` of an SFT. It has a mean square of one, and is zero outside [0, 1]."""
        edge = np.minimum(x, 1 - x)  # the distance from the nearer end, which is negative outside the SFT
        # The window rises as sin² over the share beta / 2 at each end, and is flat in between.
        taper = np.sin(np.pi * np.minimum(edge / self.beta, 0.5)) ** 2 if self.beta else 1.0
        mean_square = 1 - 5 * self.beta / 8  # sin⁴ averages 3/8 over the tapered share
        return np.where(edge >= 0, taper, 0.0) / np.sqrt(mean_square)

    def sampled(self, samples: int) -> np.ndarray:
        """Return the window at the middles of `samples` equal steps."""
        return self((np.arange(samples) + 0.5) / samples)

    def __str__(self) -> str:
        return {0.0: "rectangular", 1.0: "hann"}.get(self.beta, f"tukey {self.beta:g}")


@dataclass(frozen=True)
class Cleaning:
    """What cleaning did to a set of SFTs."""

    removed: CellMask  # The SFTs hold zeros in these cells.
    listed: BinMask  # the bins of known lines: those of `data.lines`, and those too steady for a signal
    power_before: CellValues | None = None  # the normalised power before cleaning, which is not stored in files


@dataclass(frozen=True)
class SFTs:
    """The SFTs of all detectors, sorted by detector and then by time.

    In noise E|data|² = tsft Sn / 2, as in LALSuite and Eq. (9).
    """

    data: SFTData  # complex64
    first_bin: int  # Column 0 is at first_bin / tsft Hz.
    tsft: float  # seconds
    start: PerSFT  # GPS seconds
    detector: Integer[np.ndarray, " sft"]  # an index into `detectors`
    detectors: tuple[str, ...]
    window: Window
    cleaning: Cleaning | None = None
