"""The results of all bands together: the selection in force, the candidates and the depths."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cwtracks.campaign import store
from cwtracks.campaign.band import Band
from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.layout import Layout, span_name
from cwtracks.campaign.stages.mismatch import read_mismatch
from cwtracks.campaign.stages.select import level_name
from cwtracks.engine.noise import GaussianNoise
from cwtracks.errors import InputError
from cwtracks.sensitivity.budget import economical, share_budget
from cwtracks.sensitivity.estimate import Choice
from cwtracks.sensitivity.forecast import HIGH_MISMATCH, USUAL_MISMATCH, mending_oversampling
from cwtracks.sensitivity.injections import SigmoidFit, detected, fit_sigmoid
from cwtracks.sensitivity.mismatch import Mismatch
from cwtracks.sensitivity.selection import Ranking

FALSE_ALARM = 0.01  # for the whole campaign, below which a candidate stands out from Gaussian noise
TOO_DISTURBED = "too disturbed to reach 95 %"


@dataclass(frozen=True)
class Injected:
    """The injections of a band, judged by one selection."""

    depth: np.ndarray
    total: np.ndarray
    found: np.ndarray
    fit: SigmoidFit


class BandResult:
    """A finished band. Only its choices are held in memory, so that thousands of bands fit."""

    def __init__(self, band: Band, layout: Layout) -> None:
        self.band, self.layout = band, layout
        self.path = layout.band_file(band.name, "selection")
        with store.read(self.path, "selection", band.digests["select"]) as file:
            self.attrs: dict[str, Any] = dict(file.attrs)
            self._choices = store.read_arrays(file["choices"])
        columns = (self._choices[name].tolist() for name in ("n_cand", "n_reject", "depth", "depth_without_rejection"))
        self.choices = [Choice(*row) for row in zip(*columns, strict=True)]
        self.listed = [choice for choice in self.choices if choice.n_cand in band.config.selection.n_cand]
        self.chosen = self.listed[-1]
        """The selection that `candidates.csv` follows: the largest N_cand, or the band's share of the budget."""
        self.noise = band.far_tail(GaussianNoise(float(self.attrs["noise_shape"])))

    @property
    def reported(self) -> list[Choice]:
        return [choice for choice in self.choices if choice in self.listed or choice is self.chosen]

    def arrays(self, group: str) -> dict[str, np.ndarray]:
        """A group of selection.h5, or nothing if it is absent."""
        with store.read(self.path, "selection") as file:
            return store.read_arrays(file[group]) if group in file else {}

    def probability(self, choice: Choice) -> tuple[np.ndarray, np.ndarray]:
        """Depths, and the estimated detection probability at each."""
        with store.read(self.path, "selection") as file:
            return file["depths"][()], file["probability"][self.choices.index(choice)]

    def mismatch(self) -> Mismatch:
        return read_mismatch(self.layout.band_file(self.band.name, "mismatch"), self.band.digests["mismatch"])

    @cached_property
    def mean_mismatch(self) -> tuple[float, float]:
        """The mean of the trials, and its standard error."""
        values = self.mismatch().mismatch
        return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))

    @cached_property
    def oversampling_needed(self) -> float | None:
        """What would mend the mismatch, if that is high by more than the scatter of the trials explains."""
        mean, error = self.mean_mismatch
        high = mean > max(HIGH_MISMATCH, USUAL_MISMATCH + 2 * error)
        return mending_oversampling(self.band.engine, mean) if high else None

    @cached_property
    def injected(self) -> dict[int, Injected]:
        """By N_cand, for the reported choices. Empty where no injections were asked for."""
        band, tables = self.band, []
        self.attrs["injection_seconds"] = 0.0
        for span in band.inject_jobs:
            path = self.layout.part(band.name, "inject", span_name(span))
            with store.read(path, "injections", band.digests["inject"]) as file:
                tables.append({name: file["injections"][name][()] for name in ("depth", "home", "box", "z")})
                self.attrs["injection_seconds"] += file.attrs["seconds"]
        if not tables:
            return {}
        table = {name: np.concatenate([part[name] for part in tables]) for name in tables[0]}
        ranked = self.arrays("ranked")
        ranking = Ranking(ranked["box"], ranked["z"], band.engine.boxes.count)
        depths, which = np.unique(table["depth"], return_inverse=True)
        judged = {}
        for choice in self.reported:
            found = detected(table, ranking.thresholds(choice.n_reject, choice.n_cand))
            fit = fit_sigmoid(depths[which], found)
            judged[choice.n_cand] = Injected(depths, np.bincount(which), np.bincount(which, found), fit)
        return judged

    def candidates(self, n_bands: int) -> pd.DataFrame:
        table = pd.DataFrame(self.arrays("ranked")).iloc[: self.chosen.n_reject + self.chosen.n_cand]
        table.insert(0, "band", self.band.region.band[0])
        rank, after_z = np.arange(len(table)), list(table.columns).index("z") + 1
        table.insert(after_z, "status", np.where(rank < self.chosen.n_reject, "rejected", "selected"))
        table.insert(after_z + 1, "rank", rank + 1)
        trials = self.band.engine.trials * n_bands
        table["false_alarm"] = -np.expm1(-trials * self.noise.tail(table["z"].to_numpy()))
        table["signal_like"] = table.pop("consistent") & (table["false_alarm"] < FALSE_ALARM)
        return table

    def sensitivity(self) -> list[dict[str, Any]]:
        sqrt_sn, cheapest, rows = float(self.attrs["sqrt_sn"]), economical(self.choices), []
        mismatch, needed = self.mean_mismatch[0], self.oversampling_needed
        thin = f"high mismatch: raise search.oversampling to {needed:g}" if needed else ""
        for choice in self.reported:
            fit = self.injected[choice.n_cand].fit if self.injected else SigmoidFit()
            row = {
                "band": self.band.region.band[0],
                "n_cand": choice.n_cand,
                "n_reject": choice.n_reject,
                "depth95": choice.depth,
                "h0_95": sqrt_sn / choice.depth,
                "depth95_injected": fit.depth,
                "depth95_injected_error": fit.error,
                "depth95_without_rejection": choice.depth_without_rejection,
                "sqrt_sn": sqrt_sn,
                "n_cand_economical": cheapest.n_cand if cheapest else None,
                "chosen": choice is self.chosen,
            }
            for name in map(level_name, self.band.config.selection.levels):
                depth = self._choices[f"depth{name}"][self.choices.index(choice)]
                row |= {f"depth{name}": depth, f"h0_{name}": sqrt_sn / depth}
            unfitted = "the injections do not bracket 95 %" if self.injected and np.isnan(fit.depth) else ""
            notes = (TOO_DISTURBED if np.isnan(choice.depth) else unfitted, thin)
            rows.append({**row, "note": "; ".join(filter(None, notes)), "mismatch": mismatch})
        return rows


