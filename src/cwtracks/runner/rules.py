"""Tell our rules from a user's own, and check what the user has changed in ours."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline
from cwtracks.stages.base import Job, Stage


class CampaignRules:
    """The rules of one campaign, among all that Snakemake has read."""

    def __init__(self, workflow: Any, campaign: Campaign) -> None:
        self._workflow, self.campaign = workflow, campaign
        # `Wiring.command` fills this. Each key is a function that makes a stage's shell command, and that the stage's
        # rule holds as `params.job`.
        self.stages: dict[Callable[..., str], Stage] = {}
        # `Wiring.of` counts these. A user's workflow imports our rules with the statement `use rule`, and each such
        # statement reads our Snakefile again. More than one read is taken to mean that the user has changed a rule.
        self.snakefile_reads = 0

    def stage_of(self, rule: Any) -> Stage | None:
        """Return the rule's stage, or None for a user's own rule.

        The rule is known by its `params.job`, because a user who takes in our rules as a module may rename them.
        """
        command = rule.params.get("job")
        return self.stages.get(command) if callable(command) else None

    @cached_property
    def ours(self) -> list[Any]:
        """The rules of our stages. The list is cached, so ask only after Snakemake has read every Snakefile."""
        return [rule for rule in self._workflow.rules if self.stage_of(rule)]

    def job(self, stage: Stage, wildcards: Any) -> Job:
        """Return our record of the stage's job that has these wildcards of Snakemake's."""
        return Job(stage, self.campaign, {name: wildcards[name] for name in stage.wildcards})

    def are_changed(self, job: Job) -> bool:
        """Return whether the user has changed or left out any of our rules, or has one that makes this band's files."""
        if not self._are_as_shipped:
            return True
        users_rules = [rule for rule in self._workflow.rules if rule.output and not self.stage_of(rule)]
        # Only the strain's SFTs have the wildcard `hertz`, and any value serves to test a pattern.
        wildcards = {"hertz": "0-1", **job.wildcards}
        our_outputs = [path for rule in self.ours for path in rule.output]
        return any(rule.is_producer(path.apply_wildcards(wildcards)) for rule in users_rules for path in our_outputs)

    @property
    def _are_as_shipped(self) -> bool:
        """Whether all our rules are present, and none was taken in again by a further `use rule`, to be changed."""
        return self.snakefile_reads == 1 and len(self.ours) == len(pipeline.STAGES)

    def check_inputs(self) -> None:
        """Raise InputError if a rule that the user has changed lacks some of its stage's inputs or outputs.

        That happens easily, because Snakemake's `with: input:` replaces all inputs instead of adding to them.
        """
        if self._are_as_shipped:
            return
        for planned in self._workflow.dag.jobs:
            if stage := self.stage_of(planned.rule):
                job, name = self.job(stage, planned.wildcards), planned.rule.name
                for kind, count in Counter(kind for _, kind in job.needs()).items():
                    if (given := len(_paths_named(planned.input, kind))) != count:
                        raise InputError(
                            f"rule {name}: its input `{kind}` must name {count} file{'s' * (count > 1)}, not {given}. "
                            "`with: input:` replaces all of a rule's inputs, so repeat those that you keep, as in "
                            f"`input: **rules.{name}.input, extra=...`."
                        )
                if len(_outputs(job, planned.output)) < len(job.kinds):
                    raise InputError(f"rule {name}: it needs the outputs {', '.join(job.kinds)}. Give a file for each.")


def named_files(job: Job, inputs: Any, outputs: Any) -> list[str]:
    """Return the words `input.KIND=PATH` and `output.KIND=PATH`, from which `cwtracks.jobs` learns a job's files.

    Inputs that a user has added are left out, since only Snakemake needs them.
    """
    words = [f"input.{kind}={path}" for _, kind, _ in job.stage.inputs for path in _paths_named(inputs, kind)]
    return words + [f"output.{kind}={path}" for kind, path in _outputs(job, outputs).items()]


def _outputs(job: Job, outputs: Any) -> dict[str, str]:
    """Return the path of each kind of output. A user who moves a rule's outputs may give them in order, unnamed."""
    named = {kind: path for kind in job.kinds for path in _paths_named(outputs, kind)}
    return named or dict(zip(job.kinds, outputs, strict=False))


def _paths_named(files: Any, name: str) -> list[str]:
    """Return the paths that have this name among a rule's inputs or outputs."""
    found = files.get(name, [])
    return [found] if isinstance(found, str) else list(found)
