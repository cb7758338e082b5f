"""Shortlists on the device, with the same number of slots for every box."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.engine.toplist import Toplist, rank_in_box
from cwtracks.kernels.calls import download, upload
from cwtracks.kernels.tally import note_bytes


class Lists(NamedTuple):
    """Every array is [list, slot]. The loudest come first, and an empty slot has a z of -inf."""

    z: Any
    p: dict[str, Any]

    @classmethod
    def of(cls, toplist: Toplist, first_box: int, lists: int, slots: int) -> "Lists":
        toplist = toplist.best(slots)
        at = toplist.box - first_box, rank_in_box(toplist.box)
        z, p = np.full((lists, slots), -np.inf), {name: np.zeros((lists, slots)) for name in toplist.p}
        for dense, values in zip((z, *p.values()), (toplist.z, *toplist.p.values()), strict=True):
            dense[at] = values
        note_bytes(unused=z.itemsize * (1 + len(p)) * (z.size - len(toplist)))
        return cls(z, p)

    @classmethod
    def empty(cls, names: Sequence[str], lists: int, slots: int) -> "Lists":
        return cls(
            jnp.full((lists, slots), -jnp.inf, float), {name: jnp.zeros((lists, slots), float) for name in names}
        )

    @property
    def used(self) -> jax.Array:
        return jnp.asarray((self.z > -jnp.inf).sum(axis=1))

    def order(self, keep: int) -> jax.Array:
        """Ties fall to the frequency, as in a Toplist."""
        slots = lax.broadcasted_iota(jnp.int32, self.z.shape, 1)
        return lax.sort((-self.z, self.p["f0"], slots), num_keys=2)[2][:, :keep]

    def at(self, slots: jax.Array) -> "Lists":
        picked: Lists = jax.tree.map(lambda x: jnp.take_along_axis(x, slots, axis=1), self)
        return picked

    def best(self, keep: int) -> "Lists":
        return self.at(self.order(keep))

    def joined(self, other: "Lists") -> "Lists":
        both: Lists = jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), self, other)
        return both

    def admitting(self, which: jax.Array, z: jax.Array, p: dict[str, jax.Array], ties: Sequence[str]) -> "Lists":
        """With the loudest of these templates, each in the list that `which` names. Equal z go by the `ties`."""
        lists, slots = self.z.shape
        own = lax.broadcasted_iota(jnp.int32, self.z.shape, 0), self.z, self.p
        new = jnp.where(z > -jnp.inf, which, lists).astype(jnp.int32), z.astype(float), p
        which, z, p = jax.tree.map(lambda *x: jnp.concatenate([each.ravel() for each in x]), own, new)
        keys = which, -z, *(p[name] for name in ties)
        ordered, *_, index = lax.sort((*keys, jnp.arange(len(z), dtype=jnp.int32)), num_keys=len(keys))
        # Each list has its own empty slots among them, so it cannot run into the next.
        starts = jnp.searchsorted(ordered, jnp.arange(lists, dtype=jnp.int32))
        index = index[starts[:, None] + jnp.arange(slots, dtype=starts.dtype)[None]]
        return Lists(z[index], {name: x[index] for name, x in p.items()})

    def entries(self, names: Sequence[str]) -> Toplist:
        """On the host, with the number of each one's list in the place of its box."""
        z, p = download(self, lambda lists: (lists.z > -np.inf).mean())
        filled = z > -np.inf
        return Toplist(np.nonzero(filled)[0], z[filled], {name: p[name][filled] for name in names})


@lru_cache(maxsize=4)
def empty_lists(names: tuple[str, ...], lists: int, slots: int) -> Lists:
    """On the device, where every tile can start from them."""
    return upload(Lists(np.full((lists, slots), -np.inf), {name: np.zeros((lists, slots)) for name in names}))


@dataclass(frozen=True)
class BoxLists:
    """Those of consecutive boxes."""

    lists: Lists
    first_box: int
    names: list[str]

    def fetched(self) -> Toplist:
        found = self.lists.entries(self.names)
        return Toplist(found.box + self.first_box, found.z, found.p)
