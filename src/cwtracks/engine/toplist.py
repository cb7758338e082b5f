"""Toplists on the host: the best few templates of each box, which an engine gathers while it sweeps its bank."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cwtracks.arrays import Float, Integer
from cwtracks.models.base import Templates, take


class LazyToplist(Protocol):
    """A toplist that may still be on the device. It is copied to the host only when it is needed."""

    def to_host(self) -> "Toplist": ...


@dataclass(frozen=True)
class Toplist:
    """Templates of any number of boxes, each with the number of its box."""

    box: Integer[np.ndarray, " template"]
    z: Float[np.ndarray, " template"]  # the value to rank by, which during a sweep only approximates z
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

    def to_host(self) -> "Toplist":
        """Return this toplist, which is on the host already. It can thus serve as a LazyToplist."""
        return self

    def within(self, boxes: range) -> "Toplist":
        """Return the templates that belong to these `boxes`."""
        return self[(self.box >= boxes.start) & (self.box < boxes.stop)]

    def best(self, keep: int) -> "Toplist":
        """Return the `keep` loudest templates of each box, sorted by box and then loudest first."""
        return self[self.best_index(keep)]

    def best_index(self, keep: int) -> Integer[np.ndarray, " kept"]:
        """Return the indices of the templates that `best` keeps."""
        # The parameters break ties, so that the result does not depend on the order in which templates arrived. Sorting
        # by them all is slow, so the templates that are quieter than their box's `keep`-th are dropped first.
        order = np.argsort(-self.z)
        order = order[np.argsort(self.box[order] * np.int64(len(self)) + np.arange(len(self)))]  # by box, then by z
        z, beyond = self.z[order], np.maximum(rank_in_box(self.box[order]) - keep + 1, 0)
        order = order[~(z < z[np.arange(len(z)) - beyond])]
        order = order[np.lexsort((*take(self.p, order).values(), -self.z[order], self.box[order]))]
        return order[rank_in_box(self.box[order]) < keep]

    def thresholds(self, boxes: range, keep: int) -> Float[np.ndarray, " box"]:
        """Return the z of each box's `keep`-th template, or -inf if it has fewer. Call this on a result of `best`."""
        lowest = np.full(len(boxes), -np.inf)
        last = rank_in_box(self.box) == keep - 1
        lowest[self.box[last] - boxes.start] = self.z[last]
        return lowest


def rank_in_box(sorted_box: Integer[np.ndarray, " entry"]) -> Integer[np.ndarray, " entry"]:
    """Return each entry's position among the equal entries of a sorted array: [3, 3, 5] gives [0, 1, 0]."""
    return np.arange(len(sorted_box)) - np.searchsorted(sorted_box, sorted_box)
