"""A band's data as the ladder reads them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, NamedTuple

import jax
import numpy as np

from cwtracks.candidates.follow.climb import Effort, LocalMaximum, Program, climb, derivatives
from cwtracks.candidates.follow.coherence_stages import CoherenceStage, ladder_of
from cwtracks.candidates.follow.coordinates import Limits
from cwtracks.candidates.follow.space import Space
from cwtracks.candidates.follow.survey import TRIES, Plan, survey
from cwtracks.coherent.blocks import Bins, noise_shapes, recut
from cwtracks.coherent.samples import Added, Samples, Stream, injected, samples_of
from cwtracks.coherent.timing import Timing, arrival
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.kernels.calls import zeros
from cwtracks.kernels.tally import note_bytes
from cwtracks.kernels.together import Pooled, items_at_once
from cwtracks.physics.detectors import BarycentricStates
from cwtracks.physics.sky import sky_frame
from cwtracks.statistic.signal import Signal, amplitudes_of, signals_at_once

SHORT_ROOM, MERGED = 64, 2  # as in `Program`, for the short rungs and for all but the shortest
FEW_BLOCKS = 3000  # up to which one kernel serves all rungs
MOST_TRIES, SPREAD, SKY_SPREAD = 512, 0.9, 2.2  # distances are rms
CHUNKS, FEWEST_CHUNKS = (4, 8, 16, 32), 8  # the lengths in blocks that the survey may use
SAMPLE_BYTES = 1000  # that a kernel needs for each sample of a candidate


def phasors(turns: np.ndarray) -> np.ndarray:
    """NumPy's complex exponential is several times slower."""
    return np.asarray(np.cos(2 * np.pi * turns) + 1j * np.sin(2 * np.pi * turns))


class Injected(NamedTuple):
    """One of the signals of a batch, which is on the device."""

    batch: Added
    place: int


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


