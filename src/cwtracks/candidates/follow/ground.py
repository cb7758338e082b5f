"""A band's data as the ladder reads them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from cwtracks.candidates.follow.climb import Effort, Program, Summit, climb, derivatives_at
from cwtracks.candidates.follow.rungs import Rung, ladder_of
from cwtracks.candidates.follow.space import Space
from cwtracks.candidates.follow.survey import TRIES, Plan, survey
from cwtracks.coherent.blocks import noise_shapes, recut
from cwtracks.coherent.samples import Added, Samples, Stream, samples_of
from cwtracks.coherent.sites import Sites, direction_of
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.statistic.signal import Signal

SHORT_ROOM, MERGED = 64, 2  # as in `Program`, for the short rungs and for all but the shortest
FEW_BLOCKS = 3000  # up to which one kernel serves all rungs
MOST_TRIES, SPREAD, SKY_SPREAD = 512, 0.9, 2.2  # distances are rms
CHUNKS, FEWEST_CHUNKS = (4, 8, 16, 32), 8  # the lengths in blocks that the survey may use


def phasors(turns: np.ndarray) -> np.ndarray:
    """NumPy's complex exponential is several times slower."""
    return np.asarray(np.cos(2 * np.pi * turns) + 1j * np.sin(2 * np.pi * turns))


class Work(NamedTuple):
    """How hard one climb tries. Distances are roots of the mismatch on its rung."""

    tries: int = 1  # templates that are scored: the start, and others at random around it
    sky_tries: int = 0  # more, further out, that differ in the frequency and the sky alone
    starts: int = 1  # the best of them, from which Newton's method sets out
    steps: int = 0
    shortest_step: float = 0.04
    amplitudes: tuple[complex, complex] = (0, 0)  # a unit vector: of a and b, in the one polarisation to climb with


@dataclass(frozen=True)
class Reading:
    """The data along one track, on the host."""

    source: np.ndarray
    samples: Samples
    turns: np.ndarray  # [detector, block]: the template's phase there, less whole turns
    cycles: np.ndarray  # [block]: at the Earth's centre
    frequency: np.ndarray  # [block]: at the barycentre

    @cached_property
    def data(self) -> np.ndarray:
        return np.asarray(self.samples.real + 1j * self.samples.imag)

    @cached_property
    def rotation(self) -> np.ndarray:
        """The phase factor of the Earth's rotation, which `data` has had taken out."""
        return phasors(self.turns - (self.cycles % 1).astype(np.float32))


