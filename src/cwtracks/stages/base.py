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

LOG_SECONDS = 30  # between the lines of progress in a job's log
UNCORRECTED = "The depths of an earlier version, as here, can be 5 % too great. `cwtracks run` corrects them."

Wildcards = dict[str, str]
FanOut = Callable[[Campaign, Band], list[Wildcards]]
"""A function that returns the wildcards of each job of a stage that one band needs."""


def per_band(campaign: Campaign, band: Band) -> list[Wildcards]:
    """Give each band a single job. This is the default fan-out."""
    return [{"band": band.name}]


def per_span(spans: Callable[[Band], Sequence[range]]) -> FanOut:
    """Return the fan-out that has a job for each of a band's `spans`."""
    return lambda campaign, band: [{"band": band.name, "part": span_name(span)} for span in spans(band)]


def with_version(digest: str, stage_name: str, version: int) -> str:
    """Return the digest for this version of a stage. Version 1 leaves it as it is, to match files with no version."""
    return digest if version == 1 else digest_of(digest, stage_name, version)


class StageOutput(NamedTuple):
    """One kind of file that a stage writes, as another stage names it among its inputs."""

    stage: "Stage"
    kind: str
    wanted: Callable[["Job"], bool] | None = None  # It says whether a job reads the file. By default all do.


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """All that the plan, the status and a job know of a stage. Its rule in workflow/rules/ names the same files."""

    name: str
    version: int = 1  # Raise it with any correction that changes the results. This stage and all later ones are redone.
    readable_version: int | None = None  # an earlier, nearly right version, whose results open until they are redone
    inputs: tuple[StageOutput, ...] = ()
    outputs: Mapping[str, str]  # paths under the output folder, by kind, in the order in which they are written
    optional: Mapping[str, Callable[[Campaign], bool]] = field(default_factory=dict)  # conditions on outputs, by kind
    fan_out: FanOut = per_band  # A stage that `is_final` has one job, and ignores this.
    # The digest and the cost must be the same for all jobs of one band. `Job.digest` adds the version to this digest.
    digest: Callable[["Job"], str]
    cost: Callable[["Job"], Cost]
    function: Callable[["Job", "Files"], None]  # It does a job's work.
    gpu: bool = False  # Its jobs can use a GPU.
    digest_in_names: bool = False  # Its files cannot hold a digest, so `fan_out` puts the digest in their names.
    checkpoints: bool = False  # A job saves a checkpoint beside its first output. Both record how much is done.
    gathered: bool = False  # Its files are of no further use once the stages that read them are done.

    def __getitem__(self, kind: str) -> StageOutput:
        """Return this kind of output, for the `inputs` of another stage."""
        if kind not in self.outputs:
            raise KeyError(f"The stage {self.name} writes no {kind}")
        return StageOutput(self, kind)

    @cached_property
    def wildcards(self) -> tuple[str, ...]:
        """The names of the wildcards in the path of the first output. `{digest}` is not a wildcard."""
        # `parse` cuts the path at each pair of braces. The second item of each piece is the name in them, or None.
        names = (name for _, name, _, _ in Formatter().parse(next(iter(self.outputs.values()))))
        return tuple(name for name in names if name and name != "digest")

    @property
    def is_per_band(self) -> bool:
        return "band" in self.wildcards

    @property
    def is_final(self) -> bool:
        """Whether the stage has a single job, which needs every band and runs on the same machine as Snakemake."""
        return not self.wildcards

    @cached_property
    def upstream(self) -> tuple["Stage", ...]:
        """All the stages on which this one depends, directly or not, in an order in which they can run."""
        # Each input's stage comes after its own upstream stages. `fromkeys` drops the repeats and keeps the order.
        return tuple(dict.fromkeys(stage for each in self.inputs for stage in (*each.stage.upstream, each.stage)))

    def jobs(self, campaign: Campaign, band: Band | None = None) -> list["Job"]:
        """Return the jobs that one `band` needs, or by default all jobs. A job that bands share is listed once."""
        if self.is_final:
            return [Job(self, campaign, {})]
        bands = [band] if band else campaign.bands.values()
        # The wildcards are keyed by their values, so that those which several bands give are kept only once.
        distinct = {tuple(each.values()): each for one in bands for each in self.fan_out(campaign, one)}
        return [Job(self, campaign, wildcards) for wildcards in distinct.values()]

    def of(self, campaign: Campaign, band: Band | None = None) -> "Job":
        """Return a job that represents all of this stage's jobs for the `band`.

        It has their digest and their cost. If the band has several jobs, it has no span and no paths.
        """
        return Job(self, campaign, {"band": band.name} if band and self.is_per_band else {})

    def versioned(self, digest: str, uncorrected: bool = False) -> str:
        """Return the digest combined with the stage's version, or if `uncorrected` with its `readable_version`."""
        return with_version(digest, self.name, (uncorrected and self.readable_version) or self.version)


