"""The host's part of the folded near search: it finds the grid points and planes that neighbour each signal.

The *loss* of a point for a signal is the mean square distance of their tracks in square bins, plus a term for reading
the table of a patch that lies elsewhere on the sky.
"""

from typing import NamedTuple

import jax
import numpy as np

from cwtracks.arrays import Float, Integer
from cwtracks.bank.lattice import Lattice
from cwtracks.bank.region import F0_AXIS
from cwtracks.engine.base import NEAR_BINS
from cwtracks.engine.folded.fold import FoldSizes
from cwtracks.engine.folded.near import NearPlanes, SignalNeighbours
from cwtracks.engine.toplist import rank_in_box
from cwtracks.kernels.tally import note_bytes
from cwtracks.models.base import Templates, take
from cwtracks.models.epochs import SampleEpochs
from cwtracks.physics.sky import direction
from cwtracks.statistic.table import TableSpec

NEAR_SKY_POINTS = 6  # the most points that are tried for a signal
NEAR_SKY_SQUARE = 0.35  # A point is skipped if its loss exceeds the least by this much, which costs 40 % of a signal.
NEAR_ROWS = 3  # the period rows that are tried at each point, and also the periods in each row
NEAR_ORBITS = 7  # the period rows that are tried instead if the model has an eccentricity
NEAR_FREQUENCIES = 6
OTHER_WEIGHTS = 0.05  # the loss per square radian from antenna weights that were made for another direction
# A table that is made per patch also has the detectors' phases for another direction. This is that loss per square
# radian for patches of the paper's size, and its largest value.
OTHER_PHASES, ALL_PHASES = 0.9, 0.3


class NearViews(NamedTuple):
    """The views of the table that a near search reads: one for each signal in each patch that it neighbours."""

    signal: Integer[np.ndarray, " view"]
    patch: Integer[np.ndarray, " view"]