class Ground:
    """`hidden` cells of the SFTs are left out. `spared` ones do not count towards the level of lines."""

    def __init__(
        self,
        space: Space,
        sfts: SFTs,
        data: Spectrogram,
        hidden: np.ndarray | None = None,
        spared: np.ndarray | None = None,
    ) -> None:
        self.space, self.sfts, self.spectrogram = space, sfts, data
        self.cleaned = np.ones(sfts.data.shape, bool) if sfts.cleaning is None else ~sfts.cleaning.removed
        """The cells that cleaning has left."""
        kept = self.cleaned if hidden is None else self.cleaned & ~hidden
        shapes, self.lines = noise_shapes(sfts, data.psd, kept if spared is None else kept & ~spared)
        blocks, run = recut(sfts, data, kept, shapes * self.lines), space.region.model.run
        self.detectors: Sequence[str] = [sfts.detectors[k] for k in np.unique(sfts.detector)]
        self.clock, self.level, self.unit = blocks.clock, blocks.level, blocks.unit
        self.sites = Sites.at(blocks.clock.middles, self.detectors, run.middle)
        self.rungs = ladder_of(blocks, run.duration)
        with jax.enable_x64():
            self._stream = Stream.of(blocks, self.sites)

    @cached_property
    def nothing(self) -> Added:
        return Added(*jax.device_put(tuple(np.zeros((3, *self.level.shape), np.float32))))

    def injection(self, signal: Signal, h0: float) -> Added:
        reading = self.read(self.space.timing.vector(signal.p), self.nothing)
        samples, (cos, sin) = reading.samples, (f(2 * signal.psi) for f in (np.cos, np.sin))
        plus, cross = samples.a * cos + samples.b * sin, samples.b * cos - samples.a * sin
        wave = plus * (1 + signal.cosi**2) / 2 - 1j * cross * signal.cosi
        wave = wave * samples.response * (h0 / self.unit) * phasors(reading.turns + float(signal.phi0) / (2 * np.pi))
        return Added(*jax.device_put(tuple(x.astype(np.float32) for x in (wave.real, wave.imag, samples.column))))

    def read(self, source: np.ndarray, added: Added) -> Reading:
        with jax.enable_x64():
            samples, turns, wave = jax.device_get(samples_of(self.space.timing, self._stream, source, added))
        return Reading(source, samples, turns, wave.cycles, wave.frequency)

    def shows_the_year(self, source: np.ndarray) -> bool:
        """Whether the Earth's orbit bends a source's phase by more than any steady drift in frequency could."""
        t, weight = self.sites.t / self.sites.t[-1], np.sqrt(self.level.sum(axis=0) / self.level.sum())
        radians = 2 * np.pi * source[0] * direction_of(source[1:2], source[2:3])[0] @ self.sites.position
        return bool(np.linalg.norm(weight * (radians - np.polyval(np.polyfit(t, radians, 2, w=weight), t))) > np.pi)

    def line_factor(self, reading: Reading) -> float:
        """By how much steady lines raise the noise that is reckoned with along a track, on average."""
        column = np.clip(np.rint(reading.samples.column), 0, self.lines.shape[1] - 1).astype(np.int64)
        return float(np.average(np.take_along_axis(self.lines, column, axis=1), weights=self.level + 1e-30))

    def derivatives(self, source: np.ndarray, opened: tuple[str, ...]) -> np.ndarray:
        """Of the phase in turns: [parameter, detector, block]. They are zero for those that never move."""
        program = self.program(self.rungs[-1], opened)
        with jax.enable_x64():
            limits = self.space.limits(source, program.moving, opened)
            common, local = jax.device_get(derivatives_at(program, self._stream, source, limits))
        found = np.zeros((len(source), *self.level.shape))
        found[list(program.moving)] = common[:, None]
        found[1:3] += local.swapaxes(0, 1)
        return found

    def survey(
        self, source: np.ndarray, added: Added, opened: tuple[str, ...], rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """The best source within about a bin of this one, and a rough z on the rung `surveyed`."""
        moving = self.space.moving(True)
        limits = self.space.limits(source, moving, opened)
        tries = _scatter(rng, TRIES, 1.0, limits.width > 0)
        tries[0] = 0
        with jax.enable_x64():
            plan = Plan(self.space.timing, moving, self._chunk)
            best, z = jax.device_get(survey(plan, self._stream, added, source, limits, tries))
        return best, float(z)

    @cached_property
    def surveyed(self) -> int:
        """The number of the rung that the survey reaches."""
        return sum(rung.blocks < self._chunk // 2 for rung in self.rungs[:-1])

    @cached_property
    def _chunk(self) -> int:
        longest = min(self.space.steady_seconds / self.clock.step, self.clock.count / FEWEST_CHUNKS)
        return max((chunk for chunk in CHUNKS if chunk <= longest), default=CHUNKS[0])

    def program(self, rung: Rung, opened: tuple[str, ...]) -> Program:
        """The usual rungs of a noise candidate have the fastest kernel. Each other one costs seconds to compile."""
        timing, moving = self.space.timing, self.space.moving
        if self.clock.count <= FEW_BLOCKS:
            return Program(timing, moving(True), self.clock.count, 0)
        if rung.blocks < 4 << MERGED:
            return Program(timing, moving(True), SHORT_ROOM, 0)
        if rung.blocks <= SHORT_ROOM and not opened:
            return Program(timing, moving(False), SHORT_ROOM, MERGED)
        return Program(timing, moving(True), self.clock.count, MERGED)

    def climb(
        self,
        source: np.ndarray,
        added: Added,
        rung: Rung,
        work: Work,
        opened: tuple[str, ...],
        rng: np.random.Generator,
    ) -> Summit:
        """The summit's metric has a row for every parameter, with zeros for those that the kernel does not move."""
        program = self.program(rung, opened)
        limits = self.space.limits(source, program.moving, opened)
        free, count = limits.width > 0, work.tries + work.sky_tries
        tries = np.zeros((MOST_TRIES, len(free)), np.float32)
        tries[1 : work.tries] = _scatter(rng, work.tries - 1, SPREAD, free)
        tries[work.tries : count] = _scatter(rng, work.sky_tries, SKY_SPREAD, free & (np.arange(len(free)) < 3))
        starts, steps, shortest = np.int32(work.starts), np.int32(work.steps), np.float32(work.shortest_step)
        effort = Effort(tries, np.int32(count), starts, steps, shortest, np.array(work.amplitudes, np.complex64))
        with jax.enable_x64():
            summit: Summit = jax.device_get(
                climb(program, self._stream, added, source, limits, rung.window, rung.pairs, effort)
            )
        metric = np.zeros((len(source), len(source)))
        metric[np.ix_(program.moving, program.moving)] = summit.metric
        return summit._replace(metric=metric, z=float(summit.z))


def _scatter(rng: np.random.Generator, count: int, spread: float, free: np.ndarray) -> np.ndarray:
    """[try, coordinate]"""
    return np.asarray(rng.normal(0, spread / np.sqrt(free.sum()), (count, len(free))) * free, np.float32)
