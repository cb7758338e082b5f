"""What becomes of a candidate, and its row in a table."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cwtracks.candidates.follow.space import Space

SIGNAL, ARTEFACT, NOISE = "signal", "artefact", "noise"
VERDICTS = (SIGNAL, ARTEFACT, NOISE)
AMPLITUDES = ("h0", "cosi", "psi")


@dataclass(frozen=True)
class Outcome:
    verdict: str
    source: np.ndarray
    coherence: float
    z: float
    false_alarm: float
    trail: np.ndarray  # z on each rung, or NaN
    reason: str = ""
    measured: dict[str, float] = field(default_factory=dict)  # of a signal
    owner: int = -1  # the number of the signal that it is, or that lends it its z


def measured_names(space: Space, detectors: Iterable[str]) -> list[str]:
    errors = (f"{name}_error" for name in (*space.column_names, *AMPLITUDES))
    return ["two_f", *(f"two_f_{name}" for name in detectors), "snr", *AMPLITUDES, *errors]


def table_of(space: Space, detectors: Iterable[str], outcomes: Sequence[Outcome]) -> pd.DataFrame:
    def column(name: str, kind: type) -> np.ndarray:
        return np.array([getattr(outcome, name) for outcome in outcomes], kind)

    return pd.DataFrame(
        {
            **space.columns(column("source", float).reshape(-1, len(space.timing.names))),
            "verdict": column("verdict", object),
            "reason": column("reason", object),
            "coherence": column("coherence", float),
            "z_coherent": column("z", float),
            "false_alarm": column("false_alarm", float),
            **{
                name: np.array([outcome.measured.get(name, np.nan) for outcome in outcomes], float)
                for name in measured_names(space, detectors)
            },
        }
    )
