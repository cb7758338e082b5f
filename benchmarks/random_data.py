"""Small campaigns drawn at random, with the faults of real data. A seed fixes all of one."""

import math
from dataclasses import dataclass, replace

import numpy as np
from common import START

from cwtracks.config.schema import parse_config
from cwtracks.data.sft.files import write_sfts
from cwtracks.data.sfts import SFTs
from cwtracks.engine.base import Rates
from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign
from cwtracks.stages.prepare import load

DAY, HOUR = 86400, 3600
SEARCH_SECONDS = 0.5  # as planned for one core; the region shrinks until its search takes no longer
SCALES = 0.8 ** np.arange(30)  # of the ranges
KINDS = ("slope", "bumps", "drift", "lines", "bursts")
# Consecutive seeds go through these in turn, so that any ten have every engine with every model and statistic.
SEARCHES = [
    (model, engine, in_phase)
    for model, engines in (("isolated", ("direct", "sliding")), ("binary", ("direct", "sliding", "folded")))
    for engine in engines
    for in_phase in (False, True)
]


@dataclass(frozen=True)
class Drawn:
    config: dict  # reads the SFT files that `write` makes
    noise: SFTs  # with its lines and bursts
    gain: np.ndarray  # of each SFT: far below one where the detector is dead, and then signals are gone too
    faults: list[str]

    def with_added(self, signal=0):
        return replace(self.noise, data=((self.noise.data + signal) * self.gain[:, None]).astype(np.complex64))


def draw(seed, folder, kinds=KINDS):
    """Writes the campaign's SFTs into `folder`. Its noise has some of these `kinds` of fault, and may change level."""
    rng, (model, engine, in_phase) = np.random.default_rng([25, seed]), SEARCHES[seed % len(SEARCHES)]
    folder.mkdir(parents=True, exist_ok=True)
    tsft, days = int(rng.choice([900, 1024, 1800])), log_uniform(rng, 6, 120)
    low, width = round(log_uniform(rng, 40, 170), 2), round(rng.uniform(60, 160) / tsft, 3)
    detectors = [str(x) for x in rng.permutation(["H1", "L1", "V1"])[: rng.integers(1, 4)]]
    simulate = {
        "tsft": tsft,
        "overlap": float(rng.choice([0, 0.5])),
        "window": str(rng.choice(["rectangular", "tukey 0.5", "hann"])),
    }
    seconds = rng.uniform(700, 2000) / len(detectors) * tsft * (1 - simulate["overlap"])
    simulate["segments"] = draw_segments(rng, folder, detectors, days, seconds)
    faults = draw_faults(rng, folder, simulate, (low, width), days, kinds)
    search = {"engine": engine, "min_boxes": int(log_uniform(rng, 50, 1000))}
    config = {
        "output": str(folder / "out"),
        "seed": seed,
        "data": {"simulate": simulate},
        "bands": {"starts": [low], "width": width},
        "search": search | ({"coherence": round(tsft * log_uniform(rng, 0.7, 3))} if in_phase else {}),
        "selection": {"n_cand": [int(rng.choice([1, 3, 10, 30]))]},
        "injections": {"per_depth": 0},
    }
    campaign = affordable(config, rng, model, SEARCH_SECONDS)
    (band,) = campaign.bands.values()
    noise = load(campaign, band.bins, ())
    level, gain = draw_changes(rng, noise, faults)
    data = {"sfts": str(folder / "*.sft"), "clean": bool(rng.random() < (0.8 if "lines" in faults else 0.4))}
    drawn = Drawn(config | {"data": data}, replace(noise, data=noise.data * level[:, None]), gain, faults)
    write_sfts(drawn.with_added(), folder)
    return drawn


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def draw_segments(rng, folder, detectors, days, seconds, fewest=6):
    """Each detector observes for about `seconds`, in stretches of hours that it mostly shares with the others."""
    count = int(max(min(seconds / rng.uniform(3, 10) / HOUR, days * 2), fewest))
    step, files = days * DAY / count, {}
    lengths = np.minimum(seconds / count * rng.uniform(0.6, 1.6, count), 0.9 * step)
    starts = START + step * np.arange(count) + rng.random(count) * (step - lengths)
    for name in detectors:
        ends = starts[:, None] + lengths[:, None] * np.sort(rng.beta(0.2, 2, (count, 2)) * [0.3, -0.3] + [0, 1])
        files[name] = str(folder / f"{name}-segments.txt")
        np.savetxt(files[name], ends[rng.random(count) < 0.9], fmt="%d")
    return files


