"""Toplists on the device, where every list has the same number of slots because a kernel needs fixed shapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Float, Integer, Shaped
from cwtracks.engine.toplist import Toplist, rank_in_box
from cwtracks.kernels.calls import download, upload
from cwtracks.kernels.tally import note_bytes
from cwtracks.statistic.table import Table


class DeviceToplists(NamedTuple):
    """A batch of toplists, usually one for each box. A list has its loudest first, and z = -inf in empty slots."""

    z: Float[Array, "list slot"]
    # The templates' parameters, or the numbers that identify them in a random bank.
    p: dict[str, Shaped[Array, "list slot"]]

    @classmethod
    def of(cls, toplist: Toplist, first_box: int, lists: int, slots: int) -> "DeviceToplists":
        """Lay out a host's toplist in arrays of [`lists`, `slots`]. List 0 is that of `first_box`."""
        toplist = toplist.best(slots)
        at = toplist.box - first_box, rank_in_box(toplist.box)  # each template's list and slot
        z, p = np.full((lists, slots), -np.inf), {name: np.zeros((lists, slots)) for name in toplist.p}
        for dense, values in zip((z, *p.values()), (toplist.z, *toplist.p.values()), strict=True):
            dense[at] = values
        note_bytes(unused=z.itemsize * (1 + len(p)) * (z.size - len(toplist)))
        return cls(z, p)

    @classmethod
    def empty(cls, names: Sequence[str], lists: int, slots: int) -> "DeviceToplists":
        """Return lists without templates, for use inside a kernel. The host calls `empty_toplists` instead."""
        shape = lists, slots
        return cls(jnp.full(shape, -jnp.inf, float), {name: jnp.zeros(shape, float) for name in names})

    @property
    def used(self) -> Integer[Array, " list"]:
        """The number of filled slots in each list."""
        return jnp.asarray((self.z > -jnp.inf).sum(axis=1))

    def order(self, keep: int) -> Integer[Array, "list kept"]:
        """Return the slots of the `keep` loudest templates of each list. Of equal z, the lower f0 comes first."""
        slots = lax.broadcasted_iota(jnp.int32, self.z.shape, dimension=1)  # 0, 1, 2, ... in every list
        *_, sorted_slots = lax.sort((-self.z, self.p["f0"], slots), num_keys=2)
        return sorted_slots[:, :keep]

    def at(self, slots: Integer[Array, "list kept"]) -> "DeviceToplists":
        """Return the templates in these `slots` of each list."""
        return jax.tree.map(lambda x: jnp.take_along_axis(x, slots, axis=1), self)

    def best(self, keep: int) -> "DeviceToplists":
        """Return the `keep` loudest templates of each list, the loudest first."""
        return self.at(self.order(keep))

    def joined(self, other: "DeviceToplists") -> "DeviceToplists":
        """Return each list with the slots of the `other` appended, unsorted."""
        return jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), self, other)

    def inserted(self, which: Array, z: Array, p: dict[str, Array], ties: Sequence[str]) -> "DeviceToplists":
        """Return the lists with new templates sorted in, each into the list that `which` names.

        The lists keep their length, so the quietest templates drop out. The parameters named in `ties` order equal z.
        """
        lists, slots = self.z.shape
        # Old and new templates are pooled as (list, z, p), and sorted together by list and then loudest first. A new
        # one with z = -inf is given to a list beyond the last, and so drops out.
        old = lax.broadcasted_iota(jnp.int32, self.z.shape, dimension=0), self.z, self.p
        new = jnp.where(z > -jnp.inf, which, lists).astype(jnp.int32), z.astype(float), p
        which, z, p = jax.tree.map(lambda *x: jnp.concatenate([each.ravel() for each in x]), old, new)
        keys = which, -z, *(p[name] for name in ties)
        sorted_lists, *_, index = lax.sort((*keys, jnp.arange(len(z), dtype=jnp.int32)), num_keys=len(keys))
        # A list's old slots were all sorted too, empty or not, so its first `slots` entries cannot run into the next.
        starts = jnp.searchsorted(sorted_lists, jnp.arange(lists, dtype=jnp.int32), method="scan_unrolled")
        index = index[starts[:, None] + jnp.arange(slots, dtype=starts.dtype)[None]]
        return DeviceToplists(z[index], {name: x[index] for name, x in p.items()})

    def entries(self, names: Sequence[str]) -> Toplist:
        """Copy the filled slots to the host. The result's `box` holds the index of each template's list."""
        z, p = download(self, used=lambda lists: (lists.z > -np.inf).mean())
        filled = z > -np.inf
        return Toplist(np.nonzero(filled)[0], z[filled], {name: p[name][filled] for name in names})


@lru_cache(maxsize=4)
def empty_toplists(names: tuple[str, ...], lists: int, slots: int) -> DeviceToplists:
    """Return empty lists on the device. They are cached, so that every tile can start from them without an upload."""
    return upload(DeviceToplists(np.full((lists, slots), -np.inf), {name: np.zeros((lists, slots)) for name in names}))


@dataclass(frozen=True)
class BoxToplists:
    """The device's toplists of consecutive boxes, as a LazyToplist, with the table from which they came."""

    lists: DeviceToplists
    first_box: int
    names: list[str]
    table: Table

    def to_host(self) -> Toplist:
        found = self.lists.entries(self.names)
        return Toplist(found.box + self.first_box, found.z, found.p)
