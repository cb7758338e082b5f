"""Sizes and costs of a campaign, without running it."""

from typing import Any

from cwtracks.campaign.band import Band
from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.costs import STAGES, disk_bytes, stage_cost
from cwtracks.data.sfts import Window
from cwtracks.sensitivity.forecast import forecast_depth

SUMMED = ("volume", "templates", "boxes", "jobs", "all_jobs", "search_hours", "device_hours", "disk_gb")


def make_plan(campaign: Campaign) -> dict[str, Any]:
    """`jobs` counts search jobs and `all_jobs` those of every stage; `memory_gb` is that of the largest job."""
    campaign.check()
    bands, survey = [_band_plan(band) for band in campaign.bands.values()], campaign.survey
    total = {key: sum(band[key] for band in bands) for key in SUMMED}
    total["all_jobs"] += len(campaign.strain_chunks) * len(campaign.strain_ranges) + 2
    for low, high in campaign.strain_ranges:
        total["disk_gb"] += 8e-9 * bands[0]["n_sfts"] * (high - low) * survey.tsft
    return {
        "n_sfts": bands[0]["n_sfts"],
        "detectors": survey.n_sfts,
        "tsft": survey.tsft,
        "span_days": (survey.end - survey.start) / 86400,
        "ref_time": campaign.model.reference_time,
        "window": str(Window(survey.window_beta)),
        "data_on_disk": survey.on_disk,
        "device": campaign.rates.device,
        **total,
        "memory_gb": max(band["memory_gb"] for band in bands),
        "depth": sum(band["depth"] for band in bands) / len(bands),
        "bands": bands,
    }


def _band_plan(band: Band) -> dict[str, Any]:
    costs = {stage: stage_cost(band, stage) for stage in STAGES}
    hours = {stage: cost.jobs * cost.seconds / 3600 for stage, cost in costs.items()}
    boxes, survey = band.engine.boxes, band.survey
    return {
        "band": band.region.band[0],
        "width": band.config.bands.width,
        "engine": band.engine.name,
        "reason": band.choice.reason,
        "n_sfts": band.n_sfts,
        "volume": band.region.volume,
        "templates": round(boxes.templates),
        "boxes": boxes.count,
        "boxes_per_job": band.boxes_per_job,
        "jobs": band.n_search_jobs,
        "all_jobs": sum(cost.jobs for cost in costs.values()),
        "search_hours": hours["search"],
        "device_hours": sum(hours.values()),
        "memory_gb": max(cost.memory_bytes for cost in costs.values() if cost.jobs) / 1e9,
        "disk_gb": disk_bytes(band) / 1e9,
        "depth": forecast_depth(band.n_sfts, survey.tsft, Window(survey.window_beta), survey.overlap, boxes.templates),
    }
