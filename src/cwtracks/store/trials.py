"""Read the results of the trial signals that measure a band's mismatch."""

from pathlib import Path

from cwtracks.sensitivity.mismatch import LEVELS, Mismatch
from cwtracks.store import hdf5


def read_mismatch(path: Path) -> Mismatch:
    """Return what the bank lost of each simulated trial signal, from a band's file of the `mismatch` stage."""
    with hdf5.read(path, "mismatch") as file:
        return Mismatch(**hdf5.read_arrays(file["trials"]), levels=file.attrs.get("levels", LEVELS))
