"""Reading a YAML file with limits on its size, and with errors that name the line at fault.

A *lookalike* is a character, such as a no-break space or a true minus sign, that looks like ASCII or is invisible.
"""

import re
import unicodedata
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import yaml

from cwtracks.data.text.decode import TYPOGRAPHY, read_text
from cwtracks.errors import InputError

MAX_BYTES = 2**20
MAX_VALUES = 200_000  # the most values that a file may have once its aliases are expanded
MAX_LOOKALIKES = 20  # At most so many lines with a lookalike are tried as the cause of an error.
LOOKALIKE = re.compile(f"[{''.join(map(chr, TYPOGRAPHY))}].*")  # from a lookalike to the end of its line

T = TypeVar("T")


def load_yaml(path: Path, validate: Callable[[Any], T]) -> T:
    """Return `validate(values)` for the values in the file. The file's name is put in front of `validate`'s errors."""
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than 1 MB, which no config is. Name long lists of SFTs with `list:FILE`.")
    text = read_text(path)
    try:
        return _parse_and_validate(text, path, validate)
    except InputError as error:
        raise _blame_lookalike(text, path, validate, error) or error from None


def _parse_and_validate(text: str, path: Path, validate: Callable[[Any], T]) -> T:
    """Return `validate(values)` for the values in the YAML `text`. `path` serves only for the error messages."""
    values = _parse(text, path)
    try:
        return validate(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _blame_lookalike(text: str, path: Path, validate: Callable[[Any], Any], error: InputError) -> InputError | None:
    """Return an error that names the lookalike that caused `error`, or None if none did.

    Text that was pasted from a web page often has lookalikes. They are made plain line by line, and the first line at
    which that removes or changes the error is blamed.
    """
    for found in islice(LOOKALIKE.finditer(text), MAX_LOOKALIKES):
        try:
            # TYPOGRAPHY maps each lookalike to its plain form. It is applied up to the end of this line.
            _parse_and_validate(text[: found.end()].translate(TYPOGRAPHY) + text[found.end() :], path, validate)
        except InputError as other:
            if str(other) == str(error):
                continue
        # The error has gone or has changed, so this line caused it.
        line, character = text.count("\n", 0, found.start()) + 1, text[found.start()]
        name = f"{unicodedata.name(character).lower()} (U+{ord(character):04X})"
        return InputError(f"{path}, line {line}: has a {name}, which YAML takes for a letter. Retype the line.")
    return None


def _parse(text: str, path: Path) -> Any:
    """Return the values in the YAML `text`. Its tree of nodes is checked before any value is built from it."""
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        if root is None:
            raise InputError(f"{path} is empty. `cwtracks init` writes a config to start from.")
        _check_nodes(root, path)
        return yaml.SafeLoader("").construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{path}{line}: not valid YAML ({error.problem}). Indent with spaces, and quote text that starts "
            "with * or holds a colon."
        ) from None
    except InputError:  # It is a ValueError, so the next clause would reword it.
        raise
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{path} is not valid YAML ({cause}). Check its values and nesting.") from None


def _check_nodes(root: yaml.Node, path: Path) -> None:
    """Refuse doubled keys, of which YAML would keep the last, and aliases that expand without bound."""
    waiting, n_values = [root], 0
    while waiting:
        node = waiting.pop()
        if isinstance(node, yaml.MappingNode):
            names = set()
            for key, _ in node.value:  # A mapping holds pairs of nodes: a key and its value.
                if isinstance(key, yaml.ScalarNode) and key.value in names:
                    raise InputError(f"{path}, line {key.start_mark.line + 1}: `{key.value}` is given twice. Keep one.")
                names.add(key.value if isinstance(key, yaml.ScalarNode) else None)
            children = [part for pair in node.value for part in pair]
        else:
            children = node.value if isinstance(node, yaml.SequenceNode) else []
        # A node is visited again for each alias of it, so this counts the values after expansion.
        n_values += len(children)
        if n_values > MAX_VALUES:
            raise InputError(f"{path} expands to more than {MAX_VALUES:,} values. Remove the nested aliases.")
        waiting += children
