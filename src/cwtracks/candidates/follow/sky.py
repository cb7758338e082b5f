"""Where on the sky to start.

The search fixes a track, which many sky positions can give: the mirror image in the ecliptic, and with weeks of data
a whole ring. The detectors' difference in phase tells them apart. That repeats every sidereal day, so the products of
the samples are folded once, and then give z at any position, as in a radiometer.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.candidates.follow.coherent_data import CoherentData, Injected, reader
from cwtracks.candidates.follow.fit import z_in_segments
from cwtracks.coherent.samples import Added, Samples, Stream, read
from cwtracks.coherent.timing import Timing, arrival
from cwtracks.kernels import loops
from cwtracks.kernels.calls import upload
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.trig import phasor
from cwtracks.models.epochs import SIDEREAL_DAY
from cwtracks.physics.antenna import polarisations
from cwtracks.physics.sky import sky_frame

LEAST_PHASES, PHASES_PER_RADIAN = 48, 12  # of the day, and per radian of the detectors' difference in phase
SPACING, WIDEST_SPACING = 0.6, 0.15  # between positions: in radians of that difference, and of the sky
FURTHEST_BINS, USUAL_BINS = 0.9, 0.25  # rms, of a position's best track from the candidate's
EVIDENCE_PER_Z = 3.0  # the logarithm of the odds: the z of a weak signal here
LEAST_EVIDENCE, FEWEST_STARTS, MOST_STARTS = -7.0, 2, 12  # relative to the best start
SAMPLES_OF_STARTS = 160_000  # short data leave more of the sky open, and their starts cost less
EXTRA_STARTS = 5  # for a thorough look
APART = 3.5  # spacings between starts
MOST_POSITIONS = 1500
EPOCHS, BLOCKS = 128, 3  # times at which tracks are compared; the window of the map


class SkyScan(NamedTuple):
    """What one reading along a track tells before any climb."""

    source: np.ndarray
    z: np.ndarray  # roughly, on each rung
    position: np.ndarray  # of the likeliest places on the sky, best first: 0 is the source's own
    evidence: np.ndarray
    amends: np.ndarray  # [parameter, 3]: their change for a shift of the unit vector


class Day(NamedTuple):
    """On the device, by phase of the sidereal day."""

    blocks: Any  # [visit, phase]; beyond the last block where there is none
    geocentric_position: Any  # [detector, component, phase]
    tensor: Any
    positions: Any  # [position, 3]
    nearest: Any  # the cosine of the angle within which two starts are one


class SkyMap:
    def __init__(self, ground: CoherentData) -> None:
        self._space, sites, model = ground.space, ground.sites, ground.space.region.model
        baseline = np.linalg.norm(
            sites.geocentric_position[:, None, :, 0] - sites.geocentric_position[None, :, :, 0], axis=2
        ).max()
        radians = 2 * np.pi * ground.space.region.band[1] * float(baseline)
        spacing = min(WIDEST_SPACING, SPACING / max(radians, 1e-9))
        count = max(LEAST_PHASES, math.ceil(PHASES_PER_RADIAN * radians))
        _, phase, visits = np.unique(
            np.floor(sites.t / SIDEREAL_DAY % 1 * count), return_inverse=True, return_counts=True
        )
        visit, order = np.arange(visits.max())[:, None], np.append(np.argsort(phase, kind="stable"), len(phase))
        blocks = order[np.where(visit < visits, np.cumsum(visits) - visits + visit, -1)].astype(np.int32)
        geocentric_position, tensor = (
            np.apply_along_axis(partial(np.bincount, phase), 2, x) / visits
            for x in (sites.geocentric_position, sites.tensor)
        )
        self._positions, nearest = _positions(model.alpha, model.delta, spacing), np.cos(APART * spacing)
        self._day = upload(
            Day(blocks, geocentric_position.astype(np.float32), tensor.astype(np.float32), self._positions, nearest)
        )
        weight = np.cumsum(ground.level.sum(axis=0))
        epochs = np.searchsorted(weight, (np.arange(EPOCHS) + 0.5) / EPOCHS * weight[-1])
        self._t, self._velocity = sites.t[epochs], sites.velocity[:, epochs]
        self._most = min(max(SAMPLES_OF_STARTS // ground.level.size, FEWEST_STARTS), MOST_STARTS)

    def glance(self, ground: CoherentData, source: np.ndarray, added: Injected) -> SkyScan:
        form, amends = self._refit(source)
        fixed = {"timing": self._space.timing, "lengths": tuple(rung.blocks for rung in ground.rungs)}
        z, position, evidence = ground.call(_glance, added, (self._day,), (source, form), **fixed)
        return SkyScan(source, z, position, evidence, amends)

    def starts(self, glance: SkyScan, thorough: bool) -> Iterator[np.ndarray]:
        """The likeliest first. Each has the other parameters that bring its track closest to the one that was read."""
        source, free = glance.source, [self._space.ranges[name] > 0 for name in ("alpha", "delta")]
        most, lowest = (
            (self._most + EXTRA_STARTS, -np.inf) if thorough else (self._most, glance.evidence[0] + LEAST_EVIDENCE)
        )
        for position in glance.position[glance.evidence > lowest][:most]:
            if not position:
                yield self._space.within_bounds(source)
                continue
            x, y, z = towards = self._positions[position - 1]
            start = source + glance.amends @ (towards - sky_frame(source[1], source[2], np)[0])
            start[1:3] = np.where(free, (math.atan2(y, x), math.asin(z)), source[1:3])
            yield self._space.within_bounds(start)

    def _refit(self, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a shift of the unit vector: the form that gives the bins² left over, and the parameters' change."""
        space, tsft = self._space, self._space.region.model.run.t_coh
        others = tuple(k for k in space.moving(False) if k not in (1, 2))
        limits, steps = space.limits(source, others, ()), np.eye(len(source))[list(others)]
        nudged = source + np.concatenate([0 * steps[:1], steps * limits.nudge[:, None]])
        tracks = nudged[:, :1] + space.timing.frequency(space.timing.named(nudged.T[..., None]), self._t, np)
        slopes = (tracks[1:] - tracks[0]) * (tsft * limits.width / limits.nudge)[:, None]
        doppler = tracks[0] * tsft * self._velocity
        shared = slopes @ doppler.T / EPOCHS
        fit = np.linalg.solve(slopes @ slopes.T / EPOCHS + USUAL_BINS**2 * np.eye(len(others)), shared)
        return doppler @ doppler.T / EPOCHS - shared.T @ fit, -(steps.T * limits.width) @ fit


