"""A band's injections, judged by each selection."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from pathlib import Path

import numpy as np

from cwtracks.sensitivity.estimate import Choice
from cwtracks.sensitivity.injections import SigmoidFit, confirmed, detected, fit_sigmoid
from cwtracks.sensitivity.selection import Ranking
from cwtracks.store import hdf5

JUDGED_BY = ("depth", "home", "box", "z", "confirmed_z", "trail")
DRAWN = 60


@dataclass(frozen=True)
class Injected:
    """The injections of a band, judged by one selection."""

    depth: np.ndarray
    total: np.ndarray
    found: np.ndarray
    fit: SigmoidFit
    lost: np.ndarray  # that the search found and the follow-up did not confirm; they are not among `found`


@dataclass(frozen=True)
class Judged:
    by_n_cand: dict[int, Injected]  # empty where no injections were asked for
    seconds: float  # that making them took
    trails: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # of a few in the follow-up: z on each rung


def judge(paths: Sequence[Path], ranking: Ranking, choices: Iterable[Choice]) -> Judged:
    parts, seconds = [], 0.0
    for path in paths:
        with hdf5.read(path, "injections") as file:
            parts.append({name: data[()] for name, data in file["injections"].items() if name in JUDGED_BY})
            seconds += file.attrs["seconds"]
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    depths, which = np.unique(table["depth"], return_inverse=True)
    judged = {}
    for choice in choices:
        selected = detected(table, ranking.thresholds(choice.n_reject, choice.n_cand))
        found = selected & confirmed(table, ranking.lowest(choice.n_reject + choice.n_cand))
        fit, lost = fit_sigmoid(depths[which], found), np.bincount(which, selected & ~found)
        judged[choice.n_cand] = Injected(depths, np.bincount(which), np.bincount(which, found), fit, lost)
    trails = table.get("trail", np.empty((0, 0)))
    return Judged(judged, seconds, trails[np.isfinite(trails).any(axis=1)][:DRAWN])


def write_judged(path: Path, bands: Mapping[str, Judged], digest: str) -> None:
    """So that the report need not read every injection again."""
    with hdf5.create(path, "judged", {}, digest) as file:
        for name, judged in bands.items():
            group = file.create_group(name)
            group.attrs.update(seconds=judged.seconds, trails=judged.trails)
            for n_cand, each in judged.by_n_cand.items():
                group[str(n_cand)] = np.stack([each.depth, each.total, each.found, each.lost])
                group[str(n_cand)].attrs["fit"] = astuple(each.fit)


def read_judged(path: Path) -> dict[str, Judged]:
    bands = {}
    with hdf5.read(path, "judged") as file:
        for name, group in file.items():
            by_n_cand = {}
            for n_cand, data in group.items():
                depth, total, found, lost = data[()]
                fit = SigmoidFit(*data.attrs["fit"])
                by_n_cand[int(n_cand)] = Injected(depth, total.astype(np.int64), found, fit, lost)
            bands[name] = Judged(by_n_cand, float(group.attrs["seconds"]), group.attrs["trails"])
    return bands
