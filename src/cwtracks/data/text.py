"""The one place where text files are decoded, and where their cells become numbers."""

import codecs
import math
import re
from collections.abc import Iterable
from pathlib import Path

from cwtracks.data.gps import to_gps
from cwtracks.errors import InputError

MAX_BYTES = 64 * 2**20
# The UTF-32 marks come first because they begin like those of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None, "\ufeff": None})

# Spreadsheets write a failed cell as #N/A or #DIV/0!, which must not pass for a comment.
COMMENT = re.compile(r"%|#(?!N/A|(?:DIV/0|NULL|NUM|REF|VALUE)!|NAME\?)|/\*")
DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
ONE_GROUP = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' ’])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")


def read_text(path: str | Path, max_bytes: int = MAX_BYTES, *, any_code_page: bool = False) -> str:
    """The file's text, with plain newlines.

    Bytes that are no Unicode are refused, since their meaning cannot be known, unless `any_code_page`
    says that only the file's ASCII matters.
    """
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: is over the limit of {max_bytes / 2**20:g} MiB. Check the path, or split the file.")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding, "replace" if any_code_page and encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the byte {raw[error.start]:#04x} is not {encoding.upper()} text. "
            "Save the file as UTF-8."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. Save it as plain text or CSV.")
    return re.sub(r"\r+\n|\r", "\n", text)


def _encoding(raw: bytes) -> str:
    for mark, encoding in MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = raw[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    return "utf-8"


def has_decimal_commas(cells: Iterable[str]) -> bool:
    """Whether some cell has a comma that can only be a decimal one."""
    return any("," in cell and DECIMAL_COMMA.fullmatch(cell) and not ONE_GROUP.fullmatch(cell) for cell in cells)


def to_number(cell: str, decimal_commas: bool = False, dates: bool = False) -> float:
    """A finite number. The caller adds the place to the message of the error."""
    if ONE_GROUP.fullmatch(cell):
        if ("," in cell) != decimal_commas:
            whole = re.sub("[.,]", "", cell)
            raise InputError(
                f"{cell!r} could be {cell.replace(',', '.')} or {whole}. "
                "Write all numbers with a decimal point and no thousands separator."
            )
        plain = cell.replace(",", ".")
    elif grouped := GROUPED.fullmatch(cell):
        plain = cell.replace(grouped[1], "").replace(",", ".")
    else:
        plain = cell.replace(",", ".") if DECIMAL_COMMA.fullmatch(cell) else cell
    try:
        value = float(plain)
    except ValueError:
        value = to_gps(cell) if dates and cell else math.nan
    if not math.isfinite(value):
        shown = repr(cell[:60]) if cell else "an empty cell"
        raise InputError(f"{shown} is not a finite number. Correct or remove the row.")
    return value
