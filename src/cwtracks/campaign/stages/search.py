"""Search a group of boxes, with checkpoints."""

import logging
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from cwtracks.campaign import prepared, store
from cwtracks.campaign.band import Band
from cwtracks.campaign.layout import parse_span
from cwtracks.campaign.logs import STOPPED
from cwtracks.engine.base import Progress
from cwtracks.engine.shortlist import Shortlist
from cwtracks.engine.statistic import Statistic
from cwtracks.errors import InputError

log = logging.getLogger(__name__)
LOG_SECONDS = 30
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
        self.tables = [pd.concat([*self.tables, table])] if len(self.tables) >= 256 else [*self.tables, table]


def search(band: Band, boxes: range, spectrogram: Path, output: Path, checkpoint: Path) -> None:
    engine, digest = band.engine, band.digests["search"]
    statistic = Statistic(prepared.read_spectrogram(spectrogram, band.data_digest), engine.region.model)
    finished = output.parents[1] / "boxes.h5"
    work = (
        _gathered(finished, band.digests["gather"], boxes)
        or _proven(finished, band.unproven_digest, boxes, statistic)
        or _resume(checkpoint, digest, boxes)
        or _adopt(checkpoint.parent, digest, boxes)
    )
    log.info("%s engine, boxes %d to %d, from box %d", engine.name, boxes.start, boxes.stop - 1, work.next_box)
    ticked = saved = logged = time.monotonic()

    def tick(done: float) -> None:
        nonlocal ticked, saved, logged
        now = time.monotonic()
        work.seconds, ticked = work.seconds + now - ticked, now
        if now - logged >= LOG_SECONDS:
            log.info("%.1f %% done after %.0f s", 100 * done / len(boxes), work.seconds)
            logged = now
        if stops or now - saved >= 60 * band.config.search.checkpoint_minutes:
            _write(checkpoint, "checkpoint", band, work, done)
            saved = now
        if stops:
            print(f"{STOPPED} at box {work.next_box}; the checkpoint is saved", file=sys.stderr)
            raise SystemExit(128 + stops[0])

    with _deferred_stops() as stops:
        for tile in engine.tiles(range(work.next_box, boxes.stop)):
            progress = work.progress or engine.start()
            steps = engine.sweep(statistic, tile, progress)
            for share, progress in steps:
                work.progress = progress
                tick(tile.start - boxes.start + share * len(tile))
            work.add(engine.finish(statistic, tile, progress.shortlist))
            tick(tile.stop - boxes.start)
        # Snakemake deletes the output of a job whose end it did not see, so a copy stays until `gather`.
        _write(checkpoint, "checkpoint", band, work, len(boxes))
        _write(output, "search", band, work, len(boxes))
    log.info("Done in %.0f s", work.seconds)


@contextmanager
def _deferred_stops() -> Iterator[list[int]]:
    """Note TERM and INT instead of dying of them, so that there is time to save."""
    stops: list[int] = []
    before = {n: signal.signal(n, lambda number, _: stops.append(number)) for n in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stops
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _write(path: Path, kind: str, band: Band, work: Work, done: float) -> None:
    with store.create(path, kind, band.settings, band.digests["search"]) as file:
        file.attrs.update(seconds=work.seconds, boxes_done=done)
        if work.tables:
            store.write_table(file, "boxes", pd.concat(work.tables))
        if work.progress:
            shortlist = work.progress.shortlist
            store.write_table(file, "shortlist", {"box": shortlist.box, "z": shortlist.z, **shortlist.p})
            file.attrs["position"] = work.progress.position


def _gathered(path: Path, digest: str, boxes: range) -> Work | None:
    """The rows of a finished band, whose jobs Snakemake runs again if an input was deleted, copied or touched."""
    try:
        with store.read(path, "boxes", digest) as file:
            columns = {**file["boxes"], **({"floor": file["floor"]} if "floor" in file else {})}
            work = Work(boxes.start, seconds=file.attrs["seconds"] * len(boxes) / len(columns["box"]))
            work.add(pd.DataFrame({name: data[boxes.start : boxes.stop] for name, data in columns.items()}))
    except InputError:
        return None
    log.info("%s has these boxes already", path)
    return work


def _proven(path: Path, digest: str | None, boxes: range, statistic: Statistic) -> Work | None:
    """Rows whose digest does not vouch for their data, if every one of them scores the same on these data."""
    work = _gathered(path, digest, boxes) if digest else None
    if work is None:
        return None
    rows, model = work.tables[0].dropna(subset="z"), statistic.model
    if len(rows):
        z = statistic.score(model.from_columns({name: rows[name].to_numpy() for name in model.columns})).z
        if np.allclose(z, rows["z"], rtol=SAME_Z, atol=SAME_Z):
            return work
    log.warning("The present SFTs do not confirm their scores, so they are searched again")
    return None


def _resume(checkpoint: Path, digest: str, boxes: range) -> Work | None:
    if not checkpoint.exists():
        return None
    try:
        with store.read(checkpoint, "checkpoint", digest) as file:
            work = Work(boxes.start, seconds=float(file.attrs["seconds"]))
            if "boxes" in file:
                work.add(store.read_table(file["boxes"]))
            if "shortlist" in file:
                p = store.read_arrays(file["shortlist"])
                work.progress = Progress(int(file.attrs["position"]), Shortlist(p.pop("box"), p.pop("z"), p))
    except InputError:
        log.warning("%s is damaged or from other settings, so it is not used", checkpoint)
        return None
    log.info("Resuming from %s after %.0f s of work", checkpoint, work.seconds)
    return work


def _adopt(folder: Path, digest: str, boxes: range) -> Work:
    """Take over the rows that jobs of another grouping have finished."""
    work = Work(boxes.start)
    for path in sorted(folder.glob("[0-9]*-[0-9]*.*")):
        with suppress(ValueError):  # a stray name, or a file that is stale or damaged
            if work.next_box in parse_span(path.stem) and work.next_box in boxes:
                with store.read(path, "checkpoint" if path.suffix == ".checkpoint" else "search", digest) as file:
                    table, seconds = store.read_table(file["boxes"]), file.attrs["seconds"]
                rows = table[table["box"].between(work.next_box, boxes.stop - 1)]
                work.add(rows)
                work.seconds += seconds * len(rows) / len(table)
    return work
