"""Find the files that a user's patterns name.

A *pattern* is a path, a glob, a `file:` URL, or `list:` followed by the path of a text file that lists files, such as a
LAL cache. Semicolons join several patterns.
"""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

from cwtracks.data.text.decode import read_text, report_skipped
from cwtracks.errors import InputError

# A row of a LAL cache file: observatory, description, GPS start, duration and URL.
CACHE_ROW = re.compile(r"\S+\s+\S+\s+(?:[\d.]+|-)\s+(?:[\d.]+|-)\s+(.+)")
FILE_URL = re.compile(r"file:(?://[^/]*)?(.*)")


class NoFilesError(InputError):
    """None of the patterns matches anything, as before the data have arrived."""


def find_files(patterns: Iterable[str], key: str) -> list[Path]:
    """Return the sorted files that the patterns match, each once. Every pattern must match a file.

    `key` is the config key that gave the patterns, for the error message.
    """
    parts = [part for pattern in patterns for part in _parts(pattern)]
    matches = {part: _matches(part) for part in parts}
    empty = [part for part in parts if not matches[part]]
    if empty or not parts:
        # If only some patterns match nothing, then the data have arrived, and those patterns are wrong.
        error = NoFilesError if len(empty) == len(parts) else InputError
        raise error(
            f"{key}: no file matches {', '.join(map(repr, empty)) or 'an empty pattern'}. Check the path; "
            f"relative ones start from {Path.cwd()}."
        )
    return [Path(name) for name in sorted({os.path.normpath(name) for names in matches.values() for name in names})]


def _parts(pattern: str) -> list[str]:
    """Split a pattern at its semicolons, unless the whole of it names something that exists."""
    if os.path.lexists(_local(pattern)):
        return [pattern]
    return [part.strip() for part in pattern.split(";") if part.strip()]


def _local(name: str) -> str:
    """Return the path that a name or a `file:` URL stands for, with `~` expanded."""
    # A URL parser would end the path at a # or ? that its writer did not escape.
    path = unquote(url[1]) if (url := FILE_URL.fullmatch(name)) else name
    return os.path.expanduser(path)  # noqa: PTH111


def _matches(pattern: str) -> list[str]:
    """Return the files that one pattern without semicolons names. A folder is refused."""
    if pattern.startswith("list:"):
        return _listed(Path(_local(pattern.removeprefix("list:").strip())))
    name = _local(pattern)
    if Path(name).is_dir():
        files = "*" if any(path.is_file() for path in Path(name).iterdir()) else "**/*"
        raise InputError(f"{pattern} is a folder. Name the files in it, as in {Path(glob.escape(name), files)}.")
    # A name that exists is no pattern, even if it has brackets in it.
    if Path(name).is_file():
        return [name]
    return [match for match in glob.glob(name, recursive=True) if not Path(match).is_dir()]  # noqa: PTH207


def _listed(listing: Path) -> list[str]:
    """Return the files that a text file lists, one to a line. Files that are commented out are reported."""
    if not listing.exists():
        return []
    names, absent, skipped = [], [], {}
    for number, line in enumerate(read_text(listing).split("\n"), 1):
        entry = line.strip().strip('"')
        if not entry:
            continue
        # A line that names a file is taken as it stands, even if it looks like a comment or a row of a LAL cache.
        if not _is_file(entry):
            if entry[0] in "#%":
                if _is_file(_listed_name(entry.lstrip("#% \t"))):
                    skipped[number] = entry
                continue
            entry = _listed_name(entry)
            if not _is_file(entry):
                absent.append(f"{listing}, line {number}: there is no file {entry[:300]!r}")
        names.append(_local(entry))
    report_skipped(listing, skipped, "a comment")
    if absent:
        error = NoFilesError if len(absent) == len(names) else InputError
        raise error(f"{absent[0]}. Correct the list; relative paths start from {Path.cwd()}.")
    return names


def _listed_name(entry: str) -> str:
    """Return the URL if the entry is a row of a LAL cache, and otherwise the entry itself."""
    return row[1] if (row := CACHE_ROW.fullmatch(entry)) else entry


def _is_file(name: str) -> bool:
    """Return whether a path or a `file:` URL names a file that exists."""
    # Path.is_file would raise an error for a comment that is too long to be a file's name.
    return os.path.isfile(_local(name))  # noqa: PTH113


def stamp(path: Path) -> str:
    """Return the file's name, size and modification time, which show a change without the file being read."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    return f"{path.name}|{status.st_size}|{status.st_mtime_ns}"
