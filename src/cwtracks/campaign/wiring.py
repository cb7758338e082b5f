"""What the Snakefile needs of a campaign: paths, digests and resources as functions of the wildcards."""

import json
import math
import shlex
import sys
from collections.abc import Callable
from typing import Any

from cwtracks.atomic import write_text
from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.config import parse_config
from cwtracks.campaign.costs import stage_cost
from cwtracks.campaign.launch import preflight, save_frozen
from cwtracks.campaign.layout import span_name
from cwtracks.errors import InputError

TIME_MARGIN = 2.0  # nodes differ from the measured device
LEAST_MINUTES = 10


class Wiring:
    def __init__(self, config: dict[str, Any], in_job: bool) -> None:
        """`config` is a user's, or the frozen campaign that `cwtracks run` has already checked."""
        self._checked = "frozen" in config or in_job
        try:
            if not config:
                raise InputError("There is no config. Pass one with --configfile; `cwtracks init` writes one.")
            self.campaign = Campaign.thaw(config["frozen"]) if "frozen" in config else Campaign.of(parse_config(config))
            if not self._checked:
                self.campaign.check()
        except InputError as error:
            sys.exit(f"Error: {error}")
        self.layout, self.bands = self.campaign.layout, self.campaign.bands
        self.job = shlex.join([sys.executable, "-m", "cwtracks.jobs", str(save_frozen(self.campaign))])

    def start(self) -> None:
        try:
            if not self._checked:
                preflight(self.campaign)
        except InputError as error:
            sys.exit(f"Error: {error}")
        write_text(self.layout.campaign, json.dumps(self.campaign.frozen, indent=1))

    def file(self, kind: str) -> str:
        return str(self.layout.band_file("{band}", kind))

    def part(self, stage: str) -> str:
        return str(self.layout.part("{band}", stage, "{part}"))

    def log(self, stage: str, *wildcards: str) -> str:
        return str(self.layout.log(stage, *(f"{{{name}}}" for name in wildcards)))

    def digest(self, stage: str) -> Callable[[Any], str]:
        return lambda wildcards: self.bands[wildcards.band].digests[stage]

    def strain_sfts(self, wildcards: Any) -> list[str]:
        return list(map(str, self.campaign.strain_sfts(self.bands[wildcards.band], self.layout)))

    def search_parts(self, wildcards: Any) -> list[str]:
        band = self.bands[wildcards.band]
        return [str(self.layout.part(band.name, "search", span_name(span))) for span in band.search_jobs]

    def band_results(self, wildcards: Any) -> list[str]:
        paths = []
        for name, band in self.bands.items():
            paths += [self.layout.band_file(name, kind) for kind in ("selection", "mismatch")]
            paths += [self.layout.part(name, "inject", span_name(span)) for span in band.inject_jobs]
        return list(map(str, paths))

    def mem_mb(self, stage: str) -> Callable[[Any, int], int]:
        def request(wildcards: Any, attempt: int) -> int:
            return math.ceil(stage_cost(self.bands[wildcards.band], stage).memory_bytes / 1e6 * 1.5 ** (attempt - 1))

        return request

    def runtime(self, stage: str) -> Callable[[Any, int], int]:
        def request(wildcards: Any, attempt: int) -> int:
            minutes = LEAST_MINUTES + TIME_MARGIN * stage_cost(self.bands[wildcards.band], stage).seconds / 60
            return math.ceil(minutes * 1.5 ** (attempt - 1))

        return request

    @staticmethod
    def growing(amount: float) -> Callable[[Any, int], int]:
        return lambda wildcards, attempt: math.ceil(amount * 1.5 ** (attempt - 1))
