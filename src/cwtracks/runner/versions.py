"""The tested versions of Snakemake and its plugins. cwtracks uses their private names, so it refuses any other.

This module imports nothing from Snakemake, so that its error comes before any import that another version would break.
"""

from importlib.metadata import PackageNotFoundError, version

from cwtracks.errors import InputError, plain_errors

SNAKEMAKE = {"snakemake": "9.27.1", "snakemake-interface-executor-plugins": "9.4.0"}
EXECUTORS = {"slurm": "2.8.0", "kubernetes": "0.5.1", "googlebatch": "0.5.1", "aws-batch": "0.2.1"}


def require_tested(executor: str = "local") -> None:
    """Raise InputError unless Snakemake has the tested version, and so has the executor's plugin if we patch it."""
    plugin = {f"snakemake-executor-plugin-{executor}": EXECUTORS[executor]} if executor in EXECUTORS else {}
    for package, tested in (SNAKEMAKE | plugin).items():
        try:
            installed = version(package)
        except PackageNotFoundError:
            installed = "of an unknown version"
        if installed != tested:
            reason = f"cwtracks relies on the insides of {tested} and is tested with no other"
            raise InputError(f"{package} is {installed}, but {reason}. Run `pip install {package}=={tested}`.")


def exit_unless_tested() -> None:
    """Check the versions from the Snakefile, and exit with a plain message instead of a traceback."""
    with plain_errors():
        require_tested()
