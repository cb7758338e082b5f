"""How a detector responds to a wave: the antenna patterns a and b of JKS, and their matrix.

With the detector's tensor d, and the unit vectors e and u to the east and to the north of the source,

    a = d : (e e - u u),    b = -d : (e u + u e),
    F₊ = a cos 2ψ + b sin 2ψ,    F× = b cos 2ψ - a sin 2ψ.

The tests hold a and b equal to LALSuite's. The paper's weights, Eq. (4), go as a² + b².
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cwtracks.arrays import Array, Complex, Float
from cwtracks.physics.sky import project, sky_axes

# A symmetric tensor is kept as its six components xx, yy, zz, xy, xz, yz. The last three count twice in a contraction.
TENSOR_INDICES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


def polarisation_tensors(east: Any, north: Any, xp: Any) -> Float[Array, "2 6 ..."]:
    """Return the two tensors whose products with a detector's six components are a and b."""
    # The factor 1 + (i != j) counts each component off the diagonal twice, for ij and for ji.
    plus = [(1 + (i != j)) * (east[i] * east[j] - north[i] * north[j]) for i, j in TENSOR_INDICES]
    cross = [-(1 + (i != j)) * (east[i] * north[j] + north[i] * east[j]) for i, j in TENSOR_INDICES]
    return xp.array([plus, cross])


def polarisations(alpha: Array, sin_delta: Array, xp: Any = np) -> Float[Array, "2 6 ..."]:
    """Return the `polarisation_tensors` of sources at these positions."""
    _, east, north = sky_axes(alpha, xp.sqrt(1 - sin_delta**2), sin_delta, xp)
    return polarisation_tensors(east, north, xp)


def antenna_patterns(basis: Float[Array, "2 6 ..."], tensor: Float[Array, "... 6 time"]) -> tuple[Array, Array]:
    """Return a and b at each time, from a source's `polarisations` and the detectors' `tensor`."""
    return project(basis[0], tensor), project(basis[1], tensor)


def amplitudes(cosi: Float[np.ndarray, "*star"], psi: Float[np.ndarray, "*star"]) -> Complex[np.ndarray, "*star 2"]:
    """Return α and β such that α a + β b = F₊A₊ - i F×A×, for h0 = 1: A₊ = (1 + cos²ι) / 2 and A× = cos ι."""
    cos, sin, plus = np.cos(2 * psi), np.sin(2 * psi), (1 + cosi**2) / 2
    return np.stack([cos * plus + 1j * sin * cosi, sin * plus - 1j * cos * cosi], axis=-1)


class AntennaMatrix(NamedTuple):
    """The symmetric matrix M = [[A, C], [C, B]] of JKS. It is the covariance of Fa and Fb in noise.

    Other symmetric matrices, such as M², are kept in the same form.
    """

    A: Array  # Σ w a²
    B: Array  # Σ w b²
    C: Array  # Σ w a b

    @classmethod
    def of(cls, a: Array, b: Array, weight: Array) -> "AntennaMatrix":
        """Return the matrix of the patterns `a` and `b`, summed over the first axis: the detectors.

        `weight` is the w of each term. With the noise's variance in the weighted data, which goes as 1 / Sn, the result
        is the covariance of Fa and Fb.
        """
        # The detectors are added one by one, because the rounding of `.sum(axis=0)` can depend on the other axes.
        return cls(*(sum(list(weight * x * y)) for x, y in ((a, a), (b, b), (a, b))))

    def map(self, function: Callable[[Array], Array]) -> "AntennaMatrix":
        """Apply a `function`, such as a sum over time, to A, B and C."""
        return AntennaMatrix(*map(function, self))

    @property
    def trace(self) -> Array:
        """The mean of |Fa|² + |Fb|² in noise."""
        return self.A + self.B

    @property
    def trace_of_square(self) -> Array:
        """The variance of |Fa|² + |Fb|² in Gaussian noise."""
        return self.trace_of_product(self)

    @property
    def square(self) -> "AntennaMatrix":
        """M². A signal α a + β b gives (Fa, Fb) = M (α, β), so |Fa|² + |Fb|² is the quadratic form of M² in α, β."""
        return AntennaMatrix(self.A**2 + self.C**2, self.C**2 + self.B**2, self.C * self.trace)

    @property
    def determinant(self) -> Array:
        return self.A * self.B - self.C * self.C

    @property
    def largest_eigenvalue(self) -> Array:
        """The variance in noise of the combination of Fa and Fb that is seen best."""
        return (self.trace + ((self.A - self.B) ** 2 + 4 * self.C**2) ** 0.5) / 2

    @property
    def dense(self) -> Float[np.ndarray, "2 2 ..."]:
        """M as a 2 × 2 array."""
        return np.array([[self.A, self.C], [self.C, self.B]])

    def trace_of_product(self, other: "AntennaMatrix") -> Array:
        """Return the trace of the matrix product of M and `other`."""
        return self.A * other.A + 2 * self.C * other.C + self.B * other.B
