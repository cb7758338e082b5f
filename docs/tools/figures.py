"""`make figures`: the pictures in docs/images and the notebook's output.

They come from a run of the tutorial, which is kept in results/tutorial. Delete that folder to run it anew.
"""

import contextlib
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.style
import nbformat
import numpy as np
from matplotlib.figure import Figure
from tutorial import DOCS, NOTEBOOK, follow_tutorial, run_notebook

import cwtracks
from cwtracks.commands.coherences import compare_coherences
from cwtracks.commands.score import statistic_of
from cwtracks.config.schema import parse_config
from cwtracks.physics.sky import direction
from cwtracks.planning.campaign import Campaign
from cwtracks.report import band_plots, candidate_plots, follow_up, ladder_plots
from cwtracks.report.coherences import draw_coherences
from cwtracks.report.style import BLUE, GREY, INK, ORANGE, RED, STYLE, legend
from cwtracks.stages.tables import finished_results
from cwtracks.units import DAY

sys.path.append(str(DOCS.parent / "tests"))
from gwosc_files import START, simulate_strain, write_hdf5

FOLDER, IMAGES = DOCS.parent / "results" / "tutorial", DOCS / "images"
# docs/performance.md has the sources and the conditions.
PUBLISHED = {
    "binary": {
        "Covas et al., O3": 39,
        "BinarySkyHough, O3a": 23.0,
        "BinarySkyHough, O2": 20.6,
        "BinarySkyHouF, O3a": 17.6,
    },
    "isolated": {"FrequencyHough, O3": 55.6, "SkyHough, O3": 53.5, "PowerFlux, O3a": 33.8},
}


@contextlib.contextmanager
def picture(name, width, height):
    with matplotlib.style.context(["default", STYLE]):
        figure = Figure((width, height), layout="constrained")
        yield figure
        figure.savefig(IMAGES / f"{name}.png", dpi=120)


def candidate(results):
    band = results.bands["60.500"]
    portrait, thumbnail = band.arrays("portraits/0"), band.arrays("thumbnail")
    with picture("candidate", 9, 3) as figure:
        left, right = figure.subplots(1, 2)
        candidate_plots.track(left, thumbnail, portrait, [])
        candidate_plots.build_up(right, portrait, list(band.attrs["detectors"]), thumbnail["time"][0])


def probability(results):
    with picture("probability", 5.5, 3.2) as figure:
        band_plots.probability(figure.add_subplot(), results.bands["60.625"])


def ladder(results):
    run = results.campaign.model.run
    with picture("ladder", 9, 3.2) as figure:
        left, right = figure.subplots(1, 2, width_ratios=(2, 3))
        for rung in range(5):
            starts = np.arange(0, 16, 2**rung)
            left.broken_barh([(x + 0.06, 2**rung - 0.12) for x in starts], (rung - 0.3, 0.6), color=BLUE, alpha=0.6)
        left.set_yticks(range(5), [f"{run.tsft * 2**rung:,.0f} s" for rung in range(5)])
        left.set(xlabel="time, in SFTs", ylabel="rung", xlim=(0, 16), xticks=range(0, 17, 4))
        left.set_title("Within each stretch, data are added in phase", fontsize=9, loc="left")
        ladder_plots.ladder(right, follow_up.trails_of(results), run.t_coh, run.duration)


def boxes(results):
    """The slice of the first band's boxes that passes through the signal."""
    grid, signal = results.campaign.bands["60.500"].engine.boxes, results.verdicts.iloc[0]
    table = cwtracks.read_boxes("results/bands/60.500/boxes.h5")
    index = grid.index(table["box"].to_numpy())
    table = table[(index[:, 1:-1] == index[table["z"].idxmax(), 1:-1]).all(axis=1)]
    f0, alpha = (grid.region.value(k, np.linspace(0, 1, grid.shape[k] + 1)) for k in (len(grid.shape) - 1, 0))
    with picture("boxes", 6.4, 3.8) as figure:
        axes = figure.add_subplot(xlabel="$f_0$ (Hz)", ylabel="right ascension (rad)")
        z = table["z"].to_numpy().reshape(len(alpha) - 1, -1)
        mesh = axes.pcolormesh(f0, alpha, z, cmap="Blues", edgecolors=GREY, linewidth=0.4)
        axes.plot(
            table["f0"],
            table["alpha"],
            "o",
            color=INK,
            mec="white",
            mew=0.6,
            ms=4,
            label="the loudest template of each box",
        )
        axes.plot(signal["f0"], signal["alpha"], "*", color=RED, mec="white", ms=14, label="the signal")
        figure.colorbar(mesh, label="$z$ of that template")
        legend(axes)


