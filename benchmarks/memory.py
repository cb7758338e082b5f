"""The peak memory of each stage's processes, against its request: `python benchmarks/memory.py [CASE ...]`.

All cases take about 20 minutes. The table also has the cases measured earlier, and `--table` prints it alone.
It needs the SLURM plugins that `make test` installs, but no SLURM. It fails if a margin is under a fifth.
"""

import json
import os
import shutil
import sys
from dataclasses import asdict

import h5py
import numpy as np
from cluster_job import run_on_controller, run_on_node
from common import PAPER_MODEL, ROOT, SMALL_MODEL, START, WORK, header, make_config, o3a_segments, row, sparse_segments

from cwtracks.campaign import costs, store
from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.config import parse_config
from cwtracks.campaign.layout import span_name
from cwtracks.campaign.stages import gather, prepare
from cwtracks.data.sft_files import write_sfts

sys.path.append(str(ROOT / "tests"))
from gwosc_files import simulate_strain, write_frame, write_hdf5

FOLDER = WORK / "memory"
CPU_SECONDS = 16  # of a job whose output no later one needs
SEARCHING = ("search", "mismatch", "inject")
EVERY = (*costs.STAGES, "tables", "report")


def simulated(segments, model=PAPER_MODEL, **search):
    sections = {"selection": {"mismatch_trials": 10}, "injections": {"depths": [15]}, "search": search}
    return make_config("unused", {"segments": segments}, model, **sections) | {"output": "out"}


def from_sft_files():
    config = simulated(o3a_segments())
    campaign = Campaign.of(parse_config(config))
    write_sfts(prepare.load(campaign, campaign.bands["110.500"].bins, ()), ".")
    return config | {"data": {"sfts": "*.sft"}}