@dataclass(frozen=True, eq=False)
class Job:
    """One run of a stage's function, for one set of wildcards."""

    stage: Stage
    campaign: Campaign
    wildcards: Wildcards
    gpu: bool | None = None  # whether a GPU is on offer; by default one is if the campaign's rates are a GPU's

    @property
    def band(self) -> Band:
        return self.campaign.bands[self.wildcards["band"]]

    @property
    def span(self) -> range:
        return parse_span(self.wildcards["part"])

    @property
    def kinds(self) -> list[str]:
        """The kinds of file that the job writes in this campaign."""
        optional = self.stage.optional
        return [kind for kind in self.stage.outputs if kind not in optional or optional[kind](self.campaign)]

    @property
    def cost(self) -> Cost:
        return self.stage.cost(self).with_gpu() if self.has_gpu else self.stage.cost(self)

    @property
    def has_gpu(self) -> bool:
        """Whether the stage can use a GPU, and one is on offer."""
        return self.stage.gpu and (self.campaign.rates.is_gpu if self.gpu is None else self.gpu)

    def seconds(self, seconds_at: Callable[[int, Rates], float]) -> float:
        """Return the time on this job's device of the work that an engine estimates by `seconds_at(n_rows, rates)`."""
        return self.band.seconds(seconds_at, self.has_gpu)

    @property
    def digest(self) -> str:
        """The digest that the job's files store. As a parameter of the rule, it makes Snakemake redo a stale job."""
        cache, key = self.campaign.digests, (self.stage.name, self.wildcards.get("band"))
        if key not in cache:
            stage, digest = self.stage, self.stage.digest(self)
            # A stage with `digest_in_names` puts its version into those names itself.
            cache[key] = digest if stage.digest_in_names else stage.versioned(digest, self.campaign.uncorrected)
        return cache[key]

    def digest_of(self, stage: Stage) -> str:
        """Return the digest of another stage for this job's band."""
        return stage.of(self.campaign, self.band).digest

    def path(self, kind: str, root: Path | None = None) -> Path:
        """Return the path of one of the job's outputs, under the campaign's folder or under another `root`."""
        pattern = self.stage.outputs[kind]
        name = pattern.format(**self.wildcards, digest=self.digest if "{digest}" in pattern else "")
        return (root or self.campaign.layout.root) / name

    def needs(self) -> Iterator[tuple["Job", str]]:
        """Yield, for each file that this job reads, the job that writes the file and the file's kind."""
        for stage, kind, wanted in self.stage.inputs:
            if wanted is None or wanted(self):
                # A band's job reads only what its own band needs. Any other job reads the files of all bands.
                for job in stage.jobs(self.campaign, self.band if self.stage.is_per_band else None):
                    yield job, kind

    def files(self, root: Path | None = None) -> "Files":
        """Return the job's inputs and outputs, under the campaign's folder or under another `root`."""
        inputs: dict[str, list[Path]] = {}
        for job, kind in self.needs():
            inputs.setdefault(kind, []).append(job.path(kind, root))
        return Files(self, inputs, {kind: self.path(kind, root) for kind in self.kinds})

    def is_current(self, kind: str) -> bool:
        """Return whether this output exists and, if it is an HDF5 file, holds the job's digest."""
        path = self.path(kind)
        return hdf5.is_current(path, kind, self.digest) if path.suffix == ".h5" else path.exists()

    @property
    def is_done(self) -> bool:
        """Whether the last output exists and no output is stale. The user may have deleted the others to save disk."""
        return self.path(self.kinds[-1]).exists() and not self.stale_files()

    def stale_files(self) -> list[Path]:
        """Return the job's outputs that exist, but are damaged or hold another digest."""
        return [self.path(kind) for kind in self.kinds if self.path(kind).exists() and not self.is_current(kind)]

    def require_current(self, kind: str, path: Path) -> None:
        """Refuse the output at `path` if it is missing, damaged or stale. Only HDF5 files are checked."""
        if path.suffix == ".h5":
            with hdf5.read(path, kind, self.digest):  # Opening the file makes all the checks.
                pass

    def require_readable(self, kind: str, path: Path) -> None:
        """Like `require_current`, but accept with a warning a file that was made with a `readable_version`."""
        try:
            self.require_current(kind, path)
        except InputError:
            # Try again with the digest of the earlier version. This raises if the file does not hold that one either.
            replace(self, campaign=self.campaign.before_corrections).require_current(kind, path)
            warn_once(UNCORRECTED)

    def execute(self, files: "Files | None" = None) -> None:
        """Check that the inputs are current, and do the job's work."""
        files = files or self.files()
        for job, kind, path in files.inputs:
            job.require_current(kind, path)
        self.stage.function(self, files)


class Files:
    """The paths of a job's inputs and outputs, by kind. With cloud storage they are the worker's local copies."""

    def __init__(
        self, job: Job, inputs: Mapping[str, Sequence[Path]], outputs: Mapping[str, Path], changed_rules: bool = False
    ) -> None:
        """The `inputs` of each kind must be in the order of `job.needs()`.

        `changed_rules` says that the user has changed the workflow's rules, which may then supply other inputs.
        """
        # Pair each path with the job that wrote it, as (job, kind, path), by taking the paths of each kind in turn.
        remaining = {kind: iter(paths) for kind, paths in inputs.items()}
        self.inputs = [(source, kind, next(remaining[kind])) for source, kind in job.needs()]
        self.outputs, self._changed_rules = outputs, changed_rules
        self._found: dict[tuple[str, str | None], list[Path]] = {}  # by kind and band, where None means all bands
        for source, kind, path in self.inputs:
            for band in {None, source.wildcards.get("band")}:
                self._found.setdefault((kind, band), []).append(path)

    def may_reuse(self, saved: Path) -> bool:
        """Return whether a checkpoint or an earlier result exists, and may have been made from these inputs.

        The caller still checks the file's digest. But no digest covers what a user's own rules do to the inputs, so
        with such rules the file must also be newer than every input.
        """
        if not saved.exists():
            return False
        return not self._changed_rules or all(saved.stat().st_mtime >= path.stat().st_mtime for *_, path in self.inputs)

    def all(self, kind: str, band: str | None = None) -> list[Path]:
        """Return the inputs of one kind, from all bands or from the `band` of this name."""
        return self._found.get((kind, band), [])

    def one(self, kind: str, band: str | None = None) -> Path:
        """Return the only input of this kind, or the only one from the `band` of this name."""
        (path,) = self.all(kind, band)
        return path
