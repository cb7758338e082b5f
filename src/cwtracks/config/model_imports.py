"""Finding the user's own modules that a model imports, because an edit to one of them must redo the search."""

import ast
import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import resolve_name
from pathlib import Path

from cwtracks.config.model import model_class
from cwtracks.models import MODELS


def import_digests(name: str) -> list[str]:
    """Return a hash of each module that a user's model imports, directly or not, except the one that defines it.

    Only modules under the same import root as the model count. If that root holds installed packages, only the
    model's own package counts, so that upgrading a library redoes nothing.
    """
    if name in MODELS:
        return []
    named, defining = name.partition(":")[0], model_class(name).__module__
    package = named.partition(".")[0]
    file = Path(str(sys.modules[named].__file__))
    root = file.parents[named.count(".") + (file.stem == "__init__")]
    installed = any(root.glob("*.dist-info"))
    found: dict[str, bytes] = {}
    waiting = [named]
    while waiting:
        module = waiting.pop()
        top, base = module.partition(".")[0], root.joinpath(*module.split("."))
        path = next(filter(Path.is_file, (base / "__init__.py", base.with_suffix(".py"))), None)
        if path and module not in found and top != "cwtracks" and (top == package or not installed):
            found[module] = path.read_bytes()
            with suppress(SyntaxError):  # Such a module is either never imported, or fails the job that imports it.
                waiting += _imports(found[module], module if path.stem == "__init__" else module.rpartition(".")[0])
    return [hashlib.sha256(code).hexdigest() for module, code in sorted(found.items()) if code and module != defining]


def _imports(code: bytes, package: str) -> Iterator[str]:
    """Yield every imported name that may be a module. The text is parsed, as imports in functions have not run yet."""
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):  # a relative import outside a package
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (module, *(f"{module}.{alias.name}" for alias in node.names))
