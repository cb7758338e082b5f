"""How near the tracks of sources run to one another."""

from dataclasses import dataclass

import numpy as np

from cwtracks.coherent.timing import Timing
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.models.epochs import SampleEpochs


@dataclass(frozen=True)
class TrackDistances:
    timing: Timing
    epochs: SampleEpochs

    def bins(self, sources: np.ndarray) -> np.ndarray:
        """[source, probe]"""
        epochs = self.epochs
        return np.asarray(self.timing.track(sources.T[..., None], epochs.t, epochs.position, epochs.velocity, np))

    def apart(self, first: np.ndarray, second: np.ndarray) -> float:
        """In bins rms."""
        return float(np.sqrt(np.mean(np.diff(self.bins(np.stack([first, second])), axis=0) ** 2)))

    def in_sfts(self, source: np.ndarray, data: Spectrogram) -> np.ndarray:
        """The track in the SFTs' own bins."""
        epochs = SampleEpochs(data.time - self.timing.model.run.middle, data.states.velocity, data.states.position)
        return np.asarray(
            TrackDistances(self.timing, epochs).bins(source[None])[0] * (data.tsft / self.timing.model.run.t_coh)
        )

    def leaders(self, sources: np.ndarray, within: float) -> np.ndarray:
        """For each source, the first one in the list that leads a group and lies `within` so many bins rms of it."""
        bins, leader = self.bins(sources), np.full(len(sources), -1)
        # TrackDistances are at least as far apart as their means.
        mean = bins.mean(axis=1)
        order = np.argsort(mean)
        lows, highs = np.searchsorted(mean[order], [mean - within, mean + within])
        for k in range(len(sources)):
            if leader[k] < 0:
                near = order[lows[k] : highs[k]]
                near = near[leader[near] < 0]
                leader[near[((bins[near] - bins[k]) ** 2).mean(axis=1) < within**2]] = k
                leader[k] = k
        return leader
