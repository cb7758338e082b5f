"""A band's injections, judged by each selection."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from cwtracks.sensitivity.estimate import Choice
from cwtracks.sensitivity.injections import SigmoidFit, detected, fit_sigmoid
from cwtracks.sensitivity.selection import Ranking
from cwtracks.store import hdf5


@dataclass(frozen=True)
class Injected:
    """The injections of a band, judged by one selection."""

    depth: np.ndarray
    total: np.ndarray
    found: np.ndarray
    fit: SigmoidFit


@dataclass(frozen=True)
class Judged:
    by_n_cand: dict[int, Injected]  # empty where no injections were asked for
    seconds: float  # that making them took


def judge(paths: Sequence[Path], ranking: Ranking, choices: Iterable[Choice]) -> Judged:
    parts, seconds = [], 0.0
    for path in paths:
        with hdf5.read(path, "injections") as file:
            parts.append({name: file["injections"][name][()] for name in ("depth", "home", "box", "z")})
            seconds += file.attrs["seconds"]
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    depths, which = np.unique(table["depth"], return_inverse=True)
    judged = {}
    for choice in choices:
        found = detected(table, ranking.thresholds(choice.n_reject, choice.n_cand))
        fit = fit_sigmoid(depths[which], found)
        judged[choice.n_cand] = Injected(depths, np.bincount(which), np.bincount(which, found), fit)
    return Judged(judged, seconds)


def write_judged(path: Path, bands: Mapping[str, Judged], digest: str) -> None:
    """So that the report need not read every injection again."""
    with hdf5.create(path, "judged", {}, digest) as file:
        for name, judged in bands.items():
            group = file.create_group(name)
            group.attrs["seconds"] = judged.seconds
            for n_cand, each in judged.by_n_cand.items():
                group[str(n_cand)] = np.stack([each.depth, each.total, each.found])
                group[str(n_cand)].attrs["fit"] = astuple(each.fit)


def read_judged(path: Path) -> dict[str, Judged]:
    bands = {}
    with hdf5.read(path, "judged") as file:
        for name, group in file.items():
            by_n_cand = {}
            for n_cand, data in group.items():
                depth, total, found = data[()]
                by_n_cand[int(n_cand)] = Injected(depth, total.astype(np.int64), found, SigmoidFit(*data.attrs["fit"]))
            bands[name] = Judged(by_n_cand, float(group.attrs["seconds"]))
    return bands
