"""The file in which one follow-up job stores its outcomes. The job's checkpoint has the same format."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cwtracks.arrays import Integer
from cwtracks.candidates.follow.outcome import SIGNAL, Outcome
from cwtracks.store import hdf5

SCALARS = ("verdict", "reason", "coherence", "z", "false_alarm", "owner")  # fields of `Outcome`, and their datasets


class FollowUpResults(NamedTuple):
    """The candidates that one job has followed up, each with its outcome."""

    rank: Integer[np.ndarray, " candidate"]  # the rank of the candidate's box in the band, from 0
    boxes: Integer[np.ndarray, " candidate"]  # the number of boxes with nearly the same track, for which it stands
    outcomes: list[Outcome]
    seconds: float  # the job's computing time so far


def write_outcomes(
    path: Path, kind: str, followed: FollowUpResults, settings: hdf5.Settings, digest: str, **attributes: float
) -> None:
    """Write a row for each candidate, and a group with the measurements of each signal."""
    with hdf5.create(path, kind, settings, digest) as file:
        file.attrs.update(seconds=followed.seconds, **attributes)
        columns = {name: np.array([getattr(outcome, name) for outcome in followed.outcomes]) for name in SCALARS}
        columns["source"] = np.array([outcome.source for outcome in followed.outcomes])
        columns["trail"] = np.array([outcome.trail for outcome in followed.outcomes])
        hdf5.write_table(file, "outcomes", {"rank": followed.rank, "boxes": followed.boxes, **columns})
        file.create_group("signals")
        for outcome in followed.outcomes:
            if outcome.measured:
                file.require_group(f"signals/{outcome.owner}").attrs.update(outcome.measured)


def read_outcomes(path: Path, kind: str = "outcomes", digest: str | None = None) -> FollowUpResults:
    with hdf5.read(path, kind, digest) as file:
        table, seconds = hdf5.read_arrays(file["outcomes"]), float(file.attrs["seconds"])
        signals = {int(k): {name: float(x) for name, x in each.attrs.items()} for k, each in file["signals"].items()}
    outcomes = []
    for k in range(len(table["rank"])):
        row = {name: table[name].item(k) for name in SCALARS}
        measured = signals[row["owner"]] if row["verdict"] == SIGNAL else {}
        outcomes.append(Outcome(source=table["source"][k], trail=table["trail"][k], measured=measured, **row))
    return FollowUpResults(table["rank"], table["boxes"], outcomes, seconds)
