"""Fa and Fb of JKS, and the statistics that are made of them.

With x the data after demodulation, weighted by 1 / Sn, Fa = Σ a x and Fb = Σ b x. The semicoherent search and the
follow-up add up |Fa|² + |Fb|², the weak-signal limit of the Bayes factor (Prix, arXiv:2409.13069). The F-statistic
weights the two by the inverse of their covariance instead.
"""

from typing import NamedTuple

import numpy as np

from cwtracks.arrays import Array, Complex
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.sky import dot


def rotated_back(real: Array, imag: Array, cos: Array, sin: Array) -> tuple[Array, Array]:
    """Return the two parts of (real + i imag) exp(-iΦ), given cos Φ and sin Φ."""
    return real * cos + imag * sin, imag * cos - real * sin


class FaFb(NamedTuple):
    """The real and imaginary parts are kept apart, because XLA does not vectorise complex numbers on a CPU."""

    a_real: Array
    a_imag: Array
    b_real: Array
    b_imag: Array

    @classmethod
    def of(cls, a: Array, b: Array, real: Array, imag: Array) -> "FaFb":
        """Sum demodulated data over the first axis, which is that of the detectors."""
        return cls(*(dot(pattern, part) for pattern in (a, b) for part in (real, imag)))

    def joined(self, later: "FaFb", cos: Array, sin: Array) -> "FaFb":
        """Add the sums of a `later` stretch, by whose middle the signal's phase has gained the angle given."""
        turned = *rotated_back(*later[:2], cos, sin), *rotated_back(*later[2:], cos, sin)
        return FaFb(*(x + y for x, y in zip(self, turned, strict=True)))

    @property
    def power(self) -> Array:
        """|Fa|² + |Fb|²."""
        return (self.a_real**2 + self.a_imag**2) + (self.b_real**2 + self.b_imag**2)


def two_f(fa_fb: Complex[np.ndarray, " 2"], matrix: AntennaMatrix) -> float:
    """Return 2F = 2 F† M⁻¹ F, for F = (Fa, Fb) in units of the noise. A polarisation that was not seen is left out."""
    return float(2 * (fa_fb.conj() @ np.linalg.pinv(matrix.dense, 1e-9) @ fa_fb).real)
