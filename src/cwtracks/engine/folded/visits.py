"""Which planes of the folded grid lie near each of a batch of signals."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from cwtracks.bank.lattice import Lattice
from cwtracks.engine.base import NEAR_BINS
from cwtracks.engine.folded.fold import FoldSizes
from cwtracks.engine.folded.near import Sought, Visit
from cwtracks.engine.toplist import rank_in_box
from cwtracks.kernels.tally import note_bytes
from cwtracks.models.base import Templates, take
from cwtracks.models.epochs import SampleEpochs
from cwtracks.physics.sky import direction
from cwtracks.statistic.table import TableSpec

NEAR_SKY_POINTS = 6
NEAR_SKY_SQUARE = 0.35  # square bins beyond the nearest point, where a signal has lost another 40 %
NEAR_RUNGS = 3  # amplitudes at each sky point, and periods at each amplitude
NEAR_ORBITS = 7  # amplitudes and shapes, where the orbit is eccentric
NEAR_FREQUENCIES = 6
OTHER_WEIGHTS = 0.05  # square bins per square radian, for the loss from weights made for another part of the sky
OTHER_PHASES, ALL_PHASES = 0.9, 0.3  # the same from the detectors' phases, for the paper's patches; and the most


class Views(NamedTuple):
    signal: np.ndarray
    patch: np.ndarray


class GridNeighbours:
    def __init__(self, lattice: Lattice, sizes: FoldSizes, table_spec: TableSpec, points: list[Templates]) -> None:
        """`points` are those of each patch."""
        self._lattice, self._sizes, self._form = lattice, sizes, table_spec
        self._rungs = NEAR_ORBITS if "ecc" in lattice.boxes.region.names else NEAR_RUNGS
        self._sky = {name: np.concatenate([each[name] for each in points]) for name in points[0]}
        self._patch = np.repeat(np.arange(len(points)), [len(each["alpha"]) for each in points])
        self._point = rank_in_box(self._patch)
        self._places = self._placed(self._sky)
        self._points = min(NEAR_SKY_POINTS, len(self._patch))
        self.most_views = min(self._points, lattice.patches)

    def __call__(
        self, signals: Templates, epochs: SampleEpochs, floors: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[Sought, Views]:
        """The sky points nearest to each signal, each with the amplitudes, periods and frequencies nearest to it."""
        boxes, count = self._lattice.boxes, len(signals["f0"])
        model, tsft = boxes.region.model, boxes.region.model.run.t_coh
        order, squares = map(np.array, zip(*map(self._nearest, self._placed(signals).T), strict=True))
        signal, rank = np.nonzero(squares < squares[:, :1] + NEAR_SKY_SQUARE)
        point, own = order[signal, rank], take(signals, signal)
        moved = (epochs.offsets(model, own | take(self._sky, point)) - epochs.offsets(model, own)).mean(axis=1)
        f0 = own["f0"] - moved / tsft
        # Near the end of a subband, a sky point is visited in the next one too.
        u = boxes.region.fraction(len(boxes.shape) - 1, f0[:, None] + np.array([-1, 1]) * NEAR_BINS / tsft)
        subbands = np.clip(np.floor(u * boxes.subbands), 0, boxes.subbands - 1).astype(np.int64)
        which, side = np.nonzero(np.diff(subbands, prepend=-1))
        signal, point, f0, subband = signal[which], point[which], f0[which], subbands[which, side]
        pairs, view = np.unique(signal * self._lattice.patches + self._patch[point], return_inverse=True)

        groups = [np.flatnonzero(subband == k) for k in np.unique(subband)]
        parts = [
            self._visits(take(signals, signal[k]), f0[k], point[k], view[k], int(subband[k[0]]), floors) for k in groups
        ]
        n_visits, room = np.bincount(signal, minlength=count), self._points * min(boxes.subbands, 2)
        slots = (np.cumsum(n_visits) - n_visits)[:, None] + np.minimum(np.arange(room), n_visits[:, None] - 1)
        places = np.argsort(np.concatenate(groups))[slots]
        visits = jax.tree.map(lambda *x: np.concatenate(x)[places], *parts)
        note_bytes(unused=sum(x.nbytes for x in jax.tree.leaves(visits)) * (1 - len(signal) / places.size))
        return Sought(signals, n_visits, visits), Views(*np.divmod(pairs, self._lattice.patches))

    def _placed(self, p: Templates) -> np.ndarray:
        """The direction, and then coordinates whose squared distance is that of the tracks, in square bins."""
        n = direction(p)
        return np.concatenate(
            [n, np.einsum("ij,js->is", self._lattice.joint_metric, [*n, *map(p.get, self._lattice.spins)])]
        )

    def _nearest(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points that lose the least of a signal, and those losses in square bins."""
        apart = (self._places - place[:, None]) ** 2
        angles = apart[:3].sum(axis=0)
        squares = apart[3:].sum(axis=0) + OTHER_WEIGHTS * angles
        if self._form.layout.per_patch:
            squares += np.minimum(OTHER_PHASES / self._form.patch_side**2 * angles, ALL_PHASES)
        order = np.sort(np.argpartition(squares, self._points - 1)[: self._points])
        order = order[np.argsort(squares[order], kind="stable")]
        return order, squares[order]

    def _visits(
        self,
        signals: Templates,
        f0: np.ndarray,
        point: np.ndarray,
        view: np.ndarray,
        subband: int,
        floors: Callable[[np.ndarray], np.ndarray],
    ) -> Visit:
        lattice, sizes, patch = self._lattice, self._sizes, self._patch[point]
        scale, edges = lattice.bins_per_velocity(subband), lattice.boxes.frequency_edges(subband)
        ladders, own = lattice.ladders(patch, subband, self._point[point]), signals["omega"][:, None, None]
        amplitude = (scale * signals["asini"] * signals["omega"])[:, None]
        apart = np.abs(ladders.amplitude - amplitude)
        if ladders.orbit:
            shapes = [p["ecc"] * np.exp(1j * p["argp"]) for p in (ladders.orbit, signals)]
            apart = np.hypot(apart, amplitude * np.abs(shapes[0] - shapes[1][:, None]))
        closest, rank = np.argsort(apart, axis=1, kind="stable"), np.arange(self._rungs)[:, None]
        rungs = ladders.at((np.arange(len(point))[:, None, None], closest[:, np.minimum(rank, closest.shape[1] - 1)]))

        lowest, spacing = rungs.omega(np.zeros(1)), np.maximum(rungs.high - rungs.low, 1e-30) / rungs.planes
        plane = np.clip(
            np.rint((own - lowest) / spacing) - NEAR_RUNGS // 2, 0, np.maximum(rungs.planes - NEAR_RUNGS, 0)
        ) + np.arange(NEAR_RUNGS)
        omega = rungs.omega(np.minimum(plane, rungs.planes - 1))
        asini = lattice.asini(subband, rungs.amplitude, omega)

        hertz = sizes.n_bins / sizes.n_out / lattice.boxes.region.model.run.t_coh
        step = (
            np.ceil((f0[:, None, None] - edges[0]) / hertz - rungs.frequency_offset)
            - NEAR_FREQUENCIES // 2
            + np.arange(NEAR_FREQUENCIES)
        )
        frequency = edges[0] + (step + rungs.frequency_offset) * hertz
        along = np.clip(np.searchsorted(edges, frequency, side="right") - 1, 0, len(edges) - 2)
        box = lattice.first_boxes(patch[:, None, None], subband, asini, omega)[..., None] + along[:, :, None]
        in_band = (step >= 0) & (step < sizes.width) & (frequency < edges[-1])
        exists = ((plane < rungs.planes) & (rank < closest.shape[1]))[..., None] & in_band[:, :, None]
        return Visit(
            view.astype(np.int32),
            take(self._sky, point),
            np.full(len(point), scale),
            rungs.amplitude[..., 0],
            take(rungs.orbit, (..., 0)),
            rungs.n_phases[..., 0],
            rungs.phase_offset[..., 0],
            frequency,
            asini,
            omega,
            box.astype(np.int32),
            np.where(exists, floors(box), np.inf).astype(np.float32),
        )
