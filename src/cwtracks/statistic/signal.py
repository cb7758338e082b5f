"""Signals made directly in the SFT domain, from a model's track alone."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwtracks.bank.draws import uniform
from cwtracks.bank.region import Region
from cwtracks.data.sfts import Window
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.kernels.calls import padded, quick_to_compile, upload
from cwtracks.kernels.device import gpu_bytes, power_of_two, step_size
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import each_of, read
from cwtracks.kernels.trig import fast_numpy, phasor
from cwtracks.models.base import TWO_PI, Model, Templates, take
from cwtracks.physics.antenna import amplitudes, polarisations
from cwtracks.physics.detectors import DetectorStates
from cwtracks.physics.sky import direction, project

SIDE = 4  # bins kept on each side of the track
STRIP = 2 * SIDE + 1
MOST_SIGNALS, CPU_SFTS = 32, 4e5  # in a batch; on a CPU, fewer if their SFTs together would exceed the second
SIGNAL_SFT_BYTES = 400  # on the device, for a signal of a batch: its waveform, its strips and its views
GPU_SIGNAL_SHARE = 1 / 8  # of a GPU's memory
_OFFSETS, _DRIFTS = np.linspace(-0.5, 0.5, 129), np.linspace(-1.5, 1.5, 25)


@dataclass(frozen=True)
class Signal:
    p: Templates  # of length one
    cosi: float
    psi: float
    phi0: float = 0.0

    @classmethod
    def draw(cls, region: Region, *address: int) -> "Signal":
        """An isotropically oriented source from the region's population."""
        return cls.draw_many(region, address[:-1], address[-1:])[0]

    @classmethod
    def draw_many(cls, region: Region, address: Sequence[int], serials: Sequence[int]) -> list["Signal"]:
        u = uniform(*address, np.array(serials)[:, None], np.arange(len(region.axes) + 3))
        p = region.population(u[:, 3:])
        return [cls(take(p, [k]), 2 * x[0] - 1, np.pi * x[1], TWO_PI * x[2]) for k, x in enumerate(u)]


def templates_of(signals: Sequence[Signal]) -> Templates:
    return {name: np.concatenate([signal.p[name] for signal in signals]) for name in signals[0].p}


def amplitudes_of(signals: Sequence[Signal]) -> np.ndarray:
    return amplitudes(*np.array([(signal.cosi, signal.psi) for signal in signals]).T)


def signals_at_once(n_sfts: int) -> int:
    memory = gpu_bytes()
    sfts = memory * GPU_SIGNAL_SHARE / SIGNAL_SFT_BYTES if memory else CPU_SFTS
    return power_of_two(min(sfts / n_sfts, MOST_SIGNALS))


def batches_of(serials: Iterable[int], size: int) -> Iterator[list[int]]:
    left = iter(serials)
    while batch := list(islice(left, size)):
        yield batch


class Waveforms(NamedTuple):
    """On the device, with room for a whole batch."""

    n_signals: Any
    first_bins: Any  # [signal, SFT], of each strip
    strips: Any  # [signal, SFT, STRIP] for h0 = 1, in LALSuite's normalisation


def frequencies(model: Model, data: Spectrogram, p: Templates) -> np.ndarray:
    """The track of one template through every SFT, in Hz."""
    t, states = data.time - model.run.middle, data.states
    return np.asarray(
        p["f0"] + model.observed(p, direction(p), t, states.velocity, states.position, np) / model.run.t_coh
    )


class Generator:
    """A chirp in each SFT, whose phase runs on between SFTs so that overlapping ones agree.

    The source's clock lags by the light time to the barycentre, whether or not the search follows that.
    """

    def __init__(self, model: Model, data: Spectrogram) -> None:
        self._model, self._n_sfts = replace(model, run=replace(model.run, tsft=data.tsft)), len(data.time)
        self._fixed = upload((data.time - model.run.middle, vars(data.states), _chirps(data.window)))

    def __call__(self, signals: Sequence[Signal]) -> Waveforms:
        """Of at most `signals_at_once`."""
        p, phi0 = templates_of(signals), np.array([signal.phi0 for signal in signals], float)
        basis = polarisations(p["alpha"], p["sin_delta"])
        tensors = np.einsum("np,pcn->nc", amplitudes_of(signals) * np.exp(1j * phi0)[:, None], basis)
        sources = padded((p, tensors), signals_at_once(self._n_sfts))
        return Waveforms(len(signals), *_waveforms(*self._fixed, sources, len(signals), model=self._model))


@quick_to_compile
def _waveforms(
    time: Any, detectors: dict[str, Any], chirps: Any, sources: Any, count: Any, *, model: Model
) -> tuple[jax.Array, jax.Array]:
    tsft, states = model.run.t_coh, DetectorStates(**detectors)

    def waveform(source: tuple[dict[str, jax.Array], jax.Array]) -> tuple[jax.Array, jax.Array]:
        p, tensor = source
        n = direction(p, jnp)
        doppler, turning, delay = (project(n, x) for x in (states.velocity, states.acceleration, states.position))
        moments = (-tsft / 2, 0, tsft / 2)
        tracks = [model.track(p, time + delay + x, doppler + turning * x, fast_numpy) * tsft for x in moments]
        bins, drift = fusion_barrier((p["f0"] * tsft + tracks[1], tracks[2] - tracks[0]))
        cycles = jnp.cumsum(jnp.diff(time) * (bins[1:] + bins[:-1]) / (2 * tsft) % 1)
        nearest = jnp.rint(bins)
        # A bin's phase counts from the start of the SFT and the chirp's from its middle.
        cos, sin = phasor(jnp.pad(cycles, (1, 0)) + nearest / 2)
        real, imag = (tsft / 2 * project(x, states.tensor) for x in (tensor.real, tensor.imag))
        parts = fusion_barrier([x.astype(jnp.float32) for x in (real * cos - imag * sin, real * sin + imag * cos)])
        shape = _step(_DRIFTS, drift) * len(_OFFSETS) + _step(_OFFSETS, bins - nearest)
        strips = jax.lax.complex(*parts)[:, None] * read(chirps.reshape(-1, STRIP), shape)
        return nearest.astype(jnp.int32) - SIDE, strips

    return each_of(waveform, sources, count, step_size(SIGNAL_SFT_BYTES * len(time), len(sources[1]) / 4))


def _step(grid: np.ndarray, value: jax.Array) -> jax.Array:
    return jnp.clip(jnp.rint((value - grid[0]) / (grid[1] - grid[0])), 0, len(grid) - 1).astype(jnp.int32)


@cache
def _chirps(window: Window) -> np.ndarray:
    """The transform of a windowed chirp of unit amplitude: [drift, offset from the nearest bin, bin]."""
    x = (np.arange(256) + 0.5) / 256
    cycles = _OFFSETS[:, None] * (x - 0.5) + _DRIFTS[:, None, None] * (x - 0.5) ** 2 / 2
    spectrum = np.fft.fft(window(x) * np.exp(2j * np.pi * cycles), norm="forward")
    bins = np.arange(-SIDE, SIDE + 1)
    return np.asarray(spectrum[..., bins] * np.exp(-1j * np.pi * bins / 256), np.complex64)
