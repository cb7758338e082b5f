"""What the Snakefile needs of a campaign: paths, commands and resources as functions of the wildcards."""

import json
import os
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from snakemake.io import local
from snakemake.settings.types import DeploymentMethod

from cwtracks.config.schema import parse_config
from cwtracks.digests import digest_of
from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.costs import Cost
from cwtracks.runner import batches, executors, launch
from cwtracks.runner.ending import Failure, conclude, is_complete, salvage
from cwtracks.runner.profiles import Options
from cwtracks.runner.resources import GPU_KEYS, gpus_asked, requests
from cwtracks.runner.upkeep import begin
from cwtracks.stages import pipeline, report, tables
from cwtracks.stages.base import Job, Stage
from cwtracks.store.layout import Layout

UNSAFE_REMOTELY = "'\"`$\\?#"  # executors put paths in shell commands, and storage plugins in URLs, unescaped
# The frozen files of the campaigns locked by a hook. Each `use rule` reads the Snakefile anew.
_begun: set[Path] = set()


class Wiring:
    """Every remote job builds one too, so nothing here looks at all bands unless it is the launch's own."""

    def __init__(self, config: dict[str, Any], workflow: Any) -> None:
        """`config` is a user's, or a frozen campaign."""
        launch.leave_gpu_to_jobs()
        self._workflow, main = workflow, workflow.is_main_process
        # As a module, or included: the config and the hooks are then those of another workflow.
        self._embedded = len(workflow.included_stack) > 1
        self._stages: dict[Callable[[Any, Any], str], Stage] = {}  # by the parameter that `command` made
        self._ended = False
        self.in_storage = workflow.storage_settings.default_storage_provider is not None
        self.image = os.environ.get("CWTRACKS_IMAGE", "cwtracks.sif")
        with _plain_errors():
            self._executor = Options(sys.argv[1:]).executor if main else ""
            variable = f"CWTRACKS_PLAN_{digest_of(str(config.get('output')))}"
            if self._embedded and not main and variable in os.environ:
                config = json.loads(Path(os.environ[variable]).read_text(encoding="utf-8"))
            self.campaign, self._frozen = _load(config)
            if main:
                self._check()
        if main:
            self._hand_to_jobs(variable)
            self._before_dag(workflow._build_dag)
        self.bands, self.final = self.campaign.bands, self.campaign.layout
        self.layout = Layout(_in_bucket(self.final.root)) if self.in_storage else self.final

    def start(self) -> None:
        # Another workflow may have other work to do first, such as fetching the data.
        needed = not self._embedded or any(self._stage(job.rule) for job in self._workflow.dag.needrun_jobs())
        if needed and self._frozen not in launch.launched and self._frozen not in _begun:
            with _plain_errors():
                begin(self.campaign, self.in_storage)
            _begun.add(self._frozen)

    def succeed(self) -> None:
        if self._is_to_end() and self._frozen not in launch.launched and is_complete(self.campaign):
            print(conclude(self.campaign))

    def fail(self) -> None:
        if not self._is_to_end():
            return
        failed = {}
        for job in self._workflow.scheduler.failed:
            for member in job.jobs if job.is_group() else [job]:
                if stage := self._stage(member.rule):
                    log = self.final.log(stage.name, *member.wildcards)
                    self._fetch(self.layout.log(stage.name, *member.wildcards), log)
                    held_up = self._held_up_by(self._job(stage, member.wildcards))
                    failed[log] = Failure(held_up, executors.causes.get(job, ""))
        with tempfile.TemporaryDirectory() as copies:
            for path in (
                tables.STAGE.of(self.campaign).files(self.layout.root).inputs if failed and self.in_storage else ()
            ):
                self._fetch(path, copies / path.relative_to(self.layout.root))
            print(salvage(self.campaign, failed, Path(copies) if self.in_storage else self.final.root), file=sys.stderr)

    @property
    def stages(self) -> list[Stage]:
        return pipeline.STAGES

    def is_local(self, stage: Stage) -> bool:
        """Without a shared file system, only the controller has the user's data."""
        return stage.is_final or (stage.reads_data and self.in_storage)

    def inputs(self, stage: Stage) -> Callable[[Any], list[str]]:
        return lambda wildcards: [self._path(*need) for need in self._job(stage, wildcards).needs()]

    def awaited(self, stage: Stage) -> Callable[[Any], list[str]]:
        """Files that the stage waits for, and does not read."""
        unread = pipeline.unread_stages() if stage is report.STAGE else []
        return lambda _: [self._path(job, kind) for s in unread for job in s.jobs(self.campaign) for kind in job.kinds]

    def outputs(self, stage: Stage) -> dict[str, str]:
        job = Job(stage, self.campaign, {name: f"{{{name}}}" for name in stage.wildcards})
        if stage.is_final and not self._workflow.is_main_process:  # its digest would take every band
            return {
                kind: local(str(self.final.root / stage.outputs[kind].format(digest="unused"))) for kind in job.kinds
            }
        return {kind: self._path(job, kind) for kind in job.kinds}

    def targets(self) -> list[str]:
        return [path for stage in self.stages if stage.is_final for path in self.outputs(stage).values()]

    def log(self, stage: Stage) -> str:
        if stage.is_final:
            return local(str(self.final.log(stage.name)))
        return str(self.layout.log(stage.name, *(f"{{{name}}}" for name in stage.wildcards)))

    def digest(self, stage: Stage) -> Callable[[Any], str]:
        return lambda wildcards: self._job(stage, wildcards).digest

    def command(self, stage: Stage) -> Callable[[Any, Any], str]:
        """The start of a job's command, made where the job runs and so with that machine's interpreter.

        Snakemake does not record a parameter that depends on resources, so a change in this one redoes nothing.
        """
        contained = DeploymentMethod.APPTAINER in self._workflow.deployment_settings.deployment_method
        python = "python" if contained else sys.executable
        # A worker without a shared file system has no output folder.
        cache = launch.SCRATCH / "cache" if self.in_storage else self.final.cache
        words = [
            "exec",
            python,
            "-P",
            "-m",
            "cwtracks.jobs",
            str(self._frozen),
            stage.name,
            "--tied",
            f"--cache={cache}",
        ]

        def start(wildcards: Any, resources: Any) -> str:
            gpus = gpus_asked(dict(resources.items())) if stage.gpu else 0
            which = (word for name in stage.wildcards for word in ("--for", name, wildcards[name]))
            if gpus and contained:
                self._show_gpus_in_container()
            # A scheduler gives each job its own; on this machine nothing else would.
            asked = ["--gpus", str(gpus), *(["--own-gpu"] if self._executor == "local" else [])] if gpus else []
            return shlex.join([*words, *which, *asked])

        self._stages[start] = stage
        return start

    def resources(self, stage: Stage) -> dict[str, Any]:
        def cost(wildcards: Any, rulename: str) -> Cost:
            # A user's `gres: "gpu:1"` is an expression to Snakemake, like any value that is not a number.
            given = {"input": [], "attempt": 1, "threads": 1, "async_run": self._workflow.async_run}
            asked = self._workflow.get_rule(rulename).resources.items()
            gpus = {
                name: x.evaluate(wildcards, rulename=rulename, **given).value for name, x in asked if name in GPU_KEYS
            }
            return replace(self._job(stage, wildcards), gpu=gpus_asked(gpus) > 0).cost

        return requests(cost, self._executor)

    def describe_rules(self) -> None:
        """For `--list-rules`. A rule's docstring cannot be an expression."""
        for rule in self._workflow.rules:
            if stage := self._stage(rule):
                rule.docstring = stage.summary

    def _show_gpus_in_container(self) -> None:
        """Snakemake has one set of options for all jobs. Where there is no GPU, Apptainer only warns."""
        settings = self._workflow.deployment_settings
        if "--nv" not in settings.apptainer_args.split():
            settings.apptainer_args += " --nv"

    def _job(self, stage: Stage, wildcards: Any) -> Job:
        return Job(stage, self.campaign, {name: wildcards[name] for name in stage.wildcards})

    def _path(self, job: Job, kind: str) -> str:
        """Final stages write to the controller's disk, wherever the bands' files are kept."""
        return local(str(job.path(kind))) if job.stage.is_final else str(job.path(kind, self.layout.root))

    def _stage(self, rule: Any) -> Stage | None:
        """None for another workflow's rule. Names do not tell, as a module's user may change them."""
        command = rule.params.get("job")
        return self._stages.get(command) if callable(command) else None

    def _hand_to_jobs(self, variable: str) -> None:
        """With the frozen campaign, remote jobs need neither the user's config nor the data to plan."""
        workflow = self._workflow
        if self._embedded:
            os.environ[variable] = str(self._frozen)
            workflow.register_envvars(variable)
            workflow.configfiles.append(self._frozen)  # shipped to workers, but not read as a config
        else:
            workflow.config_settings.configfiles, workflow.configfiles = [self._frozen.resolve()], [self._frozen]

    def _before_dag(self, build: Callable[[], None]) -> None:
        """Some things must wait until Snakemake has read every Snakefile and knows its executor."""
        workflow = self._workflow

        def prepare_and_build() -> None:
            if workflow.executor_plugin:
                executors.mend(workflow.executor_plugin.name)
            if self._embedded:
                workflow._onstart = _after(self.start, workflow._onstart)
                workflow._onsuccess = _after(self.succeed, workflow._onsuccess)
                workflow._onerror = _after(self.fail, workflow._onerror)
            final = [rule for rule in workflow.rules if (stage := self._stage(rule)) and stage.is_final]
            names = [rule.name for rule in final] if self._embedded else batches.final_rules()
            if workflow.dag.batch and workflow.dag.batch.rulename in names:
                with _plain_errors():
                    batches.divide(workflow, final, self.bands)
            build()

        workflow._build_dag = prepare_and_build

    def _is_to_end(self) -> bool:
        """True once, and only if the campaign was begun: another workflow may call the hooks itself as well."""
        ended, self._ended = self._ended, True
        return not ended and (self._frozen in _begun or self._frozen in launch.launched)

    def _check(self) -> None:
        if DeploymentMethod.CONDA in self._workflow.deployment_settings.deployment_method and not self._embedded:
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

    def _held_up_by(self, job: Job) -> list[str]:
        if job.stage.is_final or job.stage.is_per_band:
            return [job.band.name] if job.stage.is_per_band else []
        return [name for name, band in self.bands.items() if job.wildcards in job.stage.fan_out(self.campaign, band)]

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
    pipeline.check(campaign)
    return campaign, launch.save_frozen(campaign.frozen)


def _after(first: Callable[[], None], hook: Callable[[Any], None]) -> Callable[[Any], None]:
    def both(log: Any) -> None:
        first()
        hook(log)

    return both


def _in_bucket(root: Path) -> Path:
    return Path(*(part for part in root.parts if part not in (root.anchor, "..")))


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Snakemake would wrap an exception in a traceback."""
    try:
        yield
    except InputError as error:
        sys.exit(f"Error: {error}")
