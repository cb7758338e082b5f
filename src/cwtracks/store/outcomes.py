"""The file of one follow-up job, which is also its checkpoint."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cwtracks.candidates.follow.outcome import SIGNAL, Outcome
from cwtracks.store import hdf5

SCALARS = ("verdict", "reason", "coherence", "z", "false_alarm", "owner")


class Followed(NamedTuple):
    """A value for each candidate."""

    rank: np.ndarray  # of its box in the band, from 0
    boxes: np.ndarray  # that lay on its peak
    outcomes: list[Outcome]
    seconds: float


def write_outcomes(
    path: Path, kind: str, followed: Followed, settings: dict[str, Any], digest: str, **attributes: float
) -> None:
    outcomes: Sequence[Outcome] = followed.outcomes
    with hdf5.create(path, kind, settings, digest) as file:
        file.attrs.update(seconds=followed.seconds, **attributes)
        names = (*SCALARS, "source", "trail")
        columns = {name: np.array([getattr(outcome, name) for outcome in outcomes]) for name in names}
        hdf5.write_table(file, "outcomes", {"rank": followed.rank, "boxes": followed.boxes, **columns})
        file.create_group("signals")
        for outcome in outcomes:
            if outcome.measured:
                file.require_group(f"signals/{outcome.owner}").attrs.update(outcome.measured)


def read_outcomes(path: Path, kind: str = "outcomes", digest: str | None = None) -> Followed:
    with hdf5.read(path, kind, digest) as file:
        table, seconds = hdf5.read_arrays(file["outcomes"]), float(file.attrs["seconds"])
        signals = {int(k): {name: float(x) for name, x in each.attrs.items()} for k, each in file["signals"].items()}
    outcomes = []
    for k, values in enumerate(zip(*(table[name].tolist() for name in SCALARS), strict=True)):
        row: dict[str, Any] = dict(zip(SCALARS, values, strict=True))
        measured = signals[row["owner"]] if row["verdict"] == SIGNAL else {}
        outcomes.append(Outcome(source=table["source"][k], trail=table["trail"][k], measured=measured, **row))
    return Followed(table["rank"], table["boxes"], outcomes, seconds)
