"""Find the loudest template of each box in a group, with checkpoints."""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from cwtracks.engine.base import Progress
from cwtracks.engine.toplist import Toplist
from cwtracks.errors import InputError
from cwtracks.kernels.device import reuse_memory
from cwtracks.planning.costs import BOX_BYTES, COMPILE_SECONDS, Cost, searching_bytes
from cwtracks.stages import prepare
from cwtracks.stages.base import Files, Job, Stage, per_span
from cwtracks.stages.checkpoints import checkpointed, resumed
from cwtracks.statistic.detection import DetectionStatistic
from cwtracks.store import hdf5
from cwtracks.store.layout import checkpoint_of, parse_span

log = logging.getLogger(__name__)
LOG_SECONDS = 30
BOX_COPIES = 4  # of the job's rows, while they are joined and written
MOST_TABLES = 256  # before they are joined
SAME_Z = 1e-5  # above the rounding of SFTs to single precision


@dataclass
class Work:
    """What a job has done: rows for its first boxes, and part of the next tile."""

    next_box: int
    tables: list[pd.DataFrame] = field(default_factory=list)
    progress: Progress | None = None
    seconds: float = 0.0

    def add(self, table: pd.DataFrame) -> None:
        self.next_box, self.progress = self.next_box + len(table), None
        self.tables = [pd.concat([*self.tables, table])] if len(self.tables) >= MOST_TABLES else [*self.tables, table]


def search(job: Job, files: Files) -> None:
    reuse_memory()
    band, boxes, engine, digest = job.band, job.span, job.band.engine, job.digest
    statistic = prepare.read_statistic(job, files)
    output, checkpoint = files.outputs["search"], checkpoint_of(files.outputs["search"])
    work = (
        _gathered(job, files, digest)
        or _proven(job, files, statistic)
        or resumed(files, checkpoint, lambda: _resume(checkpoint, digest, boxes))
        or _adopt(files, checkpoint.parent, digest, boxes)
    )
    log.info("%s engine, boxes %d to %d, from box %d", engine.name, boxes.start, boxes.stop - 1, work.next_box)
    ticked = logged = time.monotonic()
    done: float = work.next_box - boxes.start

    def advance(to: float) -> None:
        nonlocal ticked, logged, done
        now = time.monotonic()
        work.seconds, ticked, done = work.seconds + now - ticked, now, to
        if now - logged >= LOG_SECONDS:
            log.info("%.1f %% done after %.0f s", 100 * done / len(boxes), work.seconds)
            logged = now
        tick(f"at box {work.next_box}")

    minutes = band.config.search.checkpoint_minutes
    with checkpointed(lambda: _write(checkpoint, "checkpoint", job, work, done), minutes) as tick:
        for tile in engine.tiles(range(work.next_box, boxes.stop), len(statistic.rows.time)):
            progress = work.progress or engine.start()
            steps = engine.sweep(statistic, tile, progress)
            for share, progress in steps:
                work.progress = progress
                advance(tile.start - boxes.start + share * len(tile))
            work.add(engine.finish(statistic, tile, progress.toplist))
            advance(tile.stop - boxes.start)
    _write(output, "search", job, work, len(boxes))
    log.info("Done in %.0f s", work.seconds)


def _write(path: Path, kind: str, job: Job, work: Work, done: float) -> None:
    with hdf5.create(path, kind, job.band.settings, job.digest) as file:
        file.attrs.update(seconds=work.seconds, boxes_done=done)
        if work.tables:
            hdf5.write_table(file, "boxes", pd.concat(work.tables))
        if work.progress:
            toplist = work.progress.toplist.fetched()
            hdf5.write_table(file, "shortlist", {"box": toplist.box, "z": toplist.z, **toplist.p})
            file.attrs["position"] = work.progress.position


