"""The versions of Snakemake and its plugins whose private names cwtracks uses. Any other is refused.

This module imports nothing of Snakemake, so that it can speak before a changed name makes an import fail.
"""

from importlib.metadata import PackageNotFoundError, version

from cwtracks.errors import InputError, plain_errors

SNAKEMAKE = {"snakemake": "9.27.1", "snakemake-interface-executor-plugins": "9.4.0"}
EXECUTORS = {"slurm": "2.8.0", "kubernetes": "0.5.1", "googlebatch": "0.5.1", "aws-batch": "0.2.1"}


def require_tested(executor: str = "local") -> None:
    """Check Snakemake itself, and the plugin of this executor if cwtracks mends it."""
    plugin = {f"snakemake-executor-plugin-{executor}": EXECUTORS[executor]} if executor in EXECUTORS else {}
    for package, tested in (SNAKEMAKE | plugin).items():
        try:
            installed = version(package)
        except PackageNotFoundError:
            installed = "of an unknown version"
        if installed != tested:
            raise InputError(
                f"{package} is {installed}, but cwtracks relies on the insides of {tested} and is tested with no "
                f"other. Run `pip install {package}=={tested}`."
            )


def exit_unless_tested() -> None:
    """For the Snakefile."""
    with plain_errors():
        require_tested()
