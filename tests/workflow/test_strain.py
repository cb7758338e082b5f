"""Strain through the whole workflow."""

import h5py
import numpy as np
import pandas as pd
import pytest
from command import cwtracks, save
from gwosc_files import write_run
from scenes import config_of, run_stages
from scipy.signal import welch
from tools.campaigns import job_counts

from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline

SMALL = {"selection": {"n_cand": 3, "mismatch_trials": 10}, "injections": {"per_depth": 2}}


@pytest.mark.long
def test_real_strain_gives_welchs_noise_level(shared_data, tmp_path):
    strain = {"files": str(shared_data / "strain" / "*.hdf5"), "tsft": 4, "highpass": 20}
    config = config_of(tmp_path, {"strain": strain}, {"name": "isolated", "alpha": 1, "delta": 0.5}, 200, 40, **SMALL)
    run_stages(Campaign.of(parse_config(config)), *(stage.name for stage in pipeline.STAGES))
    levels = []
    for path in (shared_data / "strain").glob("*.hdf5"):
        with h5py.File(path) as file:
            frequency, psd = welch(file["strain/Strain"][()], 4096, nperseg=4 * 4096)
        levels.append(np.median(psd[(frequency > 200) & (frequency < 240)]))
    table = pd.read_csv(tmp_path / "out" / "sensitivity.csv")
    assert table["sqrt_sn"][0] == pytest.approx(np.mean(1 / np.array(levels)) ** -0.5, rel=0.1)
    assert (tmp_path / "out" / "report.html").stat().st_size > 1e5


@pytest.mark.long
def test_a_signal_in_hours_of_strain_with_gaps_comes_first(tmp_path):
    signal = {"f0": 60.37, "alpha": 1.0, "delta": 0.5, "h0": 2e-24}
    write_run(tmp_path / "gwosc données", 3 * 4096, gaps=[(1000, 1700), (6000, 8300)], signal=signal)
    strain = {"files": "gwosc données/*.hdf5", "tsft": 256}
    config = config_of(tmp_path, {"strain": strain}, {"name": "isolated"}, 60, 1, **SMALL)
    cwtracks("run", save(config, tmp_path), "--cores", 1, cwd=tmp_path)
    best = pd.read_csv(tmp_path / "out" / "candidates.csv").iloc[0]
    # Hours of data cannot tell a Doppler shift, of up to 6 mHz, from the frequency.
    assert best["f0"] == pytest.approx(signal["f0"], abs=0.015) and best["z"] > 10 and best["signal_like"]

    config["bands"]["starts"] = [60, 90]
    jobs = cwtracks("run", save(config, tmp_path), "-n", cwd=tmp_path)
    assert "band=90.000" in jobs.stdout + jobs.stderr and "band=60.000" not in jobs.stdout + jobs.stderr

    # Snakemake has no record of the run in another directory.
    config["bands"]["starts"], config["output"] = [60], str(tmp_path / "out")
    strain["files"] = str(tmp_path / strain["files"])
    (elsewhere := tmp_path / "elsewhere").mkdir()

    def redone():
        jobs = cwtracks("run", save(config, tmp_path), "-n", cwd=elsewhere)
        return job_counts(jobs.stdout + jobs.stderr)

    assert redone() == {}
    strain["window"] = "hann"
    assert (
        redone().items() >= {"strain": len(list(tmp_path.glob("out/sfts/*/*.sft"))), "prepare": 1, "gather": 1}.items()
    )
