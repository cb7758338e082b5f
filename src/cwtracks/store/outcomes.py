"""The file in which one follow-up job stores its outcomes. The job's checkpoint has the same format."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cwtracks.arrays import Integer
from cwtracks.candidates.follow.outcome import SIGNAL, Outcome
from cwtracks.store import hdf5

# These fields of `Outcome` are stored as datasets of the same names. A job numbers the signals that it confirms, and
# `owner` is the number of the signal that the candidate is or gets its z from, or else -1. `source` holds the fitted
# parameters, and `trail` holds z at each coherence stage of the follow-up.
SCALARS, VECTORS = ("verdict", "reason", "coherence", "z", "false_alarm", "owner"), ("source", "trail")


class FollowUpResults(NamedTuple):
    """The candidates that one job has followed up, each with its outcome."""

    rank: Integer[np.ndarray, " candidate"]  # the rank of the candidate's box in the band, from 0
    boxes: Integer[np.ndarray, " candidate"]  # the number of boxes with nearly the same track, for which it stands
    outcomes: list[Outcome]
    seconds: float  # the job's computing time so far


def write_outcomes(
    path: Path, kind: str, followed: FollowUpResults, settings: hdf5.Settings, digest: str, **attributes: float
) -> None:
    """Write a row for each candidate, and a group with the measurements of each signal.

    `kind` is "outcomes", or "checkpoint" for an unfinished job. Any `attributes` are stored on the file.
    """
    with hdf5.create(path, kind, settings, digest) as file:
        file.attrs.update(seconds=followed.seconds, **attributes)
        columns = {name: np.array([getattr(each, name) for each in followed.outcomes]) for name in SCALARS + VECTORS}
        hdf5.write_table(file, "outcomes", {"rank": followed.rank, "boxes": followed.boxes, **columns})
        file.create_group("signals")
        for outcome in followed.outcomes:
            if outcome.measured:  # Only a signal has measurements: its 2F, its amplitudes and their errors.
                file.require_group(f"signals/{outcome.owner}").attrs.update(outcome.measured)


def read_outcomes(path: Path, kind: str = "outcomes", digest: str | None = None) -> FollowUpResults:
    """Return what `write_outcomes` stored. For the file of an unfinished job, `kind` is "checkpoint"."""
    with hdf5.read(path, kind, digest) as file:
        table, seconds = hdf5.read_arrays(file["outcomes"]), float(file.attrs["seconds"])
        # The measurements of each signal are the attributes of a group that is named by the signal's number.
        signals = {int(k): {name: float(x) for name, x in each.attrs.items()} for k, each in file["signals"].items()}
    outcomes = []
    for k in range(len(table["rank"])):
        row = {name: table[name].item(k) for name in SCALARS}
        measured = signals[row["owner"]] if row["verdict"] == SIGNAL else {}
        outcomes.append(Outcome(source=table["source"][k], trail=table["trail"][k], measured=measured, **row))
    return FollowUpResults(table["rank"], table["boxes"], outcomes, seconds)
