"""Find Snakemake profiles, and read the options that a command line and its profiles give."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from configargparse import ConfigFileParserException
from snakemake.cli import get_profile_dir
from snakemake.profiles import ProfileConfigFileParser

from cwtracks.errors import InputError
from cwtracks.packaged import workflow_root

# The values of these options add up over the profiles and the command line, instead of replacing each other.
MERGED = ("set-resources", "default-resources")
# For each Snakemake plugin, the pip extra of cwtracks that installs it.
EXTRAS = {
    "slurm": "slurm",
    "kubernetes": "kubernetes",
    "googlebatch": "google-batch",
    "gcs": "google-batch",
    "aws-batch": "aws-batch",
    "s3": "aws-batch",
}


def shipped(name: str) -> Path:
    """Return the path that a profile of this name has if it comes with cwtracks."""
    return workflow_root() / "profiles" / name / "config.yaml"


def find_profile(name: str) -> Path:
    """Return a profile's file. `name` is tried as a path, as a shipped profile, and then in Snakemake's folders."""
    found = get_profile_dir(name) if name else None  # Snakemake gives the folder and the file in it, or None.
    is_path = found and Path(name).exists()
    if not is_path and shipped(name).is_file():
        return shipped(name)
    if not found:
        names = sorted(path.name for path in (workflow_root() / "profiles").iterdir() if path.name != "default")
        raise InputError(f"--profile: there is no profile `{name}`. Give a path, or one of {', '.join(names)}.")
    return found[1]


class Options:
    """The few Snakemake options that are needed before Snakemake has read its command line.

    `values` holds the options of the profiles, overridden by those of the command line.
    """

    def __init__(self, arguments: Sequence[str]) -> None:
        # The first parse takes out the options that `arguments` rewrites, and keeps the rest for Snakemake. The second
        # only looks at some more options. `const` is the value of an option without one, as in a bare `--cores`.
        parser = argparse.ArgumentParser(prog="cwtracks run", add_help=False, allow_abbrev=False)
        parser.add_argument("--profile", action="append")
        for key in MERGED:
            parser.add_argument(f"--{key}", nargs="*", action="extend")
        taken, self._rest = parser.parse_known_args(arguments)
        for flags in (("--executor", "-e"), ("--cores", "-c"), ("--jobs", "-j"), ("--default-storage-provider",)):
            parser.add_argument(*flags, nargs="?", const="all")
        given = vars(parser.parse_known_args(arguments)[0])
        names = taken.profile or [os.environ.get("SNAKEMAKE_PROFILE") or "none"]
        found = [find_profile(name) for name in names if name != "none"]
        self.profiles = [path for path in found if path.resolve() != shipped("default")]

        self.values: dict[str, Any] = {}
        typed = {key.replace("_", "-"): value for key, value in given.items() if value is not None}
        # Each later layer of options overrides the earlier ones, except that the lists in MERGED are joined.
        for layer in (*map(_read, self.profiles), typed):
            lists = {key: [*self.values.get(key, ()), *_as_words(layer[key])] for key in MERGED if key in layer}
            self.values |= layer | lists

    @property
    def executor(self) -> str:
        return self.values.get("executor", "local")

    @property
    def arguments(self) -> list[str]:
        """The command line to give to Snakemake.

        The resources are merged here, because Snakemake would let a partition on the command line erase a profile's
        request for GPUs.
        """
        profiles = [f"--profile={path}" for path in (shipped("default"), *self.profiles)]
        merged = [word for key in MERGED if key in self.values for word in (f"--{key}", *self.values[key])]
        return [*merged, *profiles, "--workflow-profile=none", *self._rest]

    def require_plugins(self) -> None:
        """Raise InputError if the plugin of the executor or of the storage provider is not installed."""
        missing = {}  # what to give to pip, by the name of the missing package
        for kind, name in (("executor", self.executor), ("storage", self.values.get("default-storage-provider"))):
            package = f"snakemake-{kind}-plugin-{name}"
            if name not in (None, "local", "dryrun", "touch", "none") and not find_spec(package.replace("-", "_")):
                missing[package] = f"'cwtracks[{EXTRAS[name]}]'" if name in EXTRAS else package
        if missing:
            packages, to_install = " and ".join(missing), next(iter(missing.values()))
            remedy = f"Install {to_install} with pip, from where you installed cwtracks."
            raise InputError(f"--profile: these settings need {packages}, which this environment lacks. {remedy}")


def unset(*keys: str) -> bool:
    """Return whether neither the user's profiles nor the command line set any of these options.

    The file profiles/default/config.yaml is a template that calls this function, and gives an option its default only
    if the user has left it unset. Plain `snakemake` reads that file as the workflow's own profile, whose values would
    otherwise override those of the user's profile.
    """
    return not set(keys) & set(Options(sys.argv[1:]).values)


def runs_here() -> bool:
    """Return whether the jobs run on this machine. Like `unset`, this is called by profiles/default/config.yaml."""
    return Options(sys.argv[1:]).executor == "local"


def _read(path: Path) -> dict[str, Any]:
    """Return the options in a profile's file."""
    try:
        with path.open(encoding="utf-8") as stream:
            return ProfileConfigFileParser().parse(stream)
    except ConfigFileParserException as error:
        raise InputError(f"{path} is not a profile ({' '.join(str(error).split())}). Correct it.") from None


def _as_words(value: Any) -> list[str]:
    """Return an option's value as words of a command line."""
    return list(map(str, value)) if isinstance(value, list) else [value]
