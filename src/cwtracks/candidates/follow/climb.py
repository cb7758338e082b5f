"""One step of the ladder, on the device: read the data along a template, and move it to the peak nearby.

Near the template the phase is taken as linear in the parameters, in coordinates in which the loss of the statistic
is the squared distance. The peak is then carried back to true parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.candidates.follow.coordinates import Limits, carried_back, combined, gram, unit_steps
from cwtracks.coherent.samples import Added, Stream, read
from cwtracks.coherent.timing import Arrival, Timing, arrival
from cwtracks.coherent.windows import CoherenceWindow, WindowMoments, moments, spread_back, weighted, window_sums
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.trig import fast_numpy, phasor
from cwtracks.physics.detectors import BarycentricStates
from cwtracks.physics.fstat import FaFb, rotated_back
from cwtracks.physics.sky import project, sky_frame

LONGEST_STEP = 0.45  # in the root of the mismatch
WIDTH_MISMATCH = 0.3  # what a step across a parameter's whole width counts as, though it leave the phase alone
LOWEST_Z = 2.0  # below it the statistic says nothing of how sharp the peak is
ROUNDING = 1e-5  # of the statistic


@dataclass(frozen=True)
class Program:
    """What is fixed when the kernel is compiled."""

    timing: Timing
    moving: tuple[int, ...]  # the parameters that may move; the first three are always f0 and the sky
    room: int  # blocks in the longest window
    merged: int  # 2 ** this many blocks are added up before templates are tried


class Pairs(NamedTuple):
    """Samples that share a window, drawn by their weight in the statistic: [2, pair]."""

    detector: Any
    block: Any


class Effort(NamedTuple):
    tries: Any  # [try, moving parameter]: random offsets, the first of them zero
    n_tries: Any  # how many of them are scored
    n_starts: Any  # how many of the best are climbed from
    n_steps: Any
    shortest_step: Any
    amplitudes: Any  # complex, of a and b in the one polarisation to climb with; or zero for all


class LocalMaximum(NamedTuple):
    source: Any
    z: Any
    distance: Any  # the root of the mismatch between the start and the summit
    metric: Any  # of the moving parameters, in their own units
    moments: WindowMoments


class Frame(NamedTuple):
    """The data, and the turns of phase for a unit step along each coordinate."""

    real: jax.Array  # these four are those of `Samples`
    imag: jax.Array
    a: jax.Array
    b: jax.Array
    common: jax.Array  # [coordinate, block]
    local: jax.Array  # [detector, east and north, block], per radian
    sky: jax.Array  # [coordinate, east and north]: radians


def derivatives(
    program: Program, stream: Stream, source: jax.Array, wave: Arrival, limits: Limits
) -> tuple[jax.Array, jax.Array]:
    """Of the phase in turns: at the Earth's centre, as [parameter, block], and what each detector adds for the sky."""
    timing, sites, (_, *sideways) = program.timing, stream.sites, sky_frame(source[1], source[2], jnp)

    def cycles(vector: jax.Array) -> jax.Array:
        return jnp.asarray(timing.phase_and_frequency(timing.named(vector), wave.tau, fast_numpy)[0])

    others = np.array([0, *range(3, len(program.moving))])
    steps = np.eye(len(source))[np.array(program.moving)[others]] * limits.nudge[others, None]
    nudged = lax.map(cycles, source[None] + jnp.concatenate([0 * steps[:1], steps]))
    slopes = (nudged[1:] - nudged[:1]) / limits.nudge[others, None]
    sky = jnp.stack([wave.frequency * project(direction, sites.position) for direction in sideways])
    local = jnp.stack([project(source[0] * direction, sites.geocentric_position) for direction in sideways], axis=1)
    return fusion_barrier((jnp.concatenate([slopes[:1] + wave.tau[None], sky, slopes[1:]]), local))


def _merged(frame: Frame, blocks: int) -> Frame:
    """Within a quarter of a window, templates near the peak hardly differ."""

    def mean(x: jax.Array, beyond: str = "edge") -> jax.Array:
        x = fusion_barrier(jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % blocks)], beyond))
        return jnp.asarray(sum(x[..., k::blocks] for k in range(blocks)) / blocks)

    real, imag = (blocks * mean(x, "constant") for x in (frame.real, frame.imag))
    return fusion_barrier(
        Frame(real, imag, mean(frame.a), mean(frame.b), mean(frame.common), mean(frame.local), frame.sky)
    )


def _polarised(frame: Frame, amplitudes: jax.Array) -> Frame:
    """With the data weighted and turned for one polarisation, in the place of a."""
    real, imag = (x[0] * frame.a + x[1] * frame.b for x in (amplitudes.real, amplitudes.imag))
    turned = rotated_back(frame.real, frame.imag, real, imag)
    return frame._replace(real=turned[0], imag=turned[1], a=jnp.ones_like(real), b=jnp.zeros_like(real))


