import pandas as pd
import pytest
from scenes import Scene, config_of, run_stages

from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign


@pytest.mark.long
def test_the_hardware_injection_in_o1_is_the_one_signal(shared_data, tmp_path):
    data = {"sfts": str(shared_data / "o1-pulsar03" / "*.sft"), "window": "rectangular"}
    small = {"selection": {"n_cand": 40, "mismatch_trials": 10}, "injections": {"per_depth": 0}}
    config = config_of(tmp_path, data, {"name": "isolated"}, 108.8, follow_up=True, search={"min_boxes": 1000}, **small)
    campaign = Campaign.of(parse_config(config))
    run_stages(campaign)
    run_stages(campaign, "tables")
    verdicts = pd.read_csv(tmp_path / "out" / "verdicts.csv")
    assert (verdicts["verdict"] == "signal").sum() == 1
    best = verdicts.iloc[0]
    assert best["two_f"] == pytest.approx(4929, rel=0.03)
    assert best["f0"] == pytest.approx(108.8571594, abs=1e-7)
    assert (best["alpha"], best["delta"]) == pytest.approx((3.113188712, -0.583578803), abs=1e-4)
    assert (best["h0"] / 8.23e-25, best["cosi"], best["psi"]) == pytest.approx((1, -0.081, 0.444), abs=0.1)
    assert not pd.read_csv(tmp_path / "out" / "sensitivity.csv")["upper_limit"].any()


@pytest.mark.long
def test_the_search_in_phase_finds_it_louder_than_the_papers(shared_data, tmp_path):
    data = {"sfts": str(shared_data / "o1-pulsar03" / "*.sft"), "window": "rectangular"}
    scene = Scene(tmp_path, data, {"name": "isolated"}, 108.84, 0.03125, search={"coherence": 3600, "min_boxes": 1})
    best = scene.boxes.loc[scene.boxes["z"].idxmax()]
    assert best["z"] > 49 * 1.5
    assert scene.bins_apart(best, {"f0": 108.8571594, "alpha": 3.113188712, "delta": -0.583578803, "f1": 0}) < 0.3


@pytest.mark.long
def test_segments_of_days_find_it_louder_than_any_shorter_ones(shared_data, tmp_path):
    data, loudest = {"sfts": str(shared_data / "o1-pulsar03" / "*.sft"), "window": "rectangular"}, []
    model = {"name": "isolated", "alpha": [3.0, 3.3], "delta": [-0.7, -0.45], "f1": [-1e-10, 0]}
    for coherence in (3600, 10_000, 43_200, 172_800):
        scene = Scene(tmp_path, data, model, 108.84, 0.03125, search={"coherence": coherence, "min_boxes": 1})
        best = scene.boxes.loc[scene.boxes["z"].idxmax()]
        assert scene.bins_apart(best, {"f0": 108.8571594, "alpha": 3.113188712, "delta": -0.583578803, "f1": 0}) < 0.3
        loudest.append(best["z"])
    assert loudest == sorted(loudest) and scene.engine.name == "tree"
    assert (best["alpha"], best["delta"]) == pytest.approx((3.113188712, -0.583578803), abs=1e-3)
