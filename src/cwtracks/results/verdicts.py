"""The follow-up's outcomes, joined into a row for each distinct peak."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cwtracks.candidates.follow.outcome import ARTEFACT, NOISE, VERDICTS, Outcome, table_of
from cwtracks.candidates.follow.space import Space
from cwtracks.candidates.follow.tracks import TrackDistances
from cwtracks.models.epochs import SampleEpochs
from cwtracks.planning.band import Band
from cwtracks.store.outcomes import read_outcomes

SAME_PEAK, SAME_SIGNAL, SAME_SHAPE = 0.25, 1.0, 0.3  # bins rms
EPOCHS = 256
MARGIN = 2.0  # on the energy that one track can take from another
DRAWN = 60  # trails of each verdict that are kept for the report


@dataclass
class Peak:
    band: float
    box: int  # the loudest on it
    z: float  # of that box, in the search
    boxes: int
    outcome: Outcome

    def absorb(self, other: "Peak") -> None:
        self.boxes += other.boxes
        if other.z > self.z:
            self.band, self.box, self.z = other.band, other.box, other.z


@dataclass(frozen=True)
class BandPeaks:
    """Only the signals stay as objects, since a campaign can have millions of the others."""

    signals: list[Peak]
    others: pd.DataFrame
    trails: dict[str, list[np.ndarray]]  # of the loudest few, by verdict
    boxes: int
    seconds: float


def read_band(band: Band, paths: Sequence[Path], ranked: dict[str, np.ndarray]) -> BandPeaks:
    signals, others, seconds = list[Peak](), list[Peak](), 0.0
    for followed in map(read_outcomes, paths):
        seconds, own = seconds + followed.seconds, dict[int, Peak]()
        for rank, boxes, outcome in zip(followed.rank, followed.boxes, followed.outcomes, strict=True):
            peak = Peak(band.region.band[0], int(ranked["box"][rank]), float(ranked["z"][rank]), int(boxes), outcome)
            if outcome.owner < 0:
                others.append(peak)
            elif own.setdefault(outcome.owner, peak) is not peak:
                own[outcome.owner].absorb(peak)
        signals += own.values()
    space, total = Space(band.region), sum(peak.boxes for peak in signals + others)
    tracks = TrackDistances(space.timing, SampleEpochs.nominal(band.region.model.run))
    others.sort(key=lambda peak: (VERDICTS.index(peak.outcome.verdict), -peak.outcome.z))
    # Signals come first, so that they take in what climbed their flanks before they were known.
    peaks = signals + others
    sources = np.reshape([peak.outcome.source for peak in peaks], (-1, len(space.timing.names)))
    leaders = tracks.leaders(sources, SAME_PEAK)
    for k in range(len(signals), len(peaks)):
        if leaders[k] != k:
            peaks[leaders[k]].absorb(peaks[k])
    others = [peaks[k] for k in range(len(signals), len(peaks)) if leaders[k] == k]
    trails = {
        each: [peak.outcome.trail for peak in others if peak.outcome.verdict == each][:DRAWN]
        for each in (ARTEFACT, NOISE)
    }
    return BandPeaks(signals, peak_table(band, others), trails, total, seconds)


def distinct_signals(band: Band, signals: Iterable[Peak]) -> list[Peak]:
    """Loudest first. Several jobs, and two bands, can find one source or a lesser peak of it."""
    tracks, kept = (
        TrackDistances(Space(band.region).timing, SampleEpochs.nominal(band.region.model.run, EPOCHS)),
        list[Peak](),
    )
    for peak in sorted(signals, key=lambda peak: -peak.outcome.z):
        owner = next((louder for louder in kept if _explains(tracks, louder.outcome, peak.outcome)), None)
        if owner:
            owner.absorb(peak)
        else:
            kept.append(Peak(**vars(peak)))
    return kept


def _explains(tracks: TrackDistances, louder: Outcome, other: Outcome) -> bool:
    apart = np.diff(tracks.bins(np.stack([louder.source, other.source])), axis=0)[0]
    if np.sqrt(np.mean(apart**2)) < SAME_SIGNAL:
        return True
    # A second star reaches full coherence on a track of its own. What leaks from the first does so only in parallel.
    if other.coherence >= tracks.timing.model.run.duration and apart.std() > SAME_SHAPE:
        return False
    leaked = np.mean(1 / np.maximum((np.pi * apart / 2) ** 2, 1))
    return bool(other.measured["snr"] ** 2 < MARGIN * leaked * louder.measured["snr"] ** 2)


def peak_table(band: Band, peaks: Sequence[Peak]) -> pd.DataFrame:
    table = table_of(Space(band.region), band.survey.n_sfts, [peak.outcome for peak in peaks])
    kinds = {"band": float, "box": np.int64, "z": float, "boxes": np.int64}
    return table.assign(
        **{name: np.array([getattr(peak, name) for peak in peaks], kind) for name, kind in kinds.items()}
    )
