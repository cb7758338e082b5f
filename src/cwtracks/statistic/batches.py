"""The loop that hands templates to the kernel of an exact statistic, a batch at a time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cwtracks.arrays import Array, Float, Integer
from cwtracks.errors import InputError
from cwtracks.kernels.calls import download, padded
from cwtracks.kernels.device import room_for
from cwtracks.kernels.tracks import EXACT_BATCH, Tracks
from cwtracks.models.base import Model, Templates, take
from cwtracks.physics.antenna import polarisations

MOST_SCORED = 2048  # templates in one call of a kernel

Sum = Float[Array, "*template"]  # a sum along each template's track


class Batch(NamedTuple):
    """Templates in double precision, padded to one of a few lengths so that few kernels are compiled."""

    tracks: Tracks
    polarisations: Float[Array, "*template 2 6"]
    injection_index: Integer[Array, "*template"]

    @classmethod
    def of(cls, model: Model, first_bin: float, p: Templates, injection_index: np.ndarray | None, room: int) -> "Batch":
        """Pad the templates `p` to the length `room`. `first_bin` is the frequency bin of the data's column 0."""
        index = np.zeros(len(p["f0"]), np.int32) if injection_index is None else injection_index.astype(np.int32)
        return padded(cls(Tracks.of(model, p, first_bin, np.float64, np), polarisations_of(p), index), room)


def polarisations_of(p: Templates) -> Float[np.ndarray, "template 2 6"]:
    """Return the two tensors of each template's sky position, whose products with a detector's tensor are a and b."""
    return np.moveaxis(polarisations(p["alpha"], p["sin_delta"]), 2, 0).astype(np.float32)


def in_batches(
    kernel: Callable[[Batch, int], tuple[Any, Any]],
    model: Model,
    first_bin: float,
    p: Templates,
    injection_index: np.ndarray | None = None,
    most: int = MOST_SCORED,
) -> Iterator[Float[np.ndarray, "sum template ..."]]:
    """Call `kernel(batch, count)` on up to `most` templates at a time, and yield the sums of each call.

    The kernel returns a tuple of sums, each with the templates along its first axis, and whether each template's track
    leaves the data. A track that does so raises an InputError.
    """
    for first in range(0, len(p["f0"]), most):
        some = take(p, slice(first, first + most))
        count = len(some["f0"])
        room = room_for(count, EXACT_BATCH, most)
        index = None if injection_index is None else injection_index[first : first + most]
        sums, outside = download(kernel(Batch.of(model, first_bin, some, index, room), count), used=count / room)
        if outside[:count].any():
            raise InputError(
                f"model: the track at {some['f0'][(outside > 0).argmax()]:.6f} Hz leaves the bins that were read. "
                "A model's tracks must reach furthest at the ends of its ranges."
            )
        yield np.array(sums)[:, :count]
