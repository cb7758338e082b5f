"""The record that describes a stage, and the jobs that follow from it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from string import Formatter
from typing import NamedTuple

from cwtracks.digests import digest_of
from cwtracks.engine.base import Rates
from cwtracks.errors import InputError, warn_once
from cwtracks.planning.band import Band
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.costs import Cost
from cwtracks.store import hdf5
from cwtracks.store.layout import parse_span, span_name

UNCORRECTED = "The depths of an earlier version, as here, can be 5 % too great. `cwtracks run` corrects them."

Wildcards = dict[str, str]
FanOut = Callable[[Campaign, Band], list[Wildcards]]
"""The jobs of a stage that one band needs."""


def per_band(campaign: Campaign, band: Band) -> list[Wildcards]:
    return [{"band": band.name}]


def per_span(spans: Callable[[Band], Sequence[range]]) -> FanOut:
    """A job for each range of a band's boxes, injections or other numbered things."""
    return lambda campaign, band: [{"band": band.name, "part": span_name(span)} for span in spans(band)]


def once(campaign: Campaign, band: Band) -> list[Wildcards]:
    return [{}]


class Product(NamedTuple):
    """One kind of file that a stage writes."""

    stage: "Stage"
    kind: str
    wanted: Callable[["Job"], bool] | None = None  # by which jobs, if not by all


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """All that the plan, the status and a job know of a stage. Its rule in workflow/rules/ names the same files."""

    name: str
    version: int = 1  # raise it with any correction that changes the results: they are redone, with all that follows
    readable_version: int | None = None  # an earlier one that was only slightly off; it is read until it is redone
    inputs: tuple[Product, ...] = ()
    outputs: Mapping[str, str]  # paths under the output folder, by kind, in the order in which they are written
    optional: Mapping[str, Callable[[Campaign], bool]] = field(default_factory=dict)  # outputs of some campaigns only
    fan_out: FanOut = per_band
    digest: Callable[["Job"], str]  # of all that decides a job's result, but for `version`; the same for a whole band
    cost: Callable[["Job"], Cost]  # likewise
    function: Callable[["Job", "Files"], None]
    gpu: bool = False  # it may be given one
    digest_in_names: bool = False  # `fan_out` puts the digest and the version in the names of its files
    checkpoints: bool = False  # beside its first output; both say how much of the job's span is done
    gathered: bool = False  # its files are of no further use once the stages that read them are done

    def __getitem__(self, kind: str) -> Product:
        if kind not in self.outputs:
            raise KeyError(f"The stage {self.name} writes no {kind}")
        return Product(self, kind)

    @cached_property
    def wildcards(self) -> tuple[str, ...]:
        """What tells its jobs apart. A final stage's path may also hold `{digest}`."""
        names = (name for _, name, _, _ in Formatter().parse(next(iter(self.outputs.values()))))
        return tuple(name for name in names if name and name != "digest")

    @property
    def is_per_band(self) -> bool:
        return "band" in self.wildcards

    @property
    def is_final(self) -> bool:
        """It has one job, which needs every band and runs on the controller."""
        return not self.wildcards

    @cached_property
    def upstream(self) -> tuple["Stage", ...]:
        """The stages that it needs, each after those that it needs in turn."""
        return tuple(dict.fromkeys(stage for each in self.inputs for stage in (*each.stage.upstream, each.stage)))

    def jobs(self, campaign: Campaign, band: Band | None = None) -> list["Job"]:
        """Those that `band` needs, or all."""
        if self.is_final:
            return [Job(self, campaign, {})]
        found = (each for one in ([band] if band else campaign.bands.values()) for each in self.fan_out(campaign, one))
        return [Job(self, campaign, each) for each in {tuple(each.values()): each for each in found}.values()]

    def of(self, campaign: Campaign, band: Band | None = None) -> "Job":
        """Stands for any of a band's jobs, to give their digest and cost."""
        return Job(self, campaign, {"band": band.name} if band and self.is_per_band else {})

    def versioned(self, digest: str, uncorrected: bool = False) -> str:
        """Version 1 leaves no mark, so that files stored before there were versions stay current."""
        version = (uncorrected and self.readable_version) or self.version
        return digest if version == 1 else digest_of(digest, self.name, version)


