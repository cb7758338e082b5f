"""The host's part of the folded sweep: a patch's rungs, cut into calls."""

import math
from collections.abc import Iterator

import numpy as np

from cwtracks.bank.lattice import ASINI, Lattice, PeriodRows
from cwtracks.engine.base import Rates
from cwtracks.engine.folded import planes
from cwtracks.engine.folded.fold import GUARD, PLANE_BYTES, FoldSizes, Segments
from cwtracks.engine.lists import Lists
from cwtracks.kernels.calls import padded, zeros
from cwtracks.kernels.device import call_seconds, step_size
from cwtracks.models.base import Templates, take
from cwtracks.statistic.table import Table

LONGEST_POINT = 15.0  # seconds of one core; a sky point that takes longer is cut, and transformed for each part
SPARE = 1.08  # room for ladders that their dither makes longer
MOST_PEAKS = 1 << 19  # of planes in boxes, that a call sorts


class Sweeper:
    """Its sizes are those of the device for which it was made."""

    def __init__(self, lattice: Lattice, sizes: FoldSizes, gate: float | None) -> None:
        self.lattice, self.sizes, self.gate = lattice, sizes, gate
        rungs, kinds = lattice.extremes, 1 if gate is None else 2
        typical = (rungs.planes[1, np.abs(rungs.n_phases[1] - n).argmin()] for n in lattice.phase_counts)
        steps = [
            step_size(PLANE_BYTES * n * sizes.n_out, most)
            for n, most in zip(lattice.phase_counts, typical, strict=True)
        ]
        self.layout = planes.Layout(
            kinds, sizes.n_bins, sizes.n_out, sizes.width, tuple(zip(lattice.phase_counts, steps, strict=True))
        )
        # A call holds whole sky points where it can, and never more than the largest patch.
        seconds = (rungs.planes * rungs.n_phases)[1].sum() * sizes.n_out * kinds / Rates().folded
        most = lattice.all_sky_counts.max() * lattice.n_spins
        self._points = int(min(most, max(1, call_seconds() // seconds)))
        share = min(
            self._points, LONGEST_POINT / seconds, MOST_PEAKS / lattice.boxes.per_subband / rungs.planes[1].sum()
        )
        self._planes = math.ceil(SPARE * max(share * rungs.planes.sum(axis=1).max(), rungs.planes.max()) + 1)
        self._rungs = self._points * rungs.planes.shape[1]

    def __call__(
        self, table: Table, segments: Segments, sky: Templates, boxes: range, position: int, lists: Lists
    ) -> Iterator[tuple[int, Lists]]:
        """Yields the rungs that are done, over all subbands and sky points, and the lists of the `boxes`."""
        lattice, points, before = self.lattice, np.arange(len(sky["alpha"])), 0
        patch, wanted = boxes.start // lattice.boxes.per_patch, np.int32(len(boxes))
        for subband in range(lattice.boxes.subbands):
            rungs = lattice.ladders(np.full(len(points), patch), subband, points)
            n_rungs, spectra = rungs.planes.shape[1], None
            for first, stop in self._calls(rungs.planes, max(position - before, 0)):
                point, rung = np.divmod(np.arange(first, stop), n_rungs)
                if work := self._work(
                    rungs.at((point, rung)), take(sky, np.unique(point)), point - point[0], subband, boxes
                ):
                    is_new, own = spectra is None, self._subband(table, subband)
                    spectra = self._no_spectra(segments) if is_new else spectra
                    spectra, lists = planes.sweep(
                        table, segments, own, spectra, is_new, work, lists, wanted, layout=self.layout
                    )
                yield before + stop, lists
            before += rungs.planes.size

    def _calls(self, planes: np.ndarray, first: int) -> Iterator[tuple[int, int]]:
        ends, n_rungs = np.append(0, np.cumsum(planes)), planes.shape[1]
        while first < planes.size:
            stop = int(np.searchsorted(ends, ends[first] + self._planes, side="right")) - 1
            stop = min(stop, first + self._rungs, (first // n_rungs + self._points) * n_rungs)
            stop = stop - stop % n_rungs if stop - stop % n_rungs > first else stop
            yield first, stop
            first = stop

    def _work(
        self, rungs: PeriodRows, sky: Templates, point: np.ndarray, subband: int, boxes: range
    ) -> planes.Sweep | None:
        """Of the planes that cover any of the `boxes`."""
        lattice, rung = self.lattice, np.repeat(np.arange(len(point)), rungs.planes)
        omega = rungs.at(rung).omega(np.arange(len(rung)) - np.searchsorted(rung, rung))
        asini = lattice.asini(subband, rungs.amplitude[rung], omega)
        first = lattice.first_boxes(boxes.start // lattice.boxes.per_patch, subband, asini, omega) - boxes.start
        wanted = (first + lattice.boxes.per_subband > 0) & (first < len(boxes))
        if not wanted.any():
            return None
        spans = (np.searchsorted(rung[wanted], np.arange(len(point)), side) for side in ("left", "right"))
        own = planes.PeriodRow(
            point, rungs.amplitude, rungs.orbit, rungs.n_phases, rungs.phase_offset, rungs.frequency_offset, *spans
        )
        entries, n_points = len(lattice.phase_counts), len(sky["alpha"])
        sorts = point * entries + np.searchsorted(lattice.phase_counts, rungs.n_phases)
        bounds = np.searchsorted(sorts, np.arange(n_points)[:, None] * entries + np.arange(entries + 1))
        each_plane = padded((omega[wanted], first[wanted].astype(np.int32)), self._planes)
        return planes.Sweep(
            n_points, *padded((sky, bounds), self._points), padded(own, self._rungs), int(wanted.sum()), *each_plane
        )

    def _subband(self, table: Table, subband: int) -> planes.Subband:
        boxes, sizes = self.lattice.boxes, self.sizes
        edges = boxes.frequency_edges(subband)
        lowest = edges[0] * boxes.region.model.run.t_coh - table.first_bin
        column = min(max(round(lowest - sizes.wing - sizes.spin_down - GUARD), 0), int(table.n_columns) - sizes.n_bins)
        gate, asini = -math.inf if self.gate is None else self.gate, np.array(boxes.region.axes[ASINI].bounds, float)
        return planes.Subband(
            self.lattice.bins_per_velocity(subband), edges, np.int32(column), float(lowest - column), gate, asini
        )

    def _no_spectra(self, segments: Segments) -> np.ndarray:
        _, detectors, n_segments = segments.members.shape
        return zeros((detectors, self.layout.kinds, (self.sizes.n_bins + 1) // 2, n_segments), np.complex64)
