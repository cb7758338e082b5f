"""Estimated against injected depths: `python benchmarks/depth.py [gaussian] [engines] [artefacts]`.

Each part takes 5 to 20 minutes on one core.
"""

import sys

import numpy as np
from common import SMALL_MODEL, START, Study, header, make_config, row, sparse_segments

INJECTIONS = 3000
N_CAND = (1, 10, 100)
NARROWER = {**SMALL_MODEL, "period_days": [9.0, 9.03]}
LINES = [
    {"frequency": 110.531, "depth": 16, "detector": "H1"},
    {"frequency": 110.597, "depth": 13, "detector": "L1", "start": START + 3e6, "end": START + 9e6},
]


def bursts(count, seed=0):
    """Short and loud, in the sparse segments of H1, at random frequencies of the band."""
    rng = np.random.default_rng(seed)
    return [
        {
            "frequency": rng.uniform(110.49, 110.635),
            "width": 0.002,
            "start": START + 72000 * int(segment) + 1500,
            "duration": 1500,
            "factor": rng.uniform(30, 120),
            "detector": "H1",
        }
        for segment in rng.choice(215, count, replace=False)
    ]


def study_of(simulate, model, **search):
    search = {"engine": "sliding", "min_boxes": 300, **search}
    return Study(make_config("depth", simulate, model, search=search))


def text(fit):
    return f"{fit.depth:.2f} ± {fit.error:.2f}"


def gaussian():
    header("noise", "SFTs", "N_cand", "N_reject", "estimated", "injected", "estimated / injected")
    plain = {"segments": sparse_segments(2.85), "overlap": 0}
    cases = {
        "Tukey 0.5, 50 % overlap": {"segments": sparse_segments()},
        "rectangular": {**plain, "window": "rectangular"},
        "Hann": {**plain, "window": "hann"},
        "unequal and drifting": {"segments": sparse_segments(), "sqrt_sn": {"H1": 1e-23, "L1": 1.6e-23}, "drift": 0.4},
    }
    for name, simulate in cases.items():
        study = study_of(simulate, NARROWER, min_boxes=2000)
        choices = [study.estimate.optimise(n_cand) for n_cand in (1, 100)]
        study.inject(INJECTIONS, choices)
        for choice in choices:
            fit = study.injected_depth(choice.n_reject, choice.n_cand)
            cells = choice.n_cand, choice.n_reject, f"{choice.depth:.2f}", text(fit), f"{choice.depth / fit.depth:.3f}"
            row(name, study.band.n_sfts, *cells)


def engines():
    """The same noise and the same injections go to both engines."""
    header("noise", "engine", "search, s", "mismatch", "N_cand", "N_reject", "estimated", "injected", "against sliding")
    for name in ("Gaussian", "lines"):
        depths, sliding, extra = None, {}, {"lines": LINES} if name == "lines" else {}
        for engine in ("sliding", "folded"):
            study = study_of({"segments": sparse_segments(), **extra}, SMALL_MODEL, engine=engine)
            choices = [study.estimate.optimise(n_cand) for n_cand in N_CAND[1:]]
            study.inject(INJECTIONS * 2 // 3, choices, depths)
            depths = study.depths
            for choice in choices:
                fit = study.injected_depth(choice.n_reject, choice.n_cand)
                ratio = fit.depth / sliding.setdefault(choice.n_cand, fit.depth)
                about = engine, f"{study.search_seconds:.0f}", f"{study.mismatch.mismatch.mean():.3f}"
                row(name, *about, choice.n_cand, choice.n_reject, f"{choice.depth:.2f}", text(fit), f"{ratio:.3f}")


def artefacts():
    header("filter", "N_cand", "injected, none rejected", "N_reject", "injected", "estimated")
    simulate = {"segments": sparse_segments(), "lines": LINES, "bursts": bursts(6)}
    for sigmas in (None, 3):
        study = study_of(simulate, NARROWER, min_boxes=10_000, number_count_sigmas=sigmas)
        choices = [study.estimate.optimise(n_cand) for n_cand in (*N_CAND, 1000)]
        low, high = choices[0].depth_without_rejection, choices[-1].depth
        study.inject(2 * INJECTIONS, depths=np.geomspace(0.9 * low, 1.25 * high, 12))
        for choice in choices:
            without, best = (study.injected_depth(n_reject, choice.n_cand) for n_reject in (0, choice.n_reject))
            row(
                "on" if sigmas else "off",
                choice.n_cand,
                text(without),
                choice.n_reject,
                text(best),
                f"{choice.depth:.2f}",
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("gaussian", "engines", "artefacts"):
        {"gaussian": gaussian, "engines": engines, "artefacts": artefacts}[part]()