@dataclass(frozen=True)
class Results:
    campaign: Campaign
    bands: dict[str, BandResult]
    unfinished: dict[str, str]  # the other bands, each with what it lacks

    @classmethod
    def collect(cls, campaign: Campaign, root: Path | None = None, partial: bool = False) -> "Results":
        """With `partial`, a band whose files are missing or stale is listed as unfinished and not refused."""
        layout, bands, unfinished = Layout(root) if root else campaign.layout, {}, {}
        for name, band in campaign.bands.items():
            try:
                bands[name] = BandResult(band, layout)
                if partial:
                    for span in band.inject_jobs:
                        with store.read(
                            layout.part(name, "inject", span_name(span)), "injections", band.digests["inject"]
                        ):
                            pass
            except InputError as error:
                if not partial:
                    raise
                bands.pop(name, None)
                unfinished[name] = str(error)
        budget = campaign.config.selection.budget
        if budget:
            shares = share_budget([result.choices for result in bands.values()], budget)
            for result, choice in zip(bands.values(), shares, strict=True):
                result.chosen = choice
        return cls(campaign, bands, unfinished)

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """The selected and the rejected boxes of all bands, loudest first."""
        tables = [result.candidates(len(self.campaign.bands)) for result in self.bands.values()]
        if not tables:
            return pd.DataFrame(columns=["band", "box", "z", "status", "signal_like"])
        return pd.concat(tables).sort_values("z", ascending=False, kind="stable", ignore_index=True)

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        rows = [row for result in self.bands.values() for row in result.sensitivity()]
        if not rows:
            return pd.DataFrame(columns=["band", "n_cand", "n_reject", "depth95", "h0_95", "chosen", "note"])
        return pd.DataFrame(rows).astype({"n_cand_economical": "Int64"})
