"""The kernel that works out the folded grid near each of a batch of signals.

It takes the sweep's own steps, but on the few bins that a signal's orbit spans and for the few points around it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.engine.folded import kernels
from cwtracks.engine.folded.fold import Segments
from cwtracks.engine.lists import Lists
from cwtracks.kernels.calls import Kernel
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import each_of, read
from cwtracks.kernels.tally import note_work
from cwtracks.kernels.trig import phasor
from cwtracks.models.base import TWO_PI
from cwtracks.physics.sky import direction
from cwtracks.statistic.table import Table

NEAR_BOXES = 6
NEAR_PHASES = 8  # which is also the fewest that a rung has


@dataclass(frozen=True)
class NearSizes:
    kinds: int
    n_bins: int
    n_phases: int  # the most that a rung has
    keep: int


class Visit(NamedTuple):
    """The planes of one sky point that lie nearest to a signal."""

    view: Any
    sky: dict[str, Any]  # and the spin-down
    scale: Any  # f0 × Tsft, of the subband
    amplitude: Any  # these four: [rung]
    orbit: dict[str, Any]
    n_phases: Any
    phase_offset: Any
    f0: Any  # [rung, frequency]
    asini: Any  # these two: [rung, period]
    omega: Any
    box: Any  # these two: [rung, period, frequency]
    floor: Any  # the z that a point needs to enter its box's shortlist; inf where the grid has none


class Sought(NamedTuple):
    p: dict[str, Any]
    n_visits: Any
    visits: Visit  # with one more axis in front


@Kernel
def shortlists(
    table: Table, segments: Segments, signals: Sought, count: Any, gate: Any, *, window: NearSizes
) -> tuple[Any, Any, Lists]:
    """For the NEAR_BOXES loudest boxes of each signal in turn: their numbers, their views, and their shortlists."""

    def search(signal: Sought) -> tuple[jax.Array, jax.Array, Lists]:
        shared = None if table.layout.per_patch else (segments, *_window(table, segments, signal, window))

        def visit(k: jax.Array, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            own = jax.tree.map(lambda x: x[k], signal.visits)
            z, phase = _points(table, *(shared or _strip(table, segments, own.view)), signal.p, own, gate, window)
            return found[0].at[k].set(z), found[1].at[k].set(phase)

        shape = signal.visits.box.shape
        z, phase = lax.fori_loop(0, signal.n_visits, visit, (jnp.full(shape, -jnp.inf, jnp.float32), jnp.zeros(shape)))
        return _loudest_boxes(signal.visits, z, phase, window.keep)

    room = len(signals.n_visits)
    step = step_size(8 * window.kinds * table.points * window.n_bins * segments.members.size, room / 4)
    box, view, lists = each_of(search, signals, count, step, signals.n_visits)
    note_work(0, 0, signals.n_visits.max() * (-(-count // step)))
    lists = lists._replace(z=jnp.where(jnp.arange(room)[:, None, None] < count, lists.z, -jnp.inf))
    merged: tuple[Any, Any, Lists] = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (box, view, lists))
    return merged


def _window(table: Table, segments: Segments, signal: Sought, window: NearSizes) -> tuple[jax.Array, jax.Array]:
    """Each segment's first column, and its rows from there on: [slot, kind, detector, segment, bin].

    The window follows the signal's Doppler shift, so only its orbit needs room.
    """
    (_, n_rows, n_columns), rows = table.values.shape, segments.members[..., None]
    middle = signal.p["f0"] * table.model.run.t_coh * (1 + segments.doppler(direction(signal.p, jnp))) - table.first_bin
    first = fusion_barrier(
        jnp.clip(jnp.rint(middle).astype(jnp.int32) - window.n_bins // 2, 0, table.n_columns - window.n_bins)
    )
    place = first[None, ..., None] + jnp.arange(window.n_bins, dtype=jnp.int32)[None, None, None]
    if table.injection_strips:
        injection_index = table.injection_index[signal.visits.view[0]]
        place = table.injection_strips.place(
            place,
            injection_index,
            fusion_barrier(read(table.injection_strips.first.ravel(), injection_index * n_rows + rows)),
            n_columns,
        )
    kinds = n_rows * n_columns * jnp.arange(window.kinds, dtype=jnp.int32)[None, :, None, None, None]
    return first, fusion_barrier(
        read(table.values.ravel(), fusion_barrier(kinds + (rows * n_columns + place)[:, None]))
    )


def _strip(table: Table, segments: Segments, view: jax.Array) -> tuple[Segments, jax.Array, jax.Array]:
    """The same from a view's own strip, with its points in the place of the kinds.

    The strip follows the whole track. The transforms wrap round, so the orbit needs no room.
    """
    assert table.injection_strips is not None
    segments, (_, n_rows, n_columns) = segments.seen_from(table, view), table.values.shape
    rows = view * n_rows + segments.members
    lowest = fusion_barrier(read(table.injection_strips.first.ravel(), rows))
    first = jnp.take_along_axis(lowest, segments.present.sum(axis=0, keepdims=True).astype(jnp.int32) // 2, axis=0)
    bins = first[..., None] + jnp.arange(table.injection_strips.width, dtype=jnp.int32)[None, None, None]
    points = table.points * bins[:, None] + jnp.arange(table.points, dtype=jnp.int32)[None, :, None, None, None]
    place = table.place(points, view, lowest[:, None, ..., None]) + n_columns * rows[:, None, ..., None]
    return segments, first[0], fusion_barrier(read(table.values.ravel(), fusion_barrier(place)))


def _points(
    table: Table,
    segments: Segments,
    first: jax.Array,
    values: jax.Array,
    signal: dict[str, jax.Array],
    visit: Visit,
    gate: jax.Array,
    window: NearSizes,
) -> tuple[jax.Array, jax.Array]:
    """z and the phase of the loudest point at each [rung, period, frequency]."""
    run, n_bins, n_terms = table.model.run, window.n_bins, window.n_bins // 2 + 1
    spectra = kernels.segment_spectra(
        lambda slot: values[slot], table.weights[visit.view], segments.members, segments.present, n_terms, table.points
    )
    columns = visit.f0 * run.t_coh - table.first_bin
    shift = columns[0, 0] + segments.shift(table.model, visit.sky, visit.scale) - first.astype(float)
    harmonics = kernels.harmonics(spectra, shift / n_bins, segments.twiddles)
    rows = fusion_barrier(
        kernels.harmonic_rows(visit.omega, window.n_phases, segments.seconds, segments.members.shape[2])
    )
    folded = harmonics[:, :, rows % kernels.PADDING, rows // kernels.PADDING]

    orbits = jax.vmap(
        lambda size, shape: kernels.orbit_kernel(size, shape, window.n_phases, 0.0, 0.0, n_bins, n_terms)
    )(visit.amplitude, visit.orbit)
    term = np.arange(n_terms)
    twice = np.where((term == 0) | (2 * term == n_bins), 1.0, 2.0)  # the negative wavenumbers
    along = (
        _turned((columns - columns[0, 0])[..., None] * (term / n_bins)[None, None])
        * (segments.gain * twice / n_bins).astype(jnp.complex64)[None, None]
    )
    phases = visit.n_phases.astype(float)[:, None]
    dither = visit.phase_offset[:, None]
    lead = visit.omega * segments.lead
    lowest = jnp.ceil(-(signal["phase"] + lead) / TWO_PI * phases - dither) - NEAR_PHASES // 2
    turns = ((lowest + dither)[..., None] + jnp.arange(NEAR_PHASES, dtype=float)[None, None]) / phases[..., None] % 1
    harmonic = kernels.harmonic_numbers(window.n_phases).astype(float)[None]
    held = (2 * harmonic >= -phases) & (2 * harmonic < phases)
    around = jnp.where(held[:, None, None], _turned(turns[..., None] * harmonic[None, None]), 0)
    terms = fusion_barrier(folded * orbits.transpose(2, 0, 1)[None, :, :, None])
    sums = jnp.einsum("ktrph,rft,rpqh->krpfq", terms, along, around).real

    z, passes = kernels.gated(table, sums, table.count_scale[visit.view], gate)
    z = jnp.where(passes, z, -jnp.inf)
    return z.max(axis=3), (-TWO_PI * jnp.take_along_axis(turns, z.argmax(axis=3), axis=2) - lead[..., None]) % TWO_PI


def _turned(turns: jax.Array) -> jax.Array:
    return lax.complex(*fusion_barrier([x.astype(jnp.float32) for x in phasor(turns)]))


def _loudest_boxes(visits: Visit, z: jax.Array, phase: jax.Array, keep: int) -> tuple[jax.Array, jax.Array, Lists]:
    """Points too far away to find the signal are kept too, because in a whole search they compete with it."""
    z = jnp.where(visits.floor < jnp.inf, z, -jnp.inf)
    # As in the sweep, a plane gives each box its loudest point alone.
    rivals = jnp.where(visits.box[..., None] == visits.box[..., None, :], z[..., None, :], -jnp.inf)
    enters = (z >= visits.floor) & (z == rivals.max(axis=-1))
    p = {name: x[:, None, None, None] for name, x in visits.sky.items()}
    p |= {name: x[:, :, None, None] for name, x in visits.orbit.items()}
    p |= {
        "asini": visits.asini[..., None],
        "omega": visits.omega[..., None],
        "phase": phase,
        "f0": visits.f0[:, :, None],
    }
    p, box, view = jax.tree.map(
        lambda x: jnp.broadcast_to(x, z.shape).ravel(), (p, visits.box, visits.view[:, None, None, None])
    )
    z = jnp.where(enters, z, -jnp.inf).ravel()

    def next_box(left: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        top = left.argmax()
        own = box == box[top]
        loudest, index = lax.top_k(jnp.where(own, left, -jnp.inf), min(keep, len(left)))
        return jnp.where(own, -jnp.inf, left), (top, loudest, index)

    top, loudest, index = lax.scan(next_box, z, length=NEAR_BOXES)[1]
    return box[top].astype(int), view[top], Lists(loudest.astype(float), {name: x[index] for name, x in p.items()})
