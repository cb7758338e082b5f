"""Count how many of a band's injections each selection detects, and store the counts for the report."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from pathlib import Path

import numpy as np

from cwtracks.arrays import Float, Real
from cwtracks.sensitivity.estimate import Choice
from cwtracks.sensitivity.injections import SigmoidFit, confirmed, detected, fit_sigmoid
from cwtracks.sensitivity.selection import Ranking
from cwtracks.store import hdf5

COLUMNS = ("depth", "home", "box", "z", "confirmed_z", "trail")  # the datasets that are read
DRAWN = 60  # The report plots the follow-up of so many injections in each band.


@dataclass(frozen=True)
class InjectionCounts:
    """The numbers of a band's injections at each depth, under one selection."""

    depth: Float[np.ndarray, " depth"]
    total: Real[np.ndarray, " depth"]
    found: Real[np.ndarray, " depth"]  # found by the search, and confirmed by the follow-up if there is one
    fit: SigmoidFit  # fitted to found / total
    lost: Real[np.ndarray, " depth"]  # found by the search, but not confirmed by the follow-up


@dataclass(frozen=True)
class InjectionResults:
    """The results of a band's injections under all of its selections."""

    by_n_cand: dict[int, InjectionCounts]  # empty if there were no injections
    seconds: float  # the computing time of the injections
    # For up to DRAWN injections, z at each coherence stage of the follow-up, or NaN.
    z_histories: Float[np.ndarray, "injection stage"] = field(default_factory=lambda: np.empty((0, 0)))


def count_injections(paths: Sequence[Path], ranking: Ranking, choices: Iterable[Choice]) -> InjectionResults:
    """Read the files of a band's `inject` jobs, and count the injections that each selection detects."""
    parts, seconds = [], 0.0
    for path in paths:
        with hdf5.read(path, "injections") as file:
            parts.append({name: data[()] for name, data in file["injections"].items() if name in COLUMNS})
            seconds += file.attrs["seconds"]
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    depths, which = np.unique(table["depth"], return_inverse=True)
    counts = {}
    for choice in choices:
        selected = detected(table, ranking.thresholds(choice.n_reject, choice.n_cand))
        found = selected & confirmed(table, ranking.lowest(choice.n_followed))
        fit, lost = fit_sigmoid(depths[which], found), np.bincount(which, selected & ~found)
        counts[choice.n_cand] = InjectionCounts(depths, np.bincount(which), np.bincount(which, found), fit, lost)
    z_histories = table.get("trail", np.empty((0, 0)))
    return InjectionResults(counts, seconds, z_histories[np.isfinite(z_histories).any(axis=1)][:DRAWN])


def write_injection_results(path: Path, bands: Mapping[str, InjectionResults], digest: str) -> None:
    """Store the results of each band, so that the report need not read every injection again."""
    with hdf5.create(path, "judged", {}, digest) as file:
        for name, results in bands.items():
            group = file.create_group(name)
            group.attrs.update(seconds=results.seconds, trails=results.z_histories)
            for n_cand, each in results.by_n_cand.items():
                group[str(n_cand)] = np.stack([each.depth, each.total, each.found, each.lost])
                group[str(n_cand)].attrs["fit"] = astuple(each.fit)


def read_injection_results(path: Path) -> dict[str, InjectionResults]:
    bands = {}
    with hdf5.read(path, "judged") as file:
        for name, group in file.items():
            by_n_cand = {}
            for n_cand, data in group.items():
                depth, total, found, lost = data[()]
                fit = SigmoidFit(*data.attrs["fit"])
                by_n_cand[int(n_cand)] = InjectionCounts(depth, total.astype(np.int64), found, fit, lost)
            bands[name] = InjectionResults(by_n_cand, float(group.attrs["seconds"]), group.attrs["trails"])
    return bands
