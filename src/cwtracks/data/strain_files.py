"""Files of strain: what they hold, and their samples. GWOSC's HDF5 is read here and frames in `frames`."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cwtracks.atomic import write_text
from cwtracks.data import frames
from cwtracks.data.gps import check_ephemeris
from cwtracks.data.names import parse_detector
from cwtracks.data.patterns import stamp
from cwtracks.data.segments import runs
from cwtracks.errors import InputError

SIGNATURES = {b"\x89HDF": "hdf5", b"IGWD": "frame"}
HDF5_MASKS = {
    "quality/simple/DQmask": "quality/simple/DQShortnames",
    "quality/injections/Injmask": "quality/injections/InjShortnames",
}


@dataclass(frozen=True)
class Piece:
    """One detector's strain in one HDF5 file, or in one frame of a frame file."""

    path: str
    detector: str
    start: int
    end: int
    rate: int
    flags: dict[str, list[list[int]]]  # the GPS segments in which each flag is on
    channel: str = ""  # frames only
    frame: int = 0

    def read(self, start: int, end: int) -> np.ndarray:
        """The samples between two GPS seconds, as float64."""
        import h5py

        samples = slice((start - self.start) * self.rate, (end - self.start) * self.rate)
        try:
            if self.channel:
                return frames.read_channel(stamp(Path(self.path)), self.path, self.channel, self.frame)[samples].astype(
                    float
                )
            with h5py.File(self.path) as file:
                return np.asarray(file["strain/Strain"][samples], float)
        except (OSError, RuntimeError):
            raise InputError(f"{self.path}: its strain cannot be read, so it is damaged. Copy it again.") from None


def strain_format(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return SIGNATURES.get(file.read(4))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None


def read_pieces(files: Sequence[Path], channels: Sequence[str] = (), cache: Path | None = None) -> list[Piece]:
    """From metadata alone, sorted by detector and time."""
    store = cache / "strain-files-1.json" if cache else None
    known: dict[str, list[dict[str, Any]]] = {}
    if store:
        with suppress(OSError, ValueError):
            known = json.loads(store.read_text(encoding="utf-8"))
    found = {}
    for path in files:
        key = f"{path}|{stamp(path)}|{' '.join(channels)}"
        found[key] = known[key] if key in known else [asdict(piece) for piece in _describe(path, channels)]
    if store and not known.keys() >= found.keys():
        with suppress(OSError):
            write_text(store, json.dumps(found))
    pieces = [Piece(**fields) for listed in found.values() for fields in listed]
    return sorted(pieces, key=lambda piece: (piece.detector, piece.start))


def _describe(path: Path, channels: Sequence[str]) -> list[Piece]:
    kind = strain_format(path)
    if kind is None:
        raise InputError(
            f"{path}: is neither a GWOSC HDF5 file nor a frame file. Narrow the pattern to leave it out; "
            "SFTs go under data.sfts."
        )
    try:
        if kind == "hdf5":
            return [_piece(path, *_describe_hdf5(path))]
        return [_piece(path, *fields) for fields in frames.describe(path, channels)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, RuntimeError):
        raise InputError(f"{path}: cannot be opened, so it is truncated or damaged. Copy it again.") from None


def _describe_hdf5(path: Path) -> tuple[str, float, float, float, dict[str, np.ndarray]]:
    import h5py

    with h5py.File(path) as file:
        try:
            strain, detector = file["strain/Strain"], np.ravel(file["meta/Detector"].asstr()[()])[0]
            start, spacing = float(strain.attrs["Xstart"]), float(strain.attrs["Xspacing"])
            flags: dict[str, np.ndarray] = {}
            for mask, names in HDF5_MASKS.items():
                if mask in file:
                    flags |= frames.split_bits(file[mask][()], list(file[names].asstr()[()]))
        except (KeyError, TypeError):
            raise InputError(
                "is not in GWOSC's layout, which has meta/Detector and strain/Strain with Xstart and "
                "Xspacing. Use GWOSC's files, or frame files."
            ) from None
        return str(detector), start, len(strain) * spacing, 1 / spacing, flags


def _piece(
    path: Path,
    detector: str,
    start: float,
    duration: float,
    rate: float,
    flags: dict[str, np.ndarray],
    channel: str = "",
    frame: int = 0,
) -> Piece:
    if any(abs(value - round(value)) > 1e-6 for value in (start, duration, rate)):
        raise InputError(
            f"starts at GPS {start}, lasts {duration:g} s and is sampled at {rate:g} Hz. "
            "Crop or resample it so that all three are whole numbers."
        )
    check_ephemeris(start, start + duration, "strain")
    first = round(start)
    segments = {name: (first + runs(on)).tolist() for name, on in flags.items()}
    return Piece(
        str(path),
        parse_detector(detector),
        first,
        first + round(duration),
        round(rate),
        segments,
        channel,
        frame,
    )