def strain(write, rate, tsft):
    """Three files as long as GWOSC's, and a gated SFT across each of their two joins."""
    for k in range(3):
        write(".", "H1", START + 4096 * k, simulate_strain("H1", START, 4096, rate, seed=k), rate)
    joins = START + np.array([[4096], [8192]])
    np.savetxt("segments.txt", joins + np.array([-1, 1]) * (tsft // 2 + 10), fmt="%d")
    data = {"files": "H-H1_*", "segments": "segments.txt", "tsft": tsft, "gate": 25}
    return simulated(None, {"name": "isolated"}) | {"data": {"strain": data}}


CASES = {
    "small": (lambda: simulated(sparse_segments(), SMALL_MODEL) | {"bands": {"from": 85.625, "to": 110.625}}, EVERY),
    "folded": (from_sft_files, EVERY),
    "sliding": (lambda: simulated(o3a_segments(), engine="sliding"), SEARCHING),
    "direct": (lambda: simulated(o3a_segments(), engine="direct"), SEARCHING),
    "300-Hz": (lambda: simulated(o3a_segments()) | {"bands": {"from": 100, "to": 300}}, ("prepare", *SEARCHING)),
    "million": (
        lambda: simulated(sparse_segments(), engine="sliding", min_boxes=1e6, boxes_per_job=5000),
        ("gather", "mismatch", "select", "tables", "report"),
    ),
    "hdf5-4-kHz": (lambda: strain(write_hdf5, 4096, 1024), ("strain",)),
    "frames-4-kHz": (lambda: strain(write_frame, 4096, 1800), ("strain",)),
    "frames-16-kHz": (lambda: strain(write_frame, 16384, 1800), ("strain",)),
}


def invent_boxes(campaign, band):
    """Random templates in place of the search's, since later stages do not care how they were found."""
    grid, rng, parts = band.engine.boxes, np.random.default_rng(0), []
    for span in band.search_jobs:
        box, z = np.array(span), rng.gumbel(4.5, 0.2, len(span))
        z += rng.exponential(5, len(span)) * (rng.random(len(span)) < 0.02)
        p = band.region.from_unit((grid.index(box) + rng.random((len(span), len(grid.shape)))) / grid.shape)
        columns = {"box": box, **campaign.model.to_columns(p), "power": 2 + z / 80, "number_count": 0.2 + z / 500}
        parts.append(campaign.layout.part(band.name, "search", span_name(span)))
        with store.create(parts[-1], "search", band.settings, band.digests["search"]) as file:
            store.write_table(file, "boxes", columns | {"z": z})
            file.attrs["seconds"] = 0.0
    return parts


def copy_to_other_bands(campaign, last):
    """The tables and the report get many bands for the price of one."""
    for band in list(campaign.bands.values())[:-1]:
        for kind, stage in (("selection", "select"), ("mismatch", "mismatch")):
            path = campaign.layout.band_file(band.name, kind)
            path.parent.mkdir(exist_ok=True)
            with h5py.File(shutil.copy(campaign.layout.band_file(last.name, kind), path), "r+") as file:
                file.attrs["digest"] = band.digests[stage]


def measure(config, stages):
    """Yields each stage with its usage, in the highest band."""
    campaign = Campaign.of(parse_config(config))
    layout, band = campaign.layout, list(campaign.bands.values())[-1]
    if stages == ("strain",):
        yield "strain", run_on_node(campaign, "strain", campaign.strain_sfts(band, layout)[0])
        return
    outputs = {
        "prepare": layout.band_file(band.name, "sfts"),
        "search": layout.part(band.name, "search", span_name(band.search_jobs[0])),
        "gather": layout.band_file(band.name, "boxes"),
        "mismatch": layout.band_file(band.name, "mismatch"),
        "select": layout.band_file(band.name, "selection"),
        "inject": layout.part(band.name, "inject", span_name(band.inject_jobs[0])),
        "tables": layout.candidates,
        "report": layout.report,
    }
    for stage, output in outputs.items():
        # Compiling takes more memory than loading a compiled kernel.
        shutil.rmtree(layout.cache / "kernels", ignore_errors=True)
        parts = invent_boxes(campaign, band) if stage == "gather" else []
        if stage in stages and stage in ("tables", "report"):
            copy_to_other_bands(campaign, band)
            # The injections were cut short.
            without = Campaign.of(parse_config(config | {"injections": {"per_depth": 0}}))
            yield stage, run_on_controller(without, stage, output)
        elif stage in stages:
            whole = stage not in SEARCHING or (stage == "mismatch" and "select" in stages)
            yield stage, run_on_node(campaign, stage, output, None if whole else CPU_SECONDS)
        elif stage == "prepare":
            prepare.prepare(campaign, band, [], output, layout.band_file(band.name, "spectrogram"))
        elif stage == "gather":
            gather.gather(band, parts, output)
        elif stage == "select":
            with store.create(output, "selection", band.settings, band.digests["select"]):
                pass


def requested(campaign, stage):
    if stage == "strain":
        return costs.strain_cost(campaign.survey).memory_bytes
    bands = list(campaign.bands.values())
    return (costs.stage_cost(bands[-1], stage) if stage in costs.STAGES else costs.summary_cost(bands)).memory_bytes


def print_table():
    """Gives the least margin."""
    header("case", "stage", "job, MB", "whole tree, MB", "request, MB", "margin")
    margins = []
    for name in (name for name in CASES if (FOLDER / f"{name}.json").exists()):
        found = json.loads((FOLDER / f"{name}.json").read_text())
        campaign = Campaign.thaw(found["campaign"])
        for stage, usage in found["stages"].items():
            request = requested(campaign, stage)
            margins.append(request / usage["tree"] - 1)
            megabytes = (f"{amount / 1e6:,.0f}" for amount in (usage["job"], usage["tree"], request))
            row(name, stage + " (part)" * usage["cut_short"], *megabytes, f"{100 * margins[-1]:.0f} %")
    return min(margins, default=np.inf)


def main():
    for name in [] if sys.argv[1:] == ["--table"] else sys.argv[1:] or CASES:
        make, stages = CASES[name]
        shutil.rmtree(FOLDER / name, ignore_errors=True)
        (FOLDER / name).mkdir(parents=True)
        os.chdir(FOLDER / name)
        config = make()
        found = {"campaign": Campaign.of(parse_config(config)).frozen, "stages": {}}
        for stage, usage in measure(config, stages):
            print(name, stage, usage, file=sys.stderr)
            found["stages"][stage] = asdict(usage)
            (FOLDER / f"{name}.json").write_text(json.dumps(found))
        os.chdir(FOLDER)
        shutil.rmtree(name)
    if print_table() < 0.2:
        sys.exit("A request has a margin of under a fifth. Raise it in campaign/costs.py.")


if __name__ == "__main__":
    main()
