"""Memory requests against the peaks of real jobs, on as many SFTs as O3a has. test_costs.py has wider regions."""

import json

import pytest
from command import save
from scenes import START, config_of, simulated, stretches
from tools.campaigns import CWTRACKS, environment, run

from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline

# The widest of the paper's orbits, so that a job holds as many bins, in a region that is searched in seconds.
MODEL = {"name": "binary", "asini": [14.9, 15], "period_days": [7, 7.001], "alpha": [2.2, 2.21], "delta": -0.4}
SIGNAL = {"f0": 110.56, "alpha": 2.2, "delta": -0.4, "asini": 15, "period_days": 7, "tasc": START, "depth": 20}
CASES = {
    "followed": {"search": {"engine": "folded", "min_boxes": 8}, "follow_up": True},
    "in phase": {"search": {"engine": "folded", "min_boxes": 8, "coherence": 1280}},
}


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_every_job_stays_a_fifth_under_its_request(case, tmp_path):
    data = simulated(tmp_path, stretches(219, 100, 183), signals=[SIGNAL])
    little = {"selection": {"n_cand": 1, "mismatch_trials": 10}, "injections": {"per_depth": 8, "depths": [20]}}
    config = save(config_of(tmp_path, data, MODEL, **little, **CASES[case]), tmp_path)
    # Compiling takes more memory than loading a compiled kernel.
    env = environment(peaks=tmp_path / "peaks") | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "kernels")}
    run([*CWTRACKS, "run", config, "--cores=1"], tmp_path, env)

    campaign, peaks = Campaign.load(config), [json.loads(x) for x in (tmp_path / "peaks").read_text().splitlines()]
    *jobs, (_, snakemake) = peaks
    assert {name for name, _ in jobs} == {stage.name for stage in pipeline.STAGES if stage.jobs(campaign)}
    for name, peak in jobs:
        stage = pipeline.named(name)
        # On SLURM, two processes of Snakemake stand above a job.
        used, asked = peak + 2 * snakemake * (not stage.is_final), stage.jobs(campaign)[0].cost.memory_bytes
        assert 1.2 * used <= asked, f"{name} used {used / 1e6:,.0f} MB"