def folding():
    source = {"f0": 110.56, "alpha": 2.2, "delta": -0.4, "asini": 11, "period": 9 * DAY, "tasc": 1239400000}
    simulate = {"start": 1238166018, "duration_days": 120, "sqrt_sn": 1e-23, "signals": [source | {"depth": 19}]}
    model = {"name": "binary", "asini": [5, 15], "period_days": [7, 15]}
    config = {"output": "unused", "data": {"simulate": simulate}, "bands": {"starts": [110.5]}, "model": model}
    campaign = Campaign.of(parse_config(config))
    data = statistic_of(campaign, campaign.bands["110.500"]).spectrogram
    towards = direction({"alpha": np.array(source["alpha"]), "sin_delta": np.sin(source["delta"])})
    doppler = np.rint(source["f0"] * data.tsft * towards @ data.states.velocity).astype(int)
    days, bins = (data.time - data.time.min()) / DAY, np.arange(-26, 27)
    columns = np.broadcast_to(round(source["f0"] * data.tsft) - data.first_bin + bins, (len(days), len(bins)))
    seen, undone = (np.take_along_axis(data.power, x, axis=1) for x in (columns, columns + doppler[:, None]))
    panels = {
        "1. As observed": (seen, days, 400),
        "2. The Earth's Doppler shift undone": (undone, days, 400),
        "3. Folded at 9 days, the true period": (undone, days % 9, 48),
        "Folded at 10 days": (undone, days % 10, 48),
    }
    with picture("folding", 9, 5) as figure:
        for axes, (title, (power, time, steps)) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
            step = np.minimum(time / time.max() * steps, steps - 1).astype(int)
            count = np.bincount(step)
            sigmas = np.array([np.bincount(step, x - 2) for x in power.T]) / (2.2 * np.sqrt(count))
            extent = 0, time.max(), bins[0] - 0.5, bins[-1] + 0.5
            image = axes.imshow(sigmas, "Blues", aspect="auto", origin="lower", extent=extent, vmin=0, vmax=8)
            axes.set(xlabel="days", ylabel="bins from $f_0$")
            axes.set_title(title, fontsize=9, loc="left")
        figure.colorbar(image, ax=figure.axes, label="excess power, in standard deviations", shrink=0.7)


def measured_depths():
    """The model, the coherence, the core-hours and the confirmed depth, from the table in docs/coherence.md."""
    section = (DOCS / "coherence.md").read_text(encoding="utf-8").partition("### Depth against cost")[2]
    rows = [line.strip("| ").split(" | ") for line in re.findall(r"^\| (?:binary|isolated) .*", section, re.MULTILINE)]
    return [(model, coherence, float(hours), float(depth.split()[0])) for model, coherence, _, hours, *_, depth in rows]


def long_segment_depths():
    """The days, the core-hours and the injected depth in the whole sky, from the table in docs/long-segments.md."""
    section = (DOCS / "long-segments.md").read_text(encoding="utf-8").partition("### Beside Weave")[0]
    rows = [line.strip("| ").split(" | ") for line in re.findall(r"^\| all sky .*", section, re.MULTILINE)]
    return [(days, float(hours.replace(",", "")), float(depth.split()[0])) for _, days, _, hours, *_, depth in rows]


def depth_against_cost():
    titles = {"binary": "Binaries, all sky, at 110 Hz", "isolated": "Isolated stars, all sky, at 200 Hz"}
    with picture("depth-against-cost", 9, 3.6) as figure:
        for axes, (model, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
            right, top = (5000, 88) if model == "isolated" else (300, 44)
            axes.set(xscale="log", xlim=(0.03, right), ylim=(0, top))
            axes.set(xlabel="core-hours of search for a band of 0.125 Hz", ylabel="depth, 1/√Hz")
            axes.set_title(title, fontsize=10, loc="left")
            axes.xaxis.set_major_formatter("{x:g}")
            for name, depth in PUBLISHED[model].items():
                axes.axhline(depth, color=GREY, lw=0.9, ls="--")
                side = "top" if name.startswith("SkyHough") else "bottom"
                place = 0.93 * right, depth + (0.2 if side == "bottom" else -0.8)
                axes.text(*place, name, ha="right", va=side, size=8, color="#5b6673")
            for _, coherence, hours, depth in (row for row in measured_depths() if row[0] == model):
                label = "the paper's statistic" if coherence == "none" else f"in phase, {coherence} s"
                axes.plot(hours, depth, "o", color=ORANGE if coherence == "none" else BLUE)
                axes.annotate(label, (hours, depth), (7, 0), textcoords="offset points", va="center", size=8.5)
        days, *points = zip(*long_segment_depths(), strict=True)
        axes.plot(*points, "o-", color=BLUE)
        for label, *place in zip(days, *points, strict=True):
            axes.annotate(f"{label} d", place, (0, 6), textcoords="offset points", ha="center", size=8.5)


def rule_graph():
    """Snakemake's own graph, for a config that needs every rule, with plainer boxes."""
    config = {"output": "out", "bands": {"starts": [100]}, "model": {"name": "isolated"}, "follow_up": True}
    with tempfile.TemporaryDirectory() as folder:
        strain = write_hdf5(Path(folder), "H1", START, simulate_strain("H1", START, 512))
        config |= {"data": {"strain": {"files": str(strain), "tsft": 64}}, "selection": {"budget": 10}}
        Path(folder, "config.yaml").write_text(json.dumps(config))
        command = [sys.executable, "-m", "snakemake", "-s", DOCS.parent / "Snakefile", "--configfile", "config.yaml"]
        graph = subprocess.check_output([*command, "--rulegraph", "--", "report"], cwd=folder, text=True)
    graph = re.sub(r'color = "[^"]*"', f'color = "{BLUE}"', graph).replace("graph[", "graph[rankdir=LR, ranksep=0.25, ")
    subprocess.run(["dot", "-Tsvg", "-o", IMAGES / "rules.svg"], input=graph, text=True, check=True)


def main():
    rule_graph()
    if not (FOLDER / "results" / "report.html").exists():
        shutil.rmtree(FOLDER, ignore_errors=True)
        FOLDER.mkdir(parents=True)
        follow_tutorial(FOLDER)
    with contextlib.chdir(FOLDER):
        campaign = Campaign.load("search.yaml")
        results = finished_results(campaign, campaign.layout.root)
        for draw in (candidate, probability, ladder, boxes):
            draw(results)
        folding()
        depth_against_cost()
        deep = Campaign.load(DOCS.parent / "config" / "o3a-deep-binary.yaml")
        draw_coherences(compare_coherences(deep, 3), IMAGES / "coherences.png")
    nbformat.write(run_notebook(FOLDER), NOTEBOOK)


if __name__ == "__main__":
    main()
