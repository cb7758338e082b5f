"""The steady signal that best fits the samples along a track, and each sample's share in the statistic.

A signal adds response × v · (a, b) to each sample, where a and b are the antenna patterns and v holds two complex
amplitudes. Everything here is computed with NumPy, except that a kernel also calls `z_in_segments`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cwtracks.arrays import Array, Complex, Float, Inexact
from cwtracks.candidates.follow.arrays import ComplexSamples, PerSample, in_segments
from cwtracks.candidates.follow.coherence_stages import CoherenceStage
from cwtracks.candidates.follow.coherent_data import TrackSamples
from cwtracks.coherent.samples import Samples
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.fstat import FaFb
from cwtracks.physics.sky import dot


@dataclass(frozen=True)
class SignalFit:
    """A signal whose amplitudes are constant, and whose phase is free in each window of the `stage`."""

    track: TrackSamples
    stage: CoherenceStage

    @cached_property
    def polarisation(self) -> Complex[np.ndarray, "2 2"]:
        """The matrix Q = v v†, which does not depend on the signal's phase in any window.

        A window with the antenna matrix M has the mean F F† = M Q M, where F = (Fa, Fb). That equation is summed over
        the windows, without the product of any sample with itself, and solved for Q. Negative eigenvalues come from
        noise, and are set to zero.
        """
        sums, responses = self._window_sums(self._terms), self._window_sums(self._responses)
        patterns, samples, n = self._patterns.reshape(2, -1), self.track.samples, self._windows_per_block
        # `outer` is a², ab, ba and b² of each sample. The terms with n take out each sample's product with itself.
        outer = (patterns[:, None] * patterns[None]).reshape(4, -1)
        measured = sums @ sums.conj().T - n * (outer @ (np.abs(self.track.values) ** 2).ravel()).reshape(2, 2)
        flat, each = responses.reshape(4, -1), outer * samples.response.ravel()
        # This is the map from Q to Σ M Q M, as a 4 × 4 matrix. The transpose turns the indices (ik, jl) into (ij, kl).
        operator = (flat @ flat.T - n * each @ each.T).reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4)
        values, vectors = np.linalg.eigh(np.linalg.lstsq(operator, measured.ravel(), rcond=1e-7)[0].reshape(2, 2))
        return np.asarray((vectors * np.maximum(values, 0)) @ vectors.conj().T)

    @property
    def amplitudes(self) -> Complex[np.ndarray, " 2"]:
        """The amplitudes v, up to a common phase."""
        values, vectors = np.linalg.eigh(self.polarisation)
        # The eigenvalues rise, so the last is the largest. Without noise it is |v|², and the other is zero.
        return np.asarray(vectors[:, 1] * np.sqrt(max(values[1], 0)))

    @property
    def covariance(self) -> Float[np.ndarray, "2 2"]:
        """The antenna matrix M of all the data, which is the covariance of Fa and Fb in noise."""
        return np.asarray(self._responses.sum(axis=2))

    @property
    def half_snr2(self) -> float:
        """ρ²/2 = v† M v, of the part of the signal that stays coherent within the windows."""
        return float((self.polarisation.real * self.covariance).sum())

    @cached_property
    def shares(self) -> tuple[PerSample, PerSample]:
        """The share of the statistic that each sample gives, and the share that the fitted signal predicts for it.

        A sample gives its products with the other samples in its windows. Each of the two arrays sums to one.
        """
        patterns, values, response = self._patterns, self.track.values, self.track.samples.response
        # `partners` sums the samples that share a window with each sample, weighted by a₁a₂ + b₁b₂ for each shared
        # window. `alone` is the weight that the sample itself has in that sum, and is taken out.
        alone = self._windows_per_block * (patterns**2).sum(axis=0)
        partners = (patterns * self._spread_back(self._window_sums(self._terms))[:, None]).sum(axis=0) - alone * values
        observed = (values.conj() * partners).real
        # The same product for the fitted signal is response × pᵀ Q M p, with p = (a, b) and M summed over the windows.
        signal = np.tensordot(self.polarisation.real, patterns, 1)
        nearby = (self._spread_back(self._window_sums(self._responses))[:, :, None] * patterns[None]).sum(axis=1)
        expected = response * (signal * (nearby - alone * response * patterns)).sum(axis=0)
        return observed / (observed.sum() + 1e-30), expected / (expected.sum() + 1e-30)

    @cached_property
    def _patterns(self) -> Float[np.ndarray, "2 detector block"]:
        """The antenna patterns a and b of each sample."""
        return np.stack([self.track.samples.a, self.track.samples.b]).astype(np.float64)

    @cached_property
    def _terms(self) -> Complex[np.ndarray, "2 block"]:
        """What each block adds to Fa and Fb."""
        return np.array([dot(pattern, self.track.values) for pattern in self._patterns])

    @cached_property
    def _responses(self) -> Float[np.ndarray, "2 2 block"]:
        """What each block adds to the antenna matrix."""
        a, b = self._patterns
        return AntennaMatrix.of(a, b, self.track.samples.response).dense

    @property
    def _windows_per_block(self) -> int:
        """The number of windows that hold any one block."""
        return 1 if self.stage.fully_coherent else self.stage.blocks

    def _window_sums(self, x: Inexact[np.ndarray, "... block"]) -> Inexact[np.ndarray, "... window"]:
        """Return the sum of `x` in each window, counting the windows that overhang the ends of the data."""
        if self.stage.fully_coherent:
            return np.asarray(x.sum(axis=-1, keepdims=True))
        n = self.stage.blocks
        running = np.cumsum(np.pad(x, [(0, 0)] * (x.ndim - 1) + [(n, n - 1)]), axis=-1)
        return np.asarray(running[..., n:] - running[..., :-n])

    def _spread_back(self, sums: Inexact[np.ndarray, "... window"]) -> Inexact[np.ndarray, "... block"]:
        """Return for each block the total of the windows that hold it. With one window, the result broadcasts."""
        n = self.stage.blocks
        return sums if self.stage.fully_coherent else self._window_sums(sums)[..., n - 1 : 1 - n]


def rough_z(track: TrackSamples, stage: CoherenceStage, values: ComplexSamples | None = None) -> float:
    """Return `z_in_segments` for one stage, of the track's own samples or of other `values` in their place."""
    samples = track.samples if values is None else track.samples._replace(real=values.real, imag=values.imag)
    return float(z_in_segments(samples, [stage.blocks], np)[0])