@reader
def _glance(
    stream: Stream,
    added: Added,
    day: Day,
    source: jax.Array,
    form: jax.Array,
    *,
    timing: Timing,
    lengths: tuple[int, ...],
) -> tuple[jax.Array, jax.Array, jax.Array]:
    samples = read(timing, stream, source, arrival(timing, stream.sites, source), added)
    own = sky_frame(source[1], source[2], jnp)[:1]
    positions = jnp.concatenate([own, day.positions])
    squares = (((positions - own) @ form) * (positions - own)).sum(axis=1).astype(jnp.float32)
    near = lax.top_k(-squares, min(MOST_POSITIONS, len(squares)))[1]
    positions, squares = fusion_barrier((positions[near], squares[near]))
    evidence = EVIDENCE_PER_Z * _z(day, samples, source, positions, own) - squares / (2 * USUAL_BINS**2)

    def pick(left: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        best = left.argmax()
        return jnp.where(positions @ positions[best] > day.nearest, -jnp.inf, left), (near[best], left[best])

    evidence = jnp.where(squares < FURTHEST_BINS**2, evidence, -jnp.inf)
    return z_in_segments(samples, lengths, jnp), *lax.scan(pick, evidence, length=MOST_STARTS + EXTRA_STARTS)[1]


def _z(day: Day, samples: Samples, source: jax.Array, positions: jax.Array, own: jax.Array) -> jax.Array:
    def folded(values: jax.Array) -> jax.Array:
        return loops.read(fusion_barrier(jnp.pad(values, (0, 1))), day.blocks).sum(axis=0)

    basis = fusion_barrier(
        polarisations(jnp.arctan2(positions[:, 1], positions[:, 0]), positions[:, 2], jnp).astype(jnp.float32)
    )
    patterns, shift = (
        jnp.einsum("pcn,dcs->dpns", basis, day.tensor),
        (source[0] * (positions - own)).astype(jnp.float32),
    )
    real, imag, variance = samples.real, samples.imag, samples.variance
    beside = fusion_barrier((_beside(real, 1), _beside(imag, 1), _beside(variance, 2)))
    total = noise = jnp.zeros(len(positions), jnp.float32)
    for i, j in combinations_with_replacement(range(len(real)), 2):
        alike, same = (
            fusion_barrier(patterns[i, 0] * patterns[j, 0] + patterns[i, 1] * patterns[j, 1]),
            0 if i == j else BLOCKS,
        )
        x, y = beside[0][j] + same * real[j], beside[1][j] + same * imag[j]
        if same:
            cos, sin = fusion_barrier(
                [2 * alike * part for part in phasor(shift @ (day.geocentric_position[i] - day.geocentric_position[j]))]
            )
            total += sin @ folded(imag[i] * x - real[i] * y)
        total += (cos if same else alike) @ folded(real[i] * x + imag[i] * y)
        noise += (2 if same else 1) * alike**2 @ folded(variance[i] * (beside[2][j] + same**2 * variance[j]))
    return total / jnp.sqrt(noise + 1e-30)


def _beside(values: jax.Array, power: int) -> jax.Array:
    """Each block's neighbours, weighted by that power of the number of windows that they share with it."""
    wide, count = fusion_barrier(jnp.pad(values, ((0, 0), (BLOCKS, BLOCKS)))), values.shape[1]
    lags = [lag for lag in range(1 - BLOCKS, BLOCKS) if lag]
    return jnp.asarray(sum((BLOCKS - abs(lag)) ** power * wide[:, BLOCKS + lag : BLOCKS + lag + count] for lag in lags))


def _positions(alpha: tuple[float, float], delta: tuple[float, float], spacing: float) -> np.ndarray:
    """Unit vectors over the search's part of the sky."""

    def middles(ends: tuple[float, float], scale: float) -> np.ndarray:
        count = max(1, round((ends[1] - ends[0]) * scale / spacing))
        return ends[0] + (np.arange(count) + 0.5) / count * (ends[1] - ends[0])

    rings = ((middles(alpha, math.cos(height)), height) for height in middles(delta, 1.0))
    return np.concatenate([sky_frame(ring, np.full(len(ring), height), np)[0].T for ring, height in rings])
