"""How often the loudest box of a band of Gaussian noise gets a low `false_alarm`, for each engine.

`python benchmarks/false_alarm.py [direct] [sliding] [folded] [in-phase]` takes about 25 minutes on one core.
"""

import sys

import numpy as np
from common import PAPER_MODEL, Study, header, make_config, regular_segments, row

POINT, PATCH = {"alpha": 2.2, "delta": -0.4}, {"alpha": [2.05, 2.4], "delta": [-0.5, -0.3]}
NARROW = {**PAPER_MODEL, "period_days": [9, 9.15]}
# A name, the number of bands, the model, the band and the oversampling.
CASES = {
    "direct": [("binary, one point and period", 400, {**PAPER_MODEL, **POINT, "period_days": 9}, 60, 3.44)],
    "sliding": [
        ("binary, one point", 400, NARROW | POINT, 110.5, 3.44),
        ("isolated, a patch", 400, {"name": "isolated", "f1": [-1e-8, 0], **PATCH}, 110.5, 3.44),
    ],
    "folded": [
        ("one point", 600, NARROW | POINT, 110.5, 3.44),
        ("a patch", 400, NARROW | PATCH, 110.5, 3.44),
        ("a patch", 400, NARROW | PATCH, 110.5, 0.01),
        ("a patch", 100, NARROW | PATCH, 110.5, 100),
        ("a patch, 7 to 15 days", 100, PAPER_MODEL | PATCH, 110.5, 3.44),
    ],
}
CASES["in-phase"] = [
    ("sliding, isolated, a patch", 300, {"name": "isolated", "f1": [-1e-8, 0], **PATCH}, 110.5, 1),
    ("folded, a patch", 300, NARROW | PATCH, 110.5, 1),
]
LEVELS = (0.01, 0.1, 0.5)
TAIL = 0.05  # the false alarm below which the rate is fitted


def loudest(engine, model, band, oversampling, seed):
    """The loudest z of one band, and the number of times that `false_alarm` expects noise to exceed it."""
    search = {"engine": engine, "oversampling": oversampling, "min_boxes": 16}
    if engine == "in-phase":
        search |= {"engine": "folded" if model["name"] == "binary" else "sliding", "coherence": 1024}
    data = {"segments": regular_segments("false-alarm", 0.6, 20)}
    study = Study(make_config("false-alarm", data, model, band, search=search, seed=seed))
    boxes = study.engine.boxes
    noise = study.band.far_tail(study.statistic.noise(boxes.centre(boxes.count // 2)))
    z = np.nan_to_num(study.boxes["z"].max())
    return z, study.engine.trials * noise.tail(z)


def main(engines):
    header("engine", "region", "oversampling", "bands", "median z", *(f"below {x:g}" for x in LEVELS), "true / stated")
    for engine in engines:
        for name, bands, model, band, oversampling in CASES[engine]:
            z, expected = np.transpose([loudest(engine, model, band, oversampling, seed) for seed in range(bands)])
            shares = (f"{np.mean(-np.expm1(-expected) < level):.3f}" for level in LEVELS)
            # Were the false alarm right, `expected` would be exponential with a rate of one.
            cut = -np.log1p(-TAIL)
            events, exposure = (expected < cut).sum(), np.minimum(expected, cut).sum()
            rate = f"{events / exposure:.2f} ± {np.sqrt(events) / exposure:.2f}"
            row(engine, name, oversampling, bands, f"{np.median(z):.1f}", *shares, rate)


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