def draw_faults(rng, folder, simulate, band, days, kinds):
    """Adds the noise floors and the artefacts to the `simulate` section, and returns their names."""
    (low, width), detectors, tsft = band, list(simulate["segments"]), simulate["tsft"]
    faults = [name for name in kinds if rng.random() < 0.4]
    simulate["asd"] = {name: str(folder / f"{name}-asd.txt") for name in detectors}
    for path in simulate["asd"].values():
        # Across the band the ASD changes up to threefold, and it goes on so for a band's width on each side.
        fall = log_uniform(rng, 1 / 3, 3) ** 1.5 if "slope" in faults else 1
        levels = log_uniform(rng, 1.2e-23, 3.6e-23) * np.array([fall, fall, 1 / fall, 1 / fall])
        np.savetxt(path, np.transpose([[low - 5, low - width, low + 2 * width, low + 5], levels]))

    def place():
        return {"frequency": low + width * rng.uniform(-0.1, 1.1), "detector": str(rng.choice(detectors))}

    def lasting():
        first, last = START + DAY * days * np.sort(rng.uniform(-0.5, 1.5, 2)).clip(0, 1)
        return {"start": first, "end": last} if last > first + DAY else {}

    if "bumps" in faults:
        simulate["bumps"] = [
            place() | lasting() | {"width": log_uniform(rng, 20, 200) / tsft, "factor": rng.uniform(1.2, 3)}
            for _ in range(rng.integers(1, 3))
        ]
    if "drift" in faults:
        simulate["drift"] = rng.uniform(0.2, 0.7)
    if "lines" in faults:
        # A line has from half to 300 times the noise's power in its bin.
        simulate["lines"] = [
            place()
            | lasting()
            | {"depth": math.sqrt(tsft / 2 / log_uniform(rng, 0.5, 300))}
            | ({"wander": rng.uniform(1, 4) / tsft, "wander_days": rng.uniform(2, 20)} if rng.random() < 0.3 else {})
            for _ in range(rng.integers(1, 4))
        ]
    if "bursts" in faults:
        simulate["bursts"] = []
        for _ in range(rng.integers(1, 6)):
            burst = place() | {"width": log_uniform(rng, 2, 300) / tsft, "factor": log_uniform(rng, 2, 30)}
            start = rng.uniform(*rng.choice(np.loadtxt(simulate["segments"][burst["detector"]], ndmin=2)))
            simulate["bursts"].append(burst | {"start": start, "duration": log_uniform(rng, 300, 2 * HOUR)})
    return faults


def draw_changes(rng, sfts, faults):
    """For each SFT, a factor on the noise alone, and one on all that it holds. Their names are added to `faults`."""
    level, gain = np.ones((2, len(sfts.start)), np.float32)
    rows = np.flatnonzero(sfts.detector == rng.integers(len(sfts.detectors)))
    if rng.random() < 0.3:
        faults.append("jumps")
        level *= np.exp(rng.normal(0, rng.uniform(0.1, 0.4), len(level))).astype(np.float32)
    if rng.random() < 0.3:
        faults.append("improvement")
        level[rows[: round(len(rows) * rng.uniform(0.3, 0.7))]] *= rng.uniform(1.3, 2.5)
    if rng.random() < 0.4:
        faults.append("dead")
        for first in rng.choice(len(rows), rng.integers(1, 4)):
            gain[rows[first : first + 1 + round(len(rows) * rng.uniform(0, 0.04))]] = log_uniform(rng, 1e-5, 0.2)
    return level, gain


def draw_ranges(rng, model):
    """A function from a scale of at most one to the `model` section. A fifth of the searches are directed."""
    alpha, delta, is_directed = rng.uniform(1.5, 4.7), math.asin(rng.uniform(-1, 1)), rng.random() < 0.2
    f1, asini, period = -log_uniform(rng, 1e-10, 1e-8), log_uniform(rng, 1, 10), log_uniform(rng, 5, 20)

    def section(scale):
        sky = {"alpha": [alpha - 1.5 * scale, alpha + 1.5 * scale]}
        sky["delta"] = [max(delta - 0.75 * scale, -math.pi / 2), min(delta + 0.75 * scale, math.pi / 2)]
        orbit = {"asini": [asini, asini * (1 + scale)], "period_days": [period, period * (1 + scale**2)]}
        own = {"f1": [f1 * math.sqrt(scale), 0]} if model == "isolated" else orbit
        return {"name": model} | ({"alpha": alpha, "delta": delta} if is_directed else sky) | own

    return section


def affordable(config, rng, model, seconds):
    """Sets the `model` of `config` to random ranges that can be tracked, and searched in about so many `seconds`."""
    ranges = draw_ranges(rng, model)
    for scale in SCALES:
        config["model"] = ranges(float(scale))
        campaign = Campaign.of(parse_config(config))
        (band,) = campaign.bands.values()
        try:
            if band.engine.seconds(band.n_rows, Rates()) < seconds or scale == SCALES[-1]:
                return campaign
        except InputError:  # tracks drift too fast
            if "coherence" in config["search"]:
                config["search"]["coherence"] = round(0.9 * config["search"]["coherence"])
    return affordable(config, rng, model, seconds)
