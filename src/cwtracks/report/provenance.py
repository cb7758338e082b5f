"""What made the results: settings, versions and cost."""

import platform
from collections import Counter
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import yaml

from cwtracks._version import __version__
from cwtracks.campaign import store
from cwtracks.campaign.config import Config
from cwtracks.campaign.costs import STAGES, stage_cost
from cwtracks.campaign.results import Results

PACKAGES = ("jax", "numpy", "scipy", "pandas", "h5py", "lalsuite", "snakemake", "matplotlib")


def settings(config: Config) -> str:
    """With the defaults filled in. Elsewhere than in `search`, null only means that a key is not in use."""
    values = config.model_dump(mode="json", by_alias=True, exclude_none=True)
    values["search"] = config.search.model_dump(mode="json")
    return str(yaml.safe_dump(values, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100))


def versions() -> dict[str, str]:
    found = {"cwtracks": __version__, "Python": platform.python_version()}
    for name in PACKAGES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            found[name] = "unknown"
    return found


def costs(results: Results) -> list[dict[str, Any]]:
    """A row per stage, summed over the finished bands. `measured` is None for a stage that keeps no time."""
    jobs: Counter[str] = Counter()
    planned, measured = dict.fromkeys(STAGES, 0.0), dict.fromkeys(("search", "mismatch", "inject"), 0.0)
    for name, result in results.bands.items():
        for stage in STAGES:
            cost = stage_cost(result.band, stage)
            jobs[stage] += cost.jobs
            planned[stage] += cost.jobs * cost.seconds
        with store.read(result.layout.band_file(name, "mismatch"), "mismatch") as file:
            measured["mismatch"] += file.attrs["seconds"]
        measured["search"] += result.attrs["search_seconds"]
        measured["inject"] += result.attrs["injection_seconds"] if result.injected else 0.0
    return [
        {"stage": stage, "jobs": jobs[stage], "planned": planned[stage], "measured": measured.get(stage)}
        for stage in STAGES
        if jobs[stage]
    ]