def _gathered(job: Job, files: Files, digest: str) -> Work | None:
    """The rows of a finished band, whose jobs Snakemake runs again if an input was deleted, copied or touched.

    Like a checkpoint, the file is no declared input: the job is right without it.
    """
    from cwtracks.stages import gather  # which imports this stage

    path, boxes = job.campaign.layout.boxes(job.band.name), job.span
    if not files.may_reuse(path):
        return None
    try:
        with hdf5.read(path, "boxes", gather.STAGE.versioned(digest)) as file:
            columns = {**file["boxes"], **{name: file[name] for name in job.band.engine.state_columns if name in file}}
            work = Work(boxes.start, seconds=file.attrs["seconds"] * len(boxes) / len(columns["box"]))
            work.add(pd.DataFrame({name: data[boxes.start : boxes.stop] for name, data in columns.items()}))
    except InputError:
        return None
    log.info("%s has these boxes already", path)
    return work


def _proven(job: Job, files: Files, statistic: DetectionStatistic) -> Work | None:
    """Rows whose digest does not vouch for them, if every one scores the same on these data.

    Version 0.1.0 could take SFTs made from strain with other settings, and did not watch a model's imports. A band
    that is redone for its uneven noise floor had a sound search.
    """
    band = job.band
    models = band.outside["model_file"], band.outside["model"]
    earlier = {STAGE.versioned(band.bank_digest(*pair)) for pair in product(prepare.earlier_digests(job), models)}
    work = next(filter(None, (_gathered(job, files, digest) for digest in sorted(earlier - {job.digest}))), None)
    if work is None:
        return None
    rows, model = work.tables[0].dropna(subset="z"), statistic.model
    if len(rows):
        z = statistic.score(model.from_columns({name: rows[name].to_numpy() for name in model.columns})).z
        if np.allclose(z, rows["z"], rtol=SAME_Z, atol=SAME_Z):
            return work
    log.warning("They have no score that the present SFTs confirm, so they are searched again")
    return None


def _resume(checkpoint: Path, digest: str, boxes: range) -> Work:
    with hdf5.read(checkpoint, "checkpoint", digest) as file:
        work = Work(boxes.start, seconds=float(file.attrs["seconds"]))
        if "boxes" in file:
            work.add(hdf5.read_table(file["boxes"]))
        if "shortlist" in file:
            p = hdf5.read_arrays(file["shortlist"])
            work.progress = Progress(int(file.attrs["position"]), Toplist(p.pop("box"), p.pop("z"), p))
    log.info("Resuming from %s after %.0f s of work", checkpoint, work.seconds)
    return work


def _adopt(files: Files, folder: Path, digest: str, boxes: range) -> Work:
    """Take over the rows that jobs of another grouping have finished."""
    work = Work(boxes.start)
    for path in filter(files.may_reuse, sorted(folder.glob("[0-9]*-[0-9]*.*"))):
        with suppress(ValueError):  # a stray name, or a file that is stale or damaged
            if work.next_box in parse_span(path.stem) and work.next_box in boxes:
                with hdf5.read(path, "checkpoint" if path.suffix == ".checkpoint" else "search", digest) as file:
                    table, seconds = hdf5.read_table(file["boxes"]), file.attrs["seconds"]
                rows = table[table["box"].between(work.next_box, boxes.stop - 1)]
                work.add(rows)
                work.seconds += seconds * len(rows) / len(table)
    return work


def _cost(job: Job) -> Cost:
    band, boxes = job.band, job.band.engine.boxes.count
    grouping, whole = band.grouping, job.seconds(partial(band.engine.seconds, band.n_rows))
    share = 1 / band.n_search_jobs if grouping.even_jobs else max(grouping.boxes_per_job, band.engine.grain) / boxes
    memory = searching_bytes(band) + BOX_COPIES * BOX_BYTES * grouping.boxes_per_job
    return Cost.on_node(COMPILE_SECONDS + share * whole, memory, band.n_search_jobs, BOX_BYTES * boxes)


STAGE: Stage = Stage(
    name="search",
    inputs=prepare.STATISTIC_INPUTS,
    outputs={"search": "bands/{band}/search/{part}.h5"},
    fan_out=per_span(lambda band: band.search_jobs),
    digest=lambda job: job.band.bank_digest(job.digest_of(prepare.STAGE), job.band.outside["model"]),
    cost=_cost,
    function=search,
    gpu=True,
    checkpoints=True,
    gathered=True,
)
