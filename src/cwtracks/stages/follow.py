"""The stage that follows up a band's selected, rejected and loud boxes, and gives each a verdict.

Boxes whose loudest templates have nearly the same track form one *peak*. Only the loudest box of a peak is followed.
"""

import logging
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cwtracks.candidates.follow.follower import Follower
from cwtracks.candidates.follow.outcome import CONFIRMED, VERDICTS, Outcome
from cwtracks.digests import digest_of
from cwtracks.kernels.device import reuse_memory
from cwtracks.models.base import take
from cwtracks.planning import follow_up
from cwtracks.planning.costs import Cost, searching_bytes
from cwtracks.stages import prepare, select, share
from cwtracks.stages.base import LOG_SECONDS, Files, Job, Stage, per_span
from cwtracks.stages.checkpoints import checkpointed, try_resume
from cwtracks.stages.second_search import SecondSearch
from cwtracks.statistic.tail import GaussianNoise
from cwtracks.store import hdf5, prepared
from cwtracks.store.outcomes import FollowUpResults, read_outcomes, write_outcomes

log = logging.getLogger(__name__)
SAME_PEAK_BINS = 0.35  # Two tracks belong to one peak if their rms distance is less than this.
ROW_BYTES = 600  # on disk for each candidate, in the output and the checkpoint together


def follow(job: Job, files: Files) -> None:
    """Follow up this job's share of the band's peaks, loudest first.

    Job k of n takes the peaks k, k + n, k + 2n and so on. A loud signal causes many peaks, so every job confirms it
    early, and can then hide it from the fainter candidates. Last, the boxes that signals have won are searched again.
    """
    reuse_memory()
    band, started = job.band, time.monotonic()
    sfts = prepared.read_sfts(files.one("sfts"))
    statistic = band.statistic(prepared.read_spectrogram(files.one("spectrogram")), sfts)
    follower, model = follow_up.follower_of(band, statistic, sfts), band.region.model
    with hdf5.read(files.one("selection"), "selection") as file:
        ranked, noise = hdf5.read_table(file["ranked"]), GaussianNoise(float(file.attrs["noise_shape"]))
        selected = _boxes_to_follow(job, files, select.boxes_followed(file))
    # Besides the selected boxes, every box is followed that Gaussian noise would seldom give in this band.
    noise_peaks = band.noise_peaks(noise)
    ranked = ranked.iloc[: max(selected, select.count_loud(noise_peaks, ranked["z"].to_numpy()))]
    boxes, z = ranked["box"].to_numpy(), ranked["z"].to_numpy()
    # These are too loud for the noise of the whole campaign, so they cannot be noise even if they fade here.
    cannot_be_noise = noise_peaks.above(z) * follower.settings.n_bands < follower.settings.false_alarm
    p = model.from_columns({name: ranked[name].to_numpy() for name in model.columns})
    # A box's leader is the rank of the loudest box of its peak. So the distinct leaders are the peaks, and their counts
    # are the peaks' numbers of boxes. The span of a follow-up job holds only its number k.
    leaders = follower.tracks.leaders(follower.space.timing.vectors(p), SAME_PEAK_BINS / statistic.blocks_per_half)
    own_share = slice(job.span.start, None, len(follow_up.jobs(band)))
    ranks, n_boxes = (of_all_peaks[own_share] for of_all_peaks in np.unique(leaders, return_counts=True))
    outcomes, earlier_seconds = _resume(job, files, follower)
    log.info("%d peaks, of %d among %d boxes; %d are done", len(ranks), len(set(leaders)), len(ranked), len(outcomes))
    second = SecondSearch(job, follower, sfts, statistic.spectrogram)

    def save(path: Path, kind: str) -> None:
        done, seconds = len(outcomes), earlier_seconds + time.monotonic() - started
        followed = FollowUpResults(
            rank=np.append(ranks[:done], pd.Index(boxes).get_indexer(pd.Index([each.box for each in second.peaks]))),
            boxes=np.append(n_boxes[:done], np.ones(len(second.peaks), int)),
            outcomes=[*outcomes, *(each.outcome for each in second.peaks)],
            seconds=seconds,
            second_z=np.array([each.z for each in second.peaks]),
            n_unsearched=second.n_unsearched,
        )
        # In this stage `boxes_done`, which `cwtracks status` reads, is the share of the job's peaks that is done.
        share_done = done / max(len(ranks), 1)
        write_outcomes(path, kind, followed, band.settings, job.digest, follower.settings, boxes_done=share_done)

    logged, left = started, ranks[len(outcomes) :]  # the time of the last line in the log, and the ranks still to do
    with checkpointed(job, files, save) as save_if_due:
        # The number of a candidate's box seeds its random numbers.
        for outcome in follower.follow_all(take(p, left), boxes[left].tolist(), cannot_be_noise[left].tolist()):
            outcomes.append(outcome)
            if time.monotonic() - logged >= LOG_SECONDS:
                log.info("%d of %d peaks done", len(outcomes), len(ranks))
                logged = time.monotonic()
            save_if_due(f"after {len(outcomes)} peaks")
        # A signal has won every box of the peaks that it explains.
        explained = [rank for rank, outcome in zip(ranks, outcomes, strict=True) if outcome.owner >= 0]
        # Without the signals, noise would have filled the selection down to `z_of_noise`.
        z_of_noise = noise_peaks.z_exceeded_by(max(selected, 1))
        second.run(boxes[np.isin(leaders, explained)], lowest_z=min([z_of_noise, *z[-1:]]), on_progress=save_if_due)
    counts = Counter(outcome.verdict for outcome in [*outcomes, *(each.outcome for each in second.peaks)])
    log.info("Verdicts: %s", ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS))