@dataclass(frozen=True, eq=False)
class Job:
    stage: Stage
    campaign: Campaign
    wildcards: Wildcards
    gpu: bool | None = None  # whether it is given one; by default it is if it may be, and the rates are a GPU's

    @property
    def band(self) -> Band:
        return self.campaign.bands[self.wildcards["band"]]

    @property
    def span(self) -> range:
        return parse_span(self.wildcards["part"])

    @property
    def kinds(self) -> list[str]:
        """Of the files that it writes."""
        optional = self.stage.optional
        return [kind for kind in self.stage.outputs if kind not in optional or optional[kind](self.campaign)]

    @property
    def cost(self) -> Cost:
        return self.stage.cost(self).with_gpu() if self.has_gpu else self.stage.cost(self)

    @property
    def has_gpu(self) -> bool:
        return self.stage.gpu and (self.campaign.rates.is_gpu if self.gpu is None else self.gpu)

    def seconds(self, at: Callable[[Rates], float]) -> float:
        return self.band.seconds(at, self.has_gpu)

    @property
    def digest(self) -> str:
        """It is the rule's parameter, so Snakemake redoes the job when it changes, and is stored in the job's files."""
        known, key = self.campaign.digests, (self.stage.name, self.wildcards.get("band"))
        if key not in known:
            stage, digest = self.stage, self.stage.digest(self)
            known[key] = digest if stage.digest_in_names else stage.versioned(digest, self.campaign.uncorrected)
        return known[key]

    def digest_of(self, stage: Stage) -> str:
        """That of another stage, for this job's band."""
        return stage.of(self.campaign, self.band).digest

    def path(self, kind: str, root: Path | None = None) -> Path:
        """Of an output, under the campaign's folder or another `root`."""
        pattern = self.stage.outputs[kind]
        name = pattern.format(**self.wildcards, digest=self.digest if "{digest}" in pattern else "")
        return (root or self.campaign.layout.root) / name

    def needs(self) -> Iterator[tuple["Job", str]]:
        """The job and the kind of each file that it reads."""
        for stage, kind, wanted in self.stage.inputs:
            if wanted is None or wanted(self):
                for job in stage.jobs(self.campaign, self.band if self.stage.is_per_band else None):
                    yield job, kind

    def files(self, root: Path | None = None) -> "Files":
        """Where its files lie if all are under one folder."""
        inputs: dict[str, list[Path]] = {}
        for job, kind in self.needs():
            inputs.setdefault(kind, []).append(job.path(kind, root))
        return Files(self, inputs, {kind: self.path(kind, root) for kind in self.kinds})

    def is_current(self, kind: str) -> bool:
        path = self.path(kind)
        return hdf5.is_current(path, kind, self.digest) if path.suffix == ".h5" else path.exists()

    @property
    def is_done(self) -> bool:
        """Its last file is there, and none that is there is stale. The others may have been deleted for room."""
        *_, last = self.kinds
        return self.path(last).exists() and not self.stale_files()

    def stale_files(self) -> list[Path]:
        return [self.path(kind) for kind in self.kinds if self.path(kind).exists() and not self.is_current(kind)]

    def require_current(self, kind: str, path: Path) -> None:
        """Refuse a copy of one of its outputs that is missing, damaged or stale."""
        if path.suffix == ".h5":
            with hdf5.read(path, kind, self.digest):
                pass

    def require_readable(self, kind: str, path: Path) -> None:
        """The same, but a file that lacks only a slight correction passes with a warning."""
        try:
            self.require_current(kind, path)
        except InputError:
            replace(self, campaign=self.campaign.before_corrections).require_current(kind, path)
            warn_once(UNCORRECTED)

    def execute(self, files: "Files | None" = None) -> None:
        files = files or self.files()
        for job, kind, path in files.inputs:
            job.require_current(kind, path)
        self.stage.function(self, files)


class Files:
    """A job's `{input}` and `{output}`, by their names in the rule. With a bucket they are the worker's copies."""

    def __init__(
        self, job: Job, inputs: Mapping[str, Sequence[Path]], outputs: Mapping[str, Path], changed_rules: bool = False
    ) -> None:
        """The inputs of one name come in the order of the jobs that write them."""
        remaining = {kind: iter(paths) for kind, paths in inputs.items()}
        self.inputs = [(source, kind, next(remaining[kind])) for source, kind in job.needs()]
        self.outputs, self._changed_rules = outputs, changed_rules
        self._found: dict[tuple[str, str | None], list[Path]] = {}
        for source, kind, path in self.inputs:
            for band in {None, source.wildcards.get("band")}:
                self._found.setdefault((kind, band), []).append(path)

    def may_reuse(self, saved: Path) -> bool:
        """Whether a checkpoint or an earlier result is there, and can be of these inputs.

        Its digest settles that, unless a user's rules have a hand in the inputs. Then it must also be newer than them.
        """
        if not saved.exists():
            return False
        return not self._changed_rules or all(saved.stat().st_mtime >= x.stat().st_mtime for *_, x in self.inputs)

    def all(self, kind: str, band: str | None = None) -> list[Path]:
        """The inputs of one kind, or those of one band among them."""
        return self._found.get((kind, band), [])

    def one(self, kind: str, band: str | None = None) -> Path:
        (path,) = self.all(kind, band)
        return path
