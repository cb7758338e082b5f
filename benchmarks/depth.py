"""Estimated against injected depths: `python benchmarks/depth.py [gaussian] [engines] [cost] [artefacts]`.

Each part takes 5 to 20 minutes on one core.
"""

import sys

from common import SMALL_MODEL, START, Study, header, make_config, row, sparse_segments

INJECTIONS = 3000
N_CAND = (1, 10, 100)
NARROWER = {**SMALL_MODEL, "period_days": [9.0, 9.03]}
LINES = [
    {"frequency": 110.531, "depth": 16, "detector": "H1"},
    {"frequency": 110.597, "depth": 13, "detector": "L1", "start": START + 3e6, "end": START + 9e6},
]
# For each place: the frequencies of three short bursts in H1, and of a steady line in L1.
PLACES = {"in the wings": ((110.4865, 110.6385, 110.640), 110.6335), "inside": ((110.52, 110.57, 110.61), 110.545)}


def disturbances(place):
    frequencies, line = PLACES[place]
    bursts = [
        {"frequency": f, "width": 0.002, "start": START + 72000 * k + 1500, "duration": 1500, "factor": 12}
        for f, k in zip(frequencies, (30, 110, 170), strict=True)
    ]
    return {
        "bursts": [{**burst, "detector": "H1"} for burst in bursts],
        "lines": [{"frequency": line, "depth": 13, "detector": "L1"}],
    }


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


def cost():
    """On a region small enough for `direct`."""
    header("engine", "oversampling", "search, s", "mismatch", "estimated depth, N_cand 10")
    model = {**SMALL_MODEL, "period_days": [9.0, 9.04], "alpha": [2.0, 2.39], "delta": [-0.4, -0.2]}
    for engine, values in (("direct", (1, 3.44)), ("sliding", (1, 3.44, 30)), ("folded", (3.44, 30))):
        for oversampling in values:
            study = study_of(
                {"segments": sparse_segments()}, model, engine=engine, oversampling=oversampling, min_boxes=16
            )
            study.engine.search(study.statistic, range(1))  # compiles
            depth, mismatch = study.estimate.depth(0, 10), study.mismatch.mismatch.mean()
            row(engine, oversampling, f"{study.search_seconds:.1f}", f"{mismatch:.3f}", f"{depth:.1f}")


def artefacts():
    """Estimated depths, each with the share found of 1,000 injections at one depth."""
    header("artefacts", "filter", "N_cand", "none rejected", "N_reject", "best rejection")
    for place in PLACES:
        depth = None
        for sigmas in (3, None):
            simulate = {"segments": sparse_segments(), **disturbances(place)}
            study = study_of(simulate, NARROWER, min_boxes=10_000, number_count_sigmas=sigmas)
            choices = [study.estimate.optimise(n_cand) for n_cand in (1, 10, 1000)]
            depth = depth or round(choices[0].depth, 1)
            study.inject(1000, depths=[depth])
            for c in choices:
                without, best = (f"{study.found(n_reject, c.n_cand).mean():.0%}" for n_reject in (0, c.n_reject))
                cells = f"{c.depth_without_rejection:.1f} ({without})", c.n_reject, f"{c.depth:.1f} ({best})"
                row(f"{place}, injected at {depth}", "on" if sigmas else "off", c.n_cand, *cells)


if __name__ == "__main__":
    parts = {"gaussian": gaussian, "engines": engines, "cost": cost, "artefacts": artefacts}
    for part in sys.argv[1:] or parts:
        parts[part]()
