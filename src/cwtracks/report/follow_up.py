"""What the report says of the follow-up."""

from collections import Counter
from typing import Any

import numpy as np

from cwtracks.candidates.follow.outcome import AMPLITUDES, ARTEFACT, NOISE
from cwtracks.report import ladder_plots
from cwtracks.report.style import picture
from cwtracks.results.campaign import Results

MOST_SIGNALS, MOST_ARTEFACTS = 20, 12  # that the page lists
MOST_TRAILS = 150  # of each kind in the plot


def trails_of(results: Results) -> dict[str, list[ladder_plots.Trail]]:
    """Return z on each rung of the ladder, for a sample of each kind of candidate."""
    bands = results.bands.values()
    trails = {
        "injections": [trail for each in bands for trail in each.injection_results.z_histories],
        "dismissed as noise": [trail for each in bands for trail in each.peaks.z_histories[NOISE]],
        "artefacts": [trail for each in bands for trail in each.peaks.z_histories[ARTEFACT]],
        "signals": [peak.outcome.trail for peak in results.signals],
    }
    # The stride thins each kind evenly, to at most MOST_TRAILS.
    return {kind: each[:: len(each) // MOST_TRAILS + 1] for kind, each in trails.items()}


def summary(results: Results) -> dict[str, Any]:
    """Return the values that the HTML templates know as `follow`."""
    table, bands, run = results.verdicts, results.bands.values(), results.campaign.model.run
    artefacts = table[table["verdict"] == ARTEFACT]
    injected = [counts for each in bands if (counts := each.injection_counts.get(each.chosen.n_cand))]
    trails = trails_of(results)
    drawn = any(np.isfinite(trail).any() for each in trails.values() for trail in each)
    return {
        "n_signals": len(results.signals),
        # The table of verdicts begins with the signals, and has the parameters to the left of the column `verdict`.
        "signals": table.head(min(len(results.signals), MOST_SIGNALS)).to_dict("records"),
        "columns": [*table.columns[: table.columns.get_loc("verdict")], *AMPLITUDES],
        "artefacts": artefacts.head(MOST_ARTEFACTS).to_dict("records"),
        "reasons": Counter(artefacts["reason"]),
        "n_artefacts": len(artefacts),
        "n_noise": int((table["verdict"] == NOISE).sum()),
        "n_boxes": int(table["boxes"].sum()),
        "confirmed": int(sum(counts.found.sum() for counts in injected)),
        "lost": int(sum(counts.lost.sum() for counts in injected)),
        "span": run.duration,
        "ladder": picture(ladder_plots.ladder, trails, run.t_coh, run.duration, wide=True) if drawn else None,
    }
