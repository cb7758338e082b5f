"""How the cost of a band grows with the number of SFTs and with frequency.

`python benchmarks/scaling.py [sfts] [frequency] [range]` takes about 12 minutes on one core. A few tiles are
searched, and the time is scaled to the whole band.
"""

import sys
from itertools import islice

import yaml
from common import DAYS, ROOT, START, Study, header, make_config, o3a_segments, row, sparse_segments, timed

import cwtracks
from cwtracks.engine.base import Rates
from cwtracks.engine.choice import ENGINES
from cwtracks.sensitivity.injections import inject

CALLS, INJECTIONS = 8, 32


def tiles_by_call(study, first_box):
    """How many tiles each call searches. At a low frequency one call is enough for several, so they are repeated."""
    engine = study.engine
    boxes = next(engine.tiles(range(first_box, engine.boxes.count), study.band.n_sfts))
    while True:
        before = 0
        for after, progress in engine.sweep(study.statistic, boxes, engine.start()):
            progress.toplist.to_host()  # waits for the call to end
            yield (after - before) * len(boxes) / engine.tile_size
            before = after


def core_hours(study, tiles):
    """Measured and planned."""
    engine, size = study.engine, study.engine.tile_size
    count = engine.boxes.count // size
    spans = [range(start, start + size) for start in (size * int(count * (k * 0.618 % 1)) for k in range(1, tiles + 1))]
    if engine.name == "folded":
        # Patches differ in their number of sky points, which is known.
        share = sum(engine.sweep_work(study.band.n_sfts, span.start // size) for span in spans)
        share /= tiles * engine.sweep_work(study.band.n_sfts)
        sweeping = refining = 0
        for k, span in enumerate([spans[0], *spans]):  # the first compiles
            steps, swept = timed(list, engine.sweep(study.statistic, span, engine.start()))
            refined = timed(engine.finish, study.statistic, span, steps[-1][1].toplist)[1]
            sweeping, refining = sweeping + bool(k) * swept / share, refining + bool(k) * refined
        seconds = (sweeping + refining) / tiles
    else:
        calls = tiles_by_call(study, spans[0].start)
        next(calls)  # compiles, and fills the shortlists
        done, spent = timed(sum, islice(calls, CALLS))
        seconds = spent / done
    return seconds * count / 3600, engine.seconds(study.band.n_sfts, Rates()) / 3600


def injection_hours(study):
    """Measured and planned."""
    engine, count = study.engine, study.campaign.config.injections.count
    rows = inject(
        engine, study.statistic, study.sfts, [20, 24], range(2 * INJECTIONS), engine.usual_state(study.statistic)
    )
    _, seconds = (timed(list, islice(rows, INJECTIONS))[1] for _ in range(2))  # The first half compiles.
    return seconds / INJECTIONS * count / 3600, engine.near_seconds(study.band.n_rows, Rates()) * count / 3600


def cell(measured, planned):
    return f"{measured:,.{3 if measured < 1 else 1 if measured < 100 else 0}f} ({planned / measured:.2f})"


def cells(simulate, band, engines, tiles=2):
    study, out = Study(make_config("scaling", simulate, band=band)), []
    for name in engines:
        region, settings = study.band.region, study.engine.boxes.settings
        study.engine = ENGINES[name](region, study.band.extent, settings, study.engine.count_sigmas)
        out.append(cell(*core_hours(study, tiles)))
    return f"{study.band.n_sfts:,}", *out


def with_sfts():
    header("data at 110.5 Hz", "SFTs", "direct", "sliding", "folded")
    dense = {"start": START, "duration_days": DAYS, "detectors": ["H1", "L1", "V1", "K1"], "overlap": 1 - 144 / 1024}
    for name, simulate in {
        "a tenth": {"segments": sparse_segments()},
        "O3a-sized": {"segments": o3a_segments()},
        "ten times": dense,
    }.items():
        row(name, *cells(simulate, 110.5, ("direct", "sliding", "folded"), 1 if name == "ten times" else 2))


def with_frequency():
    header("band, Hz", "SFTs", "sliding", "folded")
    for band in (30, 200):
        row(band, *cells({"segments": o3a_segments()}, band, ("sliding", "folded"), 2 if band < 100 else 1))


def whole_range():
    """Three bands with the settings of config/o3a-100-300.yaml in the O3a-sized set, and the plan of that config."""
    shipped = yaml.safe_load((ROOT / "config" / "o3a-100-300.yaml").read_text())
    header("band, Hz", "search", "3,000 injections")
    for band, tiles in ((110.5, 12), (200, 4), (290, 2)):
        study = Study(make_config("whole", {"segments": o3a_segments()}, band=band, search=shipped["search"]))
        row(band, cell(*core_hours(study, tiles)), cell(*injection_hours(study)))
    for coarse_pass in (True, False):
        plan = cwtracks.plan(shipped | {"search": shipped["search"] | {"coarse_pass": coarse_pass}})
        hours = f"{plan['search_hours']:,.0f} core-hours of search, and {plan['device_hours']:,.0f} in all"
        print(f"\nPlanned for 100-300 Hz with `coarse_pass: {coarse_pass}`: {hours}.")


if __name__ == "__main__":
    print("Core-hours for a band of 0.125 Hz, and in brackets the plan's figure over that.")
    parts = {"sfts": with_sfts, "frequency": with_frequency, "range": whole_range}
    for part in sys.argv[1:] or parts:
        parts[part]()
