"""The command behind every rule: `python -m cwtracks.jobs CAMPAIGN.json STAGE OUTPUT [--band B] [--part P]`.

A job finds its other files from where OUTPUT lies, which also holds for a worker's copy of remote storage.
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

from cwtracks.campaign.logs import DONE, ERROR
from cwtracks.errors import InputError

ONE_THREAD = ("NPROC", "PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# The stages, each with the number of folders between the campaign's own and the stage's output.
DEPTHS = {
    "strain": 2,
    "prepare": 2,
    "search": 3,
    "gather": 2,
    "mismatch": 2,
    "select": 2,
    "inject": 3,
    "tables": 0,
    "report": 0,
}


def run_stage(
    stage: str,
    frozen: Path,
    output: Path,
    name: str | None,
    part: str,
    digest: str | None,
    gpu: bool,
    beside: Path | None = None,
) -> None:
    # Imported here, after `main` has set up the environment that JAX and NumPy read once.
    from cwtracks.campaign.campaign import Campaign
    from cwtracks.campaign.layout import Layout, parse_span, span_name
    from cwtracks.campaign.results import Results
    from cwtracks.campaign.stages import gather, inject, mismatch, prepare, search, select, tables
    from cwtracks.campaign.strain import make_sfts
    from cwtracks.engine import device

    campaign, layout = (
        Campaign.thaw(json.loads(frozen.read_text(encoding="utf-8"))["frozen"]),
        Layout(output.parents[DEPTHS[stage]]),
    )
    device.cache_kernels(layout.cache / "kernels")
    if stage in ("search", "mismatch", "select", "inject"):
        device.reuse_memory()
    if gpu:
        device.require_gpu()
    if stage == "strain":
        low, high = map(float, str(name).split("-"))
        make_sfts(campaign.config.data, part, low, high, output, list(map(Path, campaign.strain_chunks.get(part, ()))))
        return None
    bands_root = beside.parents[2] if beside else layout.root
    if stage == "tables":
        return tables.tables(Results.collect(campaign, bands_root), layout)
    if stage == "report":
        from cwtracks.report.page import write_report

        return write_report(Results.collect(campaign, bands_root), layout.report)

    band = campaign.bands.get(name or "")
    if band is None or band.digests[stage] != digest:
        raise InputError(
            "The config or the model's code has changed since this job was queued. Run the campaign again."
        )
    sfts, spectrogram, boxes, trials, selection = (
        layout.band_file(band.name, kind) for kind in ("sfts", "spectrogram", "boxes", "mismatch", "selection")
    )
    if stage == "prepare":
        prepare.prepare(campaign, band, campaign.strain_sfts(band, layout), sfts, spectrogram)
    elif stage == "search":
        search.search(band, parse_span(part), spectrogram, output, layout.checkpoint(band.name, part))
    elif stage == "gather":
        gather.gather(band, [layout.part(band.name, "search", span_name(span)) for span in band.search_jobs], boxes)
    elif stage == "mismatch":
        mismatch.mismatch(band, spectrogram, trials)
    elif stage == "select":
        select.select(campaign, band, spectrogram, boxes, trials, selection)
    else:
        inject.inject(band, parse_span(part), sfts, spectrogram, boxes, selection, output)
    return None


def _stop_with_parent() -> None:
    """A job whose run was killed would otherwise go on for hours, beside the next run's copy of it."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


def _redirect(log: Path) -> None:
    """By descriptor, to catch what LALSuite and XLA print too."""
    with log.open("w") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)


def _attempt(args: argparse.Namespace) -> str | None:
    """The job's error, if it has one."""
    try:
        if args.log:
            _redirect(args.log)
        run_stage(args.stage, args.campaign, args.output, args.band, args.part, args.digest, args.gpus > 0, args.beside)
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
    parser.add_argument("stage", choices=DEPTHS)
    parser.add_argument("output", type=Path)
    parser.add_argument("--band")
    parser.add_argument("--part", default="")
    parser.add_argument("--digest", help="of the settings for which the job was queued")
    parser.add_argument("--gpus", type=int, default=0, help="fail unless there is a GPU")
    parser.add_argument("--beside", type=Path, help="a band's file, if the bands are not where OUTPUT is")
    parser.add_argument("--log", type=Path, help="takes all that is printed; an error also goes to standard error")
    parser.add_argument("--tied", action="store_true", help="stop when the parent process ends")
    args = parser.parse_args()
    if args.tied:
        _stop_with_parent()
    # Jobs share a machine core by core, which is faster than threads and keeps the last digits fixed.
    os.environ.update(dict.fromkeys(ONE_THREAD, "1"))
    if not args.gpus:
        os.environ["JAX_PLATFORMS"] = "cpu"
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("cwtracks").setLevel(logging.INFO)
    terminal = os.dup(2)
    error = " ".join((_attempt(args) or "").split("\n"))
    with suppress(OSError):  # the disk may be full
        os.write(2, os.fsencode(f"{ERROR}{error}\n" if error else f"{DONE}\n"))
    if error and args.log:
        job = " ".join(filter(None, (args.stage, args.band, args.part)))
        os.write(terminal, os.fsencode(f"Error in {job}: {error}\n"))
    sys.exit(1 if error else 0)


if __name__ == "__main__":
    main()
