"""What cleaning saves and costs: `python benchmarks/cleaning.py [PART …]`.

The parts are faint, loud, o1, noise, signals, changing and speed. Each takes 2 to 15 minutes on one core.
"""

import logging
import math
import sys
import tracemalloc
from itertools import product

import jax
import numpy as np
from common import (
    PAPER_MODEL,
    SMALL_MODEL,
    START,
    WORK,
    Study,
    header,
    lal_signal,
    make_config,
    o3a_segments,
    row,
    timed,
)
from random_data import draw

from cwtracks.config.schema import parse_config
from cwtracks.data.cleaning.clean import clean
from cwtracks.data.screening import screen
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import normalise
from cwtracks.planning.campaign import Campaign
from cwtracks.stages.prepare import load
from cwtracks.statistic.signal import Signal, frequencies

DAY, HOUR = 86400, 3600
SIXTY_DAYS = {"start": START, "duration_days": 60, "overlap": 0}
NARROWER = {**SMALL_MODEL, "period_days": [9.0, 9.03]}
O1_MODEL = {**SMALL_MODEL, "asini": [2, 5], "period_days": [9, 15]}
INJECTIONS, N_CAND = 1200, 10
FOUR_DAYS = {"duration_days": 4, "tsft": 1800, "window": "rectangular"}  # like the O1 data that had the next artefacts
O1 = {
    "combs": [
        {"frequency": 110.55, "spacing": 0.0015, "teeth": 16, "depth": 2, "detector": "H1"}
        | {"start": START + DAY, "end": START + DAY + 2.5 * HOUR}
    ],
    "bumps": [
        {"frequency": 110.51, "width": 0.02, "spacing": 0.1, "factor": 10, "detector": "H1"}
        | {"start": START + 2 * DAY, "end": START + 2 * DAY + 4 * HOUR}
    ],
}


def three_lines(steady, wandering, intermittent):
    """Each with so many times the noise's power in the bin that it is centred on."""
    lines = [
        {"frequency": 110.5313, "detector": "H1"},
        {"frequency": 110.5652, "detector": "L1", "wander": 0.003, "wander_days": 11},
        {"frequency": 110.5977, "detector": "H1", "on_days": 2, "every_days": 9},
    ]
    powers = (steady, wandering, intermittent)
    # The Tukey window leaves 0.82 of a line's power in that bin.
    return {"lines": [line | {"depth": math.sqrt(0.82 * 512 / x)} for line, x in zip(lines, powers, strict=True)]}


CASES = {
    **{f"three lines at {x:,g}": three_lines(x, x, x) for x in (0.1, 0.3, 1)},
    "three lines at 40, 6 and 20": three_lines(40, 6, 20),
    **{f"three lines at {x:,g}": three_lines(x, x, x) for x in (300, 10_000)},
}


def study_of(simulate, cleaned, model=NARROWER, seed=1, **search):
    config = make_config("cleaning", SIXTY_DAYS | simulate, model, search={"min_boxes": 2000, **search}, seed=seed)
    config["data"]["clean"] = cleaned
    return Study(config)


def compare(cases, base=SIXTY_DAYS, model=NARROWER):
    """The same noise and the same sources serve every row. The first is Gaussian, and is not cleaned."""
    header("noise", "not cleaned", "removed", "estimated", "injected", "against Gaussian", "estimated / injected")
    gaussian = None
    for name, artefacts in {"Gaussian, not cleaned": {}, **cases}.items():
        raw = study_of(base | artefacts, False, model, engine="sliding")
        study = study_of(base | artefacts, True, model, engine="sliding") if gaussian else raw
        raw.mismatch = study.mismatch
        choice = study.estimate.optimise(N_CAND)
        study.inject(INJECTIONS, [choice])
        fit = study.injected_depth(choice.n_reject, N_CAND)
        removed, gaussian = f"{study.data.removed.mean():.2%}" if gaussian else "", gaussian or fit.depth
        cells = f"{raw.estimate.optimise(N_CAND).depth:.1f}", removed, f"{choice.depth:.1f}"
        ratios = f"{fit.depth / gaussian:.3f}", f"{choice.depth / fit.depth:.3f}"
        row(name, *cells, f"{fit.depth:.1f} ± {fit.error:.1f}", *ratios)


def faint():
    compare({"Gaussian": {}} | {name: CASES[name] for name in list(CASES)[:3]})


def loud():
    compare({name: CASES[name] for name in list(CASES)[3:]})


def o1():
    compare({"O1's comb and bumps": O1}, FOUR_DAYS, O1_MODEL)


