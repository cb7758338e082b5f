"""Score every template of a region's grid, each with its exact phase, and return the loudest."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Float, Integer
from cwtracks.candidates.confirm.grid import RegionGrid
from cwtracks.candidates.follow.arrays import Vector, in_segments
from cwtracks.candidates.follow.coherent_data import CoherentData, data_kernel
from cwtracks.candidates.follow.errors import stepped
from cwtracks.coherent.samples import AddedSignal, BlockStream, samples_of
from cwtracks.coherent.timing import TimingModel
from cwtracks.coherent.windows import TINY, CoherenceWindow, weighted
from cwtracks.kernels.calls import padded, quick_to_run
from cwtracks.physics.fstat import FaFb

TEMPLATES_AT_ONCE = 128  # in one call of the kernel


def loudest_sources(data: CoherentData, centre: Vector, grid: RegionGrid, count: int) -> Float[np.ndarray, "source _"]:
    """Return the `count` loudest templates of the grid, each at its best frequency, from the loudest down."""
    sources, found = stepped(centre, grid.steps), []
    for first in range(0, len(sources), TEMPLATES_AT_ONCE):
        own = padded(sources[first : first + TEMPLATES_AT_ONCE], TEMPLATES_AT_ONCE), np.int32(grid.side)
        fixed = {"timing": data.space.timing, "blocks": grid.stage.blocks, "length": grid.length}
        found.append(data.call(_best_frequencies, data.no_injection, (grid.stage.window,), own, **fixed))
    power, offset = (np.concatenate(each)[: len(sources)] for each in zip(*found, strict=True))
    sources[:, 0] += offset * grid.spacing
    return np.asarray(sources[np.argsort(-power, kind="stable")[:count]])


@data_kernel
def _best_frequencies(
    stream: BlockStream,
    added: AddedSignal,
    window: CoherenceWindow,
    sources: Float[Array, "template parameter"],
    side: Integer[Array, ""],
    *,
    timing: TimingModel,
    blocks: int,
    length: int,
) -> tuple[Float[Array, " template"], Integer[Array, " template"]]:
    """Return each source's highest power within `side` frequencies of its own, and the offset at which it lies.

    The power is |Fa|² + |Fb|², summed over segments of so many `blocks`, which are padded to `length` and transformed.
    As in the follow-up's statistic, it lacks the samples' products with themselves. It is divided by its mean in noise,
    and serves only to rank templates. The offset is in steps of the grid's `spacing`.
    """
    offsets = np.rint(np.fft.fftfreq(length) * length).astype(np.int32)

    def best(source: Vector) -> tuple[Array, Array]:
        real, imag, a, b, _, variance, _ = weighted(samples_of(timing, stream, source, added)[0], window)
        terms, size = FaFb.of(a, b, real, imag), a * a + b * b
        fa_fb = lax.complex(jnp.stack([terms.a_real, terms.b_real]), jnp.stack([terms.a_imag, terms.b_imag]))
        spectra = jnp.fft.fft(in_segments(fa_fb, blocks), length)
        power = (spectra.real**2 + spectra.imag**2).sum(axis=(0, 1)) - (size * (real**2 + imag**2)).sum()
        power = jnp.where(jnp.abs(offsets) <= side, power / ((size * variance).sum() + TINY), -jnp.inf)
        return power.max(), jnp.asarray(offsets)[power.argmax()]

    power, offset = lax.map(best, sources)
    return power, offset


# A search can call this kernel for minutes, and the code that is slower to compile takes 0.6 times as long.
_best_frequencies.kernel = quick_to_run(_best_frequencies.kernel.function)
