"""The part of a statistic's interface that the engines use: tables to sum along tracks, and exact scores."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwtracks.arrays import Float
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.models.base import Model, Templates
from cwtracks.models.epochs import SampleEpochs, jittered_fractions
from cwtracks.statistic.table import Rows, Table

EPOCHS = 48  # times at which two tracks are compared, which is much cheaper than comparing them in every SFT


@dataclass(frozen=True)
class Scores:
    """The exact statistic of some templates. `z`, `rank` and `veto` are in standard deviations of Gaussian noise."""

    z: Float[np.ndarray, " template"]  # Eq. (36)
    rank: Float[np.ndarray, " template"]  # The template with the highest wins its hyperbox.
    veto: Float[np.ndarray, " template"]  # A template is dropped if this is below `search.number_count_sigmas`.
    columns: dict[str, Float[np.ndarray, " template"]]  # what users' tables hold beside z, by the column's name


@dataclass(frozen=True)
class PartScores:
    """The z that templates get from parts of the data alone. The parts in time have equal noise weight."""

    in_time: Float[np.ndarray, "stretch template"]
    by_detector: Float[np.ndarray, "detector template"]  # for the detectors that have data, in order
    # This is what a steady signal with the same total z would give.
    expected_by_detector: Float[np.ndarray, "detector template"]


class Statistic(ABC):
    """A statistic that is bound to one band's data, which it keeps on the device.

    An `injection_index` names the injection that each template sees. A statistic without injections ignores it.
    """

    rows: Rows

    def __init__(self, spectrogram: Spectrogram, model: Model) -> None:
        self.spectrogram, self.model = spectrogram, model

    @abstractmethod
    def table(self, centres: Templates, room: int = 1, injection_index: np.ndarray | None = None) -> Table:
        """Return the table by which the engines rank templates.

        The table has a view for the sky patch around each of the `centres`, and is padded to `room` views.
        """

    @abstractmethod
    def score(self, p: Templates, injection_index: np.ndarray | None = None) -> Scores:
        """Return the exact statistic of each template, leaving out the cells that cleaning removed."""

    @cached_property
    def epochs(self) -> SampleEpochs:
        """The times and detector states of EPOCHS SFTs, chosen so that each stands for an equal noise weight."""
        data = self.spectrogram
        order = np.argsort(data.time, kind="stable")
        cumulative = np.cumsum(data.noise_weights[order])
        # The fractions spread over the range from 0 to 1. Take the SFT at which the weight so far reaches each.
        rows = order[np.searchsorted(cumulative, jittered_fractions(EPOCHS) * cumulative[-1])]
        t = data.time[rows] - self.model.run.middle
        return SampleEpochs(t, data.states.velocity[:, rows], data.states.position[:, rows])
