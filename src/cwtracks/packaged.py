"""Where the files that ship with the package are."""

from pathlib import Path


def workflow_root() -> Path:
    """Return the folder with the Snakefile, workflow/, profiles/ and config/, in an installed package or a clone."""
    package = Path(__file__).resolve().parent
    return package / "_workflow" if (package / "_workflow").is_dir() else package.parents[1]