def _turned(frame: Frame, offset: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The samples turned by the phase of `offset`, and their sums over the detectors with the weights a and b."""
    sky = (offset[:, None] * frame.sky).sum(axis=0)
    turns = fusion_barrier(project(offset, frame.common))[None] + project(sky, frame.local)
    real, imag = fusion_barrier(rotated_back(frame.real, frame.imag, *fusion_barrier(phasor(turns))))
    return real, imag, jnp.stack(FaFb.of(frame.a, frame.b, real, imag))


def _power(frame: Frame, offset: jax.Array, window: CoherenceWindow, room: int) -> jax.Array:
    return (window_sums(_turned(frame, offset)[2], window, room) ** 2).sum()


def _power_and_slope(
    frame: Frame, offset: jax.Array, window: CoherenceWindow, room: int
) -> tuple[jax.Array, jax.Array]:
    real, imag, terms = _turned(frame, offset)
    sums, a, b = window_sums(terms, window, room), frame.a, frame.b
    back = fusion_barrier(spread_back(sums, window, room))[:, None]
    pull = fusion_barrier(imag * (a * back[0] + b * back[2]) - real * (a * back[1] + b * back[3]))
    common = (frame.common * fusion_barrier(sum(list(pull)))[None]).sum(axis=1)
    local = (frame.local * pull[:, None]).sum(axis=2).sum(axis=0)
    return (sums**2).sum(), 4 * np.pi * (common + (frame.sky * local[None]).sum(axis=1))


def _ascend(
    height: Callable[[jax.Array], tuple[jax.Array, jax.Array]], start: jax.Array, effort: Effort
) -> tuple[jax.Array, jax.Array]:
    """Newton's method for a Gaussian peak, with shorter steps after one that goes down."""

    def onward(state: tuple[jax.Array, ...]) -> jax.Array:
        count, *_, step = state
        return (count == 0) | ((count <= effort.n_steps) & (jnp.linalg.norm(step) > effort.shortest_step))

    def advance(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, place, z, step = state
        there, slope = height(place + step)
        better = there >= z - ROUNDING * jnp.abs(z)
        leap = slope / (2 * jnp.maximum(there, LOWEST_Z))
        leap *= LONGEST_STEP / jnp.maximum(jnp.linalg.norm(leap), LONGEST_STEP)
        chosen = (jnp.where(better, *pair) for pair in ((place + step, place), (there, z), (leap, 0.4 * step)))
        return count + 1, *chosen

    state: tuple[jax.Array, ...] = (jnp.int32(0), start, jnp.float32(-1e30), 0 * start)
    _, place, z, step = lax.while_loop(onward, advance, state)
    return place + step, z


def climb(
    stream: Stream,
    added: Added,
    window: CoherenceWindow,
    pairs: Pairs,
    source: jax.Array,
    limits: Limits,
    effort: Effort,
    *,
    program: Program,
) -> LocalMaximum:
    wave = arrival(program.timing, stream.sites, source)
    common, local = derivatives(program, stream, source, wave, limits)
    at_pairs = common[:, pairs.block]
    at_pairs = at_pairs.at[1:3].add(jnp.moveaxis(local[pairs.detector, :, pairs.block], 2, 0).astype(jnp.float64))
    apart = _apart(at_pairs)
    unit = unit_steps(apart, limits, WIDTH_MISMATCH)
    # The mean is no part of any difference, and would cost single precision its digits.
    common = combined(unit, common - at_pairs[:, 0].mean(axis=1, keepdims=True))
    samples = read(program.timing, stream, source, wave, added)
    noise, sky = moments(samples, window, program.room), unit[:, 1:3].astype(jnp.float32)
    real, imag, a, b, *_ = weighted(samples, window)
    frame = _merged(Frame(real, imag, a, b, common.astype(jnp.float32), local, sky), 1 << program.merged)
    frame = lax.cond((effort.amplitudes != 0).any(), _polarised, lambda same, _: same, frame, effort.amplitudes)
    coarse = window._replace(doublings=jnp.maximum(window.doublings - program.merged, 0))
    room = (program.room >> program.merged) + 1
    scale = (1 << (window.doublings - coarse.doublings)).astype(jnp.float32) / noise.deviation
    # The frame gives only the change in z from the start, where it is known exactly.
    zero = noise.z[window.doublings] - scale * _power(frame, effort.tries[0], coarse, room)

    def score(k: jax.Array, z: jax.Array) -> jax.Array:
        return z.at[k].set(zero + scale * _power(frame, effort.tries[k], coarse, room))

    def height(offset: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, slope = _power_and_slope(frame, offset, coarse, room)
        return zero + scale * value, scale * slope

    untried = jnp.full(len(effort.tries), -jnp.inf, jnp.float32)
    tried = lax.fori_loop(1, effort.n_tries, score, untried.at[0].set(noise.z[window.doublings]))
    order = jnp.argsort(-tried)

    def from_start(k: jax.Array, best: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        place, z = _ascend(height, effort.tries[order[k]], effort)
        return jnp.where(z > best[1], place, best[0]), jnp.maximum(z, best[1])

    offset, z = lax.fori_loop(0, effort.n_starts, from_start, (effort.tries[0], tried[0]))
    curve = _differences(program.timing, stream.sites, pairs)
    summit = carried_back(program.moving, curve, source, offset, limits, apart, unit)
    return LocalMaximum(summit, z, jnp.linalg.norm(offset), gram(apart), noise)


def _differences(timing: Timing, sites: BarycentricStates, pairs: Pairs) -> Callable[[jax.Array], jax.Array]:
    """From a source to the root of the mismatch that each pair adds."""
    blocks = pairs.block.ravel()
    geocentric_position = sites.geocentric_position[pairs.detector.ravel(), :, blocks].T.astype(jnp.float64)
    # A closed form needs only the pairs' own blocks.
    few = jax.tree.map(lambda x: x[..., blocks], sites) if timing.model.has_exact_phase else sites

    def differences(source: jax.Array) -> jax.Array:
        cycles, frequency = (x[blocks] if few is sites else x for x in arrival(timing, few, source)[1:3])
        return _apart(
            (cycles + frequency * project(sky_frame(source[1], source[2], jnp)[0], geocentric_position)).reshape(2, -1)
        )

    return differences


def _apart(turns: jax.Array) -> jax.Array:
    """For [..., 2, pair]. The mismatch is half the mean squared difference in phase."""
    return 2 * np.pi * (turns[..., 1, :] - turns[..., 0, :]) / (2 * turns.shape[-1]) ** 0.5
