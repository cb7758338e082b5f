"""What the rules in workflow/ need of a campaign: files, commands and resources as functions of the wildcards."""

import json
import os
import shlex
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from snakemake.settings.types import DeploymentMethod

from cwtracks.config.schema import parse_config
from cwtracks.digests import digest_of
from cwtracks.errors import InputError, plain_errors
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.costs import Cost
from cwtracks.runner import batches, executors, internals, launch
from cwtracks.runner.hooks import Hooks
from cwtracks.runner.profiles import Options
from cwtracks.runner.resources import GPU_KEYS, gpus_asked, requests
from cwtracks.runner.rules import CampaignRules, named_files
from cwtracks.stages import pipeline, prepare, tables

UNSAFE_REMOTELY = "'\"`$\\?#"  # Plugins put paths into shell commands and URLs without escaping these.


class Wiring:
    """The link between one campaign and the Snakefile, where it is called `wiring`.

    Every remote job reads the Snakefile and builds one too. Work that covers all bands is therefore done only in
    Snakemake's main process. The rules are *embedded* if they are part of a user's workflow.
    """

    _made: ClassVar[dict[tuple[int, str], "Wiring"]] = {}

    @classmethod
    def of(cls, config: dict[str, Any], workflow: Any) -> "Wiring":
        """Return the one `Wiring` of this config and workflow.

        Each `use rule` of a module reads the Snakefile anew, but the campaign must be planned and locked only once.
        """
        key = id(workflow), repr(config)
        if key not in cls._made:
            cls._made[key] = cls(config, workflow)
        cls._made[key]._rules.snakefile_reads += 1
        return cls._made[key]

    def __init__(self, config: dict[str, Any], workflow: Any) -> None:
        """`config` is either a user's config or a frozen campaign."""
        launch.leave_gpu_to_jobs()
        self._workflow, main = workflow, workflow.is_main_process
        self._embedded = _is_embedded(workflow)
        self.in_storage = workflow.storage_settings.default_storage_provider is not None
        self.image = os.environ.get("CWTRACKS_IMAGE", "cwtracks.sif")
        with plain_errors():
            self._executor = Options(sys.argv[1:]).executor if main else ""
            # A job of a user's workflow finds the frozen campaign through this variable, which `_hand_to_jobs` sets.
            variable = f"CWTRACKS_PLAN_{digest_of(str(config.get('output')))}"
            if self._embedded and not main and variable in os.environ:
                config = json.loads(Path(os.environ[variable]).read_text(encoding="utf-8"))
            self.campaign, self._frozen = _load(config)
            if main:
                self._check()
        self.root = _in_bucket(self.campaign.layout.root) if self.in_storage else self.campaign.layout.root
        self._rules = CampaignRules(workflow, self.campaign)
        self.hooks = Hooks(workflow, self._rules, self.root, is_launched=self._frozen in launch.launched)
        if main:
            self._hand_to_jobs(variable)
            internals.around_dag(workflow, before=self._before_dag, after=self._rules.check_inputs)

    @property
    def stamp(self) -> str:
        """The digest of the tables. It is costly since it covers all bands, so a remote job gets a placeholder."""
        return tables.STAGE.of(self.campaign).digest if self._workflow.is_main_process else "unused"

    def each(self, name: str, pattern: Path) -> Callable[[Any], list[str]]:
        """Return an input function that fills in `pattern` for every job of the stage `name`.

        If the asking rule has the wildcard `band`, only the jobs that this band needs are taken.
        """

        def paths(wildcards: Any) -> list[str]:
            band = self.campaign.bands[wildcards.band] if wildcards.get("band") else None
            return [str(pattern).format(**job.wildcards) for job in pipeline.named(name).jobs(self.campaign, band)]

        return paths

    def needs_sfts(self, wildcards: Any) -> bool:
        """Return whether the band's statistic reads the complex SFTs, and not only their power."""
        return prepare.reads_sfts(self._rules.job(prepare.STAGE, wildcards))

    def digest(self, name: str) -> Callable[[Any], str]:
        """Return the function that gives the digest of a job of the stage `name`, from its wildcards."""
        return lambda wildcards: self._rules.job(pipeline.named(name), wildcards).digest

    def command(self, name: str) -> Callable[..., str]:
        """Return the function that gives the shell command of a job of the stage `name`.

        Snakemake calls it where the job runs, so the command has that machine's interpreter and copies of the files.
        Snakemake does not record a parameter that depends on files or resources, so a changed command reruns no job.
        """
        stage, deployment = pipeline.named(name), self._workflow.deployment_settings
        contained = DeploymentMethod.APPTAINER in deployment.deployment_method
        python = "python" if contained else sys.executable
        # A worker without a shared file system has no output folder.
        cache = launch.SCRATCH / "cache" if self.in_storage else self.campaign.layout.cache
        # `exec` puts the job in the place of its shell, and `--tied` stops it when its parent ends. Python's `-P` keeps
        # the working directory out of the import path.
        start = ["exec", python, "-P", "-m", "cwtracks.jobs", str(self._frozen), name, "--tied", f"--cache={cache}"]

        def command(wildcards: Any, input: Any, output: Any, resources: Any) -> str:
            job, gpus = self._rules.job(stage, wildcards), gpus_asked(dict(resources.items())) if stage.gpu else 0
            words = [*start, *(word for pair in job.wildcards.items() for word in ("--for", *pair))]
            if gpus:
                # A scheduler gives each job its own GPU. A local job must claim one itself.
                words += ["--gpus", str(gpus), *(["--own-gpu"] if self._executor == "local" else [])]
            # `--nv` shows the GPUs to a container. All jobs share it, but without a GPU it only gives a warning.
            if gpus and contained and "--nv" not in deployment.apptainer_args.split():
                deployment.apptainer_args += " --nv"
            if stage.checkpoints and self._rules.are_changed(job):
                words.append("--changed-rules")
            # The paths go to standard input, since they can be too long for a command line. The shell's built-in
            # printf has no such limit.
            return f"{shlex.join(words)} < <(printf '%s\\0' {shlex.join(named_files(job, input, output))})"

        self._rules.stages[command] = stage
        return command

    def resources(self, name: str) -> dict[str, Any]:
        """Return the `resources` of the stage's rule. A job's cost depends on whether the user gives the rule a GPU."""

        def cost(wildcards: Any, rulename: str) -> Cost:
            # A user's `gres: "gpu:1"` is an expression to Snakemake, like any value that is not a number. So the
            # resources that ask for GPUs are evaluated here, with placeholders for what else an expression may use.
            given = {"input": [], "attempt": 1, "threads": 1, "async_run": self._workflow.async_run}
            asked = self._workflow.get_rule(rulename).resources.items()
            gpus = {key: x.evaluate(wildcards, rulename=rulename, **given).value for key, x in asked if key in GPU_KEYS}
            return replace(self._rules.job(pipeline.named(name), wildcards), gpu=gpus_asked(gpus) > 0).cost

        return requests(cost, self._executor)

    def _hand_to_jobs(self, variable: str) -> None:
        """Give remote jobs the frozen campaign, so that they need neither the user's config nor the data to plan.

        A user's workflow keeps its own config, so there the path goes into the environment `variable`.
        """
        workflow = self._workflow
        if self._embedded:
            os.environ[variable] = str(self._frozen)
            workflow.register_envvars(variable)
            workflow.configfiles.append(self._frozen)  # Snakemake then ships it to workers, without reading it.
        else:
            workflow.config_settings.configfiles, workflow.configfiles = [self._frozen.resolve()], [self._frozen]

    def _before_dag(self) -> None:
        """Patch the executor, add our handlers and apply `--batch`.

        These steps must wait until Snakemake has read every Snakefile, and knows its executor and its batch.
        """
        workflow = self._workflow
        if workflow.executor_plugin:
            executors.patch(workflow.executor_plugin.name)
        if self._embedded:
            internals.add_hooks(workflow, self.hooks)
        final = [rule for rule in workflow.rules if (stage := self._rules.stage_of(rule)) and stage.is_final]
        names = [rule.name for rule in final] if self._embedded else batches.final_rules()
        if workflow.dag.batch and workflow.dag.batch.rulename in names:
            internals.apply_batch(workflow, final, batches.BandBatch(workflow.dag.batch, self.campaign.bands))

    def _check(self) -> None:
        """Refuse conda deployment, and an output path that remote jobs could not be given safely."""
        if DeploymentMethod.CONDA in self._workflow.deployment_settings.deployment_method and not self._embedded:
            raise InputError(
                "--software-deployment-method: jobs run in the environment that starts them, or with `apptainer` in "
                "an image. To use conda, make an environment from envs/cpu.yaml or envs/cuda.yaml and start in that."
            )
        output = self.campaign.config.output
        if (self._executor != "local" or self.in_storage) and set(output) & set(UNSAFE_REMOTELY):
            remedy = f"Choose a path without any of {' '.join(UNSAFE_REMOTELY)}."
            raise InputError(f"output: Snakemake cannot hand {output} to remote jobs safely. {remedy}")


def _is_embedded(workflow: Any) -> bool:
    """Return whether our rules are a module or an included part of another workflow."""
    if not workflow.modifier.is_main_snakefile():
        return True
    # Our rules lie in workflow/rules/, and our own Snakefiles one or two folders above. Any other has included them.
    rules = Path(str(workflow.current_basedir)).resolve()
    return Path(workflow.main_snakefile).resolve() not in [folder / "Snakefile" for folder in rules.parents[:2]]


def _load(config: dict[str, Any]) -> tuple[Campaign, Path]:
    """Return the campaign of a user's config or of a frozen one, and the path of its frozen file."""
    if "frozen" in config:
        path = launch.save_frozen(config["frozen"])
        return launch.launched.get(path) or Campaign.thaw(config["frozen"]), path
    if not config:
        raise InputError("There is no config. Pass one with --configfile; `cwtracks init` writes one.")
    campaign = Campaign.of(parse_config(config))
    pipeline.check(campaign)
    return campaign, launch.save_frozen(campaign.frozen)


def _in_bucket(root: Path) -> Path:
    """Return the output folder's path inside the bucket, which has no leading `/` and no `..`."""
    return Path(*(part for part in root.parts if part not in (root.anchor, "..")))
