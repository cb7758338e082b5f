"""Estimate a band's depth for every way of selecting, and describe the boxes that any of them would take."""

import logging
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
import pandas as pd

from cwtracks.candidates.diagnostics import diagnose
from cwtracks.candidates.portrait import portrait, thumbnail
from cwtracks.config.schema import AUTO_DEPTHS
from cwtracks.digests import digest_of
from cwtracks.engine.base import Rates
from cwtracks.kernels.device import reuse_memory
from cwtracks.models.base import take
from cwtracks.planning.band import Band
from cwtracks.planning.costs import BOX_BYTES, REJECTED_SHARE, Cost, most_candidates
from cwtracks.results.band import level_name
from cwtracks.sensitivity.budget import ladder
from cwtracks.sensitivity.estimate import Choice, Estimate
from cwtracks.stages import gather, mismatch, prepare
from cwtracks.stages.base import Files, Job, Stage
from cwtracks.store import hdf5
from cwtracks.store.trials import read_mismatch

log = logging.getLogger(__name__)
CURVE_POINTS = 300
PORTRAITS = 3
INJECTED_LEVELS = (0.985, 0.88)  # the estimated probabilities between which injections are made


# For the cost.
TRIED = 3 * REJECTED_SHARE  # the share of the boxes that the optimiser tries to reject
POPULATION_TEMPLATES = 4000  # exact scores that the population and the portraits take
BOX_SECONDS, BOX_COPIES, CELL_BYTES, DISK_BYTES = 2e-5, 4, 14, 1e6
CLEANED_POPULATION_BYTES = 80e6  # sources differ in what cleaning has left of them too
RANK_BYTES = 5000  # in the optimiser's tables, for each box that it could reject or select


def select(job: Job, files: Files) -> None:
    reuse_memory()
    band, statistic = job.band, prepare.read_statistic(job, files)
    data, selection = statistic.spectrogram, band.config.selection
    with hdf5.read(files.one("boxes"), "boxes") as file:
        boxes, seconds = hdf5.read_table(file["boxes"]), file.attrs["seconds"]
    estimate = Estimate.of(statistic, band.engine.boxes, read_mismatch(files.one("mismatch")), boxes["z"].to_numpy())

    most = min(most_candidates(band), len(estimate.ranking.z))
    # Largest first, so that the tables are built once.
    choices = [estimate.optimise(n) for n in sorted({*selection.n_cand, *ladder(most)}, reverse=True)][::-1]
    listed = [choice for choice in choices if choice.n_cand in selection.n_cand]
    for choice in listed:
        log.info("N_cand %d: N_reject %d, depth %.2f", choice.n_cand, choice.n_reject, choice.depth)
    table = pd.DataFrame([asdict(choice) for choice in choices])
    for level in selection.levels:
        table[f"depth{level_name(level)}"] = [estimate.depth(c.n_reject, c.n_cand, level) for c in choices]

    ranked = boxes.iloc[estimate.ranking.box[: max(c.n_reject + c.n_cand for c in choices)]].reset_index(drop=True)
    p = band.region.model.from_columns({name: ranked[name].to_numpy() for name in band.region.model.columns})
    ranked = pd.concat([ranked, diagnose(statistic, p, job.campaign.lines)], axis=1)
    f0, consistent = ranked["f0"].to_numpy(), np.flatnonzero(ranked["consistent"])
    pictured = {*_apart(f0, np.arange(len(f0)), band.overlap_hz), *_apart(f0, consistent, band.overlap_hz)}

    with hdf5.create(files.outputs["selection"], "selection", band.settings, job.digest) as file:
        file.attrs.update(
            sqrt_sn=data.sqrt_sn,
            n_sfts=len(data.time),
            detectors=data.detectors,
            noise_shape=estimate.noise.shape,
            visible_share=estimate.population.visible,
            search_seconds=seconds,
            boxes_with_candidate=len(estimate.ranking.z),
        )
        with hdf5.read(files.one("spectrogram"), "spectrogram") as source:
            for name in sorted({"cleaning", "screening"} & source.keys()):  # so that the report needs no large file
                source.copy(name, file)
        hdf5.write_table(file, "choices", table)
        hdf5.write_table(file, "ranked", ranked)
        hdf5.write_table(file, "thumbnail", thumbnail(data))
        hdf5.write_table(file, "loudest", _loudest(band, boxes["z"].to_numpy(), estimate))
        file["depths"] = estimate.depths
        file["probability"] = np.array([estimate.probability(c.n_reject, c.n_cand) for c in choices], np.float32)
        file["injection_depths"] = injection_depths(estimate, listed)
        for choice in listed:
            depths = estimate.depth_by_rejection(choice.n_cand)
            kept = np.union1d(_thinned(len(depths)), [choice.n_reject])
            hdf5.write_table(file, f"rejection/{choice.n_cand}", {"n_reject": kept, "depth": depths[kept]})
        for rank in pictured:
            hdf5.write_table(file, f"portraits/{rank}", portrait(statistic, take(p, [rank])))


