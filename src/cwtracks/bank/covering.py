"""Pick a few points that cover a set of samples evenly, for many sets at once."""

import numpy as np

from cwtracks.arrays import Float, Integer

ITERATIONS = 12  # the most of Lloyd's algorithm

Points = Float[np.ndarray, "3 set _"]


def covering(samples: Points, count: int) -> Integer[np.ndarray, "set point"]:
    """Return the indices of `count` samples that cover each set evenly. An index may occur twice.

    Each point is first put as far as possible from those before it. Lloyd's algorithm (k-means) then evens them out.
    """
    _, n_sets, n_samples = samples.shape
    if count == 1:
        return np.full((n_sets, 1), n_samples // 2)

    def squares(centres: Points) -> Float[np.ndarray, "set centre sample"]:
        apart = samples[:, :, None] - centres[..., None]
        apart *= apart
        return np.asarray(apart[0] + apart[1] + apart[2])

    # `gap` is each sample's square distance to the nearest centre so far, and at first to the middle of its set.
    centres, gap = np.empty((3, n_sets, count)), squares(samples.mean(axis=2, keepdims=True))[:, 0]
    for k in range(count):
        centres[..., k] = samples[:, np.arange(n_sets), gap.argmax(axis=1)]
        gap = np.minimum(gap if k else np.inf, squares(centres[..., k, None])[:, 0])
    for _ in range(ITERATIONS):  # Each centre moves to the mean of the samples that are nearest to it.
        nearest = (squares(centres).argmin(axis=1) + count * np.arange(n_sets)[:, None]).ravel()
        sums = np.reshape([np.bincount(nearest, x.ravel(), n_sets * count) for x in samples], centres.shape)
        members = np.bincount(nearest, minlength=n_sets * count).reshape(n_sets, count)
        centres, before = np.where(members > 0, sums / np.maximum(members, 1), centres), centres
        if np.array_equal(centres, before):
            break
    # Each centre becomes its nearest sample. The rounding keeps the last digits from deciding a tie.
    return np.asarray(squares(centres).round(9).argmin(axis=2))
