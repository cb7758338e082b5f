"""Create and read HDF5 files that record their kind, their settings and their digest."""

import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from cwtracks._version import __version__
from cwtracks.atomic import atomic_path
from cwtracks.data.gps import to_gps
from cwtracks.errors import InputError
from cwtracks.models import Run
from cwtracks.models.ref_time import with_ref_time
from cwtracks.models.spindown import reference_time_in

FORMAT_VERSION = 1
Settings = Mapping[str, Any]  # the settings that made a file, which it stores as JSON


class _ErrorKeepingFile(io.FileIO):
    """A file that keeps the error of a failed write, so that `create` can raise it.

    h5py would drop an error that comes while a dataset is being freed.
    """

    error: OSError | None = None

    def write(self, data: Any) -> int:
        """Write all the bytes, in several calls if need be. After an error, write nothing but report success."""
        view, done = memoryview(data).cast("B"), 0
        try:
            while done < len(view) and not self.error:
                done += super().write(view[done:])
        except OSError as error:
            self.error = error
        return len(view)


@contextmanager
def create(path: Path, kind: str, settings: Settings, digest: str) -> Iterator[h5py.File]:
    """Open a new file for writing. It appears under `path` only once it is complete."""
    # h5py writes through a Python file, because HDF5's own driver can crash on a full disk instead of raising.
    with atomic_path(path) as temporary, _ErrorKeepingFile(temporary, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                file.attrs.update(format_version=FORMAT_VERSION, cwtracks_version=__version__)
                file.attrs.update(kind=kind, settings=json.dumps(settings), digest=digest)
                yield file
        finally:
            if raw.error:
                raise raw.error


@contextmanager
def read(path: str | Path, kind: str, digest: str | None = None) -> Iterator[h5py.File]:
    """Open a file for reading. Raise InputError unless it is intact, of this `kind`, and has any given `digest`."""
    if not Path(path).is_file():
        raise InputError(f"{path} does not exist. Check the path, or run the campaign to make it.")
    try:
        # No lock is needed, since a complete file never changes, and many cluster file systems have none.
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format_version", 0) > FORMAT_VERSION:
                version = file.attrs["cwtracks_version"]
                raise InputError(f"{path} was written by cwtracks {version}. Upgrade to read it.")
            if file.attrs.get("kind") != kind:
                raise InputError(f"{path} is not a cwtracks file of the kind `{kind}`. Check the path.")
            if digest is not None and file.attrs["digest"] != digest:
                raise InputError(
                    f"{path} was made with other settings, other data or before a correction. `cwtracks run` redoes "
                    "it. With plain `snakemake` or a bucket, delete it and run again."
                )
            yield file
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Delete it and run again.") from None


def is_current(path: Path, kind: str, digest: str) -> bool:
    """Return whether the file exists, is intact, is of this `kind` and has this `digest`."""
    try:
        with read(path, kind, digest):
            return True
    except InputError:
        return False


def write_table(parent: h5py.Group, name: str, table: pd.DataFrame | Mapping[str, np.ndarray]) -> None:
    """Write a table as a group with a dataset for each column. Numeric columns get a checksum."""
    group = parent.create_group(name, track_order=True)
    for column in table:
        values = np.asarray(table[column])
        if values.dtype.kind in "OUT":  # NumPy's codes for objects and for its two kinds of text
            group.create_dataset(column, data=values.astype(object), dtype=h5py.string_dtype())
        else:
            # Fletcher-32 is HDF5's checksum, which it verifies on reading. An empty dataset cannot have one.
            group.create_dataset(column, data=values, fletcher32=values.size > 0)


def read_arrays(group: h5py.Group) -> dict[str, np.ndarray]:
    """Return each dataset of a group as an array, by its name. Text is decoded from bytes."""
    return {name: data.asstr()[()] if data.dtype.kind == "O" else data[()] for name, data in group.items()}


def read_table(group: h5py.Group) -> pd.DataFrame:
    """Return a table that `write_table` stored."""
    return pd.DataFrame(read_arrays(group), copy=False)


def read_boxes(path: str | Path) -> pd.DataFrame:
    """The loudest template of every box of a band.

    Parameters
    ----------
    path : str or pathlib.Path
        A band's `boxes.h5`.

    Returns
    -------
    pandas.DataFrame
        A row per box: `band`, the band's lower edge in Hz; `box`; the model's columns, in the units that
        `cwtracks.score` takes; and `power`, `number_count` and `z`. With a spin-down, `ref_time` is the GPS time at
        which `f0` holds. Where no template passed the number-count filter, all but `band`, `box` and `ref_time` are
        NaN. The settings that made the file are in `attrs["settings"]`.

    Examples
    --------
    After `cwtracks run` on the `config` of `plan`'s example:

    >>> boxes = cwtracks.read_boxes("results/tiny/bands/100.000/boxes.h5")
    >>> list(boxes.columns)
    ['band', 'box', 'f0', 'alpha', 'delta', 'f1', 'power', 'number_count', 'z', 'ref_time']
    >>> boxes.attrs["settings"]["engine"]
    'sliding'
    """
    with read(path, "boxes") as file:
        table, settings = read_table(file["boxes"]), json.loads(file.attrs["settings"])
    table.insert(0, "band", settings["band"][0])  # the first of the band's two edges
    if "run" in settings:
        # `run` describes the observing run, whose middle is the reference time unless the config states one.
        # `with_ref_time` adds the column only to a table that has a spin-down.
        run, stated = Run(**settings["run"]), settings["config"]["model"].get("ref_time")
        table = with_ref_time(table, reference_time_in(run, None if stated is None else to_gps(stated)))
    table.attrs["settings"] = settings
    return table
