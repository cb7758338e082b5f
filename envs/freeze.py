"""Pin the versions of all that cwtracks needs: `make pins`.

cpu.txt, dev.txt and plugins.txt get the installed versions. cuda.txt gets what pip would add for the extra `cuda`.
"""

import json
import subprocess
import sys
import tomllib
from collections.abc import Iterable
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

FOLDER = Path(__file__).parent
PROJECT = tomllib.loads((FOLDER.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
CUDA_HEADER = """\
# The CPU pins, and JAX with its own copy of the CUDA 12 libraries. The machine needs only the driver.
-r cpu.txt
"""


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


def cuda_versions(cpu: set[str]) -> dict[str, str]:
    """Ask pip, without installing anything. It may have to download some gigabytes to read their requirements."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--dry-run", "--ignore-installed", "--report", "-"]
    wanted = ["--constraint", str(FOLDER / "cpu.txt"), *PROJECT["optional-dependencies"]["cuda"]]
    report = json.loads(subprocess.run([*pip, *wanted], stdout=subprocess.PIPE, check=True).stdout)
    found = {canonicalize_name(x["metadata"]["name"]): x["metadata"]["version"] for x in report["install"]}
    return {name: version for name, version in found.items() if name not in cpu}


def write_pins(file: str, versions: dict[str, str], header: str = "") -> None:
    pins = "".join(f"{name}=={version}\n" for name, version in sorted(versions.items()))
    (FOLDER / file).write_text(header + pins, encoding="utf-8")


if __name__ == "__main__":
    cpu = closure("cwtracks", (), set())
    dev = closure("cwtracks", ["dev"], set()) - cpu
    plugins = {name for name in dev if name.startswith(("snakemake-executor-plugin-", "snakemake-storage-plugin-"))}
    for file, names in (("cpu.txt", cpu), ("dev.txt", dev - plugins), ("plugins.txt", plugins)):
        write_pins(file, {name: distribution(name).version for name in names})
    write_pins("cuda.txt", cuda_versions(cpu), CUDA_HEADER)
