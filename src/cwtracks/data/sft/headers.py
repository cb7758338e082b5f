"""The headers of SFT files, versions 2 and 3.

LALSuite's catalogue has the same information, but it cannot be kept on disk, does not tell where in a file the bins
lie, and fails without naming the file at fault.
"""

import os
import struct
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from cwtracks.arrays import Shaped
from cwtracks.atomic import atomic_path
from cwtracks.data.file_keys import file_key
from cwtracks.errors import InputError

LAYOUT = "diidiiQ2sHi"  # a header in the notation of `struct`; `_parse_header` names its fields
HEADER_BYTES = 48
BIN_BYTES = 8
LONGEST_TSFT = 1e9  # seconds. A header that gives more is taken to be damaged.
# Version 3 codes its window as a number. A Tukey window's is TUKEY_CODE + BETA_STEPS × beta.
BETA_OF_CODE = {0: np.nan, 1: 0.0, 2: 1.0}  # unrecorded, rectangular and Hann
TUKEY_CODE, BETA_STEPS = 5001, 5000
# A header begins with the format's version as a double, which also shows the byte order.
BYTE_ORDERS = {struct.pack(order + "d", version): order for order in "<>" for version in (2, 3)}
BLOCK = np.dtype(
    [
        ("detector", "U2"),
        ("start", "f8"),  # GPS seconds
        ("tsft", "f8"),
        ("low", "i8"),  # The block holds the bins [low, high).
        ("high", "i8"),
        ("beta", "f8"),  # the parameter of the Tukey window, or NaN if the window is not recorded
        ("offset", "i8"),  # the byte of the file at which the bins begin
        ("order", "U1"),  # the byte order, < or >
        ("crc", "u8"),  # the checksum that the header states
        ("file", "i8"),  # an index into the list of files
    ]
)
Blocks: TypeAlias = Shaped[np.ndarray, " block"]  # records of the type BLOCK


def read_headers(files: Sequence[Path], cache: Path | None = None) -> Blocks:
    """Return the blocks of all `files`. A file whose headers are stored in the folder `cache` is not read again."""
    store = cache / "sft-headers-2.npz" if cache else None
    known = _load_cache(store) if store else {}
    keys = [file_key(path) for path in files]
    # A file's table is the bytes of its BLOCK records.
    tables = [known[key] if key in known else _scan(path) for key, path in zip(keys, files, strict=True)]
    counts = [len(table) // BLOCK.itemsize for table in tables]
    blocks = np.frombuffer(bytearray().join(tables), BLOCK)
    if store and not known.keys() >= set(keys):
        # The cache only saves time, so a read-only folder is no error.
        with suppress(OSError), atomic_path(store) as temporary:
            np.savez_compressed(temporary, keys=keys, counts=counts, blocks=blocks)
    # A file's index depends on the list that it is in, so the index is set only after the cache has been written.
    blocks["file"] = np.repeat(np.arange(len(files)), counts)
    return blocks


def _load_cache(store: Path) -> dict[str, bytes]:
    """Return the stored result of `_scan` for each `file_key`. A missing or damaged cache counts as empty."""
    try:
        with store.open("rb") as file, np.load(file) as saved:
            keys, raw, sizes = (saved["keys"].tolist(), saved["blocks"].tobytes(), saved["counts"] * BLOCK.itemsize)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return {}
    # `raw` has the records of all files end to end, and `sizes` has the bytes that each file takes in it.
    return {key: raw[end - size : end] for key, size, end in zip(keys, sizes, np.cumsum(sizes), strict=True)}


def _scan(path: Path) -> bytes:
    """Read every header in a file, and return the bytes of their BLOCK records."""
    blocks: list[tuple[object, ...]] = []
    try:
        with path.open("rb", buffering=0) as file:
            size, position = os.fstat(file.fileno()).st_size, 0
            # The first header is read even from an empty file, so that such a file is refused.
            while position < size or not blocks:
                block, position = _parse_header(os.pread(file.fileno(), HEADER_BYTES, position), position, size)
                blocks.append(block)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return np.array(blocks, BLOCK).tobytes()


def _parse_header(raw: bytes, position: int, size: int) -> tuple[tuple[object, ...], int]:
    """Return the BLOCK record of the header at `position` in a file of `size` bytes, and where the block ends."""
    order = BYTE_ORDERS.get(raw[:8])
    if order is None and position == 0:
        cause = "is not an SFT file of version 2 or 3" if size else "is empty"
        raise InputError(f"{cause}. Narrow the pattern to leave it out; strain files go under data.strain.")
    if len(raw) < HEADER_BYTES:
        raise InputError(f"is truncated: it ends inside a header, at byte {size}. Copy it again.")
    # A later header of unknown byte order is unpacked as little-endian, only to be refused as damaged.
    fields = struct.unpack((order or "<") + LAYOUT, raw)
    version, seconds, nanoseconds, tsft, low, n_bins, crc, name, window, n_comment = fields
    plausible = 0 < tsft < LONGEST_TSFT and low >= 0 and n_bins > 0 and n_comment >= 0 and 0 <= nanoseconds < 1e9
    if order is None or not plausible:
        raise InputError(f"has a damaged header at byte {position}. Copy it again.")
    offset = position + HEADER_BYTES + n_comment
    end = offset + BIN_BYTES * n_bins
    if end > size:
        raise InputError(f"is truncated: it has {size} bytes and its headers need {end}. Copy it again.")
    # Version 2 does not record its window, which is the code 0. The last field, `file`, is set by `read_headers`.
    start, beta = seconds + nanoseconds / 1e9, _beta(window if version == 3 else 0)
    return (name.decode("latin-1"), start, tsft, low, low + n_bins, beta, offset, order, crc, 0), end


def _beta(code: int) -> float:
    """Return the parameter of the Tukey window that a header's code stands for, or NaN if none is recorded."""
    if TUKEY_CODE <= code <= TUKEY_CODE + BETA_STEPS:
        return (code - TUKEY_CODE) / BETA_STEPS
    if code not in BETA_OF_CODE:
        raise InputError(f"has the unknown window code {code}. Use rectangular, Hann or Tukey SFTs.")
    return BETA_OF_CODE[code]
