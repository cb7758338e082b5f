"""The formulae for memory requests, against the higher of benchmarks/memory.py's peaks on Intel and AMD.

These catch a change in a formula. A job that has grown fails test_memory.py, which runs the jobs.
"""

from dataclasses import replace

import pytest
from scenes import PAPER_MODEL, START, config_of

import cwtracks
from cwtracks.config.schema import parse_config
from cwtracks.engine.base import Rates
from cwtracks.planning.campaign import Campaign
from cwtracks.runner.resources import requests
from cwtracks.stages import pipeline


def o3a_sized(folder, band=110.5, **sections):
    """43,800 SFTs over 183 days."""
    starts = (START + round(k * 183 * 86400 / 21_900) for k in range(21_900))
    (folder / "starts.txt").write_text("\n".join(map(str, starts)))
    data = {"simulate": {"timestamps": str(folder / "starts.txt"), "sqrt_sn": 1e-23}}
    return Campaign.of(parse_config(config_of(folder, data, PAPER_MODEL, band, **sections)))


def asked_mb(stage, campaign):
    cost = pipeline.named(stage).of(campaign, next(iter(campaign.bands.values()))).cost
    return requests(lambda *_: cost, "slurm")["mem_mb"](None, 1, stage)


@pytest.mark.parametrize(
    ("frequency", "engine", "peaks_mb"),
    [
        (110.5, "folded", {"prepare": 1234, "search": 1509, "gather": 934, "mismatch": 2407, "select": 1220}),
        (110.5, "sliding", {"search": 1344}),
        (299.875, "folded", {"prepare": 1295, "search": 1910, "mismatch": 2720, "inject": 2663}),
    ],
)
def test_requests_exceed_the_measured_peaks_by_a_fifth_but_not_twice(tmp_path, frequency, engine, peaks_mb):
    campaign = o3a_sized(tmp_path, frequency, search={"engine": engine})
    for stage, peak in peaks_mb.items():
        assert 1.2 * peak <= asked_mb(stage, campaign) < 2 * peak, stage


def test_the_requests_in_phase_exceed_the_measured_peaks(tmp_path):
    campaign = o3a_sized(tmp_path, search={"coherence": 1280})
    for stage, peak in {"search": 2117, "mismatch": 2582, "select": 1993, "inject": 2394}.items():
        assert 1.2 * peak <= asked_mb(stage, campaign) < 2 * peak, stage


def test_the_follow_ups_requests_exceed_its_measured_peaks(tmp_path):
    campaign = o3a_sized(tmp_path, follow_up=True)
    for stage, peak in {"follow": 2571, "inject": 3002}.items():
        assert 1.2 * peak <= asked_mb(stage, campaign) < 2 * peak, stage


def test_requests_follow_the_device_that_a_job_has(tmp_path):
    on_cores = o3a_sized(tmp_path, search={"boxes_per_job": 10**6})
    on_gpus = replace(on_cores, rates=Rates(1e11, 2e12, 1e10, 2e10, "a GPU"))

    def cost(stage, campaign, gpu):
        return replace(pipeline.named(stage).of(campaign, campaign.bands["110.500"]), gpu=gpu).cost

    for stage in ("search", "mismatch"):
        core, unmeasured, gpu = cost(stage, on_cores, False), cost(stage, on_cores, True), cost(stage, on_gpus, True)
        assert cost(stage, on_gpus, False) == core, "a GPU's rates must not shorten a job that has none"
        assert cost(stage, on_gpus, None) == gpu and gpu.seconds < core.seconds < unmeasured.seconds
        assert gpu.memory_bytes == unmeasured.memory_bytes > core.memory_bytes + 2e9
    assert cost("select", on_gpus, True) == cost("select", on_cores, False)


def test_the_plan_gives_the_largest_request(tmp_path):
    campaign = o3a_sized(tmp_path, follow_up=True)
    largest = max(asked_mb(stage.name, campaign) for stage in pipeline.band_stages())
    plan = cwtracks.plan(campaign.config.model_dump(mode="json", by_alias=True, exclude_unset=True))
    assert 1000 * plan["memory_gb"] == pytest.approx(largest, abs=1)


def test_strain_asks_by_sample_rate(tmp_path):
    campaign = o3a_sized(tmp_path)

    def asked(top_hz, detector="H1"):
        data_summary = replace(campaign.data_summary, tsft=1800, bins=((0, top_hz * 1800),), n_sfts={detector: 1})
        return asked_mb("strain", replace(campaign, data_summary=data_summary))

    assert asked(128) < 1.2 * 1765 <= asked(1638) == asked(2048) < 2 * 1765
    assert 1.2 * 3830 <= asked(5000) == asked(8192) == asked(1500, "K1") < 2 * 3830


@pytest.mark.long
def test_the_tables_ask_for_more_with_more_candidates(tmp_path):
    few, many = (asked_mb("tables", o3a_sized(tmp_path, selection={"n_cand": n})) for n in (10, 1000))
    assert 1.2 * 477 <= few < many
    assert asked_mb("tables", o3a_sized(tmp_path, bands={"from": 100, "to": 125})) > 200 + many
