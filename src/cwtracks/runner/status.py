"""`cwtracks status`: how far a campaign has come, judged from its files alone."""

import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cwtracks.errors import InputError
from cwtracks.planning.band import Band
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.costs import START_SECONDS
from cwtracks.runner.completion import MOST_FAILURES, is_complete, report_path
from cwtracks.runner.housekeeping import is_gathered
from cwtracks.runner.lock import Lock
from cwtracks.stages import pipeline
from cwtracks.stages.base import Job, Stage
from cwtracks.store import hdf5
from cwtracks.store.layout import checkpoint_of
from cwtracks.store.logs import error_in, final_message
from cwtracks.units import DAY

MOST_BANDS = 20  # that are listed without --all
NEARLY_DONE = 0.99  # A job counts as at most this far done until its output exists, even if its checkpoint is full.
PACE_SECONDS = 60  # The measured pace is trusted once so many seconds of planned work are done.
QUIET_SECONDS = 900  # A job whose log has not changed for so long no longer counts as running.


@dataclass
class Activity:
    """The failed and the running jobs, as far as their logs tell."""

    failures: dict[Path, str] = field(default_factory=dict)  # each failed job's error, by its log
    running: int = 0

    def read(self, job: Job) -> None:
        """Count an unfinished job as failed or as running, if its log says so."""
        log = job.campaign.layout.log(job.stage.name, *job.wildcards.values())
        with suppress(FileNotFoundError):
            age, has_ended = time.time() - log.stat().st_mtime, bool(final_message(log))
            if has_ended and (error := error_in(log)):
                self.failures[log] = error
            self.running += not has_ended and age < QUIET_SECONDS


class BandStatus(Activity):
    """How far each stage has come in one band."""

    def __init__(self, campaign: Campaign, band: Band) -> None:
        super().__init__()
        self.band = band
        self.costs = {stage: stage.of(campaign, band).cost for stage in pipeline.band_stages()}
        self.done = {stage: 0.0 for stage, cost in self.costs.items() if cost.jobs}  # the share that is done
        self.seconds = dict.fromkeys(self.done, 0.0)  # the time used so far, for stages with checkpoints
        begun = campaign.layout.band(band.name).is_dir()
        # A band without a folder has no outputs yet, so only the log of its first stage can tell anything.
        for stage in list(self.done)[: None if begun else 1]:
            if is_gathered(stage, campaign, band):
                # The stage's own files may be gone, but the job that merged them has recorded their total time.
                gatherer = pipeline.readers(stage)[0].of(campaign, band)
                self.done[stage], self.seconds[stage] = 1.0, _saved_progress(gatherer).seconds
            else:
                self._read(stage, stage.jobs(campaign, band))

    @property
    def finished(self) -> bool:
        return all(share == 1 for share in self.done.values())

    def _read(self, stage: Stage, jobs: list[Job]) -> None:
        """Record the share of a stage that its `jobs` have done, weighting each job by the size of its part."""
        done = total = 0.0
        for job in jobs:
            # A job's `span` is the range of boxes or injections in its part. A job that is not a part has the size 1.
            size, finished = len(job.span) if "part" in job.wildcards else 1, job.is_done
            progress = _saved_progress(job) if stage.checkpoints else SavedProgress()
            done += size if finished else min(progress.done, NEARLY_DONE * size)
            total += size
            self.seconds[stage] += progress.seconds
            if not finished:
                self.read(job)
        self.done[stage] = done / total


class SavedProgress(NamedTuple):
    done: float = 0.0  # how many of the job's boxes or injections are done, or the share of a follow-up job
    seconds: float = 0.0


def _saved_progress(job: Job) -> SavedProgress:
    """Return the progress that is stored in the job's output, or else in its checkpoint."""
    first = next(iter(job.stage.outputs))  # The checkpoint lies beside the first output.
    for path, kind in ((job.path(first), first), (checkpoint_of(job.path(first)), "checkpoint")):
        # A file that is missing, damaged or stale raises InputError, and is passed over.
        with suppress(InputError), hdf5.read(path, kind, job.digest) as file:
            return SavedProgress(float(file.attrs.get("boxes_done", 0)), float(file.attrs["seconds"]))
    return SavedProgress()


