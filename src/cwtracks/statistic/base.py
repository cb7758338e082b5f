"""All that an engine knows of a detection statistic: tables to sum along tracks, and exact scores."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from cwtracks.data.spectrogram import Spectrogram
from cwtracks.models.base import Model, Templates
from cwtracks.models.epochs import SampleEpochs, spread
from cwtracks.statistic.table import Rows, Table

EPOCHS = 48


@dataclass(frozen=True)
class Scores:
    """The exact statistic of some templates. `z`, `rank` and `veto` are in standard deviations of Gaussian noise."""

    z: Float[np.ndarray, " template"]  # Eq. (36)
    rank: Float[np.ndarray, " template"]  # The template with the highest wins its hyperbox.
    veto: Float[np.ndarray, " template"]  # A template is dropped if this is below `search.number_count_sigmas`.
    columns: dict[str, Float[np.ndarray, " template"]]  # what users' tables hold beside z, by the column's name


class Statistic(ABC):
    """One band's data, on the device.

    Where a method takes a `injection_index`, that names an injection for each template. Without injections it is ignored.
    """

    rows: Rows

    def __init__(self, spectrogram: Spectrogram, model: Model) -> None:
        self.spectrogram, self.model = spectrogram, model

    @abstractmethod
    def table(self, centres: Templates, room: int = 1, injection_index: np.ndarray | None = None) -> Table:
        """What the engines read to rank templates, with `room` views: first one for the patch around each centre."""

    @abstractmethod
    def score(self, p: Templates, injection_index: np.ndarray | None = None) -> Scores:
        """The exact statistic, from which all reported numbers come. Cells that cleaning removed have no part in it."""

    @cached_property
    def epochs(self) -> SampleEpochs:
        """SFTs spread evenly in noise weight."""
        data = self.spectrogram
        order = np.argsort(data.time, kind="stable")
        cumulative = np.cumsum(data.noise_weights[order])
        rows = order[np.searchsorted(cumulative, spread(EPOCHS) * cumulative[-1])]
        t = data.time[rows] - self.model.run.middle
        return SampleEpochs(t, data.states.velocity[:, rows], data.states.position[:, rows])
