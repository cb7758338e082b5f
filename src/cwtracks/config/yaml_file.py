"""YAML as users write it, within bounds."""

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
MAX_VALUES = 200_000  # once aliases are expanded
MAX_LOOKALIKES = 20  # lines that are tried as the cause of an error
LOOKALIKE = re.compile(f"[{''.join(map(chr, TYPOGRAPHY))}].*")

T = TypeVar("T")


def load_yaml(path: Path, build: Callable[[Any], T]) -> T:
    """What `build` makes of the file's values. Its errors gain the file's name."""
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than 1 MB, which no config is. Name long lists of SFTs with `list:FILE`.")
    text = read_text(path)
    try:
        return _build(text, path, build)
    except InputError as error:
        raise _blame_lookalike(text, path, build, error) or error from None


def _build(text: str, path: Path, build: Callable[[Any], T]) -> T:
    values = _parse(text, path)
    try:
        return build(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _blame_lookalike(text: str, path: Path, build: Callable[[Any], Any], error: InputError) -> InputError | None:
    """Text pasted from a page may hold characters that only look plain. Name the first that changes the outcome."""
    for found in islice(LOOKALIKE.finditer(text), MAX_LOOKALIKES):
        try:
            _build(text[: found.end()].translate(TYPOGRAPHY) + text[found.end() :], path, build)
        except InputError as other:
            if str(other) == str(error):
                continue
        line, name = text.count("\n", 0, found.start()) + 1, unicodedata.name(found[0][0]).lower()
        return InputError(
            f"{path}, line {line}: has a {name} (U+{ord(found[0][0]):04X}), which YAML takes for a letter. "
            "Retype the line."
        )
    return None


def _parse(text: str, path: Path) -> Any:
    loader = None
    try:
        loader = yaml.SafeLoader(text)
        root = loader.get_single_node()
        if root is None:
            raise InputError(f"{path} is empty. `cwtracks init` writes a config to start from.")
        _check(root, path)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{path}{line}: not valid YAML ({error.problem}). Indent with spaces, and quote text that starts "
            "with * or holds a colon."
        ) from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid YAML ({str(error).splitlines()[0]}). Check its values and nesting."
        ) from None
    finally:
        if loader:
            loader.dispose()


def _check(root: yaml.Node, path: Path) -> None:
    """Refuse doubled keys, of which YAML would keep the last, and aliases that expand without bound."""
    waiting, seen = [root], 0
    while waiting:
        node = waiting.pop()
        if isinstance(node, yaml.MappingNode):
            names = set()
            for key, _ in node.value:
                if isinstance(key, yaml.ScalarNode) and key.value in names:
                    raise InputError(f"{path}, line {key.start_mark.line + 1}: `{key.value}` is given twice. Keep one.")
                names.add(key.value if isinstance(key, yaml.ScalarNode) else None)
            children = [part for pair in node.value for part in pair]
        else:
            children = node.value if isinstance(node, yaml.SequenceNode) else []
        seen += len(children)
        if seen > MAX_VALUES:
            raise InputError(f"{path} expands to more than {MAX_VALUES:,} values. Remove the nested aliases.")
        waiting += children
