"""The headers of SFT files, versions 2 and 3.

LALSuite's catalogue holds the same, but it cannot be kept on disk, does not tell where in a file the
bins lie, and fails without naming the file at fault.
"""

import os
import struct
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from cwtracks.atomic import atomic_path
from cwtracks.data.file_keys import file_key
from cwtracks.errors import InputError

LAYOUT = "diidiiQ2sHi"
HEADER_BYTES = 48
BIN_BYTES = 8
LONGEST_TSFT = 1e9  # seconds; more is taken for damage
# Version 3 codes its window as a number. A Tukey window's is TUKEY_CODE + BETA_STEPS × beta.
BETA_OF_CODE = {0: np.nan, 1: 0.0, 2: 1.0}  # unrecorded, rectangular and Hann
TUKEY_CODE, BETA_STEPS = 5001, 5000
BYTE_ORDERS = {struct.pack(order + "d", version): order for order in "<>" for version in (2, 3)}
# One block of a file: all of an SFT, or one piece of its band. `beta` is NaN for an unrecorded window.
BLOCK = np.dtype(
    [
        ("detector", "U2"),
        ("start", "f8"),
        ("tsft", "f8"),
        ("low", "i8"),
        ("high", "i8"),
        ("beta", "f8"),
        ("offset", "i8"),
        ("order", "U1"),
        ("crc", "u8"),
        ("file", "i8"),
    ]
)


def read_headers(files: Sequence[Path], cache: Path | None = None) -> np.ndarray:
    """The blocks of all files, with `file` an index into `files`."""
    store = cache / "sft-headers-2.npz" if cache else None
    known = _load(store) if store else {}
    keys = [file_key(path) for path in files]
    tables = [known[key] if key in known else _scan(path) for key, path in zip(keys, files, strict=True)]
    counts = [len(table) // BLOCK.itemsize for table in tables]
    blocks = np.frombuffer(bytearray().join(tables), BLOCK)
    if store and not known.keys() >= set(keys):
        # The cache only saves time, so a read-only folder is no error.
        with suppress(OSError), atomic_path(store) as temporary:
            np.savez_compressed(temporary, keys=keys, counts=counts, blocks=blocks)
    blocks["file"] = np.repeat(np.arange(len(files)), counts)
    return blocks


def _load(store: Path) -> dict[str, bytes]:
    try:
        with store.open("rb") as file, np.load(file) as saved:
            keys, raw, sizes = (
                saved["keys"].tolist(),
                saved["blocks"].tobytes(),
                saved["counts"] * BLOCK.itemsize,
            )
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return {}
    return {key: raw[end - size : end] for key, size, end in zip(keys, sizes, np.cumsum(sizes), strict=True)}


def _scan(path: Path) -> bytes:
    blocks: list[tuple[object, ...]] = []
    try:
        with path.open("rb", buffering=0) as file:
            size, position = os.fstat(file.fileno()).st_size, 0
            while position < size or not blocks:
                block, position = _block(os.pread(file.fileno(), HEADER_BYTES, position), position, size)
                blocks.append(block)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return np.array(blocks, BLOCK).tobytes()


def _block(raw: bytes, position: int, size: int) -> tuple[tuple[object, ...], int]:
    order = BYTE_ORDERS.get(raw[:8])
    if order is None and position == 0:
        cause = "is not an SFT file of version 2 or 3" if size else "is empty"
        raise InputError(f"{cause}. Narrow the pattern to leave it out; strain files go under data.strain.")
    if len(raw) < HEADER_BYTES:
        raise InputError(f"is truncated: it ends inside a header, at byte {size}. Copy it again.")
    version, seconds, nanoseconds, tsft, low, n_bins, crc, name, window, comment = struct.unpack(
        (order or "<") + LAYOUT, raw
    )
    plausible = 0 < tsft < LONGEST_TSFT and low >= 0 and n_bins > 0 and comment >= 0 and 0 <= nanoseconds < 1e9
    if order is None or not plausible:
        raise InputError(f"has a damaged header at byte {position}. Copy it again.")
    offset = position + HEADER_BYTES + comment
    end = offset + BIN_BYTES * n_bins
    if end > size:
        raise InputError(f"is truncated: it has {size} bytes and its headers need {end}. Copy it again.")
    beta = _beta(window if version == 3 else 0)
    return (
        name.decode("latin-1"),
        seconds + nanoseconds / 1e9,
        tsft,
        low,
        low + n_bins,
        beta,
        offset,
        order,
        crc,
        0,
    ), end


def _beta(code: int) -> float:
    if TUKEY_CODE <= code <= TUKEY_CODE + BETA_STEPS:
        return (code - TUKEY_CODE) / BETA_STEPS
    if code not in BETA_OF_CODE:
        raise InputError(f"has the unknown window code {code}. Use rectangular, Hann or Tukey SFTs.")
    return BETA_OF_CODE[code]
