"""The paper's band at 110.5 Hz through `cwtracks run`, with `search.coarse_pass` and otherwise every default.

The O3a-sized set is Makefakedata's, with one signal. The same band is run without the coarse pass, and by version
0.2.0, which needs the repository's history. Takes about 30 minutes on two cores.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    PAPER_MODEL,
    RELEASE,
    ROOT,
    WORK,
    Study,
    checked_out,
    depth_ratio,
    header,
    makefakedata,
    row,
    run_workflow,
)
from peer import fasttracks_rate

import cwtracks
from cwtracks.sensitivity.injections import detected
from cwtracks.statistic.signal import frequencies
from cwtracks.store import hdf5

SIGNAL = {"f0": 110.5571, "alpha": 4.31, "delta": 0.37, "asini": 12.3, "period": 8.71e5, "tasc": 1.2461e9}
AMPLITUDE = {"h0": 4.0e-25, "cosi": 0.35, "psi": 0.7}
CORES, N_CAND = 2, 1000
FOLDER = WORK / "whole-band"


class Run:
    def __init__(self, name, tree=ROOT, **search):
        self.output, data = FOLDER / name, {"sfts": str(FOLDER / "sfts" / "*.sft")}
        self.config = {"output": str(self.output), "seed": 1, "data": data, "bands": {"starts": [110.5]}}
        self.config |= {"model": PAPER_MODEL, "search": search}
        self.seconds, self.memory = run_workflow(self.config, CORES, tree=tree)
        self.best = pd.read_csv(self.output / "candidates.csv").iloc[0]
        self.depths = pd.read_csv(self.output / "sensitivity.csv").set_index("n_cand").loc[N_CAND]

    def files(self, kind, pattern):
        for path in Path(self.output, "bands", "110.500").glob(pattern):
            with hdf5.read(path, kind) as file:
                yield file

    def minutes(self, kind, pattern):
        return sum(file.attrs["seconds"] for file in self.files(kind, pattern)) / 60

    def injections(self):
        """Each injection's depth, and whether it was found, in order of their serial numbers."""
        parts = [hdf5.read_arrays(file["injections"]) for file in self.files("injections", "inject/*.h5")]
        table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        thresholds = cwtracks.estimate(self.config, 110.5).ranking.thresholds(int(self.depths["n_reject"]), N_CAND)
        order = np.argsort(table["serial"])
        return table["depth"][order], detected(table, thresholds)[order]

    def cells(self, study, peer, templates):
        model = study.campaign.model
        found, true = (model.from_columns({name: np.array([p[name]]) for name in SIGNAL}) for p in (self.best, SIGNAL))
        apart = frequencies(model, study.data, found) - frequencies(model, study.data, true)
        rate = templates / self.seconds / CORES
        return {
            f"whole run on {CORES} cores, minutes": f"{self.seconds / 60:.1f}",
            "of which the search, core-minutes": f"{self.minutes('boxes', 'boxes.h5'):.1f}",
            "the mismatch trials": f"{self.minutes('mismatch', 'mismatch.h5'):.1f}",
            "the injections": f"{self.minutes('injections', 'inject/*.h5'):.1f}",
            f"per core, against fasttracks at {peer:,.0f} templates/s": f"{rate / peer:,.0f}",
            "largest job, GB": f"{self.memory / 1e9:.1f}",
            f"z of the first candidate, {study.statistic.score(true).z[0]:.1f} at the truth": f"{self.best['z']:.1f}",
            "its bins rms from the true track": f"{np.sqrt(np.mean(apart**2)) * 1024:.2f}",
            f"depth with {N_CAND:,} candidates: estimated": f"{self.depths['depth95']:.2f}",
            "injected": f"{self.depths['depth95_injected']:.2f} ± {self.depths['depth95_injected_error']:.2f}",
        }


def main():
    shutil.rmtree(FOLDER, ignore_errors=True)
    makefakedata(FOLDER / "sfts", SIGNAL | AMPLITUDE)
    coarse = Run("coarse", coarse_pass=True)
    with checked_out(RELEASE) as tree:
        runs = {"with `coarse_pass`": coarse, RELEASE: Run("release", tree), "without": Run("fine")}
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    study, plan = Study(coarse.config), cwtracks.plan(coarse.config)
    peer, _ = fasttracks_rate(study)
    columns = [run.cells(study, peer, plan["templates"]) for run in runs.values()]
    header(f"{plan['templates']:.3g} templates, {plan['n_sfts']:,} SFTs", *runs)
    for name in columns[0]:
        row(name, *(column[name] for column in columns))
    ratio = "{:.3f} ± {:.3f}".format(*depth_ratio(runs["without"].injections(), coarse.injections()))
    print(f"\nThe injected depth with the coarse pass is {ratio} of that without.")
    print(f"Its plan gave {60 * plan['device_hours']:.1f} core-minutes, and {60 * plan['search_hours']:.1f} of search.")


if __name__ == "__main__":
    main()
