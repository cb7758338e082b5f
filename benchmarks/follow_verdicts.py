"""Whether the follow-up's verdicts are right: `signals`, `noise`, `lines` or `transients`. Each takes 5 to 30 minutes.

signals [DAYS]  LALSuite's signals from the search's own candidates, in the O3a-sized set or in so many days
noise           all 10,000 boxes of the paper's band
lines           lines in one detector and in both, cleaned and not
transients      LALSuite's signals for a tenth to a half of the data, from the loudest box of a whole search
"""

import itertools
import sys
from collections import Counter
from dataclasses import replace

from common import (
    PAPER_MODEL,
    START,
    Study,
    header,
    lal_signal,
    make_config,
    o3a_segments,
    regular_segments,
    row,
    templates_of,
    timed,
)

# isort: split
import numpy as np
import pandas as pd

from cwtracks.candidates.follow.outcome import table_of
from cwtracks.data.simulate.noise import SFTGrid
from cwtracks.data.simulate.waveform import Source, add_signal
from cwtracks.data.spectrogram import normalise
from cwtracks.planning.follow_up import follower_of
from cwtracks.statistic.signal import Signal

LEAST_Z, MEAN_Z = 5.5, (4.0, 7.0)
DATA_SETS, AT_ONCE = 22, 10
LINE_MODELS = {
    "isolated, 3 days": ({"name": "isolated", "f1": [-1e-9, 0]}, 3, {"oversampling": 1}),
    "isolated, 30 days": ({"name": "isolated", "f1": [-1e-9, 0]}, 30, {"oversampling": 1}),
    "binary, 30 days": ({**PAPER_MODEL, "asini": [0, 3]}, 30, {"oversampling": 0.1, "engine": "folded"}),
}
LINES = (
    {},
    {"wander": 0.002, "wander_days": 10},
    {"wander": 0.0003, "wander_days": 25},
    {"on_days": 0.4, "every_days": 1.3},
)
LINE_DEPTHS, LINE_RANKS = (50, 20, 1), [0, 1, 4, 12, 39]
TRANSIENT_SEARCHES = {  # the model, the days of data and the search's settings
    "isolated, in phase": ({"name": "isolated", "f1": [-1e-9, 0]}, 24, {"coherence": 3600, "oversampling": 0.5}),
    "binary": ({**PAPER_MODEL, "asini": [3, 6], "period_days": [8, 10]}, 40, {"oversampling": 0.3}),
}
TRANSIENTS, TRANSIENT_Z = 25, (10, 40)  # for each search; the range of the mean z


def with_signals(study, signals):
    sfts, model, data = study.sfts, study.campaign.model, study.sfts.data.copy()
    for (signal, h0), k in itertools.product(signals, range(len(sfts.detectors))):
        columns = {name: float(value[0]) for name, value in model.to_columns(signal.p).items()}
        source = Source(**columns, ref_time=model.reference_time, h0=h0, cosi=signal.cosi, psi=signal.psi)
        rows = np.flatnonzero(sfts.detector == k)
        grid = SFTGrid(sfts.start[rows], sfts.tsft, sfts.window, sfts.first_bin, data.shape[1])
        add_signal(data[rows[0] : rows[-1] + 1], grid, sfts.detectors[k], source)
    return replace(sfts, data=data)


def signals(days=None):
    rows, segments = [], regular_segments("follow", 14.3, 20, days) if days else o3a_segments()
    for seed in range(DATA_SETS):
        study = Study(make_config("follow", {"segments": segments}) | {"seed": seed})
        model, rng = study.campaign.model, np.random.default_rng(seed)
        drawn = [Signal.draw(study.band.region, seed, k) for k in range(AT_ONCE)]
        depths = np.sqrt(study.statistic.mean_z_at_unit_depth(drawn) / rng.uniform(*MEAN_Z, len(drawn)))
        added = [(each, study.data.sqrt_sn / depth) for each, depth in zip(drawn, depths, strict=True)]
        sfts = with_signals(study, added)
        statistic = study.band.statistic(normalise(sfts, study.data.states), sfts)
        follower = follower_of(study.band, statistic, sfts)
        follower.remember = lambda signal: None  # each is followed as if it were alone
        for k, (signal, h0) in enumerate(added):
            # A box near the signal can be won by a distant template, which is noise or a part of another signal.
            near = study.engine.around(signal.p, statistic)(statistic)
            loudest = near[near["box"].isin(study.engine.detections(near, signal.p, statistic)["box"])].nlargest(1, "z")
            if len(loudest) and loudest["z"].iloc[0] >= LEAST_Z:
                outcome, seconds = timed(follower.follow, templates_of(model, loudest)[0], k, False)
                truth = {name: value[0] for name, value in model.to_columns(signal.p).items()}
                truth |= {"h0": h0, "cosi": signal.cosi, "psi": signal.psi}
                found = table_of(follower.space, sfts.detectors, [outcome]).iloc[0]
                rows.append({**found, "seconds": seconds, "z": loudest["z"].iloc[0], **pulls(found, truth)})
                print(seed, k, f"z = {rows[-1]['z']:.1f}", outcome.verdict, outcome.reason, file=sys.stderr)
    table = pd.DataFrame(rows)
    confirmed = table[table["verdict"] == "signal"]
    header(f"signals with z ≥ {LEAST_Z}", "median z", "confirmed", "at full coherence", "opened", "seconds each")
    whole, opened = (confirmed["coherence"] >= model.run.duration).sum(), (confirmed["reason"] != "").sum()
    row(len(table), f"{table['z'].median():.1f}", len(confirmed), whole, opened, f"{table['seconds'].median():.1f}")
    header("parameter", "within 1 σ (68 %)", "within 2 σ (95 %)", "within 3 σ (99.7 %)", "furthest, σ")
    for name, values in confirmed[confirmed["reason"] == ""].filter(like="pull ").abs().items():
        shares = (f"{100 * (values < sigmas).mean():.0f} %" for sigmas in (1, 2, 3))
        row(name.removeprefix("pull "), *shares, f"{values.max():.1f}")


