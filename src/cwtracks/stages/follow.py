"""Follow up the selected and the rejected boxes, with checkpoints."""

import logging
import time
from collections import Counter
from pathlib import Path

import numpy as np

from cwtracks.candidates.follow.follower import Follower
from cwtracks.candidates.follow.outcome import ARTEFACT, NOISE, SIGNAL, Outcome
from cwtracks.digests import digest_of
from cwtracks.kernels.device import reuse_memory
from cwtracks.models.base import take
from cwtracks.planning import following
from cwtracks.planning.costs import Cost
from cwtracks.results.band import FALSE_ALARM, false_alarms, read_choices
from cwtracks.stages import prepare, select, share
from cwtracks.stages.base import Files, Job, Stage, per_span
from cwtracks.stages.checkpoints import checkpointed, resumed
from cwtracks.statistic.tail import GaussianNoise
from cwtracks.store import hdf5, prepared
from cwtracks.store.layout import checkpoint_of
from cwtracks.store.outcomes import Followed, read_outcomes, write_outcomes

log = logging.getLogger(__name__)
ONE_PEAK = 0.35  # bins rms between boxes of which only the louder is followed
LOG_SECONDS = 30
ROW_BYTES = 600  # on disk, with the checkpoint


def follow(job: Job, files: Files) -> None:
    """Job k of n takes every n-th peak from the k-th on. So each meets a loud signal early, and then hides it."""
    reuse_memory()
    band, output, started = job.band, files.outputs["outcomes"], time.monotonic()
    sfts = prepared.read_sfts(files.one("sfts"))
    statistic = band.statistic(prepared.read_spectrogram(files.one("spectrogram")), sfts)
    follower, model = following.follower_of(band, statistic, sfts), band.region.model
    with hdf5.read(files.one("selection"), "selection") as file:
        ranked, noise = hdf5.read_table(file["ranked"]), GaussianNoise(float(file.attrs["noise_shape"]))
    ranked = ranked.iloc[: _boxes_to_follow(job, files)]
    p = model.from_columns({name: ranked[name].to_numpy() for name in model.columns})
    loud = false_alarms(band, band.noise_peaks(noise), ranked["z"].to_numpy()) < FALSE_ALARM
    peaks = np.unique(follower.tracks.leaders(follower.space.timing.vectors(p), ONE_PEAK), return_counts=True)
    ranks, boxes = (x[job.span.start :: len(following.jobs(band))] for x in peaks)
    outcomes, earlier = _resume(files, checkpoint_of(output), job.digest, follower)
    log.info("%d peaks, of %d among %d boxes; %d are done", len(ranks), len(peaks[0]), len(ranked), len(outcomes))

    def save(path: Path, kind: str) -> None:
        done = len(outcomes)
        followed = Followed(ranks[:done], boxes[:done], outcomes, earlier + time.monotonic() - started)
        write_outcomes(path, kind, followed, band.settings, job.digest, boxes_done=done / max(len(ranks), 1))

    logged = started
    with checkpointed(lambda: save(checkpoint_of(output), "checkpoint"), band.config.search.checkpoint_minutes) as tick:
        left = ranks[len(outcomes) :]
        for outcome in follower.follow_all(take(p, left), ranked["box"].to_numpy()[left].tolist(), loud[left].tolist()):
            outcomes.append(outcome)
            if time.monotonic() - logged >= LOG_SECONDS:
                log.info("%d of %d peaks done", len(outcomes), len(ranks))
                logged = time.monotonic()
            tick(f"after {len(outcomes)} peaks")
    save(output, "outcomes")
    counts = Counter(outcome.verdict for outcome in outcomes)
    log.info("Signals: %d. Artefacts: %d. Noise: %d", len(follower.signals), counts[ARTEFACT], counts[NOISE])


def _boxes_to_follow(job: Job, files: Files) -> int:
    if share.is_needed(job.campaign):
        with hdf5.read(files.one("shares"), "shares") as file:
            return int(hdf5.read_table(file["shares"]).set_index("band")["boxes"][job.band.name])
    choices, listed = read_choices(files.one("selection")), job.band.config.selection.n_cand
    return max(choice.n_reject + choice.n_cand for choice in choices if choice.n_cand in listed)


def _resume(files: Files, checkpoint: Path, digest: str, follower: Follower) -> tuple[list[Outcome], float]:
    followed = resumed(files, checkpoint, lambda: read_outcomes(checkpoint, "checkpoint", digest))
    if followed is None:
        return [], 0.0
    for outcome in followed.outcomes:
        if outcome.verdict == SIGNAL and outcome.owner == len(follower.signals):
            follower.remember(outcome)
    return followed.outcomes, followed.seconds


def rules_digest(job: Job, digest: str) -> str:
    """Marks `digest` with all that decides a verdict, beyond the band's data and candidates."""
    return STAGE.versioned(digest_of(digest, vars(following.rules_of(job.campaign.config))))


def _digest(job: Job) -> str:
    shares = share.STAGE.of(job.campaign).digest if share.is_needed(job.campaign) else None
    rules = vars(following.rules_of(job.campaign.config))
    return digest_of(job.digest_of(select.STAGE), shares, rules, len(following.jobs(job.band)))


def _cost(job: Job) -> Cost:
    band, jobs = job.band, len(following.jobs(job.band))
    seconds = following.start_seconds(band) + following.seconds(band) / max(jobs, 1)
    disk = ROW_BYTES * following.candidates(band) * bool(jobs)
    return Cost.on_node(seconds, following.memory_bytes(band), jobs, disk)


STAGE: Stage = Stage(
    name="follow",
    inputs=(prepare.STAGE["sfts"], prepare.STAGE["spectrogram"], select.STAGE["selection"], share.STAGE["shares"]),
    outputs={"outcomes": "bands/{band}/follow/{part}.h5"},
    fan_out=per_span(following.jobs),
    digest=_digest,
    cost=_cost,
    function=follow,
    gpu=True,
    checkpoints=True,
)
