"""Start Snakemake on the packaged workflow."""

import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from cwtracks.atomic import write_text
from cwtracks.campaign import sources
from cwtracks.campaign.band import digest_of
from cwtracks.campaign.campaign import Campaign
from cwtracks.errors import InputError
from cwtracks.packaged import workflow_root


def preflight(campaign: Campaign) -> None:
    """The checks that a dry run can do without."""
    if not campaign.survey.on_disk:
        raise InputError("data: no file matches, and `expect` serves only for planning. Fetch the data, then run.")
    try:
        campaign.layout.cache.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"output: {campaign.layout.root} cannot be made ({error.strerror}). Choose another.") from None
    sources.verify(campaign.config.data, campaign.layout.cache)


def save_frozen(campaign: Campaign) -> Path:
    """The file that Snakemake and its jobs read. It is named by content, so that no later run changes it."""
    path = Path(".snakemake", "cwtracks", f"{digest_of(campaign.frozen)}.json")
    if not path.exists():
        write_text(path, json.dumps({"frozen": campaign.frozen}))
    return path


def launch(campaign: Campaign, options: Sequence[str]) -> int:
    campaign.check()
    if not {"-n", "--dry-run", "--dryrun", "--lint", "--dag", "--unlock"} & set(options):
        preflight(campaign)
    frozen = save_frozen(campaign)
    command = [
        sys.executable,
        "-m",
        "snakemake",
        "--configfile",
        str(frozen),
        "--snakefile",
        str(workflow_root() / "Snakefile"),
    ]
    return subprocess.call(
        [
            *command,
            "--cores",
            "all",
            "--rerun-triggers",
            "mtime",
            "params",
            "input",
            "--keep-going",
            "--rerun-incomplete",
            *options,
        ]
    )
