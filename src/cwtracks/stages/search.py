"""The stage that finds the loudest template of each box. A job searches one span of a band's boxes, a tile at a time.

Before it searches, a job looks for work that it can reuse: the band's gathered boxes, its own checkpoint, or the files
of jobs that had other spans.
"""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pandas as pd

from cwtracks.earlier_releases.searches import earlier_digests, read_state, scores_agree
from cwtracks.engine.base import Progress
from cwtracks.engine.toplist import Toplist
from cwtracks.errors import InputError
from cwtracks.kernels.device import reuse_memory
from cwtracks.planning.costs import BOX_BYTES, COMPILE_SECONDS, Cost, searching_bytes
from cwtracks.stages import prepare
from cwtracks.stages.base import LOG_SECONDS, Files, Job, Stage, per_span, with_version
from cwtracks.stages.checkpoints import checkpointed, try_resume
from cwtracks.statistic.detection import DetectionStatistic
from cwtracks.store import hdf5
from cwtracks.store.layout import parse_span

log = logging.getLogger(__name__)
BOX_COPIES = 4  # the copies of the job's rows that are in memory while they are joined and written
MOST_TABLES = 256  # So many tables of finished tiles are joined into one, since each table has an overhead.
GATHER_VERSION = 1  # The version of the stage `gather`. It is here because a search job can read that stage's file.


@dataclass
class SearchState:
    """What a search job has done so far. A checkpoint holds all of it."""

    next_box: int  # the first box that is not finished
    tables: list[pd.DataFrame] = field(default_factory=list)  # the rows of the finished boxes, in order
    progress: Progress | None = None  # the engine's progress in the tile that starts at `next_box`
    seconds: float = 0.0

    def add(self, table: pd.DataFrame) -> None:
        """Record the rows of the next boxes, which are now finished."""
        self.next_box, self.progress = self.next_box + len(table), None
        self.tables = [pd.concat([*self.tables, table])] if len(self.tables) >= MOST_TABLES else [*self.tables, table]


def search(job: Job, files: Files) -> None:
    """Find the loudest template of each box in the job's span, going on from any work that can be reused."""
    reuse_memory()
    boxes, engine, statistic = job.span, job.band.engine, prepare.read_statistic(job, files)
    state = (
        _from_gathered(job, files, job.digest)
        or _from_earlier_release(job, files, statistic)
        or try_resume(job, files, partial(_from_checkpoint, job))
        or _from_other_jobs(job, files)
    )
    log.info("%s engine, boxes %d to %d, from box %d", engine.name, boxes.start, boxes.stop - 1, state.next_box)
    updated = logged = time.monotonic()  # when `state.seconds` was last updated, and when progress was last logged
    done: float = state.next_box - boxes.start  # in boxes, including the finished share of the present tile

    def record_progress(boxes_done: float) -> None:
        """Count the time and the boxes so far, and log them or save the checkpoint if either is due."""
        nonlocal updated, logged, done
        now = time.monotonic()
        state.seconds, updated, done = state.seconds + now - updated, now, boxes_done
        if now - logged >= LOG_SECONDS:
            log.info("%.1f %% done after %.0f s", 100 * done / len(boxes), state.seconds)
            logged = now
        save_if_due(f"at box {state.next_box}")

    with checkpointed(job, files, lambda path, kind: _write(path, kind, job, state, done)) as save_if_due:
        # A checkpoint may have been saved within the first tile.
        for reached, found in engine.searching(statistic, range(state.next_box, boxes.stop), state.progress):
            if isinstance(found, Progress):
                state.progress = found
            else:
                state.add(found)
            record_progress(reached - boxes.start)
    log.info("Done in %.0f s", state.seconds)


def _write(path: Path, kind: str, job: Job, state: SearchState, done: float) -> None:
    """Write the job's output or its checkpoint. `done` is the number of finished boxes, for `cwtracks status`."""
    with hdf5.create(path, kind, job.band.settings, job.digest) as file:
        file.attrs.update(seconds=state.seconds, boxes_done=done)
        if state.tables:
            hdf5.write_table(file, "boxes", pd.concat(state.tables))
        if state.progress:  # A tile is unfinished. Store its best templates so far, and how far its sweep has come.
            toplist = state.progress.toplist.to_host()
            hdf5.write_table(file, "shortlist", {"box": toplist.box, "z": toplist.z, **toplist.p})
            file.attrs["position"] = state.progress.position


