"""The results of all bands together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cwtracks.candidates.follow.outcome import CONFIRMED, UNDECIDED, VERDICTS
from cwtracks.candidates.known import with_known
from cwtracks.models.ref_time import with_ref_time
from cwtracks.planning.band import Band
from cwtracks.planning.campaign import Campaign
from cwtracks.results.band import UNCONFIRMED, BandResult
from cwtracks.results.follow_up_counts import follow_up_counts
from cwtracks.results.hardware_injections import hardware_injection_table
from cwtracks.results.verdicts import FollowedPeak, absorb_leakage, distinct_signals, peak_table
from cwtracks.sensitivity.budget import share_budget

HAS_SIGNAL = "no limit, since the band has a signal or a transient"
STILL_OPEN = "no limit, since a loud candidate is undecided"


@dataclass(frozen=True)
class Results:
    """The finished bands of a campaign, by name, and the tables that join them."""

    campaign: Campaign
    bands: dict[str, BandResult]
    unfinished: dict[str, str]  # the bands that are not finished, each with a message that says what it lacks

    @classmethod
    def of(cls, campaign: Campaign, bands: dict[str, BandResult], unfinished: dict[str, str]) -> "Results":
        """Return the results, after sharing out any budget of candidates among the finished bands.

        The budget is a total N_cand for the campaign. Each band's share of it replaces the band's `chosen` selection.
        """
        if budget := campaign.config.selection.budget:
            shares = share_budget([result.choices for result in bands.values()], budget)
            for result, choice in zip(bands.values(), shares, strict=True):
                result.chosen = choice
        return cls(campaign, bands, unfinished)

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """The selected and the rejected boxes of all bands, loudest first."""
        tables = [result.candidates() for result in self.bands.values()]
        if not tables:
            return self._named(pd.DataFrame(columns=["band", "box", "z", "status", "signal_like"]))
        table = pd.concat(tables).sort_values("z", ascending=False, kind="stable", ignore_index=True)
        return with_ref_time(self._named(table), self.campaign.model.reference_time)

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        """The table of `sensitivity.csv`. A band with a signal, a transient or an undecided peak has no upper limit."""
        rows = [row for result in self.bands.values() for row in result.sensitivity()]
        if not rows:
            return pd.DataFrame(columns=["band", "n_cand", "n_reject", "depth95", "h0_95", "chosen", "note"])
        # "Int64" keeps a column of integers although some rows have no value.
        table = pd.DataFrame(rows).astype({"n_cand_economical": "Int64"})
        if self.campaign.config.follow_up:
            has_signal = table["band"].isin(self.bands_with(*CONFIRMED))
            is_open = table["band"].isin(self.bands_undecided)
            table["upper_limit"] &= ~(has_signal | is_open)
            # A loud signal can cause the loss of injections, and its band has no limit whatever becomes of them.
            table.loc[has_signal, "note"] = table["note"][has_signal].str.replace(UNCONFIRMED, HAS_SIGNAL)
            table.loc[is_open, "note"] = [f"{STILL_OPEN}; {note}".removesuffix("; ") for note in table["note"][is_open]]
        return table

    @cached_property
    def signals(self) -> list[FollowedPeak]:
        """The distinct signals that the follow-up confirmed, and then the transients, each from the loudest down."""
        return distinct_signals(self._any_band, (peak for each in self.bands.values() for peak in each.peaks.signals))

    def bands_with(self, *verdicts: str) -> list[float]:
        """Return the lower edges, in Hz, of the bands in which one of `signals` has one of these verdicts.

        Hardware injections do not count. A signal near an edge may have its frequency in one band and its loudest box
        in the next. Both bands then count.
        """
        ranges = self.campaign.config.bands.ranges
        table = self._named(peak_table(self._any_band, self.signals))
        unknown = [peak for k, peak in enumerate(self.signals) if "known" not in table or not table["known"][k]]
        peaks = [peak for peak in unknown if peak.outcome.verdict in verdicts]
        return [low for peak in peaks for low, high in ranges if peak.belongs_to(low, high)]

    @cached_property
    def undecided(self) -> pd.DataFrame:
        """The rows of `verdicts` that are undecided, and do not follow a hardware injection."""
        table = self.verdicts[self.verdicts["verdict"] == UNDECIDED]
        return table[table["known"] == ""] if "known" in table else table

    @cached_property
    def bands_undecided(self) -> set[float]:
        """The lower edges, in Hz, of the bands that an undecided peak leaves without a limit."""
        return set(self.undecided["band"])

    @cached_property
    def verdicts(self) -> pd.DataFrame:
        """A row for each distinct peak, in the order of VERDICTS, and each kind from the loudest down."""
        others = [absorb_leakage(each.band, each.peaks, self.signals) for each in self.bands.values()]
        tables = [peak_table(self._any_band, self.signals), *others]  # The signals have now absorbed more boxes.
        # Empty tables are left out. If all are empty, the first one still supplies the columns.
        table = pd.concat([each for each in tables if len(each)] or tables[:1], ignore_index=True)
        # `lexsort` sorts by its last key first: by the verdict's place in VERDICTS, and then by falling z.
        order = np.lexsort([-table["z_coherent"].to_numpy(), table["verdict"].map(VERDICTS.index).to_numpy(int)])
        return with_ref_time(self._named(table.iloc[order].reset_index(drop=True)), self.campaign.model.reference_time)

    @cached_property
    def follow_up_counts(self) -> pd.DataFrame:
        """The peaks and the injections that are left after each stage and veto, under the chosen selections."""
        injections = [x for each in self.bands.values() if (x := each.injection_counts.get(each.chosen.n_cand))]
        return follow_up_counts(self.verdicts, injections, self.campaign.model.run)

    @cached_property
    def hardware_injections(self) -> pd.DataFrame:
        """A row for each hardware injection that reaches into the bands. The config must name some."""
        peaks = self.verdicts if self.campaign.config.follow_up else self.candidates
        return hardware_injection_table(self.campaign, self.bands, peaks)

    def _named(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table with the column `known`, if the config names hardware injections."""
        return with_known(table, self.campaign.model, self.campaign.hardware_injections)

    @property
    def _any_band(self) -> Band:
        """One of the bands, for the model and its columns, which all bands share."""
        return next(iter(self.campaign.bands.values()))
