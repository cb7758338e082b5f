"""Pin the installed versions of all that cwtracks needs, in cpu.txt, dev.txt and plugins.txt: `make pins`."""

import tomllib
from collections.abc import Iterable
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

FOLDER = Path(__file__).parent
PROJECT = tomllib.loads((FOLDER.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def requirements(name: str, extra: str) -> list[Requirement]:
    if name == "cwtracks":
        return list(map(Requirement, PROJECT["optional-dependencies"][extra] if extra else PROJECT["dependencies"]))
    every = map(Requirement, distribution(name).requires or [])
    return [needed for needed in every if needed.marker is None or needed.marker.evaluate({"extra": extra})]


def closure(name: str, extras: Iterable[str], seen: set[tuple[str, str]]) -> set[str]:
    for extra in ("", *extras):
        if (name, extra) not in seen:
            seen.add((name, extra))
            for needed in requirements(name, extra):
                closure(canonicalize_name(needed.name), needed.extras, seen)
    return {found for found, _ in seen} - {"cwtracks"}


if __name__ == "__main__":
    cpu = closure("cwtracks", (), set())
    dev = closure("cwtracks", ["dev"], set()) - cpu
    plugins = {name for name in dev if name.startswith(("snakemake-executor-plugin-", "snakemake-storage-plugin-"))}
    for file, names in (("cpu.txt", cpu), ("dev.txt", dev - plugins), ("plugins.txt", plugins)):
        pins = "".join(f"{name}=={distribution(name).version}\n" for name in sorted(names))
        (FOLDER / file).write_text(pins, encoding="utf-8")
