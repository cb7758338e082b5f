"""Print the installed versions of all that cwtracks needs: `python envs/freeze.py [EXTRA]`."""

import sys
from importlib.metadata import distribution

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def closure(name: str, extras: set[str], seen: set[tuple[str, str]]) -> set[str]:
    for extra in {"", *extras}:
        if (canonicalize_name(name), extra) in seen:
            continue
        seen.add((canonicalize_name(name), extra))
        for needed in map(Requirement, distribution(name).requires or []):
            if needed.marker is None or needed.marker.evaluate({"extra": extra}):
                closure(needed.name, needed.extras, seen)
    return {found for found, _ in seen} - {"cwtracks"}


if __name__ == "__main__":
    names = closure("cwtracks", set(sys.argv[1:]), set())
    if sys.argv[1:]:
        names -= closure("cwtracks", set(), set())
    print("\n".join(f"{name}=={distribution(name).version}" for name in sorted(names)))