def pulls(found, truth):
    turns = {"alpha": 2 * np.pi, "psi": np.pi / 2, "tasc": found["period"]}
    errors = {name: found[name] - value for name, value in truth.items()}
    errors |= {name: (errors[name] + turn / 2) % turn - turn / 2 for name, turn in turns.items()}
    return {f"pull {name}": error / found[f"{name}_error"] for name, error in errors.items()}


def noise():
    study = Study(make_config("follow", {"segments": o3a_segments()}))
    boxes = study.boxes.dropna(subset="z").sort_values("z", ascending=False)
    follower, starts = follower_of(study.band, study.statistic, study.sfts), templates_of(study.campaign.model, boxes)
    outcomes, seconds = zip(*(timed(follower.follow, p, k, False) for k, p in enumerate(starts)), strict=True)
    header("boxes", "z in the search", "verdicts", "highest z in phase", "lowest false alarm", "seconds each")
    for count in (1000, len(boxes)):
        row(
            f"the loudest {count:,}",
            f"{boxes['z'].iloc[count - 1]:.1f} to {boxes['z'].iloc[0]:.1f}",
            dict(Counter(each.verdict for each in outcomes[:count])),
            f"{max(each.z for each in outcomes[:count]):.1f}",
            f"{min(each.false_alarm for each in outcomes[:count]):.2g}",
            f"{np.mean(seconds[:count]):.3f}",
        )


def lines():
    header("search", "cleaned", "lines", "candidates", "verdicts")
    for (name, (model, days, search)), clean in itertools.product(LINE_MODELS.items(), (False, True)):
        cases, verdicts = list(itertools.product(({"detector": "H1"}, {}), LINE_DEPTHS, LINES)), Counter()
        for seed, (where, depth, kind) in enumerate(cases, start=100 * clean):
            line = {"frequency": 60.5317, "depth": depth, **where, **kind}
            bank = {"min_boxes": 100, "number_count_sigmas": None, **search}
            config = make_config("lines", {"start": START, "duration_days": days, "lines": [line]}, model, 60.5)
            config["data"]["clean"], config["bands"]["width"] = clean, 0.0625
            study = Study(config | {"search": bank, "seed": seed})
            boxes = study.boxes.nlargest(LINE_RANKS[-1] + 1, "z").iloc[LINE_RANKS]
            follower = follower_of(study.band, study.statistic, study.sfts)
            for k, p in enumerate(templates_of(study.campaign.model, boxes)):
                outcome = follower.follow(p, k, False)
                verdicts[outcome.verdict] += 1
                if outcome.verdict == "signal":
                    print("Confirmed:", name, clean, seed, line, outcome, file=sys.stderr)
        row(name, clean, len(cases), verdicts.total(), dict(verdicts))


def transients():
    header("search", "with z > 10", "verdicts", "start, median error", "duration, median error")
    for name, (model, days, search) in TRANSIENT_SEARCHES.items():
        segments, found = regular_segments(f"transient-{days}", 15, 20, days), []
        config = make_config("transients", {"segments": segments}, model, 60.5, search=search | {"min_boxes": 100})
        config["bands"]["width"] = 0.03125
        for seed in range(TRANSIENTS):
            study, rng = Study(config | {"seed": seed}), np.random.default_rng(seed)
            signal, run, share = (
                Signal.draw(study.band.region, seed, 0),
                study.campaign.model.run,
                rng.uniform(0.1, 0.5),
            )
            start, duration = run.start + rng.uniform(0, 1 - share) * run.duration, share * run.duration
            z = np.exp(rng.uniform(*np.log(TRANSIENT_Z)))
            h0 = study.data.sqrt_sn * np.sqrt(z / share / study.statistic.mean_z_at_unit_depth([signal])[0])
            is_on = (study.data.time > start) & (study.data.time < start + duration)
            added = lal_signal(study.sfts, study.campaign.model, signal, h0) * is_on[:, None]
            sfts = replace(study.sfts, data=study.sfts.data + added)
            statistic = study.band.statistic(normalise(sfts, study.data.states), sfts)
            loudest = study.engine.search(statistic, range(study.engine.boxes.count)).nlargest(1, "z")
            if loudest["z"].iloc[0] > TRANSIENT_Z[0]:
                follower = follower_of(study.band, statistic, sfts)
                outcome = follower.follow(templates_of(study.campaign.model, loudest)[0], 0, True)
                errors = np.abs(np.diff([0, *outcome.interval]) - [start, duration]) / 3600
                found.append((outcome.verdict, *errors))
                print(
                    name,
                    seed,
                    f"{share:.2f} z = {loudest['z'].iloc[0]:.1f}",
                    found[-1],
                    outcome.reason,
                    file=sys.stderr,
                )
        errors = np.median([each[1:] for each in found if each[0] == "transient"], axis=0)
        row(name, len(found), dict(Counter(each[0] for each in found)), *(f"{x:.1f} h" for x in errors))


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ("signals", "noise", "lines", "transients"):
        sys.exit(__doc__)
    globals()[sys.argv[1]](*map(int, sys.argv[2:]))
