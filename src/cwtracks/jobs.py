"""The command behind every rule: `python -m cwtracks.jobs CAMPAIGN.json STAGE [--for WILDCARD VALUE ...]`.

The rule's files come on standard input, because they can outgrow a command line. Each is written `input.NAME=PATH` or
`output.NAME=PATH`, and ended by a NUL.
"""

import argparse
import json
import logging
import os
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from pathlib import Path

from cwtracks.errors import InputError
from cwtracks.runner.gpu_claims import claim_gpu
from cwtracks.startup import reduce_garbage_collection
from cwtracks.store.logs import DONE, ERROR

THREAD_VARIABLES = ("NPROC", "PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def _execute(args: argparse.Namespace) -> None:
    # JAX and NumPy read the environment once, on import. So they are imported here, after `main` has set it up.
    from cwtracks.kernels import device
    from cwtracks.kernels.cache import cache_kernels
    from cwtracks.planning.campaign import Campaign
    from cwtracks.stages import pipeline
    from cwtracks.stages.base import Files, Job

    if args.cache:
        cache_kernels(args.cache / "kernels")
    if args.gpus:
        device.require_gpu()
    campaign = Campaign.thaw(json.loads(args.campaign.read_text(encoding="utf-8"))["frozen"])
    job = Job(pipeline.named(args.stage), campaign, dict(args.wildcards))
    if (job.stage.is_per_band and job.wildcards["band"] not in campaign.bands) or job.digest != args.digest:
        raise InputError(
            "The config or the model's code has changed since this job was queued. Run the campaign again."
        )
    job.execute(Files(job, *_read_files(), args.changed_rules))


def _read_files() -> tuple[dict[str, list[Path]], dict[str, Path]]:
    """Return the job's inputs and outputs by their names in the rule, as standard input lists them."""
    inputs: dict[str, list[Path]] = {}
    outputs: dict[str, Path] = {}
    for word in filter(None, os.fsdecode(sys.stdin.buffer.read()).split("\0")):
        key, _, path = word.partition("=")
        side, _, name = key.partition(".")
        if side == "input":
            inputs.setdefault(name, []).append(Path(path))
        else:
            outputs[name] = Path(path)
    return inputs, outputs


def _stop_with_parent() -> None:
    """Send this process SIGTERM when its parent ends.

    Otherwise a job whose Snakemake was killed would go on for hours, while the next launch runs the same job.
    """
    parent = os.getppid()

    def stop_once_orphaned() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=stop_once_orphaned, daemon=True).start()


def _redirect_output(log: Path) -> None:
    """Send standard output and error to the log. Replacing their descriptors also catches LALSuite's and XLA's."""
    with log.open("w") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)


def _attempt(args: argparse.Namespace) -> str | None:
    """Run the job. Return the message of its error, or None if it succeeds."""
    try:
        if args.log:
            _redirect_output(args.log)
        if args.own_gpu:
            claim_gpu()
        _execute(args)
    except InputError as error:
        return str(error)
    except OSError as error:
        return f"{error}. Check the disk's space and permissions, then run again; finished work is kept."
    except Exception as error:
        with suppress(OSError):
            traceback.print_exc()
        return f"{type(error).__name__}: {error}"
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaign", type=Path)
    parser.add_argument("stage")
    parser.add_argument("--for", dest="wildcards", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"))
    parser.add_argument("--digest", help="of the settings for which the job was queued")
    parser.add_argument("--gpus", type=int, default=0, help="fail unless there is a GPU")
    parser.add_argument("--own-gpu", action="store_true", help="wait for a GPU that no other job here has")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep compiled kernels")
    parser.add_argument("--log", type=Path, help="takes all that is printed; an error also goes to standard error")
    parser.add_argument("--changed-rules", action="store_true", help="reuse no work that is older than the inputs")
    parser.add_argument("--tied", action="store_true", help="stop when the parent process ends")
    args = parser.parse_args()
    reduce_garbage_collection()
    if args.tied:
        _stop_with_parent()
    # Each job has one thread. A job on each core is faster than threads, and its last digits are reproducible.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    # JAX compiles a kernel faster if it need not record where in the source each operation came from.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    if not args.gpus:
        os.environ["JAX_PLATFORMS"] = "cpu"
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("cwtracks").setLevel(logging.INFO)
    terminal = os.dup(2)  # This copy of standard error is not redirected to the log.
    error = " ".join((_attempt(args) or "").split("\n"))
    with suppress(OSError):  # The disk may be full.
        os.write(2, os.fsencode(f"{ERROR}{error}\n" if error else f"{DONE}\n"))
    if error and args.log:
        job = " ".join((args.stage, *dict(args.wildcards).values()))
        os.write(terminal, os.fsencode(f"Error in {job}: {error}\n"))
    sys.exit(1 if error else 0)


if __name__ == "__main__":
    main()