def _boxes_to_follow(job: Job, files: Files, boxes_by_n_cand: dict[int, int]) -> int:
    """Return how many boxes to follow: the band's share of the budget, or else enough for every listed N_cand."""
    if share.is_needed(job.campaign):
        with hdf5.read(files.one("shares"), "shares") as file:
            return int(hdf5.read_table(file["shares"]).set_index("band")["boxes"][job.band.name])
    return max(boxes for n_cand, boxes in boxes_by_n_cand.items() if n_cand in job.band.config.selection.n_cand)


def _resume(job: Job, files: Files, follower: Follower) -> tuple[list[Outcome], float]:
    """Return the outcomes and the seconds in the checkpoint, and tell the `follower` of the signals among them.

    The second search begins again, so any of its outcomes are left out.
    """
    followed = try_resume(job, files, lambda checkpoint: read_outcomes(checkpoint, "checkpoint", job.digest))
    if followed is None:
        return [], 0.0
    outcomes = followed.outcomes[: followed.n_first]
    for outcome in outcomes:
        # `owner` is the signal's index among the job's signals. Several outcomes can name one signal, and only the
        # first of them has an index that is not yet in that list.
        if outcome.verdict in CONFIRMED and outcome.owner == len(follower.confirmed.outcomes):
            follower.remember(outcome)
    return outcomes, followed.seconds


def _digest(job: Job) -> str:
    """Hash the selection, the shares of the budget if there is one, the follow-up's settings and the number of jobs.

    The settings are those that decide its verdicts, such as the probabilities of a false alarm and a false dismissal.
    """
    shares = share.STAGE.of(job.campaign).digest if share.is_needed(job.campaign) else None
    settings = follow_up.digested_settings(job.campaign.config)
    # The number of jobs counts because each job hides only the signals that it has confirmed itself.
    return digest_of(job.digest_of(select.STAGE), shares, settings, len(follow_up.jobs(job.band)))


def _cost(job: Job) -> Cost:
    """Each job pays the start-up, and an equal share of the candidates. There are no jobs if the follow-up is off."""
    band, jobs = job.band, len(follow_up.jobs(job.band))
    seconds = follow_up.start_seconds(band) + follow_up.all_candidates_seconds(band) / max(jobs, 1)
    disk = ROW_BYTES * follow_up.expected_candidates(band) * bool(jobs)
    cost = Cost.on_node(seconds, searching_bytes(band) + follow_up.extra_bytes(band), jobs, disk)
    return replace(cost, spare_seconds=min(job.seconds(band.engine.seconds), follow_up.SECOND_SEARCH_SECONDS))


STAGE = Stage(
    name="follow",
    version=2,
    readable_version=1,
    inputs=(prepare.STAGE["sfts"], prepare.STAGE["spectrogram"], select.STAGE["selection"], share.STAGE["shares"]),
    outputs={"outcomes": "bands/{band}/follow/{part}.h5"},
    fan_out=per_span(follow_up.jobs),
    digest=_digest,
    cost=_cost,
    function=follow,
    gpu=True,
    checkpoints=True,
)
