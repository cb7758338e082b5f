"""LALSuite's files of `name = value`: the sources for Makefakedata, and the loudest template of ComputeFstatistic."""

import re
from pathlib import Path

from cwtracks.data.candidates.angles import radians
from cwtracks.errors import InputError

COMMENT = re.compile(r"[%#].*")
FREQUENCY = re.compile(r"(?:^|[;{])\s*freq\s*=", re.IGNORECASE | re.MULTILINE)
MATRIX = re.compile(r"\w+\s*=\s*\[[^\]]*\]")  # A matrix, such as the loudest template's Fisher matrix, is skipped.
SECTION, ASSIGNMENT = re.compile(r"\[\s*(.*?)\s*\]"), re.compile(r"(\w+)\s*=\s*(.*)")
# In LALSuite, a spin-down or an orbital parameter that a source does not give is zero.
ZERO_BY_DEFAULT = re.compile(r"f\ddot|orbit\w+")


def has_assignments(text: str) -> bool:
    """Return whether `freq` is assigned, and most lines have an `=`. A table may have a title `freq = 110 Hz` too."""
    text = MATRIX.sub("", COMMENT.sub("", text))
    lines = [line for line in text.split("\n") if line.strip()]
    return bool(FREQUENCY.search(text)) and 2 * sum("=" in line for line in lines) > len(lines)


def read_sources(text: str, path: Path) -> list[dict[str, str]]:
    """Return the values of each source, by their names in lower case.

    Each `[section]` or pair of braces holds one source, and so does a file that has neither.
    """
    # A matrix is replaced by its line breaks, so that errors give the right line numbers.
    text = MATRIX.sub(lambda found: "\n" * found[0].count("\n"), COMMENT.sub("", text))
    sources: list[dict[str, str]] = [{}]
    for number, line in enumerate(text.split("\n"), 1):
        for statement in _statements(line):
            if section := SECTION.fullmatch(statement):
                sources.append({"name": section[1]})
            elif statement == "{":
                sources.append({})
            elif assignment := ASSIGNMENT.fullmatch(statement):
                _add(sources[-1], assignment[1], assignment[2].strip("\"'"), f"{path}, line {number}")
            else:
                raise InputError(f"{path}, line {number}: {statement[:60]!r} is not `name = value`. Correct it.")
    sources = [source for source in sources if source]
    # `f1dot`, and each parameter of ZERO_BY_DEFAULT that some source gives, is zero in the sources that lack it.
    zeros = dict.fromkeys(["f1dot", *(name for source in sources for name in source if ZERO_BY_DEFAULT.match(name))])
    return [source | {name: "0" for name in zeros if name not in source} for source in sources]


def _statements(line: str) -> list[str]:
    """Split a line at semicolons and closing braces. An opening brace becomes a statement of its own."""
    return [part.strip() for part in re.split(r";|\}\s*,?", line.replace("{", ";{;")) if part.strip()]


def _add(source: dict[str, str], name: str, value: str, place: str) -> None:
    """Store one value in `source`. A position such as `hh:mm:ss` is converted to radians."""
    key = name.lower()
    # A `name = ...` may replace the name that the section gave.
    if key in source and key != "name":
        raise InputError(f"{place}: {name} is given twice. Begin each source with a line such as [TS1].")
    is_sexagesimal = key in ("alpha", "delta") and ":" in value
    source[key] = repr(radians(value, key == "alpha", f"{place}: {name}")) if is_sexagesimal else value
