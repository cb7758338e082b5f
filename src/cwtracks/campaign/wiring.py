"""What the Snakefile needs of a campaign: paths, commands and resources as functions of the wildcards."""

import os
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from snakemake.settings.types import DeploymentMethod

from cwtracks.campaign import launch
from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.config import parse_config
from cwtracks.campaign.costs import Cost, stage_cost
from cwtracks.campaign.ending import is_complete, salvage, success_message
from cwtracks.campaign.layout import Layout, span_name
from cwtracks.campaign.profiles import Options
from cwtracks.campaign.resources import gpus_asked, requests
from cwtracks.campaign.upkeep import begin
from cwtracks.errors import InputError

STRAIN_COST = Cost(1500, 2e9)
UNSAFE_REMOTELY = "'\"`$\\?#"  # executors put paths in shell commands, and storage plugins in URLs, unescaped


class Wiring:
    """Every remote job builds one too, so nothing here looks at all bands unless it is the run's own."""

    def __init__(self, config: dict[str, Any], workflow: Any) -> None:
        """`config` is a user's, or a frozen campaign."""
        launch.leave_gpu_to_jobs()
        self._workflow, main = workflow, workflow.is_main_process
        self.in_storage = workflow.storage_settings.default_storage_provider is not None
        self.image = os.environ.get("CWTRACKS_IMAGE", "cwtracks.sif")
        with _plain_errors():
            self._executor = Options(sys.argv[1:]).executor if main else ""
            self.campaign, self._frozen = _load(config)
            if main:
                self._check()
        if main:
            # Remote jobs are handed these, and so need neither the user's config nor the data to plan.
            workflow.config_settings.configfiles, workflow.configfiles = [self._frozen.resolve()], [self._frozen]
        self.bands, self.final = self.campaign.bands, self.campaign.layout
        self.layout = Layout(_in_bucket(self.final.root)) if self.in_storage else self.final
        # The rules that need it run in the main process.
        self.campaign_digest = self.campaign.digest if main else "unused"
        self.stamp = str(self.final.stamp(self.campaign_digest))

    def start(self) -> None:
        if self._frozen not in launch.launched:
            with _plain_errors():
                begin(self.campaign, self.in_storage)

    def succeed(self) -> None:
        if self._frozen not in launch.launched and is_complete(self.campaign):
            print(success_message(self.final))

    def fail(self) -> None:
        failed = {}
        for job in self._workflow.scheduler.failed:
            log = self.final.log(job.rule.name, *job.wildcards)
            self._fetch(self.layout.log(job.rule.name, *job.wildcards), log)
            failed[log] = self._held_up_by(job)
        with tempfile.TemporaryDirectory() as copies:
            for path in map(Path, self.band_results() if failed and self.in_storage else ()):
                self._fetch(path, copies / path.relative_to(self.layout.root))
            print(salvage(self.campaign, failed, Path(copies) if self.in_storage else self.final.root), file=sys.stderr)

    def file(self, kind: str) -> str:
        return str(self.layout.band_file("{band}", kind))

    def part(self, stage: str) -> str:
        return str(self.layout.part("{band}", stage, "{part}"))

    def log(self, stage: str, *wildcards: str) -> str:
        return str(self.layout.log(stage, *(f"{{{name}}}" for name in wildcards)))

    def digest(self, stage: str) -> Callable[[Any], str]:
        return lambda wildcards: self.bands[wildcards.band].digests[stage]

    def job(self, stage: str) -> Callable[[Any, Any], str]:
        """The start of a job's command, made where the job runs and so with that machine's interpreter.

        Snakemake does not record a parameter that depends on resources, so a change in this one redoes nothing.
        """
        contained = DeploymentMethod.APPTAINER in self._workflow.deployment_settings.deployment_method
        python = "python" if contained else sys.executable
        command = shlex.join(["exec", python, "-P", "-m", "cwtracks.jobs", str(self._frozen), stage, "--tied"])

        def start(wildcards: Any, resources: Any) -> str:
            gpus = gpus_asked(dict(resources.items())) if stage in ("search", "inject") else 0
            return f"{command} --gpus {gpus}" if gpus else command

        return start

    def resources(self, stage: str) -> dict[str, Any]:
        if stage == "strain":
            return requests(lambda _: STRAIN_COST, self._executor)
        if stage in ("tables", "report"):
            return requests(lambda _: Cost(0.6 * len(self.bands), 1e9 + 1e6 * len(self.bands)), self._executor)
        return requests(lambda wildcards: stage_cost(self.bands[wildcards.band], stage), self._executor)

    def strain_sfts(self, wildcards: Any) -> list[str]:
        return list(map(str, self.campaign.strain_sfts(self.bands[wildcards.band], self.layout)))

    def search_parts(self, wildcards: Any) -> list[str]:
        band = self.bands[wildcards.band]
        return [str(self.layout.part(band.name, "search", span_name(span))) for span in band.search_jobs]

    def band_results(self, wildcards: Any = None) -> list[str]:
        paths = []
        for name, band in self.bands.items():
            paths += [self.layout.band_file(name, kind) for kind in ("selection", "mismatch")]
            paths += [self.layout.part(name, "inject", span_name(span)) for span in band.inject_jobs]
        return list(map(str, paths))

    def _check(self) -> None:
        if DeploymentMethod.CONDA in self._workflow.deployment_settings.deployment_method:
            raise InputError(
                "--software-deployment-method: jobs run in the environment that starts them, or with `apptainer` in "
                "an image. To use conda, make an environment from envs/cpu.yaml or envs/cuda.yaml and start in that."
            )
        output = self.campaign.config.output
        if (self._executor != "local" or self.in_storage) and set(output) & set(UNSAFE_REMOTELY):
            raise InputError(
                f"output: Snakemake cannot hand {output} to remote jobs safely. Choose a path without any of "
                f"{' '.join(UNSAFE_REMOTELY)}."
            )

    def _held_up_by(self, job: Any) -> list[str]:
        if job.rule.name == "strain":
            made = self.layout.strain_sfts(*job.wildcards)
            return [name for name, band in self.bands.items() if made in self.campaign.strain_sfts(band, self.layout)]
        return [job.wildcards.band] if job.wildcards else []

    def _fetch(self, path: Path, to: Path) -> None:
        """Copy a file out of the bucket, if there is one and it has the file."""
        if self.in_storage:
            prefix = self._workflow.storage_settings.default_storage_prefix.rstrip("/")
            stored = self._workflow.storage_registry.default_storage_provider.object(f"{prefix}/{path}")
            if self._workflow.async_run(stored.managed_exists()):
                to.parent.mkdir(parents=True, exist_ok=True)
                stored.set_local_path(to)
                self._workflow.async_run(stored.managed_retrieve())


def _load(config: dict[str, Any]) -> tuple[Campaign, Path]:
    if "frozen" in config:
        path = launch.save_frozen(config["frozen"])
        return launch.launched.get(path) or Campaign.thaw(config["frozen"]), path
    if not config:
        raise InputError("There is no config. Pass one with --configfile; `cwtracks init` writes one.")
    campaign = Campaign.of(parse_config(config))
    campaign.check()
    return campaign, launch.save_frozen(campaign.frozen)


def _in_bucket(root: Path) -> Path:
    return Path(*(part for part in root.parts if part not in (root.anchor, "..")))


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Snakemake would wrap an exception in a traceback."""
    try:
        yield
    except InputError as error:
        sys.exit(f"Error: {error}")
