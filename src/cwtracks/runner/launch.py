"""`cwtracks run`: run the packaged workflow.

Snakemake runs inside this process, so that the process that holds the lock is also the one that gets Ctrl-C.
"""

import io
import json
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stderr
from pathlib import Path
from typing import Any

import jax
from snakemake.cli import args_to_api, parse_args
from snakemake.exceptions import print_exception
from snakemake.settings.enums import Quietness

from cwtracks.atomic import write_text
from cwtracks.digests import digest_of
from cwtracks.errors import InputError
from cwtracks.packaged import workflow_root
from cwtracks.planning.campaign import Campaign
from cwtracks.runner.batches import BandBatch, final_rules
from cwtracks.runner.completion import conclude, is_complete
from cwtracks.runner.display import displayed
from cwtracks.runner.housekeeping import prepare_output_folder, stale_files
from cwtracks.runner.lock import Lock
from cwtracks.runner.profiles import Options
from cwtracks.runner.versions import require_tested
from cwtracks.stages import pipeline

SCRATCH = Path(".snakemake", "cwtracks")
# Snakemake's options that run no job.
READ_ONLY_OPTIONS = (
    *("dryrun", "lint", "dag", "rulegraph", "filegraph", "d3dag", "summary", "detailed_summary", "print_compilation"),
    *("list_rules", "list_target_rules", "list_changes", "list_input_changes", "list_params_changes", "list_untracked"),
)
# With any of these options the user wants Snakemake's own output, so no progress bars replace it.
VERBOSE_OPTIONS = (
    *("verbose", "printshellcmds", "debug_dag", "logger", "show_failed_logs", "touch", "report", "reporter", "archive"),
    *("containerize", "delete_all_output", "delete_temp_output", "cleanup_metadata", "cleanup_shadow"),
)
# The campaigns that `launch` has checked, by the paths of their frozen files. The Snakefile takes them from here.
launched: dict[Path, Campaign] = {}


def leave_gpu_to_jobs() -> None:
    """Keep this process's JAX on the CPU. It would otherwise claim most of a GPU's memory at its first use."""
    jax.config.update("jax_platforms", "cpu")


def save_frozen(frozen: dict[str, Any]) -> Path:
    """Write the frozen campaign for Snakemake and its jobs, and return the path.

    The file is named by a hash of its content, so that no later launch changes it.
    """
    path = SCRATCH / f"{digest_of(frozen)}.json"
    if not path.exists():
        write_text(path, json.dumps({"frozen": frozen}))
    return path


def launch(config: Path, arguments: Sequence[str], show_snakemake: bool = False) -> int:
    """Run the campaign of `config`, passing `arguments` on to Snakemake, and return the exit status."""
    leave_gpu_to_jobs()
    _ensure_writable_cache()
    options = Options(arguments)
    options.require_plugins()
    require_tested(options.executor)
    campaign = Campaign.load(config)
    if "--unlock" not in arguments:
        pipeline.check(campaign)
    sys.argv[1:] = options.arguments  # profiles/default and the Snakefile read the command line from here.
    parser, args, parse_messages = _parse(sys.argv[1:])
    _refuse_overrides(args)
    layout, in_storage = campaign.layout, bool(args.default_storage_provider)
    if args.unlock:
        # Taking the lock erases the old owner, and the lock is released when this process ends.
        Lock(layout.root).acquire(overrule_other_host=True)
        print(f"{layout.root} is unlocked.")
        return 0
    runs_jobs = not any(getattr(args, name) for name in READ_ONLY_OPTIONS)
    if runs_jobs:
        prepare_output_folder(campaign, in_storage)
    frozen = save_frozen(campaign.frozen)
    launched[frozen] = campaign
    folder = workflow_root() / "workflow"
    args.configfile, args.snakefile = [frozen], (_local_copy(folder) if in_storage else folder) / "Snakefile"
    # Files in a bucket cannot be examined from here.
    stale = [] if in_storage else list(map(str, stale_files(campaign)))
    # Snakemake makes every forced file, even one outside the batch.
    if args.batch and args.batch.rulename in final_rules():
        stale = BandBatch(args.batch, campaign.bands).get_batch(stale)
    if stale:
        args.forcerun = {*(args.forcerun or ()), *stale}
    logging.getLogger("snakemake").propagate = False
    is_verbose = any(getattr(args, name) for name in VERBOSE_OPTIONS) or options.executor in ("dryrun", "touch")
    shows_bars = runs_jobs and not show_snakemake and not is_verbose
    # `args.quiet` is None without --quiet, and otherwise holds the kinds of message to hide. The progress is hidden if
    # it is among them, or if --quiet names no kind at all.
    is_quiet = args.quiet is not None and (not args.quiet or bool({Quietness.ALL, Quietness.PROGRESS} & {*args.quiet}))
    try:
        # While our progress bars are shown, Snakemake's messages go to a log file. Otherwise they go to the terminal.
        with displayed(layout.log("snakemake"), is_quiet) if shows_bars else nullcontext(sys.stderr) as snakemake_log:
            snakemake_log.write(parse_messages)
            success = args_to_api(args, parser)
    except Exception as error:
        print_exception(error)
        return 1
    if success and runs_jobs and is_complete(campaign):
        print(conclude(campaign))
    return 0 if success else 1


def _ensure_writable_cache() -> None:
    """Move Snakemake's cache to the working directory if its usual place is not writable.

    Snakemake stops if it cannot make a folder in ~/.cache, and some clusters keep the home folder read-only.
    """
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
    # If the folder does not exist yet, its nearest existing parent must be writable.
    if not os.access(next(path for path in (folder, *folder.parents) if os.path.lexists(path)), os.W_OK):
        os.environ["XDG_CACHE_HOME"] = str(SCRATCH.resolve() / "cache")


def _parse(arguments: list[str]) -> tuple[Any, Namespace, str]:
    """Return Snakemake's parser, the parsed options, and what Snakemake printed meanwhile: the profiles it uses."""
    printed = io.StringIO()
    try:
        with redirect_stderr(printed):
            parser, args = parse_args(arguments)
    except BaseException:
        sys.stderr.write(printed.getvalue())
        raise
    return parser, args, printed.getvalue()


def _refuse_overrides(args: Namespace) -> None:
    """Raise InputError for Snakemake's options that would replace the config, the Snakefile or the directory."""
    for name in ("config", "configfile", "snakefile", "directory"):
        if getattr(args, name):
            raise InputError(
                f"--{name} does not go with `cwtracks run`, which runs CONFIG as it is, from the working directory. "
                "Edit the config, or change directory first."
            )


def _local_copy(folder: Path) -> Path:
    """Copy the Snakefiles into the working directory, and return the copy's folder.

    Snakemake ships to remote workers only what lies under the working directory.
    """
    sources = (folder / "Snakefile", *folder.glob("rules/*.smk"))
    texts = {str(path.relative_to(folder)): path.read_text(encoding="utf-8") for path in sources}
    copy = SCRATCH / digest_of(texts)
    for name, text in texts.items():
        write_text(copy / name, text)
    return copy
