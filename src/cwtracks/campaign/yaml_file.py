"""YAML as users write it, within bounds."""

from pathlib import Path
from typing import Any

import yaml

from cwtracks.data.text import read_text
from cwtracks.errors import InputError

MAX_BYTES = 2**20
MAX_VALUES = 200_000  # once aliases are expanded


def read_yaml(path: Path) -> Any:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than 1 MB, which no config is. Name long lists of SFTs with `list:FILE`.")
    loader = None
    try:
        loader = yaml.SafeLoader(read_text(path))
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
