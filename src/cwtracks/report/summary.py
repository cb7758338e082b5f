"""A row for each band, and what follows from them: the check by injections, and the bands worth a closer look."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cwtracks.report.groups import ARTEFACT, SIGNAL, Group
from cwtracks.results.band import FALSE_ALARM
from cwtracks.results.campaign import Results

MOST_DETAILED = 8
TOLERANCE = 0.05  # of the depth, within which estimate and injections agree however small the error


def band_table(results: Results, groups: list[Group]) -> pd.DataFrame:
    """The selection in force in each finished band, indexed by the band's name."""
    table = results.sensitivity[results.sensitivity["chosen"]].set_axis(list(results.bands))
    table["loudest"] = table["band"].map(results.candidates.groupby("band")["z"].max()).astype(float)
    for name, peaks in {"expected": 1, "threshold": -np.log1p(-FALSE_ALARM) / len(results.campaign.bands)}.items():
        table[name] = [result.noise_peaks.z_exceeded_by(peaks) for result in results.bands.values()]
    table["signal"] = table.index.isin([group.band for group in groups if group.kind == SIGNAL])
    if "upper_limit" in table:
        table["signal"] = table["band"].isin(results.bands_with_signal)
    table["removed"] = table.filter(like="removed_").mean(axis=1)
    table["ratio"] = table["depth95_injected"] / table["depth95"]
    table["ratio_error"] = table["depth95_injected_error"] / table["depth95"]
    table["pull"] = (table["ratio"] - 1).abs() / table["ratio_error"]
    return table


@dataclass(frozen=True)
class Agreement:
    """The injected depth over the estimated one, averaged over the bands that have both."""

    bands: int
    ratio: float
    error: float
    astray: list[str]  # bands that differ on their own by more than the tolerance and three standard errors

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Agreement | None":
        both = table.dropna(subset=["ratio", "ratio_error"])
        # A confirmed signal lights many boxes, which the estimate handles less well, and its band quotes no limit.
        if "upper_limit" in both and both["upper_limit"].any():
            both = both[both["upper_limit"]]
        if both.empty:
            return None
        # Unweighted, because a fit's error is correlated with its depth and weights would bias the mean.
        error = float(np.sqrt((both["ratio_error"] ** 2).sum())) / len(both)
        astray = both[((both["ratio"] - 1).abs() > TOLERANCE) & (both["pull"] > 3)]
        return cls(len(both), float(both["ratio"].mean()), error, list(astray.index))

    @property
    def agrees(self) -> bool:
        return abs(self.ratio - 1) <= max(TOLERANCE, 2 * self.error)


def detailed_bands(table: pd.DataFrame, groups: list[Group]) -> dict[str, str]:
    """The bands that get plots of their own, in rising frequency, each with the reason if not all do."""
    if len(table) <= MOST_DETAILED:
        return dict.fromkeys(table.index, "")
    by_depth = list(table["depth95"].dropna().sort_values().index)
    wishes = {
        "signal-like candidate": [group.band for group in groups if group.kind == SIGNAL][:3],
        "median depth": by_depth[len(by_depth) // 2 :][:1],
        "loudest artefact": [group.band for group in groups if group.kind == ARTEFACT][:1],
        "most removed": list(table["removed"][table["removed"] > 0].nlargest(1).index) if "removed" in table else [],
        "too disturbed": list(table.index[table["depth95"].isna()][:1]),
        "injections furthest from the estimate": list(table["pull"].dropna().nlargest(1).index),
        "least depth": by_depth[:1],
        "greatest depth": by_depth[-1:],
        "loudest box": list(table["loudest"].dropna().nlargest(1).index),
    }
    reasons: dict[str, str] = {}
    for reason, names in wishes.items():
        for name in names:
            if len(reasons) < MOST_DETAILED:
                reasons.setdefault(name, reason)
    return {name: reasons[name] for name in table.index if name in reasons}