def _apart(f0: np.ndarray, ranks: np.ndarray, overlap_hz: float) -> Iterator[int]:
    """The first few of `ranks` whose tracks cannot meet, since one source lights many boxes."""
    for _ in range(PORTRAITS):
        if len(ranks):
            yield int(ranks[0])
            ranks = ranks[np.abs(f0[ranks] - f0[ranks[0]]) > overlap_hz]


def _thinned(count: int) -> np.ndarray:
    """Indices up to `count`, evenly spaced on a logarithmic axis."""
    return np.unique(np.geomspace(1, max(count, 1), CURVE_POINTS).round().astype(np.int64) - 1)[:count]


def _loudest(band: Band, z: np.ndarray, estimate: Estimate) -> dict[str, np.ndarray]:
    """z against rank, and the loudest z of each patch of sky with the patches' edges."""
    boxes, rank = band.engine.boxes, _thinned(len(estimate.ranking.z))
    alpha, sin_delta = (band.region.value(k, np.linspace(0, 1, boxes.shape[k] + 1)) for k in (0, 1))
    sky = np.fmax.reduce(z.reshape(*boxes.shape[:2], -1), axis=2).astype(np.float32)
    return {
        "rank": rank + 1,
        "z": estimate.ranking.z[rank],
        "sky": sky,
        "alpha": alpha,
        "delta": np.arcsin(sin_delta),
    }


def injection_depths(estimate: Estimate, choices: list[Choice]) -> np.ndarray:
    """Close around the estimates, because further out the probability is no longer a sigmoid."""
    ends = []
    for choice in choices:
        if np.isfinite(choice.depth):
            ceiling = estimate.probability(choice.n_reject, choice.n_cand)[0]
            low, high = (estimate.depth(choice.n_reject, choice.n_cand, x * ceiling) for x in INJECTED_LEVELS)
            ends += [min(low, 0.95 * choice.depth), high]
    # A band too disturbed for an estimate is probed from the shallowest depth considered up to the usual one.
    low, high = (min(ends), max(ends)) if ends else estimate.depths[0] * np.array([1, 10])
    return np.geomspace(low, high, AUTO_DEPTHS)


def _digest(job: Job) -> str:
    # The trials' digest covers the search, so of `gather` only the version is missing.
    read = gather.STAGE.versioned(job.digest_of(mismatch.STAGE))
    return digest_of(read, job.campaign.config.selection.model_dump(), job.band.outside["lines"])


def _cost(job: Job) -> Cost:
    band, boxes, most = job.band, job.band.engine.boxes.count, most_candidates(job.band)
    scored = min(boxes, REJECTED_SHARE * boxes + most) + POPULATION_TEMPLATES
    memory = CELL_BYTES * band.cells + BOX_COPIES * BOX_BYTES * boxes + RANK_BYTES * min(boxes, TRIED * boxes + most)
    memory += CLEANED_POPULATION_BYTES * band.config.data.clean
    seconds = scored * band.n_rows * band.table_spec.exact_work / Rates().exact + BOX_SECONDS * boxes
    return Cost.on_node(seconds, memory + band.table_spec.extra_bytes, 1, DISK_BYTES)


STAGE = Stage(
    name="select",
    inputs=(*prepare.STATISTIC_INPUTS, gather.STAGE["boxes"], mismatch.STAGE["mismatch"]),
    outputs={"selection": "bands/{band}/selection.h5"},
    digest=_digest,
    cost=_cost,
    function=select,
)
