"""The kernel of a climb: read the data along a template, and move the template to the nearest maximum of z.

The data are read only once. Near the template the phase is taken as linear in the parameters, so another template is
scored by rotating the same samples. The climb works in the coordinates of `coordinates`, in which the squared distance
is the mismatch. The maximum is then converted back to parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Complex, Float, Integer
from cwtracks.candidates.follow.arrays import Draws, Offset, PerSample, Scalar, Vector
from cwtracks.candidates.follow.coordinates import Curve, Limits, along_coordinates, gram, to_parameters, unit_steps
from cwtracks.coherent.samples import AddedSignal, BlockStream, read_samples
from cwtracks.coherent.timing import Arrival, TimingModel, arrival, source_frame
from cwtracks.coherent.windows import CoherenceWindow, WindowMoments, moments, spread_back, weighted, window_sums
from cwtracks.kernels.device import gpu_bytes
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import each_of
from cwtracks.kernels.trig import fast_numpy, phasor
from cwtracks.physics.detectors import BarycentricStates
from cwtracks.physics.fstat import FaFb, rotated_back
from cwtracks.physics.sky import project

LONGEST_STEP = 0.45  # of Newton's method, in √mismatch
# A step across a parameter's whole width counts as this mismatch, even if it leaves the phase unchanged.
WIDTH_MISMATCH = 0.3
# Newton's method takes the peak's curvature from z, but from no lower z than this, which would be mostly noise.
LOWEST_Z = 2.0
CAPTURED = 0.7  # Newton's method finds a peak from this distance, in √mismatch.
MOST_TRIES = 512
GPU_TRIES = 16  # A GPU scores so many at once, since it waits for the host after each step.
ROUNDING = 1e-5  # A step that lowers z by less than this fraction is accepted, as rounding error.

Objective: TypeAlias = Callable[[Offset], tuple[Scalar, Offset]]  # gives z and its gradient at an offset


@dataclass(frozen=True)
class ClimbSpec:
    """What is fixed when the kernel is compiled."""

    timing: TimingModel
    moving: tuple[int, ...]  # the indices of the parameters that may move; the first three are always f0, α and δ
    padding: int  # the number of blocks in the longest window that the kernel can take
    merged: int  # 2 ** this many blocks are added up before templates are tried


class SamplePairs(NamedTuple):
    """Random pairs of samples that share a window, drawn by their weight in the statistic. They give the metric."""

    detector: Integer[Array, "2 pair"]
    block: Integer[Array, "2 pair"]


class ClimbInputs(NamedTuple):
    """`ClimbOptions` as the kernel takes them."""

    region: Float[Array, "parameter moving"]
    sigmas: Scalar
    first_draw: Integer[Array, ""]  # the first row of the table of random numbers that is used
    n_steps: Integer[Array, ""]
    shortest_step: Scalar
    amplitudes: Complex[Array, " 2"]


class LocalMaximum(NamedTuple):
    source: Vector
    z: Scalar
    distance: Scalar  # from the start of the climb, in √mismatch
    metric: Float[Array, "row row"]  # g, such that a change Δ in the parameters has the mismatch Δ g Δ
    unit_steps: Float[Array, "row row"]  # Its rows are changes in the parameters that are orthonormal in the metric.
    n_needed: Scalar  # the templates that the region needs, of which one climb tries at most MOST_TRIES
    moments: WindowMoments  # at the start of the climb


class LinearData(NamedTuple):
    """The samples along the starting template, and the derivatives of their phase, in turns."""

    real: PerSample
    imag: PerSample
    a: PerSample
    b: PerSample
    common: Float[Array, "moving block"]  # the derivative at the Earth's centre, along each coordinate
    local: Float[Array, "detector 2 block"]  # what each detector adds, per radian to the east and to the north
    sky: Float[Array, "moving 2"]  # the radians to the east and to the north in a unit step along each coordinate


def derivatives(
    spec: ClimbSpec, stream: BlockStream, source: Vector, wave: Arrival, limits: Limits
) -> tuple[Float[Array, "moving block"], Float[Array, "detector 2 block"]]:
    """Return the derivatives of the phase in turns, in two parts.

    The first part holds at the Earth's centre, for each moving parameter. The second is what each detector's own
    position adds, per radian to the east and to the north.
    """
    timing, sites, (_, *east_north) = spec.timing, stream.sites, source_frame(source, jnp)

    def beyond_f0(vector: Vector) -> Float[Array, " block"]:
        """Return the phase without its term f0 τ, where τ is the time at the barycentre."""
        return jnp.asarray(timing.phase_and_frequency(timing.named(vector), wave.tau, fast_numpy)[0])

    # The derivatives on the sky have a closed form. The others are finite differences, against row 0 of `nudged`.
    others = np.array([0, *range(3, len(spec.moving))])
    steps = np.eye(len(source))[np.array(spec.moving)[others]] * limits.nudge[others, None]
    nudged = lax.map(beyond_f0, source[None] + jnp.concatenate([0 * steps[:1], steps]))
    slopes = (nudged[1:] - nudged[:1]) / limits.nudge[others, None]
    # Turning the source towards a direction d changes the phase by f d·r/c per radian, at the position r.
    sky = jnp.stack([wave.frequency * project(direction, sites.position) for direction in east_north])
    local = jnp.stack([project(source[0] * direction, sites.geocentric_position) for direction in east_north], axis=1)
    # The rows are f0, the sky, and the rest. The term f0 τ adds its derivative τ to the first.
    return fusion_barrier((jnp.concatenate([slopes[:1] + wave.tau[None], sky, slopes[1:]]), local))


def _merged(data: LinearData, blocks: int) -> LinearData:
    """Merge every so many `blocks` into one, so that a template costs less to score.

    The samples are added, and the patterns and derivatives are averaged. This loses little over a quarter of a window,
    where templates near the peak hardly differ in phase.
    """

    def mean(x: jax.Array, beyond: str = "edge") -> jax.Array:
        """Average each group of blocks. The last group is filled up as `beyond` says: with its last value, or zeros."""
        x = fusion_barrier(jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % blocks)], beyond))
        return jnp.asarray(sum(x[..., k::blocks] for k in range(blocks)) / blocks)

    real, imag = (blocks * mean(x, "constant") for x in (data.real, data.imag))
    a, b, common, local = map(mean, (data.a, data.b, data.common, data.local))
    return fusion_barrier(LinearData(real, imag, a, b, common, local, data.sky))


def _polarised(data: LinearData, amplitudes: Complex[Array, " 2"]) -> LinearData:
    """Return data whose Fa is the matched filter for the one polarisation v · (a, b), and whose Fb is zero.

    The samples are multiplied by the conjugate of that pattern, where v are the `amplitudes`.
    """
    real, imag = (x[0] * data.a + x[1] * data.b for x in (amplitudes.real, amplitudes.imag))
    turned = rotated_back(data.real, data.imag, real, imag)
    return data._replace(real=turned[0], imag=turned[1], a=jnp.ones_like(real), b=jnp.zeros_like(real))


def _rotated(data: LinearData, offset: Offset) -> tuple[PerSample, PerSample, Float[Array, "4 block"]]:
    """Return the samples as the template at `offset` would demodulate them, and what each block adds to `FaFb`."""
    sky = (offset[:, None] * data.sky).sum(axis=0)
    turns = fusion_barrier(project(offset, data.common))[None] + project(sky, data.local)
    real, imag = fusion_barrier(rotated_back(data.real, data.imag, *fusion_barrier(phasor(turns))))
    return real, imag, jnp.stack(FaFb.of(data.a, data.b, real, imag))


def _power(data: LinearData, offset: Offset, window: CoherenceWindow, padding: int) -> Scalar:
    """Return |Fa|² + |Fb|², summed over the windows, for the template at `offset`."""
    return (window_sums(_rotated(data, offset)[2], window, padding) ** 2).sum()


def _power_and_grad(data: LinearData, offset: Offset, window: CoherenceWindow, padding: int) -> tuple[Scalar, Offset]:
    """Return `_power` and its gradient with respect to the `offset`."""
    real, imag, terms = _rotated(data, offset)
    sums, a, b = window_sums(terms, window, padding), data.a, data.b
    # For each block, these are Re Fa, Im Fa, Re Fb and Im Fb, summed over the windows that hold it.
    back = fusion_barrier(spread_back(sums, window, padding))[:, None]
    # This is half the derivative of the power with respect to the phase of each sample, in radians.
    by_phase = fusion_barrier(imag * (a * back[0] + b * back[2]) - real * (a * back[1] + b * back[3]))
    # The chain rule leads from the phases to the offset. Summing the list adds up the detectors.
    common = (data.common * fusion_barrier(sum(list(by_phase)))[None]).sum(axis=1)
    local = (data.local * by_phase[:, None]).sum(axis=2).sum(axis=0)
    # The 4π is the 2 that `by_phase` lacks, times 2π radians per turn.
    return (sums**2).sum(), 4 * np.pi * (common + (data.sky * local[None]).sum(axis=1))


def _newton(z_and_grad: Objective, start: Offset, inputs: ClimbInputs) -> tuple[Offset, Scalar]:
    """Maximise z from `start`, and return the final offset with the z from before the last step.

    For a peak z₀ exp(-|x - x₀|²), the step ∇z / 2z leads to the top. A step that lowers z is tried again, shortened.
    """

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        count, *_, step = state
        return (count == 0) | ((count <= inputs.n_steps) & (jnp.linalg.norm(step) > inputs.shortest_step))

    def advance(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, place, z, step = state
        new_z, gradient = z_and_grad(place + step)
        better = new_z >= z - ROUNDING * jnp.abs(z)
        proposal = gradient / (2 * jnp.maximum(new_z, LOWEST_Z))
        proposal *= LONGEST_STEP / jnp.maximum(jnp.linalg.norm(proposal), LONGEST_STEP)
        # Each pair is the next place, z or step: first if this step is accepted, and then if it is rejected.
        choices = (place + step, place), (new_z, z), (proposal, 0.4 * step)
        return count + 1, *(jnp.where(better, accepted, rejected) for accepted, rejected in choices)

    # The first pass takes a step of zero and always accepts it, which scores the start.
    state: tuple[jax.Array, ...] = (jnp.int32(0), start, jnp.float32(-1e30), 0 * start)
    _, place, z, step = lax.while_loop(goes_on, advance, state)
    return place + step, z


def climb(
    stream: BlockStream,
    added: AddedSignal,
    window: CoherenceWindow,
    pairs: SamplePairs,
    draws: Draws,
    source: Vector,
    limits: Limits,
    inputs: ClimbInputs,
    *,
    spec: ClimbSpec,
) -> LocalMaximum:
    """Return the highest maximum of z that is found near the `source`, for windows of one length.

    Random templates in the region of `inputs` are scored first, and Newton's method sets out from the best few.
    """
    wave = arrival(spec.timing, stream.sites, source)
    common, local = derivatives(spec, stream, source, wave, limits)
    # The derivatives at the pairs of samples give the metric, and the metric gives the coordinates.
    at_pairs = common[:, pairs.block]
    at_pairs = at_pairs.at[1:3].add(jnp.moveaxis(local[pairs.detector, :, pairs.block], 2, 0).astype(jnp.float64))
    slopes = _pair_differences(at_pairs)
    unit = unit_steps(slopes, limits, WIDTH_MISMATCH)
    # A constant phase does not change z. The mean is taken out so that single precision keeps enough digits.
    common = along_coordinates(unit, common - at_pairs[:, 0].mean(axis=1, keepdims=True))
    samples = read_samples(spec.timing, stream, source, wave, added)
    at_start, sky = moments(samples, window, spec.padding), unit[:, 1:3].astype(jnp.float32)
    real, imag, a, b, *_ = weighted(samples, window)
    data = _merged(LinearData(real, imag, a, b, common.astype(jnp.float32), local, sky), 1 << spec.merged)
    data = lax.cond((inputs.amplitudes != 0).any(), _polarised, lambda same, _: same, data, inputs.amplitudes)
    # This is the same window, counted in merged blocks.
    coarse = window._replace(doublings=jnp.maximum(window.doublings - spec.merged, 0))
    padding = (spec.padding >> spec.merged) + 1
    # This turns power into z. Merging leaves fewer positions of the window, and the power of two makes up for that.
    scale = (1 << (window.doublings - coarse.doublings)).astype(jnp.float32) / at_start.deviation
    # The merged samples give only the change in z from the start, where z is known exactly.
    tries, n_needed = _templates(inputs, draws, gram(slopes) @ unit.T)
    n_tries = jnp.clip(n_needed, 1, MOST_TRIES).astype(jnp.int32)
    step = GPU_TRIES if gpu_bytes() else 1
    powers = each_of(lambda offset: _power(data, offset, coarse, padding), tries, n_tries, step, work=None)
    baseline = at_start.z[window.doublings] - scale * powers[0]

    def z_and_grad(offset: Offset) -> tuple[Scalar, Offset]:
        value, gradient = _power_and_grad(data, offset, coarse, padding)
        return baseline + scale * value, scale * gradient

    tried = jnp.where(jnp.arange(len(tries), dtype=jnp.int32) < n_tries, baseline + scale * powers, -jnp.inf)
    tried = tried.at[0].set(at_start.z[window.doublings])
    order = jnp.argsort(-tried)

    def from_start(k: jax.Array, best: tuple[Offset, Scalar]) -> tuple[Offset, Scalar]:
        """Maximise z from the k-th best try, and return the better of that (offset, z) and the `best` so far."""
        place, z = _newton(z_and_grad, tries[order[k]], inputs)
        return jnp.where(z > best[1], place, best[0]), jnp.maximum(z, best[1])

    # One more start is taken for each factor of four in the number of templates.
    n_starts = jnp.where(inputs.n_steps < 0, 0, 1 + jnp.log2(n_tries.astype(float)) // 2).astype(jnp.int32)
    offset, z = lax.fori_loop(0, n_starts, from_start, (tries[0], tried[0]))
    curve = _phase_curve(spec.timing, stream.sites, pairs)
    maximum = to_parameters(spec.moving, curve, source, offset, limits, slopes, unit)
    return LocalMaximum(maximum, z, jnp.linalg.norm(offset), gram(slopes), unit, n_needed, at_start)


def _templates(inputs: ClimbInputs, draws: Draws, to_offset: Float[Array, "moving moving"]) -> tuple[Array, Array]:
    """Return random offsets in the region, of which the first is zero, and the number of them that is needed.

    If the region's axes have the standard deviations σ in √mismatch, that number is Π √(1 + (n σ / CAPTURED)²), where
    n is `sigmas`. `to_offset` turns a change in the parameters into an offset.
    """
    axes = inputs.region @ to_offset
    squares = jnp.eye(len(to_offset)) + axes.T @ axes * (inputs.sigmas.astype(float) / CAPTURED) ** 2
    needed = jnp.nan_to_num(jnp.diag(jnp.linalg.cholesky(squares)).prod(), nan=MOST_TRIES)
    normal = lax.dynamic_slice_in_dim(draws, inputs.first_draw, MOST_TRIES)
    return (normal @ axes.astype(jnp.float32)).at[0].set(0), needed


def _phase_curve(timing: TimingModel, sites: BarycentricStates, pairs: SamplePairs) -> Curve:
    """Return the function that gives a source's exact `_pair_differences`, which are the climb's curve."""
    blocks = pairs.block.ravel()
    geocentric_position = sites.geocentric_position[pairs.detector.ravel(), :, blocks].T.astype(jnp.float64)
    # A phase in closed form is needed only at the pairs' blocks. One that is integrated needs all blocks.
    needed = jax.tree.map(lambda x: x[..., blocks], sites) if timing.model.has_exact_phase else sites

    def curve(source: Vector) -> Float[Array, " pair"]:
        wave = arrival(timing, needed, source)
        cycles, frequency = (x if timing.model.has_exact_phase else x[blocks] for x in (wave.cycles, wave.frequency))
        delay = project(source_frame(source, jnp)[0], geocentric_position)
        return _pair_differences((cycles + frequency * delay).reshape(2, -1))

    return curve


def _pair_differences(turns: Float[Array, "... 2 pair"]) -> Float[Array, "... pair"]:
    """Return the difference in phase within each pair, scaled so that the squares sum to a mismatch.

    The mismatch of an error in the phase is half the mean square of these differences, in radians.
    """
    return 2 * np.pi * (turns[..., 1, :] - turns[..., 0, :]) / (2 * turns.shape[-1]) ** 0.5
