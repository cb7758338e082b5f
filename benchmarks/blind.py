"""Whole blind searches for Makefakedata's signals, against the share of them that the estimate promises to find.

`python benchmarks/blind.py [SIGNALS]` takes about half an hour for 100. Each signal has its own noise, the size of O3a,
and both statistics search it in a 900th of the paper's band. The estimate is made once, in noise alone.
"""

import sys

from common import SMALL_MODEL, WORK, Study, header, make_config, makefakedata, o3a_segments, row

# isort: split
import numpy as np

from cwtracks.candidates.follow.tracks import Tracks
from cwtracks.coherent.timing import Timing
from cwtracks.models.base import take
from cwtracks.statistic.signal import Signal

SEARCHES = {"the paper's": {}, "in phase, 1,280 s": {"coherence": 1280}}
N_CAND, DEPTHS, SAME_SOURCE = 10, (30, 36, 43, 52), 1.0  # the last in bins rms
FOLDER = WORK / "blind"


def config_of(search):
    return make_config("blind", {"segments": o3a_segments()}, SMALL_MODEL, search={"min_boxes": 100} | search)


def is_found(study, source):
    """Whether one of the loudest boxes of a whole search lies on the signal's track."""
    model, loudest = study.campaign.model, study.boxes.nlargest(N_CAND, "z")
    found, true = (model.from_columns({x: np.atleast_1d(p[x]) for x in model.columns}) for p in (loudest, source))
    tracks = Tracks(Timing(model), study.statistic.probes)
    return any(tracks.apart(x, tracks.timing.vector(true)) < SAME_SOURCE for x in tracks.timing.vectors(found))


def main(count):
    noise = {name: Study(config_of(search)) for name, search in SEARCHES.items()}
    curves = {name: (x.estimate.depths, x.estimate.probability(0, N_CAND)) for name, x in noise.items()}
    region, found = next(iter(noise.values())).band.region, {name: [] for name in SEARCHES}
    del noise
    depths = np.resize(DEPTHS, count)
    for k, signal in enumerate(Signal.draw_many(region, [7], range(count))):
        source = take(region.model.to_columns(signal.p), 0)
        # The inclination decides the most, so each depth has all of them evenly.
        cosi = (k + 0.5) / count * (-1) ** (k // len(DEPTHS))
        amplitudes = {"h0": 1e-23 / depths[k], "cosi": cosi, "psi": signal.psi, "phi0": signal.phi0}
        makefakedata(FOLDER / "sfts", source | amplitudes, seed=k + 1)
        for name, search in SEARCHES.items():
            study = Study(config_of(search) | {"data": {"sfts": str(FOLDER / "sfts" / "*.sft")}})
            found[name].append(is_found(study, source))
        print(k, depths[k], *(x[-1] for x in found.values()), file=sys.stderr, flush=True)
    header("statistic", *(f"depth {depth}: found (promised)" for depth in DEPTHS), f"all {count}")
    for name, hits in found.items():
        chance, hits = np.interp(depths, *curves[name]), np.array(hits)
        cells = (f"{hits[depths == x].sum()} ({chance[depths == x].sum():.1f})" for x in DEPTHS)
        row(name, *cells, f"{hits.sum()} ({chance.sum():.1f} ± {np.sqrt(chance @ (1 - chance)):.1f})")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
