"""Short Fourier transforms of one frequency band, in memory."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Window:
    """A Tukey window that tapers the share `beta` of an SFT: 0 is rectangular and 1 is Hann."""

    beta: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The window at the fractions `x` of an SFT, with a mean square of one."""
        edge = np.minimum(x, 1 - x)
        taper = np.sin(np.pi * np.minimum(edge / self.beta, 0.5)) ** 2 if self.beta else 1.0
        mean_square = 1 - 5 * self.beta / 8  # sin⁴ averages 3/8 over the tapered share
        return np.where(edge >= 0, taper, 0.0) / np.sqrt(mean_square)

    def sampled(self, samples: int) -> np.ndarray:
        """The window at the middles of `samples` equal steps."""
        return self((np.arange(samples) + 0.5) / samples)

    def __str__(self) -> str:
        return {0.0: "rectangular", 1.0: "hann"}.get(self.beta, f"tukey {self.beta:g}")


@dataclass(frozen=True)
class Cleaning:
    removed: np.ndarray  # [SFT, bin]; the SFTs hold zeros there
    listed: np.ndarray  # [detector, bin]: the lines that were known, or too steady for a signal


@dataclass(frozen=True)
class SFTs:
    """Rows are sorted by detector, then by time. In noise E|data|² = tsft Sn / 2, as in LALSuite and Eq. (9)."""

    data: np.ndarray  # complex64 [SFT, bin]
    first_bin: int  # column 0 is at first_bin / tsft Hz
    tsft: float
    start: np.ndarray  # GPS start of each SFT, float64
    detector: np.ndarray  # each SFT's index into `detectors`
    detectors: tuple[str, ...]
    window: Window
    cleaning: Cleaning | None = None
