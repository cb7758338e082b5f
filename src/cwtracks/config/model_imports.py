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
    # The module that the config names may only import the class, from the module that defines it.
    named, defining = name.partition(":")[0], model_class(name).__module__
    package = named.partition(".")[0]
    file = Path(str(sys.modules[named].__file__))
    # The import root is the folder that holds the top package: for a.b in root/a/b.py or root/a/b/__init__.py, root.
    root = file.parents[named.count(".") + (file.stem == "__init__")]
    installed = any(root.glob("*.dist-info"))
    found: dict[str, bytes] = {}
    waiting = [named]
    while waiting:
        module = waiting.pop()
        top, location = module.partition(".")[0], root.joinpath(*module.split("."))
        # A name without a file under the root is a module from elsewhere, or is no module at all.
        path = next(filter(Path.is_file, (location / "__init__.py", location.with_suffix(".py"))), None)
        if path and module not in found and top != "cwtracks" and (top == package or not installed):
            found[module] = path.read_bytes()
            # Relative imports start from the module itself if it is a package, and otherwise from its parent.
            with suppress(SyntaxError):  # Such a module is either never imported, or fails the job that imports it.
                waiting += _imports(found[module], module if path.stem == "__init__" else module.rpartition(".")[0])
    return [hashlib.sha256(code).hexdigest() for module, code in sorted(found.items()) if code and module != defining]


def _imports(code: bytes, package: str) -> Iterator[str]:
    """Yield the full name of everything that `code` imports and that may be a module.

    Relative imports start from `package`: in `pkg`, "from .a import b" yields "pkg.a" and "pkg.a.b". The source is
    read because `sys.modules` lacks the imports inside functions that have not run yet.
    """
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):  # a relative import outside a package
                # `level` is the number of leading dots.
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (module, *(f"{module}.{alias.name}" for alias in node.names))