class GridNeighbours:
    """Finds the parts of the grid that are nearest to signals."""

    def __init__(self, lattice: Lattice, sizes: FoldSizes, table_spec: TableSpec) -> None:
        self._lattice, self._sizes, self._table_spec = lattice, sizes, table_spec
        self._n_rows = NEAR_ORBITS if "ecc" in lattice.boxes.region.names else NEAR_ROWS
        # The points of all patches form one list. Each has its patch, its index within that patch, and its coordinates.
        self._sky, self._patch = lattice.points(np.arange(lattice.patches))
        self._point = rank_in_box(self._patch)
        self._places = self._coordinates(self._sky)
        self._n_tried = min(NEAR_SKY_POINTS, len(self._patch))
        self.most_views = min(self._n_tried, lattice.patches)  # for one signal

    def __call__(
        self, signals: Templates, epochs: SampleEpochs, floors: np.ndarray
    ) -> tuple[SignalNeighbours, NearViews]:
        """Return the planes near each signal, and the views that they need.

        `floors` is the z that a template needs to enter the toplist of each box of the band.
        """
        boxes, count = self._lattice.boxes, len(signals["f0"])
        model, t_coh = boxes.region.model, boxes.region.model.run.t_coh
        # These are [signal, rank]. After them, the arrays have an entry for each pair of a signal and a point to try.
        order, losses = map(np.array, zip(*map(self._nearest, self._coordinates(signals).T), strict=True))
        signal, rank = np.nonzero(losses < losses[:, :1] + NEAR_SKY_SQUARE)
        point, own = order[signal, rank], take(signals, signal)
        # At another point the signal's track is matched best by an f0 that makes up for the mean Doppler difference.
        moved = (epochs.offsets(model, own | take(self._sky, point)) - epochs.offsets(model, own)).mean(axis=1)
        f0 = own["f0"] - moved / t_coh
        # If that f0 is near the end of a subband, the point is tried in the neighbouring subband too.
        u = boxes.region.fraction(F0_AXIS, f0[:, None] + np.array([-1, 1]) * NEAR_BINS / t_coh)
        subbands = np.clip(np.floor(u * boxes.subbands), 0, boxes.subbands - 1).astype(np.int64)
        which, side = np.nonzero(np.diff(subbands, prepend=-1))  # the lower side, and the upper where it differs
        signal, point, f0, subband = signal[which], point[which], f0[which], subbands[which, side]
        # Each distinct pair of a signal and a patch gets a view.
        pairs, view = np.unique(signal * self._lattice.patches + self._patch[point], return_inverse=True)

        # The planes are found one subband at a time, and are then sorted by signal and padded to one length.
        groups = [np.flatnonzero(subband == k) for k in np.unique(subband)]
        parts = [
            self._near_planes(take(signals, signal[k]), f0[k], point[k], view[k], int(subband[k[0]]), floors)
            for k in groups
        ]
        n_neighbours, room = np.bincount(signal, minlength=count), self._n_tried * min(boxes.subbands, 2)
        # `slots` lists each signal's entries, with its last as padding. `places` says where those are in the `parts`.
        first_entry = np.cumsum(n_neighbours) - n_neighbours
        slots = first_entry[:, None] + np.minimum(np.arange(room), n_neighbours[:, None] - 1)
        places = np.argsort(np.concatenate(groups))[slots]
        neighbours = jax.tree.map(lambda *x: np.concatenate(x)[places], *parts)
        note_bytes(unused=sum(x.nbytes for x in jax.tree.leaves(neighbours)) * (1 - len(signal) / places.size))
        return SignalNeighbours(signals, n_neighbours, neighbours), NearViews(*np.divmod(pairs, self._lattice.patches))

    def _coordinates(self, p: Templates) -> Float[np.ndarray, "coordinate template"]:
        """Return each template's unit vector n on the sky, followed by the vector R x.

        Here x is n followed by the template's spin-downs, and R is the matrix `Lattice.joint_metric`. For two
        templates, |R x - R x'| is the distance of their tracks in bins rms, once f0 has made up for the mean.
        """
        n = direction(p)
        # The keys of `spins` name the model's spin-downs, so `x` is n, and then p["f1"] and p["f2"] if it has them.
        x = [*n, *map(p.get, self._lattice.spins)]
        return np.concatenate([n, np.einsum("ij,js->is", self._lattice.joint_metric, x)])

    def _nearest(self, place: Float[np.ndarray, " coordinate"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the points with the least loss for a signal at these coordinates, the best first, and the losses."""
        apart = (self._places - place[:, None]) ** 2
        # The first three coordinates give the square of the angle on the sky, and the others that of the tracks' gap.
        angles = apart[:3].sum(axis=0)
        losses = apart[3:].sum(axis=0) + OTHER_WEIGHTS * angles
        if self._table_spec.layout.per_patch:
            losses += np.minimum(OTHER_PHASES / self._table_spec.patch_side**2 * angles, ALL_PHASES)
        # The best few are picked without sorting all points. Of equal losses among them, the earlier point comes first.
        order = np.sort(np.argpartition(losses, self._n_tried - 1)[: self._n_tried])
        order = order[np.argsort(losses[order], kind="stable")]
        return order, losses[order]

    def _near_planes(
        self, signals: Templates, f0: np.ndarray, point: np.ndarray, view: np.ndarray, subband: int, floors: np.ndarray
    ) -> NearPlanes:
        """Return the planes of one subband that are nearest to each signal at its `point`, around the given `f0`."""
        lattice, sizes, patch = self._lattice, self._sizes, self._patch[point]
        scale, edges = lattice.bins_per_velocity(subband), lattice.boxes.frequency_edges(subband)
        # First the period rows are chosen whose amplitudes, and ecc × exp(i argp), are closest to the signal's.
        period_rows = lattice.period_rows(patch, subband, self._point[point])
        amplitude = (scale * signals["asini"] * signals["omega"])[:, None]
        apart = np.abs(period_rows.amplitude - amplitude)
        if period_rows.orbit:
            shapes = [p["ecc"] * np.exp(1j * p["argp"]) for p in (period_rows.orbit, signals)]
            apart = np.hypot(apart, amplitude * np.abs(shapes[0] - shapes[1][:, None]))
        closest, rank = np.argsort(apart, axis=1, kind="stable"), np.arange(self._n_rows)[:, None]
        chosen = closest[:, np.minimum(rank, closest.shape[1] - 1)]  # If there are too few rows, the last is repeated.
        rows = period_rows.at((np.arange(len(point))[:, None, None], chosen))  # [signal, row, 1]

        # Then the NEAR_ROWS planes of each row that lie around the signal's omega, as [signal, row, period].
        nearest = np.rint((signals["omega"][:, None, None] - rows.omega(np.zeros(1))) / rows.spacing)
        plane = np.clip(nearest - NEAR_ROWS // 2, 0, np.maximum(rows.planes - NEAR_ROWS, 0)) + np.arange(NEAR_ROWS)
        omega = rows.omega(np.minimum(plane, rows.planes - 1))
        asini = lattice.asini(subband, rows.amplitude, omega)

        # Then the frequencies around `f0`, as [signal, row, frequency]. `hertz` is the grid's step in f0, and `along`
        # counts the boxes along the subband.
        hertz = sizes.n_bins / sizes.n_out / lattice.boxes.region.model.run.t_coh
        above = np.ceil((f0[:, None, None] - edges[0]) / hertz - rows.frequency_offset)
        step = above - NEAR_FREQUENCIES // 2 + np.arange(NEAR_FREQUENCIES)
        frequency = edges[0] + (step + rows.frequency_offset) * hertz
        along = np.clip(np.searchsorted(edges, frequency, side="right") - 1, 0, len(edges) - 2)
        box = lattice.first_boxes(patch[:, None, None], subband, asini, omega)[..., None] + along[:, :, None]
        in_band = (step >= 0) & (step < sizes.width) & (frequency < edges[-1])
        exists = ((plane < rows.planes) & (rank < closest.shape[1]))[..., None] & in_band[:, :, None]
        threshold = np.where(exists, floors[box], np.inf).astype(np.float32)
        rows = rows.at((..., 0))  # The last axis served only for broadcasting.
        sky, scales = take(self._sky, point), np.full(len(point), scale)
        per_row = rows.amplitude, rows.orbit, rows.n_phases, rows.phase_offset
        per_plane = frequency, asini, omega, box.astype(np.int32), threshold
        return NearPlanes(view.astype(np.int32), sky, scales, *per_row, *per_plane)
