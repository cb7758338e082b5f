"""Add signals to the band's own SFTs, search the bank near each, and follow it up if asked to."""

import time
from functools import partial
from pathlib import Path

import numpy as np

from cwtracks.candidates.follow.follower import Follower
from cwtracks.digests import digest_of
from cwtracks.kernels.device import reuse_memory
from cwtracks.kernels.together import together
from cwtracks.models.base import take
from cwtracks.planning import following
from cwtracks.planning.costs import BOX_BYTES, COMPILE_SECONDS, Cost, injecting_bytes
from cwtracks.results.band import read_choices
from cwtracks.sensitivity import injections
from cwtracks.sensitivity.selection import Ranking
from cwtracks.stages import follow, gather, prepare, select
from cwtracks.stages.base import Files, Job, Stage, per_span
from cwtracks.stages.checkpoints import checkpointed, resumed
from cwtracks.stages.mismatch import logged
from cwtracks.store import hdf5, prepared
from cwtracks.store.layout import checkpoint_of

CLEANING_SFT_SECONDS = 3e-6  # to look for artefacts again around a signal
INJECTION_BYTES = 700  # on disk, with the checkpoint
MOST_FOLLOWED = 3  # boxes of one injection


def inject(job: Job, files: Files) -> None:
    reuse_memory()
    band, started = job.band, time.monotonic()
    with hdf5.read(files.one("selection"), "selection") as file:
        depths = band.config.injections.depths or file["injection_depths"][()]
    with hdf5.read(files.one("boxes"), "boxes") as file:
        z = file["boxes/z"][()]
        state = {name: file[name][()] if name in file else np.nan * z for name in band.engine.state_columns}
    sfts = prepared.read_sfts(files.one("sfts"))
    statistic = band.statistic(prepared.read_spectrogram(files.one("spectrogram")), sfts)
    if any(np.isnan(values).any() for values in state.values()):  # earlier releases stored less of the state
        usual = band.engine.usual_state(statistic)
        state = {name: np.where(np.isnan(values), usual[name], values) for name, values in state.items()}
    confirm = None
    if band.config.follow_up:
        confirm = confirmation(following.follower_of(band, statistic, sfts), z, _lowest_z(z, files.one("selection")))
    output = files.outputs["injections"]
    checkpoint = checkpoint_of(output)
    rows, earlier = resumed(files, checkpoint, lambda: _resume(checkpoint, job.digest)) or ([], 0.0)

    def save(path: Path, kind: str) -> None:
        with hdf5.create(path, kind, band.settings, job.digest) as file:
            hdf5.write_table(file, "injections", injections.as_table(rows))
            file.attrs.update(seconds=earlier + time.monotonic() - started, boxes_done=len(rows))

    serials = logged(job.span[len(rows) :])
    with checkpointed(lambda: save(checkpoint, "checkpoint"), band.config.search.checkpoint_minutes) as tick:
        for row in injections.inject(band.engine, statistic, sfts, depths, serials, state, confirm):
            rows.append(row)
            tick(f"after {len(rows)} injections")
    save(output, "injections")


def _resume(checkpoint: Path, digest: str) -> tuple[list[injections.Row], float]:
    with hdf5.read(checkpoint, "checkpoint", digest) as file:
        table, seconds = hdf5.read_arrays(file["injections"]), float(file.attrs["seconds"])
    return injections.as_rows(table), seconds


def _lowest_z(z: np.ndarray, selection: Path) -> float:
    """That gets a box among the candidates of any selection."""
    return Ranking.of(z).lowest(max(each.n_reject + each.n_cand for each in read_choices(selection)))


def confirmation(follower: Follower, z: np.ndarray, lowest: float) -> injections.Confirm:
    """Follows the boxes that an injection takes above both `lowest` and their own `z`."""
    model = follower.space.region.model

    def confirm(injection: injections.Injection) -> injections.Row:
        serial, signal, h0, found = injection
        found = found[found["z"] > np.fmax(z[found["box"].to_numpy(np.int64)], lowest)].head(MOST_FOLLOWED)
        p = model.from_columns({name: found[name].to_numpy(float) for name in model.columns})
        which, trail = follower.confirms(signal, h0, [take(p, [k]) for k in range(len(found))], serial)
        return {"confirmed_z": found["z"].iloc[which] if which >= 0 else np.nan, "trail": trail}

    return lambda batch: together(partial(confirm, injection) for injection in batch)


def _digest(job: Job) -> str:
    digest = digest_of(job.digest_of(select.STAGE), job.campaign.config.injections.model_dump())
    return follow.rules_digest(job, digest) if job.campaign.config.follow_up else digest


def _cost(job: Job) -> Cost:
    band, jobs = job.band, len(job.band.inject_jobs)
    cleaning = CLEANING_SFT_SECONDS * band.n_sfts * band.config.data.clean
    each = job.seconds(partial(band.engine.near_seconds, band.n_rows)) + cleaning
    seconds = COMPILE_SECONDS + band.n_injections / max(jobs, 1) * each
    memory = injecting_bytes(band) + BOX_BYTES * band.engine.boxes.count
    if band.config.follow_up:
        each = following.INJECTION_COST * following.candidate_seconds(band)
        seconds += following.start_seconds(band) + each * band.n_injections / max(jobs, 1)
        memory += following.own_bytes(band)
    return Cost.on_node(seconds, memory, jobs, INJECTION_BYTES * band.n_injections)


STAGE = Stage(
    name="inject",
    inputs=(prepare.STAGE["sfts"], prepare.STAGE["spectrogram"], gather.STAGE["boxes"], select.STAGE["selection"]),
    outputs={"injections": "bands/{band}/inject/{part}.h5"},
    fan_out=per_span(lambda band: band.inject_jobs),
    digest=_digest,
    cost=_cost,
    function=inject,
    gpu=True,
    checkpoints=True,
)
