"""Which planes of the folded grid lie near each of a batch of signals."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from cwtracks.bank.lattice import Lattice
from cwtracks.engine.folded.fold import FoldSizes
from cwtracks.engine.folded.near import NEAR_BINS, Sought, Visit
from cwtracks.kernels.tally import note_bytes
from cwtracks.models.base import Templates, direction, take
from cwtracks.models.probes import Probes

NEAR_SKY_POINTS = 6
NEAR_SKY_SQUARE = 0.35  # square bins beyond the nearest point, where a signal has lost another 40 %
NEAR_RUNGS = 3  # amplitudes at each sky point, and periods at each amplitude
NEAR_FREQUENCIES = 6
OTHER_WEIGHTS = 0.05  # square bins per square radian, for the loss from weights made for another part of the sky


class Views(NamedTuple):
    signal: np.ndarray
    patch: np.ndarray


class Visitor:
    def __init__(self, lattice: Lattice, sizes: FoldSizes) -> None:
        self._lattice, self._sizes = lattice, sizes
        points = [lattice.sky_points(patch) for patch in range(lattice.patches)]
        self._sky = {name: np.concatenate([each[name] for each in points]) for name in points[0]}
        self._patch = np.repeat(np.arange(len(points)), [len(each["alpha"]) for each in points])
        self._point = np.arange(len(self._patch)) - np.searchsorted(self._patch, self._patch)
        self._places = self._placed(self._sky)
        self._points = min(NEAR_SKY_POINTS, len(self._patch))
        self.most_views = min(self._points, lattice.patches)

    def __call__(
        self, signals: Templates, probes: Probes, floors: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[Sought, Views]:
        """The sky points nearest to each signal, each with the amplitudes, periods and frequencies nearest to it."""
        boxes, count = self._lattice.boxes, len(signals["f0"])
        model, tsft = boxes.region.model, boxes.region.model.run.tsft
        squares = sum((x - own[:, None]) ** 2 for x, own in zip(self._places, self._placed(signals), strict=True))
        order = np.argsort(squares, axis=1, kind="stable")[:, : self._points]
        squares = np.take_along_axis(np.asarray(squares), order, axis=1)
        signal, rank = np.nonzero(squares < squares[:, :1] + NEAR_SKY_SQUARE)
        point, own = order[signal, rank], take(signals, signal)
        moved = (probes.offsets(model, own | take(self._sky, point)) - probes.offsets(model, own)).mean(axis=1)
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

    def _placed(self, sky: Templates) -> np.ndarray:
        """In coordinates whose squared distance is a signal's loss, in square bins."""
        n = direction(sky)
        return np.concatenate([np.einsum("ij,js->is", self._lattice.metric, n), np.sqrt(OTHER_WEIGHTS) * n])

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
        closest = np.argsort(
            np.abs(ladders.amplitude - (scale * signals["asini"] * signals["omega"])[:, None]), axis=1, kind="stable"
        )
        rank = np.arange(NEAR_RUNGS)[:, None]
        rungs = ladders.at((np.arange(len(point))[:, None, None], closest[:, np.minimum(rank, closest.shape[1] - 1)]))

        lowest, spacing = rungs.omega(np.zeros(1)), np.maximum(rungs.high - rungs.low, 1e-30) / rungs.planes
        plane = np.clip(
            np.rint((own - lowest) / spacing) - NEAR_RUNGS // 2, 0, np.maximum(rungs.planes - NEAR_RUNGS, 0)
        ) + np.arange(NEAR_RUNGS)
        omega = rungs.omega(np.minimum(plane, rungs.planes - 1))
        asini = lattice.asini(subband, rungs.amplitude, omega)

        hertz = sizes.n_bins / sizes.n_out / lattice.boxes.region.model.run.tsft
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
            rungs.n_phases[..., 0],
            rungs.phase_offset[..., 0],
            frequency,
            asini,
            omega,
            box.astype(np.int32),
            np.where(exists, floors(box), np.inf).astype(np.float32),
        )
