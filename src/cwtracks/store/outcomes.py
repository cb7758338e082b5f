"""The file in which one follow-up job stores its outcomes. The job's checkpoint has the same format."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cwtracks.arrays import Float, Integer
from cwtracks.candidates.follow.outcome import CONFIRMED, Outcome
from cwtracks.candidates.follow.settings import FollowUpSettings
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
    # The last candidates may come from the second search, which looks beneath the signals. This is their z in it.
    second_z: Float[np.ndarray, " second"] = np.zeros(0)
    n_unsearched: int = 0  # the boxes that signals have won, and that the second search had no time for

    @property
    def n_first(self) -> int:
        """The number of candidates that come from the first search."""
        return len(self.outcomes) - len(self.second_z)


def write_outcomes(
    path: Path,
    kind: str,
    followed: FollowUpResults,
    settings: hdf5.Settings,
    digest: str,
    used: FollowUpSettings,
    **attributes: float,
) -> None:
    """Write a row for each candidate, and a group with the measurements of each signal.

    `kind` is "outcomes", or "checkpoint" for an unfinished job. The settings that were `used` become the attributes of
    the group "follow_up", and any further `attributes` those of the file.
    """
    with hdf5.create(path, kind, settings, digest) as file:
        file.attrs.update(seconds=followed.seconds, n_unsearched=followed.n_unsearched, **attributes)
        file["second_z"] = followed.second_z
        columns = {name: np.array([getattr(each, name) for each in followed.outcomes]) for name in SCALARS + VECTORS}
        hdf5.write_table(file, "outcomes", {"rank": followed.rank, "boxes": followed.boxes, **columns})
        file.create_group("follow_up").attrs.update(vars(used))
        file.create_group("signals")
        for outcome in followed.outcomes:
            # Several candidates may be the same signal, which is stored once.
            if outcome.verdict in CONFIRMED and (name := f"signals/{outcome.owner}") not in file:
                hdf5.write_table(file, name, outcome.growth)
                file[name].attrs.update(outcome.measured)


def read_outcomes(path: Path, kind: str = "outcomes", digest: str | None = None) -> FollowUpResults:
    """Return what `write_outcomes` stored. For the file of an unfinished job, `kind` is "checkpoint"."""
    with hdf5.read(path, kind, digest) as file:
        table, seconds = hdf5.read_arrays(file["outcomes"]), float(file.attrs["seconds"])
        # Version 0.2.0 had no second search.
        second = file["second_z"][()] if "second_z" in file else np.zeros(0), int(file.attrs.get("n_unsearched", 0))
        # Each signal has a group that is named by its number. Its measurements are the group's attributes.
        signals = {int(k): (dict(group.attrs), hdf5.read_arrays(group)) for k, group in file["signals"].items()}
    outcomes = []
    for k in range(len(table["rank"])):
        row = {name: table[name].item(k) for name in SCALARS}
        measured, growth = signals[row["owner"]] if row["verdict"] in CONFIRMED else ({}, {})
        vectors = {name: table[name][k] for name in VECTORS}
        outcomes.append(Outcome(**row, **vectors, measured=measured, growth=growth))
    return FollowUpResults(table["rank"], table["boxes"], outcomes, seconds, *second)
