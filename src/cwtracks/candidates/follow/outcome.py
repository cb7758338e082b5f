"""The result of following up a candidate, and its row in verdicts.csv."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cwtracks.candidates.follow.arrays import PerStage, Vector
from cwtracks.candidates.follow.space import ParameterSpace

VERDICTS = SIGNAL, TRANSIENT, UNDECIDED, ARTEFACT, NOISE = "signal", "transient", "undecided", "artefact", "noise"
CONFIRMED = (SIGNAL, TRANSIENT)
WANDERS = "stops gaining before full coherence: its spin may wander"  # a remark in the `reason` of a signal
AMPLITUDES = ("h0", "cosi", "psi")


@dataclass(frozen=True)
class Outcome:
    """The verdict on one candidate, with its best fit. The fields are stored under these names."""

    verdict: str
    source: Vector
    coherence: float  # of the best stage, in seconds
    z: float
    false_alarm: float  # the probability in the whole campaign, or for a confirmation in its region
    trail: PerStage  # z on each stage, or NaN where the run gave none
    reason: str = ""  # why it is no signal, or a remark on a signal
    # Only a CONFIRMED candidate has these two. The first holds 2F, the amplitudes and the errors, by their columns. The
    # second holds GPS times as "time", and 2F of the data up to each as "two_f", "two_f_H1" and so on.
    measured: dict[str, Any] = field(default_factory=dict)
    growth: dict[str, np.ndarray] = field(default_factory=dict)
    # This is the index among the job's signals of the one that the candidate is or gets its z from, or else -1.
    owner: int = -1

    @property
    def interval(self) -> tuple[float, float]:
        """The GPS times between which the source is on, which are infinite unless it is a transient."""
        start, duration = self.measured.get("start", -np.inf), self.measured.get("duration", np.inf)
        return start, start + duration if self.verdict == TRANSIENT else np.inf


def table_of(space: ParameterSpace, detectors: Iterable[str], outcomes: Sequence[Outcome]) -> pd.DataFrame:
    """Return the table of verdicts.csv, with a row for each outcome and NaN for what was not measured."""

    def column(name: str, kind: type) -> np.ndarray:
        return np.array([getattr(outcome, name) for outcome in outcomes], kind)

    table = space.columns(column("source", float).reshape(-1, len(space.timing.names)))
    table |= {"verdict": column("verdict", object), "reason": column("reason", object)}
    table |= {"coherence": column("coherence", float), "z_coherent": column("z", float)}
    table["false_alarm"] = column("false_alarm", float)
    errors = (f"{name}_error" for name in (*space.column_names, *AMPLITUDES))
    for name in ("two_f", *(f"two_f_{name}" for name in detectors), "snr", *AMPLITUDES, *errors, "start", "duration"):
        table[name] = np.array([outcome.measured.get(name, np.nan) for outcome in outcomes], float)
    for name in ("correlations", "unseen"):
        table[name] = np.array([outcome.measured.get(name, "") for outcome in outcomes], object)
    for name in ("templates", "two_f_predicted", "agreement"):  # These come from `candidates.confirm`.
        table[name] = np.array([outcome.measured.get(name, np.nan) for outcome in outcomes], float)
    return pd.DataFrame(table)
