"""Whether noise is as loud as `false_alarm` says: `python benchmarks/false_alarm.py [CASE ...]`.

It draws regions, detectors, windows and banks at random, and searches many bands of Gaussian noise in each. None of
them served to fit the false alarm. The cases are `paper`, `coarse` (with `search.coarse_pass`), `in-phase` and `long`
(with the engine `tree`). Each takes about 10 minutes on one core.
"""

import sys

from common import WORK, Study, header, make_config, row

# isort: split
import jax
import numpy as np
from random_data import affordable, draw_segments, log_uniform

from cwtracks.candidates.follow.tracks import TrackDistances
from cwtracks.coherent.timing import TimingModel
from cwtracks.data.gaussian import gaussian_like
from cwtracks.data.spectrogram import normalise
from cwtracks.engine.base import Rates

REGIONS = {"direct": 2, "sliding": 5, "folded": 8, "tree": 8}
FIRST_SEED = 10  # lower ones served the fit
LEVELS = (0.01, 0.1, 0.5)
MOST_BANDS = 150  # of one region
PEAKS = 25  # that are expected in all the bands of a region, above the z at which they are counted
SAME_PEAK = 1.5  # bins rms
SECONDS, SFT_SECONDS = 20, {False: 3e-5, True: 1.5e-4}  # planned for a region; and to prepare an SFT, if in phase


def draw(engine, case, seed, folder):
    in_phase = case in ("in-phase", "long")
    rng = np.random.default_rng([6, in_phase, seed, *engine.encode()])
    folder.mkdir(parents=True, exist_ok=True)
    detectors, overlap = rng.permutation(["H1", "L1", "V1"])[: rng.integers(1, 4)].tolist(), float(rng.choice([0, 0.5]))
    seconds, days = log_uniform(rng, 1500, 6000) / len(detectors) * 1024 * (1 - overlap), log_uniform(rng, 15, 250)
    simulate = {"overlap": overlap, "window": str(rng.choice(["rectangular", "tukey 0.5", "hann"]))}
    simulate["segments"] = draw_segments(rng, folder, detectors, days, seconds, fewest=35)
    oversampling = (1 if in_phase else 3.44) * float(rng.choice([0.1, 1, 1, 1, 10]))
    search = {"engine": engine, "min_boxes": int(log_uniform(rng, 30, 300)), "oversampling": oversampling}
    search |= {"coherence": round(log_uniform(rng, 800, 3000))} if in_phase else {}
    search |= {"coherence": round(log_uniform(rng, 0.3, days / 3) * 86_400)} if case == "long" else {}
    search["coarse_pass"] = case == "coarse"
    config = make_config("false-alarm", simulate, None, round(log_uniform(rng, 50, 250), 1), search=search)
    model = "binary" if engine == "folded" or (seed % 2 and engine != "tree") else "isolated"
    affordable(config, rng, model, log_uniform(rng, 0.3, 4))
    return Study(config)


def peaks_in_noise(study, bands):
    """For each band, the z of its loudest distinct peaks."""
    model, rng = study.campaign.model, np.random.default_rng(0)
    tracks = TrackDistances(TimingModel(model), study.statistic.epochs)
    for _ in range(bands):
        sfts = gaussian_like(study.sfts, np.full(len(study.sfts.start), 1e-46), rng)
        statistic = study.band.statistic(normalise(sfts, study.data.states), sfts)
        boxes = study.engine.search(statistic, range(study.engine.boxes.count)).dropna(subset="z").nlargest(100, "z")
        p = model.from_columns({name: boxes[name].to_numpy() for name in model.columns})
        yield boxes["z"].to_numpy()[
            np.unique(tracks.leaders(tracks.timing.vectors(p), SAME_PEAK / statistic.blocks_per_half))
        ]


def check(study, bands):
    """The false alarm of each band's loudest box, and the number of loud peaks over that expected."""
    boxes, found = study.engine.boxes, list(peaks_in_noise(study, bands))
    stated = study.band.noise_peaks(study.statistic.noise(boxes.centre(boxes.count // 2)))
    # A box shows only one peak, so few of them may be above the z.
    z = stated.z_exceeded_by(min(PEAKS / bands, boxes.count / 4))
    ratio = (np.concatenate(found) > z).sum() / (bands * stated.above(z))
    return [-np.expm1(-stated.above(each.max())) if len(each) else 1.0 for each in found], ratio


def main(cases):
    shares = (f"below {x:g}" for x in LEVELS)
    header("case", "engine", "regions", "bands", *shares, "true / stated, in each region")
    for name in cases:
        for engine, regions in REGIONS.items():
            if (name == "coarse" and engine != "folded") or (name == "long") != (engine == "tree"):
                continue
            checks, in_phase = [], name in ("in-phase", "long")
            for seed in range(FIRST_SEED, FIRST_SEED + regions):
                study = draw(engine, name, seed, WORK / "false-alarm" / name)
                each = study.engine.seconds(study.band.n_rows, Rates()) + SFT_SECONDS[in_phase] * study.band.n_sfts
                checks.append(check(study, min(round(SECONDS / each), MOST_BANDS)))
                jax.clear_caches()
            stated, ratios = np.concatenate([x for x, _ in checks]), sorted(x for _, x in checks)
            shares = (f"{np.mean(stated < level):.3f}" for level in LEVELS)
            row(name, engine, regions, len(stated), *shares, ", ".join(f"{x:.2f}" for x in ratios))


if __name__ == "__main__":
    main(sys.argv[1:] or ["paper", "coarse", "in-phase", "long"])
