"""The command behind every rule: `python -m cwtracks.jobs CAMPAIGN.json STAGE OUTPUT [--band B] [--part P]`.

A job finds its other files from where OUTPUT lies, which also holds for a worker's copy of remote storage.
"""

import argparse
import json
import logging
import os
import sys
from pathlib import Path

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
    stage: str, frozen: Path, output: Path, name: str | None, part: str, digest: str | None, gpu: bool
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
        make_sfts(campaign.config.data, part, low, high, output, cache=layout.cache)
        return None
    if stage == "tables":
        return tables.tables(Results.collect(campaign, layout.root), layout)
    if stage == "report":
        from cwtracks.report.page import write_report

        return write_report(Results.collect(campaign, layout.root), layout.report)

    band = campaign.bands.get(name or "")
    if band is None or band.digests["search" if stage == "gather" else stage] != digest:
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaign", type=Path)
    parser.add_argument("stage", choices=DEPTHS)
    parser.add_argument("output", type=Path)
    parser.add_argument("--band")
    parser.add_argument("--part", default="")
    parser.add_argument("--digest", help="of the settings for which the job was queued")
    parser.add_argument("--gpus", type=int, default=0)
    args = parser.parse_args()
    # Jobs share a machine core by core, which is faster than threads and keeps the last digits fixed.
    os.environ.update(dict.fromkeys(ONE_THREAD, "1"))
    if not args.gpus:
        os.environ["JAX_PLATFORMS"] = "cpu"
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("cwtracks").setLevel(logging.INFO)
    try:
        run_stage(args.stage, args.campaign, args.output, args.band, args.part, args.digest, args.gpus > 0)
    except InputError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: {error}. Check the disk's space and permissions, then run again; finished work is kept.")


if __name__ == "__main__":
    main()
