"""The time that the estimate, the optimiser and the injections take. Takes about 6 minutes."""

import shutil

import numpy as np
from common import START, Study, header, make_config, o3a_segments, row, run_workflow, timed

from cwtracks.sensitivity.budget import n_cand_grid
from cwtracks.sensitivity.estimate import Estimate
from cwtracks.store import hdf5


def optimiser():
    header("boxes", "estimate and optimiser, seconds on one core")
    mismatch = None
    for boxes in (10_000, 200_000):
        search = {"engine": "sliding", "min_boxes": boxes}
        study = Study(
            make_config("optimiser", {"segments": o3a_segments()}, search=search, selection={"mismatch_trials": 10})
        )
        mismatch = mismatch or study.mismatch
        # The time does not depend on where z came from: a Gumbel distribution, with 2 % of boxes disturbed.
        rng, count = np.random.default_rng(0), study.engine.boxes.count
        z = rng.gumbel(5.5, 0.18, count) + (rng.random(count) < 0.02) * rng.exponential(5, count)

        def optimise(study=study, z=z, mismatch=mismatch):
            estimate = Estimate.of(study.statistic, study.engine.boxes, mismatch, z)
            return [estimate.optimise(n_cand) for n_cand in reversed(n_cand_grid(1000))]

        row(f"{count:,}", f"{timed(optimise)[1]:.1f}")


def injections():
    header("3,000 injections into 30 days of two detectors", "SFTs", "minutes on two cores")
    for engine, sky in (("folded", {}), ("sliding", {"alpha": [2.0, 2.3], "delta": [-0.4, -0.2]})):
        search = {"engine": engine, "min_boxes": 1000}
        config = make_config(
            f"inject-{engine}", {"start": START, "duration_days": 30}, search=search, selection={"mismatch_trials": 10}
        )
        config["model"] = {**config["model"], **sky, **({"period_days": [9, 9.05]} if sky else {})}
        shutil.rmtree(config["output"], ignore_errors=True)
        run_workflow(config, 2, "--until", "select")
        seconds, _ = run_workflow(config, 2, "--until", "inject")
        with hdf5.read(f"{config['output']}/bands/110.500/selection.h5", "selection") as file:
            row(engine, f"{file.attrs['n_sfts']:,}", f"{seconds / 60:.1f}")


if __name__ == "__main__":
    optimiser()
    injections()
