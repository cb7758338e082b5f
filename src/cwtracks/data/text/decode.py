"""The one place where text files are decoded, and where what is skipped in them is reported."""

import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE, BOM_UTF32_BE, BOM_UTF32_LE
from collections.abc import Mapping
from pathlib import Path

from cwtracks.errors import InputError, warn_once

MAX_BYTES = 64 * 2**20
MAX_SPANS = 30  # A report of skipped lines lists at most so many runs of line numbers.
# In UTF-16, every second byte of ASCII text is zero. A file without a byte-order mark is therefore taken for UTF-16 if,
# among its first SNIFFED_BYTES, more than the share UTF16_ZEROS of the odd or of the even bytes are zero.
SNIFFED_BYTES, UTF16_ZEROS = 400, 0.8
# The UTF-32 marks come first because they begin like those of UTF-16.
BYTE_ORDER_MARKS = {"utf-32": (BOM_UTF32_LE, BOM_UTF32_BE), "utf-16": (BOM_UTF16_LE, BOM_UTF16_BE)}
FITS_SIGNATURE = b"SIMPLE  ="
# Binary files are recognised by their first bytes, so that the error can say what the file is.
BINARY = {
    FITS_SIGNATURE: "a FITS file",
    b"\x89HDF": "an HDF5 file",
    b"IGWD\0": "a frame file",
    b"\x93NUMPY": "a NumPy file",
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF",
}
NOT_TEXT = "is not a text file. Save it as plain text or CSV."
# Pasted text may have no-break spaces, true minus signs and invisible characters. This table makes such text plain.
TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None, "\ufeff": None})


def read_text(path: str | Path, max_bytes: int = MAX_BYTES, *, any_code_page: bool = False) -> str:
    """Return the file's text, with every line ending as a single newline.

    Bytes that are not valid Unicode are refused, since their meaning cannot be known. With `any_code_page`, such bytes
    in a UTF-8 file are kept as surrogate characters instead, which suits files in which only the numbers matter.
    """
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: is over the limit of {max_bytes / 2**20:g} MiB. Check the path, or split the file.")
    for signature, kind in BINARY.items():
        if raw.startswith(signature):
            raise InputError(f"{path}: is {kind}, where text is expected. Check the path, or export it as plain text.")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding, "surrogateescape" if any_code_page and encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        # A zero byte before the end shows a binary file, rather than text in another code page.
        if encoding == "utf-8" and b"\0" in raw.rstrip(b"\0"):
            raise InputError(f"{path}: {NOT_TEXT}") from None
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the byte {raw[error.start]:#04x} is not {encoding.upper()} text. "
            "Save the file as UTF-8, not in a legacy code page such as Windows-1252."
        ) from None
    # Drop a byte-order mark at the start, and DOS's end-of-file mark or a padding of zeros at the end.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: {NOT_TEXT}")
    return re.sub(r"\r+\n|\r", "\n", text)


def _encoding(raw: bytes) -> str:
    """Return the encoding that a byte-order mark or the pattern of zero bytes shows, or else UTF-8."""
    for encoding, marks in BYTE_ORDER_MARKS.items():
        if raw.startswith(marks):
            return encoding
    head = raw[:SNIFFED_BYTES]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > UTF16_ZEROS * len(zeros):
            return encoding
    return "utf-8"


def report_skipped(path: str | Path, skipped: Mapping[int, str], what: str) -> None:
    """Warn once of the lines that were skipped as `what`, such as "a title". `skipped` has their text by number."""
    if not skipped:
        return
    # A run begins at a line whose predecessor was not skipped, and ends at one whose successor was not.
    firsts, lasts = (sorted(number for number in skipped if number + step not in skipped) for step in (-1, 1))
    spans = list(zip(firsts, lasts, strict=True))  # the runs of consecutive line numbers
    places = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in spans[:MAX_SPANS])
    places += f" and others, {len(skipped):,} in all" if spans[MAX_SPANS:] else ""
    lines, more = ("lines", " …") if len(skipped) > 1 else ("line", "")
    warn_once(f"{path}, {lines} {places}: skipped as {what}: {skipped[min(skipped)].strip()[:60]!r}{more}")
