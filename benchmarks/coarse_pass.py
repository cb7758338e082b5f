"""The depth with `search.coarse_pass` beside that without, from the same injections in the same noise.

The first case set the coarse pass's filter, and the others did not. Takes about 25 minutes on one core.
benchmarks/whole_band.py compares the two on the O3a-sized set.
"""

from common import PAPER_MODEL, START, Study, depth_ratio, header, make_config, row, sparse_segments, timed

# isort: split
import jax
from depth import LINES

INJECTIONS, N_CAND = 2000, 100
PATCH = {**PAPER_MODEL, "alpha": [2.0, 3.6], "delta": [-0.8, 0.3], "period_days": [9, 11]}
ELSEWHERE = {"name": "binary", "alpha": [5.0, 5.8], "delta": [0.6, 1.2]}
SPARSE = {"segments": sparse_segments()}
ONE_MONTH = {"start": START, "duration_days": 30, "detectors": ["L1"], "window": "rectangular", "overlap": 0}
THREE_DETECTORS = {"start": START, "duration_days": 20, "detectors": ["H1", "L1", "V1"], "window": "hann", "drift": 0.4}
# Each case has its simulated data, its model and its band.
CASES = {
    "a part of the paper's band": (SPARSE, PATCH, 110.5),
    "the same, with two lines": (SPARSE | {"lines": LINES}, PATCH, 110.5),
    "250 Hz, 15 to 20 days": (SPARSE, ELSEWHERE | {"asini": [10, 20], "period_days": [15, 20]}, 250),
    "one detector, 3 to 5 days": (ONE_MONTH, ELSEWHERE | {"asini": [2, 10], "period_days": [3, 5]}, 170),
    "three detectors, drifting noise, 50 Hz": (THREE_DETECTORS, PAPER_MODEL, 50),
}


def main():
    header(
        "case", "SFTs", "depth without", "with", "ratio", "estimated / injected", "speed of the search", "of injections"
    )
    for name, case in CASES.items():
        depths, found, seconds, fits = None, [], [], []
        for coarse_pass in (False, True):
            study = Study(make_config("coarse", *case, search={"min_boxes": 1000, "coarse_pass": coarse_pass}))
            assert study.engine.name == "folded" and study.engine.has_coarse_pass == coarse_pass
            study.engine.search(study.statistic, range(study.engine.tile_size))  # compiles
            choice = study.estimate.optimise(N_CAND)
            injecting = timed(study.inject, INJECTIONS, [choice], depths)[1]
            depths = study.depths
            seconds.append((study.search_seconds, injecting))
            found.append((study.injections["depth"], study.found(choice.n_reject, N_CAND)))
            fits.append(study.injected_depth(choice.n_reject, N_CAND).depth)
            jax.clear_caches()
        ratio = "{:.3f} ± {:.3f}".format(*depth_ratio(*found))
        speeds = (f"{without / coarse:.1f}" for without, coarse in zip(*seconds, strict=True))
        row(
            name, f"{study.band.n_sfts:,}", *(f"{x:.2f}" for x in fits), ratio, f"{choice.depth / fits[1]:.3f}", *speeds
        )


if __name__ == "__main__":
    main()