def seconds_left(bands: list[BandStatus]) -> float:
    """Return the seconds that the rest of the bands' work would take on one device.

    The times are the plan's. That of the search is scaled by the ratio of measured to planned time so far.
    """
    left = 0.0
    for stage in bands[0].done:
        costs = [(status.costs[stage], status.done[stage]) for status in bands]
        # This is the planned time of the share that is done. It leaves out the jobs' start-up, as the saved times do.
        expected = sum(cost.jobs * (cost.seconds - START_SECONDS) * share for cost, share in costs)
        paced = stage.gathered and expected > PACE_SECONDS  # Of a band's stages, only the search is gathered.
        pace = sum(status.seconds[stage] for status in bands) / expected if paced else 1.0
        left += pace * sum(cost.jobs * cost.seconds * (1 - share) for cost, share in costs)
    return left


def describe(campaign: Campaign, everything: bool = False) -> str:
    """Return the text that `cwtracks status` prints. With `everything` it lists all bands and all failures."""
    layout, others = campaign.layout, Activity()  # `others` is for the jobs that belong to no one band.
    bands = [BandStatus(campaign, band) for band in campaign.bands.values()]
    complete = is_complete(campaign)
    for job in (job for stage in pipeline.other_stages() for job in stage.jobs(campaign)):
        if not (complete if job.stage.is_final else job.is_done):
            others.read(job)
    owner, finished = Lock(layout.root).owner(), sum(status.finished for status in bands)
    state = f"Running as {owner}" if owner else "Complete" if complete else "Not running"
    lines = [f"{state}. {finished:,} of {len(bands):,} bands are finished in {layout.root}.", ""]
    lines += _table(bands, everything)

    failures = [item for activity in (others, *bands) for item in activity.failures.items()]
    shown = failures if everything else failures[:MOST_FAILURES]
    lines += ["", f"Failed jobs: {len(failures):,}"] if failures else []
    lines += [f"  {error}\n    {log}" for log, error in shown]
    lines += [f"  {len(failures) - len(shown):,} more; --all lists them."] if len(shown) < len(failures) else []

    left, running = seconds_left(bands), sum(activity.running for activity in (others, *bands))
    if complete:
        lines += ["", f"Report: {report_path(campaign)}"]
    elif not left:
        lines += ["", "Only the tables and the report are left."]
    else:
        shared = f", or {_duration(left / running)} with {running:,} at a time as now" if owner and running else ""
        lines += ["", f"Time left: about {_duration(left)} with one job at a time{shared}."]
    return "\n".join(lines)


def _table(bands: list[BandStatus], everything: bool) -> list[str]:
    """Return the lines of a table with a row for each band and a column for each stage.

    If there are too many bands to show, failed and begun ones are preferred.
    """

    def state(status: BandStatus) -> str:
        begun = "begun" if any(status.seconds.values()) or status.running else "waiting"
        return "failed" if status.failures else "finished" if status.finished else begun

    def row(name: str, cells: list[str], note: str = "") -> str:
        return f"{name:>10}{''.join(f'{cell:>10}' for cell in cells)}  {note}".rstrip()

    order, stages = ("failed", "begun", "waiting", "finished"), list(bands[0].done)
    by_urgency = sorted(bands, key=lambda status: order.index(state(status)))
    shown = {status.band.name for status in (bands if everything else by_urgency[:MOST_BANDS])}
    lines = [row("band", [stage.name for stage in stages])]
    lines += [row(s.band.name, list(map(_share, s.done.values())), state(s)) for s in bands if s.band.name in shown]
    lines.append(row("all", [_share(sum(s.done[stage] for s in bands) / len(bands)) for stage in stages]))
    if hidden := Counter(state(status) for status in bands if status.band.name not in shown):
        lines.append(f"Not shown: {', '.join(f'{n:,} {name}' for name, n in hidden.items())}; --all lists them.")
    return lines


def _share(share: float) -> str:
    """Return a share as a table's cell. It is rounded down, so that unfinished work never shows as 100.0 %."""
    return "done" if share == 1 else f"{int(1000 * share) / 10:.1f} %" if share else "-"


def _duration(seconds: float) -> str:
    """Return a time as text, in the largest unit of which it has at least two."""
    for unit, size in (("days", DAY), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