class CoherentData:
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
        shapes, self.lines = noise_shapes(sfts, data, kept if spared is None else kept & ~spared)
        run = space.region.model.run
        blocks, self._bins = recut(sfts, data, kept, shapes * self.lines, run.t_coh / 2), Bins.of(sfts, run.t_coh / 2)
        self.detectors: Sequence[str] = [sfts.detectors[k] for k in np.unique(sfts.detector)]
        self.clock, self.level, self.unit = blocks.clock, blocks.level, blocks.unit
        self.sites = BarycentricStates.at(blocks.clock.middles, self.detectors, run.middle)
        self.rungs = ladder_of(blocks, run.duration)
        self._stream, self._room = Stream.of(blocks, self.sites), items_at_once(SAMPLE_BYTES * self.level.size)
        self._injections = signals_at_once(len(sfts.start)) if self._room > 1 else 1

    @cached_property
    def nothing(self) -> Injected:
        return Injected(Added(*[zeros((self._injections, *self.level.shape), np.float32)] * 3), 0)

    def injection(self, signal: Signal, h0: float) -> Injected:
        amplitudes = amplitudes_of([signal])[0] * (h0 / self.unit) * np.exp(1j * signal.phi0)
        own = self.space.timing.vector(signal.p), amplitudes.astype(np.complex64)
        return Injected(*_injection(self._injections, (self._stream,), own, True, timing=self.space.timing))

    def call(self, kernel: Pooled, added: Injected, shared: tuple[Any, ...], own: tuple[Any, ...], **fixed: Any) -> Any:
        """Of a kernel that was made by `reader`."""
        return kernel(self._room, (self._stream, added.batch, *shared), (added.place, *own), **fixed)

    def read(self, source: np.ndarray, added: Injected) -> Reading:
        return Reading(source, *self.call(_reading, added, (), (source,), timing=self.space.timing))

    def shows_the_year(self, source: np.ndarray) -> bool:
        """Whether the Earth's orbit bends a source's phase by more than any steady drift in frequency could."""
        t, weight = self.sites.t / self.sites.t[-1], np.sqrt(self.level.sum(axis=0) / self.level.sum())
        radians = 2 * np.pi * source[0] * sky_frame(source[1], source[2], np)[0] @ self.sites.position
        return bool(np.linalg.norm(weight * (radians - np.polyval(np.polyfit(t, radians, 2, w=weight), t))) > np.pi)

    def line_factor(self, reading: Reading) -> float:
        """By how much steady lines raise the noise that is reckoned with along a track, on average."""
        column = reading.samples.column / self._bins.per_sft_bin - self._bins.lead
        column = np.clip(np.rint(column), 0, self.lines.shape[1] - 1).astype(np.int64)
        return float(np.average(np.take_along_axis(self.lines, column, axis=1), weights=self.level + 1e-30))

    def derivatives(self, source: np.ndarray, opened: tuple[str, ...]) -> np.ndarray:
        """Of the phase in turns: [parameter, detector, block]. They are zero for those that never move."""
        program = self.program(self.rungs[-1], opened)
        limits = self.space.limits(source, program.moving, opened)
        common, local = self.call(_derivatives, self.nothing, (), (source, limits), program=program)
        found = np.zeros((len(source), *self.level.shape))
        found[list(program.moving)] = common[:, None]
        found[1:3] += local.swapaxes(0, 1)
        return found

    def survey(
        self, source: np.ndarray, added: Injected, opened: tuple[str, ...], rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """The best source within about a bin of this one, and a rough z on the rung `surveyed`."""
        moving = self.space.moving(True)
        limits = self.space.limits(source, moving, opened)
        tries = _scatter(rng, TRIES, 1.0, limits.width > 0)
        tries[0] = 0
        best, z = self.call(
            _survey, added, (), (source, limits, tries), plan=Plan(self.space.timing, moving, self._chunk)
        )
        return best, float(z)

    @cached_property
    def surveyed(self) -> int:
        """The number of the rung that the survey reaches."""
        return sum(rung.blocks < self._chunk // 2 for rung in self.rungs[:-1])

    @cached_property
    def _chunk(self) -> int:
        longest = min(self.space.steady_seconds / self.clock.step, self.clock.count / FEWEST_CHUNKS)
        return max((chunk for chunk in CHUNKS if chunk <= longest), default=CHUNKS[0])

    def program(self, rung: CoherenceStage, opened: tuple[str, ...]) -> Program:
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
        added: Injected,
        rung: CoherenceStage,
        work: Work,
        opened: tuple[str, ...],
        rng: np.random.Generator,
    ) -> LocalMaximum:
        """The summit's metric has a row for every parameter, with zeros for those that the kernel does not move."""
        program = self.program(rung, opened)
        limits = self.space.limits(source, program.moving, opened)
        free, count = limits.width > 0, work.tries + work.sky_tries
        tries = np.zeros((MOST_TRIES, len(free)), np.float32)
        if count > 1:
            tries[1 : work.tries] = _scatter(rng, work.tries - 1, SPREAD, free)
            tries[work.tries : count] = _scatter(rng, work.sky_tries, SKY_SPREAD, free & (np.arange(len(free)) < 3))
        starts, steps, shortest = np.int32(work.starts), np.int32(work.steps), np.float32(work.shortest_step)
        effort = Effort(tries, np.int32(count), starts, steps, shortest, np.array(work.amplitudes, np.complex64))
        note_bytes(unused=tries[count:].nbytes)
        summit: LocalMaximum = self.call(
            _climb, added, (rung.window, rung.pairs), (source, limits, effort), program=program
        )
        metric = np.zeros((len(source), len(source)))
        metric[np.ix_(program.moving, program.moving)] = summit.metric
        return summit._replace(metric=metric, z=float(summit.z))


def reader(function: Callable[..., Any]) -> Pooled:
    """A kernel that takes the stream, one candidate's injection, what candidates share, and what is the one's own."""

    @wraps(function)
    def of_one(shared: tuple[Any, ...], own: tuple[Any, ...], **fixed: Any) -> Any:
        (stream, batch, *others), (place, *rest) = shared, own
        return function(stream, Added(*(x[place] for x in batch)), *others, *rest, **fixed)

    return Pooled(of_one)


@reader
def _reading(stream: Stream, added: Added, source: jax.Array, *, timing: Timing) -> tuple[Any, ...]:
    samples, turns, wave = samples_of(timing, stream, source, added)
    return samples, turns, wave.cycles, wave.frequency


@reader
def _derivatives(stream: Stream, _: Added, source: jax.Array, limits: Limits, *, program: Program) -> tuple[Any, ...]:
    return derivatives(program, stream, source, arrival(program.timing, stream.sites, source), limits)


@Pooled
def _injection(shared: tuple[Stream], own: tuple[jax.Array, jax.Array], *, timing: Timing) -> Added:
    return injected(timing, *shared, *own)[0]


_survey, _climb = reader(survey), reader(climb)


def _scatter(rng: np.random.Generator, count: int, spread: float, free: np.ndarray) -> np.ndarray:
    """[try, coordinate]"""
    return np.asarray(rng.normal(0, spread / np.sqrt(free.sum()), (count, len(free))) * free, np.float32)
