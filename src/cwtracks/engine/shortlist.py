"""The best few templates of each box, gathered while an engine sweeps its bank."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cwtracks.models.base import Templates, take


@dataclass(frozen=True)
class Shortlist:
    box: np.ndarray
    z: np.ndarray  # the engine's approximation
    p: Templates

    @classmethod
    def empty(cls, names: list[str]) -> "Shortlist":
        return cls(np.empty(0, np.int64), np.empty(0), {name: np.empty(0) for name in names})

    def __len__(self) -> int:
        return len(self.box)

    def __getitem__(self, index: np.ndarray) -> "Shortlist":
        return Shortlist(self.box[index], self.z[index], take(self.p, index))

    def __add__(self, other: "Shortlist") -> "Shortlist":
        p = {name: np.concatenate([value, other.p[name]]) for name, value in self.p.items()}
        return Shortlist(np.concatenate([self.box, other.box]), np.concatenate([self.z, other.z]), p)

    def best(self, keep: int) -> "Shortlist":
        """The `keep` loudest of each box, sorted by box and then loudest first."""
        return self[self.best_index(keep)]

    def best_index(self, keep: int) -> np.ndarray:
        # Ties fall to the parameters, so that the order in which templates came plays no part.
        order = np.lexsort((*self.p.values(), -self.z, self.box))
        return order[rank_in_box(self.box[order]) < keep]

    def floors(self, boxes: range, keep: int) -> np.ndarray:
        """The z that a template must reach to enter each box's list. Call it on the result of `best`."""
        floors = np.full(len(boxes), -np.inf)
        last = rank_in_box(self.box) == keep - 1
        floors[self.box[last] - boxes.start] = self.z[last]
        return floors


def rank_in_box(sorted_box: np.ndarray) -> np.ndarray:
    return np.asarray(np.arange(len(sorted_box)) - np.searchsorted(sorted_box, sorted_box))


def admit_passing(
    shortlist: Shortlist,
    keep: int,
    boxes: range,
    box: np.ndarray,
    z: np.ndarray,
    templates: Callable[[np.ndarray, np.ndarray], Templates],
    passes: Callable[[np.ndarray], np.ndarray],
    batch: int,
) -> Shortlist:
    """Add the templates of `z[shape, lane]` that pass the filter and are loud enough to be kept.

    The number count costs as much as the power, so it is worked out only for shapes that could enter a
    list, loudest first. `passes(shapes)` gives it for `batch` shapes at a time. Lanes outside `boxes`
    are ignored.
    """
    inside = (box >= boxes.start) & (box < boxes.stop)
    slot = np.where(inside, box - boxes.start, 0)
    z = np.where(inside, z, np.nan)
    loudest = np.full(len(boxes), -np.inf, z.dtype)
    np.fmax.at(loudest, slot.ravel(), z.ravel())
    waiting = np.argsort(np.fmin.reduce(loudest[slot] - z, axis=1), kind="stable")
    while True:
        enters = z[waiting] >= shortlist.floors(boxes, keep)[slot[waiting]]
        useful = enters.any(axis=1)
        if not useful.any():
            return shortlist
        shapes, waiting = np.split(waiting[useful], [batch])
        row, lane = np.nonzero(enters[useful][:batch] & passes(shapes))
        shape = shapes[row]
        found = Shortlist(box[shape, lane], z[shape, lane].astype(np.float64), templates(shape, lane))
        shortlist = (shortlist + found).best(keep)
