"""Finding out what strain files hold, and reading their samples.

This module knows GWOSC's HDF5 files itself, and leaves the other two formats to `frames` and `gwpy`.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cwtracks.arrays import Float
from cwtracks.atomic import write_text
from cwtracks.data.file_keys import file_key, sample_digest
from cwtracks.data.gps import check_ephemeris
from cwtracks.data.names import parse_detector
from cwtracks.data.segments import segments_where
from cwtracks.data.strain import frames, gwpy
from cwtracks.data.strain.frames import Flags
from cwtracks.errors import InputError

ROUNDING_SLACK = 1e-6  # A time in seconds or a rate in Hz may miss a whole number by this much.
SIGNATURES = {b"\x89HDF": "hdf5", b"IGWD": "frame"}  # the first four bytes of each format
# GWOSC's HDF5 files have these masks, each with a dataset that names its bits.
HDF5_MASKS = {
    "quality/simple/DQmask": "quality/simple/DQShortnames",
    "quality/injections/Injmask": "quality/injections/InjShortnames",
}


@dataclass(frozen=True)
class StrainPiece:
    """One detector's strain in one HDF5 file, or in one frame of a frame file. The cache stores these fields."""

    path: str
    sample: str  # the file's `sample_digest`
    detector: str
    start: int  # GPS seconds
    end: int
    rate: int  # Hz
    flags: dict[str, list[list[int]]]  # the GPS segments in which each flag is on
    channel: str = ""  # empty for GWOSC's HDF5 files
    frame: int = 0  # the frame's index within a frame file
    dataset: str = ""  # the strain's path within an HDF5 file; empty for a frame file

    def read(self, start: int, end: int) -> Float[np.ndarray, " sample"]:
        """Return the samples between two GPS seconds, as float64."""
        import h5py

        samples = slice((start - self.start) * self.rate, (end - self.start) * self.rate)
        try:
            if not self.dataset:
                version = file_key(Path(self.path))
                return frames.read_channel(version, self.path, self.channel, self.frame)[samples].astype(float)
            with h5py.File(self.path) as file:
                return np.asarray(file[self.dataset][samples], float)
        except (OSError, RuntimeError):
            raise InputError(f"{self.path}: its strain cannot be read, so it is damaged. Copy it again.") from None


def strain_format(path: Path) -> str | None:
    """Return "hdf5" or "frame" according to the file's first bytes, or None for any other file."""
    try:
        with path.open("rb") as file:
            return SIGNATURES.get(file.read(4))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None


def read_pieces(files: Sequence[Path], channels: Sequence[str] = (), cache: Path | None = None) -> list[StrainPiece]:
    """Return the pieces in these files, sorted by detector and time, without reading their strain.

    `channels` are those that the user names. A file whose pieces are stored in the folder `cache` is not opened again.
    """
    store = cache / "strain-files-2.json" if cache else None
    known: dict[str, list[dict[str, Any]]] = {}
    if store:
        with suppress(OSError, ValueError):
            known = json.loads(store.read_text(encoding="utf-8"))
    found = {}
    for path in files:
        key = f"{path}|{file_key(path)}|{' '.join(channels)}"
        found[key] = known[key] if key in known else [asdict(piece) for piece in _describe(path, channels)]
    if store and not known.keys() >= found.keys():
        with suppress(OSError):
            write_text(store, json.dumps(found))
    pieces = [StrainPiece(**fields) for listed in found.values() for fields in listed]
    return sorted(pieces, key=lambda piece: (piece.detector, piece.start))


def _describe(path: Path, channels: Sequence[str]) -> list[StrainPiece]:
    """Return the pieces in one file of any format. An error names the file."""
    kind = strain_format(path)
    if kind is None:
        raise InputError(
            f"{path}: is neither an HDF5 file nor a frame file. Narrow the pattern to leave it out; "
            "SFTs go under data.sfts."
        )
    try:
        describe = _describe_hdf5 if kind == "hdf5" else frames.describe
        sample = sample_digest(path)
        return [_checked_piece(path, sample, **fields) for fields in describe(path, channels)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, RuntimeError):
        raise InputError(f"{path}: cannot be opened, so it is truncated or damaged. Copy it again.") from None


def _describe_hdf5(path: Path, channels: Sequence[str]) -> list[dict[str, Any]]:
    """Return the arguments of `_checked_piece` for each strain series in a file from GWOSC or from gwpy."""
    import h5py

    with h5py.File(path) as file:
        if "meta/Detector" not in file:
            return gwpy.describe(file, channels)
        try:
            # In h5py, `[()]` reads a whole dataset, and `asstr` decodes it. The name may be a scalar or an array of
            # one.
            strain, detector = file["strain/Strain"], np.ravel(file["meta/Detector"].asstr()[()])[0]
            start, spacing = float(strain.attrs["Xstart"]), float(strain.attrs["Xspacing"])
            flags: Flags = {}
            for mask, names in HDF5_MASKS.items():
                if mask in file:
                    flags |= frames.split_bits(file[mask][()], list(file[names].asstr()[()]))
        except (KeyError, TypeError):
            raise InputError(
                "is not in GWOSC's layout, which has meta/Detector and strain/Strain with Xstart and "
                "Xspacing. Use GWOSC's files, or frame files."
            ) from None
        times = {"start": start, "duration": len(strain) * spacing, "rate": 1 / spacing}
        return [{"detector": str(detector), **times, "flags": flags, "dataset": strain.name}]


def _checked_piece(
    path: Path, sample: str, detector: str, start: float, duration: float, rate: float, flags: Flags, **place: Any
) -> StrainPiece:
    """Return a piece, once its times and rate prove to be whole numbers. `place` is its channel, frame or dataset."""
    if any(abs(value - round(value)) > ROUNDING_SLACK for value in (start, duration, rate)):
        raise InputError(
            f"starts at GPS {start}, lasts {duration:g} s and is sampled at {rate:g} Hz. "
            "Crop or resample it so that all three are whole numbers."
        )
    check_ephemeris(start, start + duration, "strain")
    first, end = round(start), round(start) + round(duration)
    # A flag has a value for each second, so its runs of True are segments in seconds from the piece's start.
    segments = {name: (first + segments_where(on)).tolist() for name, on in flags.items()}
    return StrainPiece(str(path), sample, parse_detector(detector), first, end, round(rate), segments, **place)
