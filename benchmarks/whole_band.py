"""The paper's band at 110.5 Hz through `cwtracks run`, with every default.

The O3a-sized set is Makefakedata's, with one signal. Takes about 15 minutes on two cores.
"""

import os
import shutil

import numpy as np
import pandas as pd
from common import PAPER_MODEL, WORK, Study, header, makefakedata, row, run_workflow
from peer import fasttracks_rate

import cwtracks
from cwtracks.statistic.signal import frequencies
from cwtracks.store import hdf5

SIGNAL = {"f0": 110.5571, "alpha": 4.31, "delta": 0.37, "asini": 12.3, "period": 8.71e5, "tasc": 1.2461e9}
AMPLITUDE = {"h0": 4.0e-25, "cosi": 0.35, "psi": 0.7}
CORES = 2


def main():
    folder = WORK / "whole-band"
    shutil.rmtree(folder, ignore_errors=True)
    makefakedata(folder / "sfts", SIGNAL | AMPLITUDE)
    config = {
        "output": str(folder / "out"),
        "seed": 1,
        "data": {"sfts": str(folder / "sfts" / "*.sft")},
        "bands": {"starts": [110.5]},
        "model": PAPER_MODEL,
    }
    plan = cwtracks.plan(config)
    seconds, memory = run_workflow(config, CORES)
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    study = Study(config)
    peer, _ = fasttracks_rate(study)
    best, model = pd.read_csv(folder / "out" / "candidates.csv").iloc[0], study.campaign.model
    found, true = (model.from_columns({name: np.array([p[name]]) for name in SIGNAL}) for p in (best, SIGNAL))
    apart = frequencies(model, study.data, found) - frequencies(model, study.data, true)
    band, spent = folder / "out" / "bands" / "110.500", {}
    for kind, pattern in (("boxes", "boxes.h5"), ("mismatch", "mismatch.h5"), ("injections", "inject/*.h5")):
        for path in band.glob(pattern):
            with hdf5.read(path, kind) as file:
                spent[kind] = spent.get(kind, 0) + file.attrs["seconds"] / 60
    header(f"{plan['templates']:.3g} templates, {plan['n_sfts']:,} SFTs, {plan['bands'][0]['engine']}", "measured")
    row(f"whole run on {CORES} cores", f"{seconds / 60:.1f} minutes (planned {60 * plan['device_hours'] / CORES:.1f})")
    row("of which the search", f"{spent['boxes']:.1f} core-minutes (planned {60 * plan['search_hours']:.1f})")
    row("the mismatch trials and the injections", f"{spent['mismatch']:.1f} and {spent['injections']:.1f} core-minutes")
    row(
        f"per core, against fasttracks at {peer:.0f} templates/s",
        f"{plan['templates'] / peer / seconds / CORES:,.0f} times",
    )
    row("largest job", f"{memory / 1e9:.2f} GB")
    row("z at the true parameters", f"{study.statistic.score(true).z[0]:.1f}")
    row("first candidate", f"z = {best['z']:.1f}, {np.sqrt(np.mean(apart**2)) * 1024:.2f} bins rms from the true track")
    print(f"\n{pd.read_csv(folder / 'out' / 'sensitivity.csv').iloc[:, :9].to_string(index=False)}")


if __name__ == "__main__":
    main()
