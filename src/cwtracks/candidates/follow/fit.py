"""The steady signal that fits the samples along a track, and what each sample gives to its z."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cwtracks.candidates.follow.coherence_stages import CoherenceStage
from cwtracks.candidates.follow.coherent_data import Reading
from cwtracks.coherent.samples import Samples
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.fstat import FaFb
from cwtracks.physics.sky import dot


@dataclass(frozen=True)
class Fit:
    reading: Reading
    rung: CoherenceStage

    @cached_property
    def polarisation(self) -> np.ndarray:
        """Q = v v†, for the signal v · (a, b). Each window has its own phase, which Q does not feel."""
        sums, responses = self._sums(self._terms), self._sums(self._responses)
        patterns, samples, n = self._patterns.reshape(2, -1), self.reading.samples, self._shared
        outer = (patterns[:, None] * patterns[None]).reshape(4, -1)
        measured = sums @ sums.conj().T - n * (outer @ (np.abs(self.reading.data) ** 2).ravel()).reshape(2, 2)
        flat, each = responses.reshape(4, -1), outer * samples.response.ravel()
        operator = (flat @ flat.T - n * each @ each.T).reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4)
        values, vectors = np.linalg.eigh(np.linalg.lstsq(operator, measured.ravel(), 1e-7)[0].reshape(2, 2))
        return np.asarray((vectors * np.maximum(values, 0)) @ vectors.conj().T)

    @property
    def amplitudes(self) -> np.ndarray:
        """v, but for a phase."""
        values, vectors = np.linalg.eigh(self.polarisation)
        return np.asarray(vectors[:, 1] * np.sqrt(max(values[1], 0)))

    @property
    def covariance(self) -> np.ndarray:
        """Of Fa and Fb over all the data."""
        return np.asarray(self._responses.sum(axis=2))

    @property
    def energy(self) -> float:
        """Half the squared signal-to-noise ratio that stays in phase within the windows."""
        return float((self.polarisation.real * self.covariance).sum())

    @cached_property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """[detector, block]: the share of the statistic that each sample gives, and the share that it should."""
        patterns, data, response = self._patterns, self.reading.data, self.reading.samples.response
        alone = self._shared * (patterns**2).sum(axis=0)
        company = (patterns * self._spread(self._sums(self._terms))[:, None]).sum(axis=0) - alone * data
        given = (data.conj() * company).real
        signal = np.tensordot(self.polarisation.real, patterns, 1)
        nearby = (self._spread(self._sums(self._responses))[:, :, None] * patterns[None]).sum(axis=1)
        due = response * (signal * (nearby - alone * response * patterns)).sum(axis=0)
        return given / (given.sum() + 1e-30), due / (due.sum() + 1e-30)

    @cached_property
    def _patterns(self) -> np.ndarray:
        return np.stack([self.reading.samples.a, self.reading.samples.b]).astype(np.float64)

    @cached_property
    def _terms(self) -> np.ndarray:
        return np.array([dot(pattern, self.reading.data) for pattern in self._patterns])

    @cached_property
    def _responses(self) -> np.ndarray:
        a, b = self._patterns
        return AntennaMatrix.of(a, b, self.reading.samples.response).dense

    @property
    def _shared(self) -> int:
        """The windows that hold any one block."""
        return 1 if self.rung.is_whole else self.rung.blocks

    def _sums(self, x: np.ndarray) -> np.ndarray:
        if self.rung.is_whole:
            return np.asarray(x.sum(axis=-1, keepdims=True))
        n = self.rung.blocks
        running = np.cumsum(np.pad(x, [(0, 0)] * (x.ndim - 1) + [(n, n - 1)]), axis=-1)
        return np.asarray(running[..., n:] - running[..., :-n])

    def _spread(self, sums: np.ndarray) -> np.ndarray:
        return sums if self.rung.is_whole else self._sums(sums)[..., self.rung.blocks - 1 : 1 - self.rung.blocks]


def in_segments(x: Any, blocks: int, xp: Any = np) -> Any:
    """From [..., block] to [..., segment, block in it]."""
    return xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % blocks)]).reshape(*x.shape[:-1], -1, blocks)


def rough_z(reading: Reading, rung: CoherenceStage, data: np.ndarray | None = None) -> float:
    samples = reading.samples if data is None else reading.samples._replace(real=data.real, imag=data.imag)
    return float(z_in_segments(samples, [rung.blocks], np)[0])


def z_in_segments(samples: Samples, lengths: Sequence[int], xp: Any) -> Any:
    """For segments of so many blocks that do not overlap. That is quick, and up to a fifth below a rung's own z."""
    real, imag, a, b, _, variance, _ = samples
    size = a * a + b * b
    own, alone = (x.sum().astype(float) for x in (size * (real**2 + imag**2), (size * variance) ** 2))
    sums, length, found = xp.stack([*FaFb.of(a, b, real, imag), *AntennaMatrix.of(a, b, variance)]), 1, []
    for blocks in lengths:
        while length < blocks:
            pairs = in_segments(sums, 2, xp)
            sums, length = pairs[..., 0] + pairs[..., 1], 2 * length
        found.append((sums * sums).sum(axis=1).astype(float))
    squares = xp.stack(found, axis=1)
    total = squares[4] + 2 * squares[6] + squares[5]
    return (squares[:4].sum(axis=0) - own) / xp.sqrt(xp.maximum(total - alone, 1e-3 * total) + 1e-30)
