"""Demodulation: read a block's spectrum at a template's frequency, and take out the template's phase.

For a frequency f between the bins k and k + 1 of a block's transform X, and the phase Φ at the block's middle,

    x = exp(-iΦ) Σ w_j X[k + j],    j = -1, 0, 1, 2.

This is the sum over a Dirichlet kernel of LALSuite's Demod method. The bins here are half as wide as a block resolves,
so four of them do the work of its sixteen.
"""

from collections.abc import Sequence
from functools import cache

import jax.numpy as jnp
import numpy as np

from cwtracks.arrays import Array, Float
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.trig import phasor, polynomial
from cwtracks.physics.fstat import rotated_back
from cwtracks.physics.sky import dot

TAPS = 4  # the number of bins that are read for one sample
FRACTIONS = 64  # The weights w are tabulated at so many steps between two bins.

Arrays = Sequence[Array]


def demodulate(
    bins: Sequence[Arrays], taps: Arrays, rotation: Arrays, injection: Arrays | None, data_scale: Array = 1.0
) -> tuple[Array, Array]:
    """Return the real and the imaginary part of x.

    `bins` is a pair: the four real parts of X[k + j], and the four imaginary parts. `taps` holds the weights w, and
    `rotation` cos Φ and sin Φ. An `injection` is the real and the imaginary part of a simulated signal, which is added
    before the rotation. The data are multiplied by `data_scale`, which is 1, or else 0 to see the injection alone.
    """
    parts = [data_scale * dot(taps, part) for part in bins]
    if injection is not None:
        parts = [x + y for x, y in zip(parts, injection, strict=True)]
    real, imag = fusion_barrier(parts)
    return rotated_back(real, imag, *rotation)


def leaked(column: Array, real: Array, imag: Array, own_column: Array) -> tuple[Array, Array]:
    """Return what a signal with the amplitude real + i imag in its `own_column` gives in another `column`.

    That is the share sinc(d / 2) of it, for columns that are d apart.
    """
    apart = jnp.abs(column - own_column) / 2 + 1e-4  # The small term avoids 0 / 0.
    share = phasor(apart / 2)[1] / (np.pi * apart)  # sin(π apart) / (π apart)
    return share * real, share * imag


def tap_weights(fraction: Array) -> list[Array]:
    """Return the four weights for a frequency that lies `fraction` of a bin above k.

    Quartics fitted to the `tap_table` are quicker than the table where every sample has a fraction of its own.
    """
    quartics = np.polyfit(np.arange(FRACTIONS + 1) / FRACTIONS, tap_table(), deg=4).T.tolist()
    return [polynomial(each, fraction) for each in quartics]


@cache
def tap_table() -> Float[np.ndarray, "fraction tap"]:
    """Return the weights that interpolate best, in the sense of least squares.

    They keep the noise's variance, and all but 1e-4 of a signal's power.
    """
    bins, fractions = np.arange(TAPS) - 1, np.arange(FRACTIONS + 1) / FRACTIONS
    # The noise at two frequencies d bins apart has the correlation sinc(d / 2). The normal equations therefore have the
    # correlations among the four bins on the left, and those with the `wanted` frequency on the right.
    wanted = np.sinc((bins[:, None] - fractions) / 2)
    taps = np.linalg.solve(np.sinc((bins[:, None] - bins) / 2), wanted)
    # The interpolated noise has the variance Σ taps × wanted, which is scaled back to one.
    return np.asarray((taps / np.sqrt((taps * wanted).sum(axis=0))).T, np.float32)
