"""Whole blind searches for Makefakedata's signals, against the share of them that the estimate promises to find.

`python benchmarks/blind.py [SIGNALS]` takes about an hour for 100. Each signal has its own noise, the size of O3a,
and both statistics search it in a 900th of the paper's band. The estimate is made once, in noise alone.
"""

import sys
from dataclasses import replace

from common import SMALL_MODEL, WORK, Study, header, make_config, makefakedata, o3a_segments, row

# isort: split
import numpy as np

from cwtracks.candidates.follow.tracks import Tracks
from cwtracks.coherent.timing import Timing
from cwtracks.config.schema import parse_config
from cwtracks.models.base import take
from cwtracks.planning.campaign import Campaign
from cwtracks.sensitivity.recovery import Recovery
from cwtracks.statistic.signal import Signal

SEARCHES = {"the paper's": {}, "in phase, 1,280 s": {"coherence": 1280}}
N_CAND, DEPTHS = 10, (30, 36, 43, 52)
# Bins rms. The estimate counts what the local search reaches from within one bin of a signal, which is the second.
DISTANCES = (1.0, 1.5)
TRIALS = 400  # with the default 100, their own luck is as large as that of the searches
FOLDER = WORK / "blind"


def config_of(search):
    return make_config("blind", {"segments": o3a_segments()}, SMALL_MODEL, search={"min_boxes": 100} | search)


def nearest_candidate(study, source):
    """In bins rms, from the signal's track to that of one of the loudest boxes of a whole search."""
    model, loudest = study.campaign.model, study.boxes.nlargest(N_CAND, "z")
    found, true = (model.from_columns({x: np.atleast_1d(p[x]) for x in model.columns}) for p in (loudest, source))
    tracks = Tracks(Timing(model), study.statistic.probes)
    return min(tracks.apart(x, tracks.timing.vector(true)) for x in tracks.timing.vectors(found))


def chances(study, signals, depths):
    """The estimate's chance for each of these very signals, which leaves only the luck of the noise."""
    z, estimate = study.statistic.mean_z_at_unit_depth(signals) / depths**2, study.estimate
    threshold = np.array([estimate.ranking.lowest(N_CAND)])
    return Recovery.of(study.mismatch).exceeds(z, threshold, estimate.population.variance_per_z)[:, 0]


def promises(search, signals, depths):
    """For the population; for these signals; and how many more of these a depth less by 1 % would give."""
    study = Study(config_of(search) | {"selection": {"mismatch_trials": TRIALS}})
    population = np.interp(depths, study.estimate.depths, study.estimate.probability(0, N_CAND)).sum()
    own = chances(study, signals, depths)
    return population, own, (chances(study, signals, 0.99 * depths) - own).sum()


def main(count):
    (band,) = Campaign.of(parse_config(config_of({}))).bands.values()
    region, depths = band.region, np.resize(DEPTHS, count)
    # The inclination decides the most, so each depth has all of them evenly.
    signals = [
        replace(signal, cosi=(k + 0.5) / count * (-1) ** (k // len(DEPTHS)))
        for k, signal in enumerate(Signal.draw_many(region, [7], range(count)))
    ]
    promised = {name: promises(search, signals, depths) for name, search in SEARCHES.items()}
    apart = {name: [] for name in SEARCHES}
    for k, signal in enumerate(signals):
        source = take(region.model.to_columns(signal.p), 0)
        amplitudes = {"h0": 1e-23 / depths[k], "cosi": signal.cosi, "psi": signal.psi, "phi0": signal.phi0}
        makefakedata(FOLDER / "sfts", source | amplitudes, seed=k + 1)
        for name, search in SEARCHES.items():
            study = Study(config_of(search) | {"data": {"sfts": str(FOLDER / "sfts" / "*.sft")}})
            apart[name].append(nearest_candidate(study, source))
        print(
            k, depths[k], *(f"{promised[x][1][k]:.2f} {apart[x][k]:.2f}" for x in SEARCHES), file=sys.stderr, flush=True
        )
    within = (f"found within {distance:g} bins" for distance in DISTANCES)
    header("statistic", "promised of the population", "of these signals", *within, "as depth, found over promised")
    for name, (population, own, per_cent) in promised.items():
        found, error = [int((np.array(apart[name]) < x).sum()) for x in DISTANCES], np.sqrt(own @ (1 - own))
        ratio = f"{1 + (found[-1] - own.sum()) / per_cent / 100:.2f} ± {error / per_cent / 100:.2f}"
        row(name, f"{population:.1f}", f"{own.sum():.1f} ± {error:.1f}", *found, ratio)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
