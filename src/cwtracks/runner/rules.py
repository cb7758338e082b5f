"""Tell our rules from a user's own, and check what the user has changed in ours."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline
from cwtracks.stages.base import Job, Stage


class Rules:
    """The rules of one campaign, among all that Snakemake has read."""

    def __init__(self, workflow: Any, campaign: Campaign) -> None:
        self._workflow, self.campaign = workflow, campaign
        self.stages: dict[Callable[..., str], Stage] = {}  # by a rule's parameter `job`
        self.readings = 0  # of our Snakefile: one for each `use rule`

    def stage_of(self, rule: Any) -> Stage | None:
        """None for a user's own rule. Names do not tell, as a module's user may change them."""
        command = rule.params.get("job")
        return self.stages.get(command) if callable(command) else None

    @cached_property
    def ours(self) -> list[Any]:
        """Ask only once Snakemake has read every Snakefile."""
        return [rule for rule in self._workflow.rules if self.stage_of(rule)]

    def job(self, stage: Stage, wildcards: Any) -> Job:
        return Job(stage, self.campaign, {name: wildcards[name] for name in stage.wildcards})

    def are_changed(self, job: Job) -> bool:
        """Whether the user has changed, left out or overruled any of our rules, as far as this job's band goes."""
        others = [rule for rule in self._workflow.rules if rule.output and not self.stage_of(rule)]
        wildcards = {"hertz": "0-1", **job.wildcards}
        return not self._are_as_shipped or any(
            other.is_producer(path.apply_wildcards(wildcards))
            for other in others
            for rule in self.ours
            for path in rule.output
        )

    @property
    def _are_as_shipped(self) -> bool:
        return self.readings == 1 and len(self.ours) == len(pipeline.STAGES)

    def check_inputs(self) -> None:
        """Refuse a changed rule that lacks files. Snakemake's `with: input:` replaces all inputs, and adds to none."""
        if self._are_as_shipped:
            return
        for planned in self._workflow.dag.jobs:
            if stage := self.stage_of(planned.rule):
                job, name = self.job(stage, planned.wildcards), planned.rule.name
                for kind, count in Counter(kind for _, kind in job.needs()).items():
                    if (given := len(_listed(planned.input, kind))) != count:
                        raise InputError(
                            f"rule {name}: its input `{kind}` must name {count} file{'s' * (count > 1)}, not {given}. "
                            "`with: input:` replaces all of a rule's inputs, so repeat those that you keep, as in "
                            f"`input: **rules.{name}.input, extra=...`."
                        )
                if len(_outputs(job, planned.output)) < len(job.kinds):
                    raise InputError(f"rule {name}: it needs the outputs {', '.join(job.kinds)}. Give a file for each.")


def named_files(job: Job, inputs: Any, outputs: Any) -> list[str]:
    """As `cwtracks.jobs` reads them. Inputs that a user has added concern Snakemake alone."""
    words = [f"input.{kind}={path}" for _, kind, _ in job.stage.inputs for path in _listed(inputs, kind)]
    return words + [f"output.{kind}={path}" for kind, path in _outputs(job, outputs).items()]


def _outputs(job: Job, outputs: Any) -> dict[str, str]:
    """A user who moves a rule's outputs may give them in order, without their names."""
    named = {kind: path for kind in job.kinds for path in _listed(outputs, kind)}
    return named or dict(zip(job.kinds, outputs, strict=False))


def _listed(files: Any, name: str) -> list[str]:
    found = files.get(name, [])
    return [found] if isinstance(found, str) else list(found)
