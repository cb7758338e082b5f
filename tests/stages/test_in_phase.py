"""A whole campaign in phase, with every stage."""

import numpy as np
import pandas as pd
import pytest
from scenes import DAY, START, config_of, run_stages, simulated, stretches

import cwtracks
from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline
from cwtracks.stages.tables import finished_results

STAR = {"f0": 110.53, "alpha": 2.2, "delta": -0.4, "asini": 11.0, "period": 9.5 * DAY, "tasc": START + 3e5}
MODEL = {"name": "binary", "asini": [9, 13], "period_days": [9.3, 9.7], "alpha": [2.1, 2.3], "delta": [-0.45, -0.35]}
LINE = {"frequency": 110.55, "depth": 4, "detector": "H1"}


@pytest.mark.long
def test_a_signal_beside_a_line_is_confirmed_and_the_other_band_gets_a_limit(tmp_path):
    data = simulated(tmp_path, stretches(27, 70, 19), signals=[STAR | {"depth": 25}], lines=[LINE]) | {"clean": True}
    config = config_of(tmp_path, data, MODEL, search={"coherence": 1500, "engine": "folded"}, follow_up=True)
    config |= {"bands": {"starts": [110.5, 110.75], "width": 0.0625}, "injections": {"per_depth": 4}}
    config |= {"selection": {"n_cand": [1, 3], "mismatch_trials": 32}}
    campaign = Campaign.of(parse_config(config))
    run_stages(campaign, *(stage.name for stage in pipeline.STAGES))

    verdicts, depths = (pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("verdicts", "sensitivity"))
    (signal,) = verdicts[verdicts["verdict"] == "signal"].to_dict("records")
    assert all(abs(signal[name] - STAR[name]) < 4 * signal[f"{name}_error"] for name in ("f0", "alpha", "asini"))
    quiet = depths[depths["band"] == 110.75].iloc[0]
    assert quiet["upper_limit"] and quiet["lost_in_follow_up"] <= 2
    assert cwtracks.estimate(config, 110.75).depth(0, 1) == pytest.approx(cwtracks.plan(config)["depth"], rel=0.1)
    assert "in phase, over 1500 s" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")

    candidates = finished_results(campaign).candidates
    assert np.allclose(cwtracks.score(config, candidates[list(STAR)])["z"], candidates["z"], rtol=1e-5)
    assert cwtracks.refine(config, candidates[:1])["z"].max() >= candidates["z"][0] - 1e-4
    for search in ({"coherence": 1400}, {"coherence": None}, {"number_count_sigmas": None}):
        assert finished_results(Campaign.of(parse_config(config | {"search": config["search"] | search}))).unfinished
