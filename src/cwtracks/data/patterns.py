"""From the ways in which people name sets of files to the files."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote, urlsplit

from cwtracks.data.text import read_text
from cwtracks.errors import InputError


class NoFilesError(InputError):
    """None of the patterns matches anything, as before the data have arrived."""


def find_files(patterns: Iterable[str], key: str) -> list[Path]:
    """Every pattern must match. A file that several patterns match counts once."""
    parts = [part for pattern in patterns for part in _parts(pattern)]
    matches = {part: _matches(part) for part in parts}
    empty = [part for part in parts if not matches[part]]
    if empty or not parts:
        error = NoFilesError if len(empty) == len(parts) else InputError
        raise error(
            f"{key}: no file matches {', '.join(map(repr, empty)) or 'an empty pattern'}. Check the path; "
            f"relative ones start from {Path.cwd()}."
        )
    return [Path(name) for name in sorted({os.path.normpath(name) for names in matches.values() for name in names})]


def _parts(pattern: str) -> list[str]:
    if os.path.lexists(_local(pattern)):
        return [pattern]
    return [part.strip() for part in pattern.split(";") if part.strip()]


def _local(name: str) -> str:
    path = unquote(urlsplit(name).path) if name.startswith("file:") else name
    return os.path.expanduser(path)  # noqa: PTH111


def _matches(pattern: str) -> list[str]:
    if pattern.startswith("list:"):
        return _listed(Path(_local(pattern.removeprefix("list:").strip())))
    name = _local(pattern)
    if Path(name).is_dir():
        raise InputError(f"{pattern} is a folder. Name the files in it, as in {Path(pattern) / '*'}.")
    # A name that exists is no pattern, even if it has brackets in it.
    if Path(name).is_file():
        return [name]
    return [match for match in glob.glob(name, recursive=True) if not Path(match).is_dir()]  # noqa: PTH207


def _listed(listing: Path) -> list[str]:
    if not listing.exists():
        return []
    names, absent = [], []
    for number, line in enumerate(read_text(listing).split("\n"), 1):
        entry = line.strip().strip('"')
        if entry and entry[0] not in "#%":
            names.append(_local(entry))
            if not Path(names[-1]).is_file():
                absent.append(f"{listing}, line {number}: there is no file {entry!r}")
    if absent:
        error = NoFilesError if len(absent) == len(names) else InputError
        raise error(f"{absent[0]}. Correct the list; relative paths start from {Path.cwd()}.")
    return names


def stamp(path: Path) -> str:
    """Changes when the file does, without reading it."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    return f"{path.name}|{status.st_size}|{status.st_mtime_ns}"