def _from_gathered(job: Job, files: Files, digest: str) -> SearchState | None:
    """Return the job's rows from the band's boxes.h5, if that file was gathered from a search with this `digest`.

    Snakemake runs the search jobs of a finished band again if one of their inputs was deleted, copied or touched. The
    rule does not declare boxes.h5 as an input, because the job gives the same result without it.
    """
    path, boxes = job.campaign.layout.boxes(job.band.name), job.span
    if files.may_reuse(path):
        with suppress(InputError), hdf5.read(path, "boxes", with_version(digest, "gather", GATHER_VERSION)) as file:
            # `gather` stores the engine's state columns beside the table, and a search job has them among its columns.
            columns = {**file["boxes"], **read_state(file, job.band.engine, len(file["boxes"]["box"]))}
            state = SearchState(boxes.start, seconds=file.attrs["seconds"] * len(boxes) / len(columns["box"]))
            state.add(pd.DataFrame({name: data[boxes.start : boxes.stop] for name, data in columns.items()}))
            log.info("%s has these boxes already", path)
            return state
    return None  # The file is missing, stale or damaged.


def _from_earlier_release(job: Job, files: Files, statistic: DetectionStatistic) -> SearchState | None:
    """Return the job's rows from a boxes.h5 to which an earlier release gave another digest, if they still hold."""
    # List the digests that a release may have given to this search. Today's own digest has been tried already.
    fingerprints = job.band.fingerprint, prepare.versioned_fingerprint(job)
    digests = earlier_digests(partial(_digest_with, job), fingerprints, job.band.user_digests) - {job.digest}
    # Take the first that the file holds. Its rows, all in one table, are then scored again on today's data.
    state = next(filter(None, (_from_gathered(job, files, digest) for digest in digests)), None)
    return state if state and scores_agree(state.tables[0], statistic) else None


def _digest_with(job: Job, fingerprint: str, model_digest: str) -> str:
    """Return the digest that the job would have for other data and another model, in a band that is not spoiled."""
    prepared = prepare.STAGE.versioned(prepare.data_digest(job, fingerprint))
    return STAGE.versioned(job.band.bank_digest(prepared, model_digest))


def _from_checkpoint(job: Job, checkpoint: Path) -> SearchState:
    """Return the state that `_write` saved in the job's checkpoint."""
    with hdf5.read(checkpoint, "checkpoint", job.digest) as file:
        state = SearchState(job.span.start, seconds=float(file.attrs["seconds"]))
        if "boxes" in file:
            state.add(hdf5.read_table(file["boxes"]))
        if "shortlist" in file:
            p = hdf5.read_arrays(file["shortlist"])  # Once `box` and `z` are taken out, the parameters remain.
            state.progress = Progress(int(file.attrs["position"]), Toplist(p.pop("box"), p.pop("z"), p))
    log.info("Resuming from %s after %.0f s of work", checkpoint, state.seconds)
    return state


def _from_other_jobs(job: Job, files: Files) -> SearchState:
    """Return as many of the job's first boxes as the band's other search files hold without a gap, which may be none.

    This saves the work of jobs with other spans, after the user has changed the size of the jobs.
    """
    boxes, folder, state = job.span, files.outputs["search"].parent, SearchState(job.span.start)
    # Outputs and checkpoints are named after their first and last box, so sorting puts them in the order of the boxes.
    for path in filter(files.may_reuse, sorted(folder.glob("[0-9]*-[0-9]*.*"))):
        with suppress(ValueError):  # The name is not a span, or the file is stale or damaged.
            if state.next_box in parse_span(path.stem) and state.next_box in boxes:
                with hdf5.read(path, "checkpoint" if path.suffix == ".checkpoint" else "search", job.digest) as file:
                    table, seconds = hdf5.read_table(file["boxes"]), file.attrs["seconds"]
                rows = table[table["box"].between(state.next_box, boxes.stop - 1)]
                state.add(rows)
                state.seconds += seconds * len(rows) / len(table)  # these rows' share of the other job's time
    return state


def _cost(job: Job) -> Cost:
    """A job compiles the engine's kernels, and then does its `share` of the search of the whole band."""
    band, boxes = job.band, job.band.engine.boxes.count
    per_job, band_seconds = band.grouping.boxes_per_job, job.seconds(band.engine.seconds)
    # Usually the band is cut into jobs of equal work, so that all have the same share. Otherwise each job has `per_job`
    # boxes. That can be fewer than the engine's `min_job_boxes`, and the job then takes as long as one with that many.
    share = 1 / band.n_search_jobs if band.grouping.equal_work_jobs else max(per_job, band.engine.min_job_boxes) / boxes
    memory = searching_bytes(band) + BOX_COPIES * BOX_BYTES * per_job
    return Cost.on_node(COMPILE_SECONDS + share * band_seconds, memory, band.n_search_jobs, BOX_BYTES * boxes)


STAGE: Stage = Stage(
    name="search",
    inputs=prepare.STATISTIC_INPUTS,
    outputs={"search": "bands/{band}/search/{part}.h5"},
    fan_out=per_span(lambda band: band.search_jobs),
    digest=lambda job: job.band.bank_digest(job.digest_of(prepare.STAGE), job.band.user_digests["model"]),
    cost=_cost,
    function=search,
    gpu=True,
    checkpoints=True,
    gathered=True,
)
