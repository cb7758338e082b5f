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
    """Fa and Fb, with real and imaginary parts kept apart, because XLA does not vectorise complex numbers on a CPU."""

    a_real: Array
    a_imag: Array
    b_real: Array
    b_imag: Array

    @classmethod
    def of(cls, a: Array, b: Array, real: Array, imag: Array) -> "FaFb":
        """Return Σ a x and Σ b x for the demodulated data x = real + i imag, over the first axis: the detectors."""
        return cls(*(dot(pattern, part) for pattern in (a, b) for part in (real, imag)))

    def joined(self, later: "FaFb", cos: Array, sin: Array) -> "FaFb":
        """Return F + F_later exp(-iΦ), for both Fa and Fb: the coherent sums over this stretch and a `later` one.

        Φ, given by its `cos` and `sin`, is the phase that the signal gains from the middle of one to that of the other.
        """
        back = *rotated_back(later.a_real, later.a_imag, cos, sin), *rotated_back(later.b_real, later.b_imag, cos, sin)
        return FaFb(*(x + y for x, y in zip(self, back, strict=True)))

    @property
    def power(self) -> Array:
        """|Fa|² + |Fb|²."""
        return (self.a_real**2 + self.a_imag**2) + (self.b_real**2 + self.b_imag**2)


def two_f(fa_fb: Complex[np.ndarray, " 2"], matrix: AntennaMatrix) -> float:
    """Return 2F = 2 F† M⁻¹ F, for F = (Fa, Fb) in units of the noise. A polarisation that was not seen is left out."""
    return float(2 * (fa_fb.conj() @ np.linalg.pinv(matrix.dense, rcond=1e-9) @ fa_fb).real)
