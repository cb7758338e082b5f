"""Candidates gathered by frequency, because one signal or one line lights many boxes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cwtracks.candidates.diagnostics import LEAST_PERSISTENCE, MOST_LINE_SHARE
from cwtracks.results.band import FALSE_ALARM
from cwtracks.results.campaign import Results
from cwtracks.store.layout import band_name

SIGNAL, ARTEFACT, NOISE = "signal-like", "artefact-like", "noise"


@dataclass(frozen=True)
class Group:
    """Boxes whose tracks can read the same bins as that of the leader."""

    kind: str
    band: str
    rows: np.ndarray  # of `Results.candidates`: the leader, then the others from the loudest down
    outliers: int  # the boxes that stand out from Gaussian noise
    outshone: bool  # by a box that fails a test, of which a signal-like leader may be the flank


def group_candidates(results: Results) -> list[Group]:
    """Signal-like groups first, whatever their status, then artefacts, then noise; each kind from the loudest down."""
    table = results.candidates
    if table.empty:
        return []
    f0, start = table["f0"].to_numpy(), table["band"].to_numpy()
    loud = table["false_alarm"].to_numpy() < FALSE_ALARM
    kind = np.where(table["signal_like"].to_numpy(bool), 0, np.where(loud, 1, 2))
    reach = {result.band.region.band[0]: result.band.overlap_hz for result in results.bands.values()}
    by_frequency = np.argsort(f0)
    rising, free, groups = f0[by_frequency], np.ones(len(table), bool), []
    for leader in np.argsort(kind, kind="stable"):
        if not free[leader]:
            continue
        low, high = rising.searchsorted(f0[leader] + reach[start[leader]] * np.array([-1, 1]))
        near = by_frequency[low:high]
        others = np.sort(near[free[near] & (near != leader)])
        rows = np.append(leader, others)
        free[rows] = False
        outshone = bool(kind[leader] == 0 and (others < leader).any())
        name = (SIGNAL, ARTEFACT, NOISE)[kind[leader]]
        groups.append(Group(name, band_name(start[leader]), rows, int(loud[rows].sum()), outshone))
    return groups


def veto_reason(row: Any) -> str:
    """Why a box that stands out is not signal-like."""
    failed = {
        "its z does not persist": row["persistence"] < LEAST_PERSISTENCE,
        "its track lies on known lines": row["line_share"] > MOST_LINE_SHARE,
    }
    # The table does not keep the third test's result, so it shows only when the other two pass.
    return " and ".join(reason for reason, fails in failed.items() if fails) or "the detectors disagree"
