"""The Snakefile's `onstart`, `onsuccess` and `onerror` handlers."""

import sys
import tempfile
from pathlib import Path
from typing import Any

from cwtracks.errors import plain_errors
from cwtracks.runner import executors
from cwtracks.runner.completion import Failure, conclude, is_complete, report_failures
from cwtracks.runner.housekeeping import prepare_output_folder
from cwtracks.runner.rules import CampaignRules
from cwtracks.stages import tables
from cwtracks.stages.base import Job
from cwtracks.store.layout import Layout


class Hooks:
    """The three handlers. A user's workflow that has ours as a module may call them too, but each acts only once.

    The jobs' files lie under `root`. `is_launched` means that `cwtracks run` started Snakemake. That command prepares
    the output folder and prints the summary itself.
    """

    def __init__(self, workflow: Any, rules: CampaignRules, root: Path, is_launched: bool) -> None:
        self._workflow, self._rules, self._campaign, self._stored = workflow, rules, rules.campaign, Layout(root)
        self._in_storage = workflow.storage_settings.default_storage_provider is not None
        self._is_launched = self._is_running = is_launched

    def start(self) -> None:
        """Lock and prepare the output folder, if Snakemake is about to run any of our jobs."""
        # A user's workflow may be run for its own rules alone, for example to fetch the data.
        if not self._is_running and any(self._rules.stage_of(job.rule) for job in self._workflow.dag.needrun_jobs()):
            with plain_errors():
                prepare_output_folder(self._campaign, self._in_storage)
            self._is_running = True

    def succeed(self) -> None:
        """Print the summary, if the campaign is complete."""
        if self._mark_ended() and not self._is_launched and is_complete(self._campaign):
            print(conclude(self._campaign))

    def fail(self) -> None:
        """List the failed jobs, and write the tables and the report of the bands that are finished."""
        if not self._mark_ended():
            return
        failed, campaign = {}, self._campaign
        for job in self._workflow.scheduler.failed:
            # Snakemake may have bundled several jobs into a group, which fails as a whole.
            for member in job.jobs if job.is_group() else [job]:
                if stage := self._rules.stage_of(member.rule):
                    log = campaign.layout.log(stage.name, *member.wildcards)
                    self._fetch(self._stored.log(stage.name, *member.wildcards), log)
                    blocked = _bands_blocked_by(self._rules.job(stage, member.wildcards))
                    failed[log] = Failure(blocked, executors.causes.get(job, ""))
        # The report needs local files, so the bands' results are first copied from the bucket, if there is one.
        with tempfile.TemporaryDirectory() as copies:
            if failed and self._in_storage:
                for source, kind in tables.STAGE.of(campaign).needs():
                    self._fetch(source.path(kind, self._stored.root), source.path(kind, Path(copies)))
            root = Path(copies) if self._in_storage else self._stored.root
            print(report_failures(campaign, failed, root), file=sys.stderr)

    def _mark_ended(self) -> bool:
        """Mark the campaign as ended, and return whether it was running until now."""
        was_running, self._is_running = self._is_running, False
        return was_running

    def _fetch(self, path: Path, to: Path) -> None:
        """Copy a file from the bucket to the local path `to`. Do nothing if there is no bucket, or no such file."""
        if self._in_storage:
            prefix = self._workflow.storage_settings.default_storage_prefix.rstrip("/")
            stored = self._workflow.storage_registry.default_storage_provider.object(f"{prefix}/{path}")
            if self._workflow.async_run(stored.managed_exists()):
                to.parent.mkdir(parents=True, exist_ok=True)
                stored.set_local_path(to)
                self._workflow.async_run(stored.managed_retrieve())


def _bands_blocked_by(job: Job) -> list[str]:
    """Return the names of the bands that cannot finish without this job."""
    if job.stage.is_final or job.stage.is_per_band:
        return [job.band.name] if job.stage.is_per_band else []
    # This job serves several bands. A stage's `fan_out` lists the wildcards of the jobs that one band needs.
    return [name for name, band in job.campaign.bands.items() if job.wildcards in job.stage.fan_out(job.campaign, band)]
