"""A quick test of whether a change to cleaned data makes an artefact of any long patch."""

import numpy as np

from cwtracks.data.cleaning.cells import NO_DATA, Cells, Slots, Sums
from cwtracks.data.cleaning.finder import LEAST_SIGMAS, LISTED_SIGMAS, WIDTHS, Shape, across, artefacts_in

SLACK = 0.1  # σ; but for so much, a patch is no more significant than if its noise were Gaussian


class Watch:
    """Over patches of the `slots` and longer. Those of all lengths lie along one axis."""

    def __init__(self, cells: Cells, slots: Slots, listed: np.ndarray) -> None:
        self._listed, (self._excess, *others) = listed, cells.sums(slots.of_sft, len(slots.numbers))
        self.on_lines: np.ndarray = np.any(listed & others[0].any(axis=1), axis=0)
        """The columns in which something is left of a known line."""
        pairs = (slots.numbers // 2**k for k in range(int(slots.numbers[-1]).bit_length() + 1))
        levels = [np.unique(x)[:, None] == x for x in pairs]
        self._patches, self._starts = np.concatenate(levels).astype(np.float32), np.cumsum([0, *map(len, levels)])
        self._shapes = {
            width: [Shape.of(cells, width, slots.seconds * 2**k, len(x)) for k, x in enumerate(levels)]
            for width in WIDTHS
        }
        self._weights = {width: [across(self._patches @ x, width) for x in others] for width in WIDTHS}
        sigmas = np.where(self.on_lines, LISTED_SIGMAS, LEAST_SIGMAS) - SLACK
        self._quiet = {
            width: (sigmas * np.sqrt(cells.inflation(width) * np.maximum(square, NO_DATA))).astype(np.float32)
            for width, (_, square, _) in self._weights.items()
        }

    def is_tipped(self, change: np.ndarray, columns: slice) -> bool:
        """`change[detector and slot, column]` is to the excess. Only the `columns` are looked at."""
        before = self._excess[..., columns]
        joined = self._patches @ (before + change[:, columns].reshape(before.shape))
        for width in WIDTHS:
            sums = Sums(across(joined, width), *(x[..., columns] for x in self._weights[width]))
            loud = np.any(sums.excess > self._quiet[width][..., columns], axis=(0, 2))
            for level in np.flatnonzero(np.logical_or.reduceat(loud, self._starts[:-1])):
                own = Sums(*(x[:, self._starts[level] : self._starts[level + 1]] for x in sums))
                if artefacts_in(own, self._shapes[width][level], self._listed[:, columns] & (width == 1)).any():
                    return True
        return False
