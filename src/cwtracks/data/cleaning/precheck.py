"""A quick test of whether an injection would make cleaning remove a long rectangle.

Cleaning the band again for each injection would be slow, and for most of them this test shows that it is needless.
"""

import numpy as np

from cwtracks.data.cleaning import finder
from cwtracks.data.cleaning.cells import NO_DATA, Cells, CellSums, TimeSlots
from cwtracks.data.cleaning.finder import WIDTHS, RectangleShape, artefacts_in, sum_over_width
from cwtracks.data.sfts import BinMask

SLACK = 0.1  # A rectangle's true significance exceeds its Gaussian one by less than so many σ.


class ArtefactPrecheck:
    """Holds the sums of a cleaned band for all rectangles that last as long as the `slots`, or longer.

    *Level* k has the slots that are 2^k times as long. The slots of all levels lie along one axis, on which level k
    begins at `_starts[k]`.
    """

    def __init__(self, cells: Cells, slots: TimeSlots, listed: BinMask) -> None:
        sums = cells.sums(slots.of_sft, len(slots.numbers))
        # An injection changes only the excess. The other three sums depend on the weights alone.
        self._listed, self._excess, weights = listed, sums.excess, (sums.weight, sums.square, sums.response)
        self.on_lines: np.ndarray = np.any(listed & sums.weight.any(axis=1), axis=0)
        """The bins of listed lines in which some cells are left."""
        # Each level halves the slots' numbers, until a single slot is left. Its matrix in `levels` has a row for each
        # of its slots, which is True for the shortest slots that lie in it.
        numbers = (slots.numbers // 2**k for k in range(int(slots.numbers[-1]).bit_length() + 1))
        levels = [np.unique(x)[:, None] == x for x in numbers]
        # Multiplying by this matrix adds up the shortest slots into the slots of all levels.
        self._joining, self._starts = np.concatenate(levels).astype(np.float32), np.cumsum([0, *map(len, levels)])
        self._shapes = {
            width: [RectangleShape.of(cells, width, slots.seconds * 2**k, len(x)) for k, x in enumerate(levels)]
            for width in WIDTHS
        }
        self._weights = {width: [sum_over_width(self._joining @ x, width) for x in weights] for width in WIDTHS}
        # A rectangle whose excess is below its threshold cannot be an artefact, and is spared the full test.
        sigmas = np.where(self.on_lines, finder.LISTED_SIGMAS, finder.LEAST_SIGMAS) - SLACK
        self._thresholds = {
            width: (sigmas * np.sqrt(cells.inflation(width) * np.maximum(square, NO_DATA))).astype(np.float32)
            for width, (_, square, _) in self._weights.items()
        }

    def creates_artefact(self, change: np.ndarray, columns: slice) -> bool:
        """Return whether a rectangle within the bins `columns` is an artefact, once `change` is added to the excess.

        `change` has a row for each slot of each detector in turn, and a column for each bin.
        """
        before = self._excess[..., columns]
        joined = self._joining @ (before + change[:, columns].reshape(before.shape))
        for width in WIDTHS:
            sums = CellSums(sum_over_width(joined, width), *(x[..., columns] for x in self._weights[width]))
            # `loud` says which slots have a rectangle above its threshold. Only the levels that have such a slot are
            # tested in full.
            loud = np.any(sums.excess > self._thresholds[width][..., columns], axis=(0, 2))
            for level in np.flatnonzero(np.logical_or.reduceat(loud, self._starts[:-1])):
                own = CellSums(*(x[:, self._starts[level] : self._starts[level + 1]] for x in sums))
                # The lower threshold on listed lines holds only for rectangles that are one bin wide.
                if artefacts_in(own, self._shapes[width][level], self._listed[:, columns] & (width == 1)).any():
                    return True
        return False
