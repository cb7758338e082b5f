"""Runs the model of docs/models.md, as that page has it."""

import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from command import cwtracks, save
from lal_programs import lal_load
from scenes import DAY, START, config_of, makefakedata, stretches

from cwtracks.data.sft.files import write_sfts
from cwtracks.data.sfts import SFTs, Window

PAGE = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")


def glitching_sfts(folder, starts, glitch):
    """LALSuite's SFTs at one frequency up to the glitch, and at another from then on."""
    halves = []
    for f0 in (100.05, 100.053):
        pattern = makefakedata(
            folder / str(f0), starts, 99.9, 100.3, signal={"f0": f0, "alpha": 2, "delta": 0.3, "h0": 1e-24}
        )
        start, data = lal_load(pattern, 102320, 300, 1024)
        halves.append(data)
    sfts = SFTs(halves[0], 102320, 1024, start, np.arange(len(start)) // len(starts), ("H1", "L1"), Window(0.5))
    write_sfts(replace(sfts, data=np.where((start < glitch)[:, None], *halves)), folder)
    return str(folder / "*.sft")


@pytest.mark.long
def test_the_page_builds_a_model_that_finds_a_glitching_star(tmp_path):
    code, keys = (re.search(f"```{language}\n(.*?)```", PAGE, re.S)[1] for language in ("python", "yaml"))
    assert len(code.splitlines()) < 40
    (tmp_path / "glitching.py").write_text(code)
    starts = stretches(80, 4, 40)
    pattern = glitching_sfts(tmp_path, starts, (START + starts[-1]) / 2 + 4 * DAY)
    model = {**yaml.safe_load(keys)["model"], "alpha": [1.9, 2.1], "delta": [0.25, 0.35]}
    small = {"selection": {"n_cand": 5, "mismatch_trials": 10}, "injections": {"per_depth": 20}}
    config = save(config_of(tmp_path, pattern, model, 100, search={"oversampling": 30}, **small), tmp_path)
    assert "sliding" in cwtracks("plan", config, cwd=tmp_path).stdout
    cwtracks("run", config, "--cores", 1, cwd=tmp_path)
    best = pd.read_csv(tmp_path / "out" / "candidates.csv").iloc[0]
    assert best["z"] > 20 and best["signal_like"]
    assert (best["f0"], best["jump"]) == pytest.approx((100.05, 0.003), abs=7e-4)
    assert best["glitch_day"] == pytest.approx(4, abs=1.5)
    pd.read_csv(tmp_path / "out" / "candidates.csv").head(1).to_csv(tmp_path / "best.csv", index=False)
    (followed,) = pd.read_csv(io.StringIO(cwtracks("follow", config, "best.csv", cwd=tmp_path).stdout)).itertuples()
    assert followed.verdict == "signal" and followed.z_coherent > 5 * best["z"]
    # The stretches are short and evenly spaced, so peaks 2.3e-5 Hz apart fit almost equally.
    assert (followed.f0, followed.jump) == pytest.approx((100.05, 0.003), abs=1e-4)
    depths = pd.read_csv(tmp_path / "out" / "sensitivity.csv").iloc[0]
    assert depths["depth95_injected"] == pytest.approx(depths["depth95"], rel=0.25)
