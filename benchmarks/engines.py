"""Templates a second per core beside fasttracks, on the O3a-sized set. Takes about 15 minutes."""

import os
import shutil

from common import PAPER_MODEL, SMALL_MODEL, Study, header, make_config, o3a_segments, row, run_workflow, timed
from peer import fasttracks_rate

import cwtracks
from cwtracks.engine.base import Rates

DATA = {"segments": o3a_segments()}
# Tiles that take some ten seconds each.
TILES = {
    "direct": (SMALL_MODEL, {"templates_per_box": 1e5, "min_boxes": 1}, 2),
    "sliding": (SMALL_MODEL, {"templates_per_box": 5e5, "min_boxes": 1}, 2),
    "folded": (PAPER_MODEL, {}, 3),
}
CAMPAIGN_MODEL = {**SMALL_MODEL, "period_days": [9.0, 9.016]}


def engines():
    peer, batch = fasttracks_rate(Study(make_config("peer", DATA)))
    header("engine, one core, filter on", "templates/s", "against fasttracks", "planned time / measured")
    row(f"fasttracks 0.1.0 (batch of {batch}, no filter)", f"{peer:.2e}", 1, "")
    for name, (model, search, tiles) in TILES.items():
        study = Study(make_config(name, DATA, model, search={"engine": name, **search}))
        engine, size = study.engine, study.engine.tile_size
        count = engine.boxes.count // size
        starts = [size * (count * (2 * k + 1) // (2 * tiles + 1)) for k in range(tiles)]
        engine.search(study.statistic, range(size))  # compiles
        seconds = sum(timed(engine.search, study.statistic, range(start, start + size))[1] for start in starts)
        whole = seconds * count / tiles
        rate, planned = engine.boxes.templates / whole, engine.seconds(study.band.n_sfts, Rates())
        row(name, f"{rate:.2e}", f"{rate / peer:,.1f}", f"{planned / whole:.2f}")
    return peer


def campaign(peer, name, cores, search=None, **sections):
    """Two bands through `cwtracks run`, without injections. Gives the seconds."""
    sections |= {"search": {"engine": "sliding", **(search or {})}, "injections": {"per_depth": 0}}
    config = make_config("campaign", DATA, CAMPAIGN_MODEL, **sections) | {"bands": {"starts": [110.5, 110.625]}}
    shutil.rmtree(config["output"], ignore_errors=True)
    plan = cwtracks.plan(config)
    seconds, memory = run_workflow(config, cores)
    ratio, planned = plan["templates"] / seconds / cores / peer, 3600 * plan["device_hours"] / cores
    figures = f"{seconds:.0f}", f"{ratio:.0f}", f"{memory / 1e9:.2f}", f"{planned / seconds:.2f}"
    row(name, cores, f"{plan['templates']:.2e}", plan["boxes"], *figures)
    return seconds


def large_boxes(peer):
    """As in a real campaign, where a box holds millions of templates and the mismatch is a small part."""
    campaign(peer, "large boxes", 2, {"min_boxes": 100}, selection={"mismatch_trials": 10})


def campaigns(peer):
    header(
        "sliding", "cores", "templates", "boxes", "seconds", "against fasttracks per core", "GB", "planned / measured"
    )
    large_boxes(peer)
    one, two = (campaign(peer, "defaults", cores) for cores in (1, 2))
    print(f"\nTwo cores give {one / two:.2f} times one.")


if __name__ == "__main__":
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    peer = engines()
    os.sched_setaffinity(0, cores)
    campaigns(peer)
