"""The steady signal that best fits the samples along a track, and each part of the data's share in the statistic.

A signal adds response × v · p to each sample, where p = (a, b) are the antenna patterns and v holds two complex
amplitudes. Its phase is free in each window, so the fit is for the matrix Q = v v†. A window with the antenna matrix M
has the mean F F† = M Q M, where F = (Fa, Fb). That equation is summed over the windows, without the product of any
sample with itself, and solved for Q.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Complex, Float, Integer
from cwtracks.candidates.follow.arrays import Vector
from cwtracks.candidates.follow.coherence_stages import CoherenceStage
from cwtracks.candidates.follow.coherent_data import CoherentData, InjectionSlot, data_kernel
from cwtracks.coherent.samples import AddedSignal, BlockStream, samples_of
from cwtracks.coherent.timing import TimingModel
from cwtracks.coherent.windows import CoherenceWindow, spread_back, window_sums
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.fstat import FaFb

PARTS = 256  # The shares are given for so many parts of the time, of equal weight.

Shares = Float[np.ndarray, "detector part"]


@dataclass(frozen=True)
class SignalFit:
    """A signal whose amplitudes are constant, and whose phase is free in each window of the `stage`."""

    source: Vector
    stage: CoherenceStage
    polarisation: Complex[np.ndarray, "2 2"]  # Q
    covariance: Float[np.ndarray, "2 2"]  # the antenna matrix M of all the data, so that the mean F is M v
    # These are the share of the statistic that each part gives, and the share that the signal predicts for it. A sample
    # gives its products with the other samples in its windows. Each of the two arrays sums to one.
    shares: tuple[Shares, Shares]
    edges: Integer[np.ndarray, " edge"]  # the first block of each part, and the block after the last

    @property
    def amplitudes(self) -> Complex[np.ndarray, " 2"]:
        """The amplitudes v, up to a common phase."""
        values, vectors = np.linalg.eigh(self.polarisation)
        # The eigenvalues rise, so the last is the largest. Without noise it is |v|², and the other is zero.
        return np.asarray(vectors[:, 1] * np.sqrt(max(values[1], 0)))

    @property
    def half_snr2(self) -> float:
        """ρ²/2 = v† M v, of the part of the signal that stays coherent within the windows."""
        return float((self.polarisation.real * self.covariance).sum())


class _Sums(NamedTuple):
    """All that the fit needs of the samples."""

    measured: Complex[Array, "2 2"]  # Σ F F†
    operator: Float[Array, "2 2 2 2"]  # the map from Q to Σ M Q M
    covariance: Float[Array, "2 2"]
    observed: Float[Array, "detector part"]
    expected: Float[Array, "2 2 detector part"]  # for each element of Q
    edges: Integer[Array, " edge"]


def fit_signal(data: CoherentData, source: Vector, added: InjectionSlot, stage: CoherenceStage) -> SignalFit:
    """Return the signal that fits the data along a source's track. Only a 4 × 4 system is solved on the host."""
    sums = data.call(_fit_sums, added, (stage.window,), (source,), timing=data.space.timing)
    solved = np.linalg.lstsq(sums.operator.reshape(4, 4), sums.measured.ravel(), rcond=1e-5)[0]
    # Negative eigenvalues come from noise, and are set to zero.
    values, vectors = np.linalg.eigh(solved.reshape(2, 2))
    polarisation = (vectors * np.maximum(values, 0)) @ vectors.conj().T
    observed, expected = (
        x / (x.sum() + 1e-30) for x in (sums.observed, np.tensordot(polarisation.real, sums.expected))
    )
    return SignalFit(source, stage, polarisation, sums.covariance, (observed, expected), sums.edges)


@data_kernel
def _fit_sums(
    stream: BlockStream, added: AddedSignal, window: CoherenceWindow, source: Vector, *, timing: TimingModel
) -> _Sums:
    """Return the sums over the windows. Σ X Y over the windows is Σ x Y' over the blocks, where Y' is `nearby`."""
    real, imag, a, b, response, _, _ = samples_of(timing, stream, source, added)[0]
    own = jnp.stack([*FaFb.of(a, b, real, imag), *AntennaMatrix.of(a, b, response)])
    # For each block, `nearby` is the total of the windows that hold it. There are `n` of those.
    count, n = own.shape[1], (1 << window.doublings).astype(float)
    own, nearby = (x.astype(float) for x in (own, spread_back(window_sums(own, window, count), window, count)))
    # F has the axes (a or b, real or imaginary, block), and M the axes (a or b, a or b, block).
    f, near_f = (x[:4].reshape(2, 2, count) for x in (own, nearby))
    m, near_m = (x[np.array([[4, 6], [6, 5]])] for x in (own, nearby))
    p, values, response = (jnp.array(x, float) for x in ([a, b], [real, imag], response))
    # `outer` is p pᵀ of each sample. Every term with n takes out the samples' products with themselves.
    outer, power, size = p[:, None] * p[None], (values**2).sum(axis=0), (p**2).sum(axis=0)
    parts = jnp.einsum("irb,jsb->rsij", f, near_f)
    measured = lax.complex(parts[0, 0] + parts[1, 1] - n * jnp.tensordot(outer, power), parts[1, 0] - parts[0, 1])
    alone = (outer * response[None, None]).reshape(2, 2, -1)
    operator = jnp.einsum("ikb,jlb->ijkl", m, near_m) - n * jnp.einsum("iks,jls->ijkl", alone, alone)
    observed = (p[:, None] * values[None] * near_f[:, :, None]).sum(axis=(0, 1)) - n * size * power
    # The same product for the signal is response × pᵀ Q M p.
    partners = (near_m[:, :, None] * p[None]).sum(axis=1) - (n * size * response)[None] * p
    expected = (response[None] * p)[:, None] * partners[None]
    # The parts are cut at equal steps in the running weight.
    weight = jnp.cumsum(m[0, 0] + m[1, 1])
    edges = jnp.searchsorted(weight, weight[-1] * np.linspace(1e-9, 1 - 1e-9, PARTS + 1)).at[-1].add(1)
    bounds = edges.at[0].set(0).at[-1].set(count)
    return _Sums(measured, operator, m.sum(axis=2), _in_parts(observed, bounds), _in_parts(expected, bounds), edges)


def _in_parts(x: Float[Array, "... block"], bounds: Integer[Array, " edge"]) -> Float[Array, "... part"]:
    """Return the sum from each of the `bounds` to the next. With `at[].add`, a GPU would add in any order."""
    return jnp.diff(jnp.cumulative_sum(x, axis=-1, include_initial=True)[..., bounds])