def z_in_segments(samples: Samples, lengths: Sequence[int], xp: Any) -> Float[Array, " length"]:
    """Return z for each of the `lengths`, from segments of so many blocks that do not overlap.

    This is quicker than a stage's sliding windows, and gives a z up to a fifth lower. The lengths must rise, and each
    is rounded up to a power of two.
    """
    real, imag, a, b, _, variance, _ = samples
    size = a * a + b * b
    # The products of samples with themselves are left out of the statistic and of its variance.
    self_power, self_variance = (x.sum().astype(float) for x in (size * (real**2 + imag**2), (size * variance) ** 2))
    # Rows 0 to 3 are the parts of Fa and Fb, and rows 4 to 6 are A, B and C of the antenna matrix. Adding neighbours in
    # pairs doubles the length of the segments.
    sums, length, found = xp.stack([*FaFb.of(a, b, real, imag), *AntennaMatrix.of(a, b, variance)]), 1, []
    for blocks in lengths:
        while length < blocks:
            pairs = in_segments(sums, 2, xp)
            sums, length = pairs[..., 0] + pairs[..., 1], 2 * length
        found.append((sums * sums).sum(axis=1).astype(float))
    squares = xp.stack(found, axis=1)
    # The variance of |Fa|² + |Fb|² in noise is A² + 2C² + B². The floor below keeps some of it if one sample dominates.
    total = squares[4] + 2 * squares[6] + squares[5]
    return (squares[:4].sum(axis=0) - self_power) / xp.sqrt(xp.maximum(total - self_variance, 1e-3 * total) + 1e-30)