def noise():
    """The z of 3,000 random templates in each of several bands."""
    header("noise", "bands", "removed", "z, not cleaned", "z, cleaned")
    windows = {f"Gaussian, {name}": {"window": name, "overlap": 0.5} for name in ("tukey 0.5", "rectangular", "hann")}
    for name, simulate in {**windows, **CASES, "O1's comb and bumps": FOUR_DAYS | O1}.items():
        z, removed, bands = {False: [], True: []}, [], 8 if name in windows else 3
        for seed, cleaned in product(range(bands), z):
            study = study_of(simulate, cleaned, PAPER_MODEL, seed)
            u = np.random.default_rng(seed).random((3000, len(study.band.region.axes)))
            z[cleaned].append(study.statistic.score(study.band.region.from_unit(u)).z)
            removed += [study.data.removed.mean()] if cleaned else []
        row(name, bands, f"{np.mean(removed):.3%}", *(f"{np.mean(x):+.2f} ± {np.std(x):.3f}" for x in z.values()))


BINARY = {"f0": 110.5571, "alpha": 2.31, "delta": -0.37, "asini": 12.3, "period": 9.02 * DAY, "tasc": START + 30 * DAY}
AT_THE_POLE = {"f0": 110.5571, "alpha": 1.5 * math.pi, "delta": 1.1617}
SOURCES = {"binary": (BINARY, NARROWER), "at the ecliptic pole": (AT_THE_POLE, {"name": "isolated"})}


def signals():
    """Blind searches, with the three modest lines in the band."""
    header("signal", "cos ι", "z without lines", "z cleaned", "track kept", "loudest z", "bins from the signal")
    for name, (source, model) in SOURCES.items():
        for cosi, depth in [(c, d * scale) for c, scale in ((1, 1), (0, 0.35)) for d in (45, 30, 15, 8, 3)]:
            signal = {"signals": [source | {"depth": depth, "cosi": cosi}]}
            study = study_of(signal | three_lines(40, 6, 20), True, model, min_boxes=100)
            model_of, best = study.campaign.model, study.boxes.loc[study.boxes["z"].idxmax()]
            true, found = ({k: np.array([float(p.get(k, 0))]) for k in model_of.columns} for p in (source, best))
            true, found = model_of.from_columns(true), model_of.from_columns(found)
            apart = np.subtract(*(frequencies(model_of, study.data, p) for p in (true, found))) * study.data.tsft
            z = (f"{each.statistic.score(true).z[0]:.1f}" for each in (study_of(signal, False, model), study))
            kept = f"{study.statistic.kept(true).mean():.1%}"
            row(name, cosi, *z, kept, f"{best['z']:.1f}", f"{np.sqrt(np.mean(apart**2)):.2f}")


def changing():
    """Random campaigns without artefacts, whose noise changes level. Each has LALSuite's signals of every loudness."""
    shares = []
    logging.disable(logging.WARNING)
    for seed in range(400, 440):
        drawn, rng = draw(seed, WORK / "changing" / str(seed), ["drift"]), np.random.default_rng(seed)
        (band,) = Campaign.of(parse_config(drawn.config | {"search": {}})).bands.values()
        if set(drawn.faults) <= {"dead"}:
            continue
        noise = band.statistic(normalise(screen(drawn.with_added())[0]))
        for signal, z in zip(Signal.draw_many(band.region, [seed], range(12)), np.geomspace(8, 8000, 12), strict=True):
            h0 = noise.spectrogram.sqrt_sn * np.sqrt(z * rng.uniform(1, 2) / noise.mean_z_at_unit_depth([signal])[0])
            raw = screen(drawn.with_added(lal_signal(drawn.noise, band.region.model, signal, h0)))[0]
            before, after = (band.statistic(normalise(x)).score(signal.p).z[0] for x in (raw, clean(raw)))
            shares.append(after / before)
        jax.clear_caches()
    header("campaigns", "signals", "least share of z kept", "below 96 %", "below 99 %")
    row(len(shares) // 12, len(shares), f"{min(shares):.3f}", *((np.array(shares) < x).sum() for x in (0.96, 0.99)))


def speed():
    """The O3a-sized set with three lines, and ten of it end to end."""
    header("SFTs", "bins", "seconds", "µs a cell", "peak MB", "bytes a cell")
    campaign = Campaign.of(
        parse_config(make_config("cleaning", {"segments": o3a_segments(), **three_lines(40, 6, 20)}))
    )
    one = load(campaign, next(iter(campaign.bands.values())).bins, ())
    for times in (1, 10):
        rows = np.concatenate([np.tile(np.flatnonzero(one.detector == k), times) for k in range(2)])
        later = np.concatenate([np.arange(times).repeat(np.sum(one.detector == k)) for k in range(2)]) * 184 * DAY
        sfts = SFTs(
            **vars(one) | {"data": one.data[rows], "start": one.start[rows] + later, "detector": one.detector[rows]}
        )
        tracemalloc.start()
        seconds, (_, peak), cells = timed(clean, sfts)[1], tracemalloc.get_traced_memory(), sfts.data.size
        tracemalloc.stop()
        costs = f"{seconds:.1f}", f"{1e6 * seconds / cells:.2f}", f"{peak / 1e6:,.0f}", f"{peak / cells:.0f}"
        row(f"{len(rows):,}", sfts.data.shape[1], *costs)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (faint, loud, o1, noise, signals, changing, speed)}
    for part in sys.argv[1:] or parts:
        parts[part]()
