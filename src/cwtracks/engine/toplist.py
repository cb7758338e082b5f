"""The best few templates of each box, gathered while an engine sweeps its bank."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cwtracks.models.base import Templates, take


class Kept(Protocol):
    """A shortlist that may still be on the device."""

    def fetched(self) -> "Toplist": ...


@dataclass(frozen=True)
class Toplist:
    box: np.ndarray
    z: np.ndarray  # the engine's approximation
    p: Templates

    @classmethod
    def empty(cls, names: list[str]) -> "Toplist":
        return cls(np.empty(0, np.int64), np.empty(0), {name: np.empty(0) for name in names})

    def __len__(self) -> int:
        return len(self.box)

    def __getitem__(self, index: np.ndarray) -> "Toplist":
        return Toplist(self.box[index], self.z[index], take(self.p, index))

    def __add__(self, other: "Toplist") -> "Toplist":
        p = {name: np.concatenate([value, other.p[name]]) for name, value in self.p.items()}
        return Toplist(np.concatenate([self.box, other.box]), np.concatenate([self.z, other.z]), p)

    def fetched(self) -> "Toplist":
        return self

    def within(self, boxes: range) -> "Toplist":
        return self[(self.box >= boxes.start) & (self.box < boxes.stop)]

    def best(self, keep: int) -> "Toplist":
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
