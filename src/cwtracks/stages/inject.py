"""Add signals to the band's own SFTs, and search the bank near each."""

import time

from cwtracks.digests import digest_of
from cwtracks.kernels.device import reuse_memory
from cwtracks.planning.costs import BOX_BYTES, Cost, injecting_bytes
from cwtracks.sensitivity import injections
from cwtracks.stages import gather, prepare, select
from cwtracks.stages.base import Files, Job, Stage, per_span
from cwtracks.stages.mismatch import logged
from cwtracks.store import hdf5, prepared

CLEANING_SFT_SECONDS = 3e-6  # to look for artefacts again around a signal
INJECTION_BYTES = 350  # on disk


def inject(job: Job, files: Files) -> None:
    reuse_memory()
    band, started = job.band, time.monotonic()
    with hdf5.read(files.one("selection"), "selection") as file:
        depths = band.config.injections.depths or file["injection_depths"][()]
    with hdf5.read(files.one("boxes"), "boxes") as file:
        state = {name: file[name][()] for name in band.engine.state_columns}
    sfts = prepared.read_sfts(files.one("sfts"))
    statistic = band.statistic(prepared.read_spectrogram(files.one("spectrogram")), sfts)
    table = injections.inject(band.engine, statistic, sfts, depths, logged(job.span), state)
    with hdf5.create(files.outputs["injections"], "injections", band.settings, job.digest) as file:
        hdf5.write_table(file, "injections", table)
        file.attrs["seconds"] = time.monotonic() - started


def _cost(job: Job) -> Cost:
    band, jobs = job.band, len(job.band.inject_jobs)
    cleaning = CLEANING_SFT_SECONDS * band.n_sfts * band.config.data.clean
    seconds = band.n_injections / max(jobs, 1) * (band.engine.near_seconds(band.n_sfts, band.rates) + cleaning)
    memory = injecting_bytes(band) + BOX_BYTES * band.engine.boxes.count
    return Cost.on_node(seconds, memory, jobs, INJECTION_BYTES * band.n_injections)


STAGE = Stage(
    name="inject",
    summary=__doc__,
    inputs=(prepare.STAGE["sfts"], prepare.STAGE["spectrogram"], gather.STAGE["boxes"], select.STAGE["selection"]),
    outputs={"injections": "bands/{band}/inject/{part}.h5"},
    fan_out=per_span(lambda band: band.inject_jobs),
    digest=lambda job: digest_of(job.digest_of(select.STAGE), job.campaign.config.injections.model_dump()),
    cost=_cost,
    function=inject,
    gpu=True,
)
