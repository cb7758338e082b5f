"""Injections, which are added to the blocks with the phase that the follow-up takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwtracks.coherent.samples import Added, Stream, injected
from cwtracks.coherent.timing import Timing
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.kernels.calls import Kernel, padded
from cwtracks.kernels.device import step_size
from cwtracks.kernels.loops import each_of
from cwtracks.models.base import Model
from cwtracks.statistic.sft_injector import SFTInjector
from cwtracks.statistic.signal import Generator, Signal, amplitudes_of, batches_of, signals_at_once, templates_of

SAMPLE_BYTES = 400


class Waves(NamedTuple):
    """As in `Signals`, with room for a whole batch."""

    signals: Sequence[Signal]
    added: Added
    column: Any


def waves_of(model: Model, stream: Stream, signals: Sequence[Signal], room: int) -> Waves:
    timing, phases = Timing(model), np.exp(1j * np.array([signal.phi0 for signal in signals]))
    sources = timing.vectors(templates_of(signals)), (amplitudes_of(signals) * phases[:, None]).astype(np.complex64)
    return Waves(signals, *_waves(stream, padded(sources, room), len(signals), timing=timing))


@Kernel
def _waves(stream: Stream, sources: tuple[Any, Any], count: Any, *, timing: Timing) -> tuple[Added, jax.Array]:
    def wave(own: tuple[jax.Array, jax.Array]) -> tuple[Added, jax.Array]:
        added, arrival = injected(timing, stream, *own)
        return added, jnp.rint(arrival.bins - stream.first_bin).astype(jnp.int32)

    return each_of(wave, sources, count, step_size(SAMPLE_BYTES * stream.taper.size, len(sources[0]) / 4))


class Survival:
    """What the cleaning would leave of signals. It works on SFTs, so they are made there too.

    `nearest[detector, block]` is the SFT that stands for each block.
    """

    def __init__(self, model: Model, sfts: SFTs, data: Spectrogram, nearest: np.ndarray) -> None:
        self._generator, self._strips, self._nearest = Generator(model, data), SFTInjector(sfts, data), nearest
        self._n_sfts = len(data.time)

    def __call__(self, signals: Sequence[Signal], h0: np.ndarray) -> np.ndarray:
        """The share of each one's amplitude: [signal, detector, block]."""
        left = np.ones((len(signals), *self._nearest.shape), np.float32)
        for batch in batches_of(range(len(signals)), signals_at_once(self._n_sfts)):
            for k, lost in self._strips.losses(self._generator([signals[k] for k in batch]), h0[batch]).items():
                left[batch[k]] -= lost[self._nearest]
        return left
