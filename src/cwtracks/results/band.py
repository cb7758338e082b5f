"""The results of one band: the selection in force, its candidates and its depths."""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cwtracks.planning.band import Band
from cwtracks.results.injections import InjectionCounts, InjectionResults, count_injections
from cwtracks.results.verdicts import BandPeaks, read_peaks
from cwtracks.sensitivity.budget import economical
from cwtracks.sensitivity.estimate import Choice
from cwtracks.sensitivity.false_alarm import NoisePeaks
from cwtracks.sensitivity.forecast import SPARSE_MISMATCH, forecast, recommended_oversampling
from cwtracks.sensitivity.injections import SigmoidFit, subtract_follow_up_losses
from cwtracks.sensitivity.mismatch import Mismatch
from cwtracks.sensitivity.selection import Ranking
from cwtracks.statistic.tail import GaussianNoise
from cwtracks.store import hdf5
from cwtracks.store.trials import read_mismatch

Paths = Sequence[Path]

FALSE_ALARM = 0.01  # A candidate stands out from Gaussian noise below this probability, for the whole campaign.
DISTURBED_DEPTH = 0.8  # A band counts as disturbed if it reaches less than this share of its forecast depth.
TOO_DISTURBED = "too disturbed to reach 95 %"
HIDDEN = f"{TOO_DISTURBED}: over 5 % of sources lie in bins that cleaning removed, so narrow the bands"
UNCONFIRMED = "the follow-up confirms too few injections to reach 95 %"
UNCHECKED = "no injections measured what the follow-up loses"
UNSEARCHED = "a signal may hide weaker stars in {:,} of the boxes, which would take too long to search again"
COVERED = "no limit: hardware injections cover every box, so widen the bands or raise search.min_boxes"


def level_name(level: float) -> str:
    """Return a detection probability as it is written in the names of columns: 0.9 gives "90"."""
    return f"{100 * level:g}"


def read_choices(selection: Path) -> list[Choice]:
    """Return the selections that the `select` stage stored in a band's selection.h5."""
    with hdf5.read(selection, "selection") as file:
        columns = [file["choices"][field.name][()].tolist() for field in fields(Choice)]
    return [Choice(*row) for row in zip(*columns, strict=True)]


def false_alarms(band: Band, peaks: NoisePeaks, z: np.ndarray) -> np.ndarray:
    """Return the probability that Gaussian noise gives a box above `z` anywhere in the campaign.

    All bands are taken to be like this one.
    """
    # Noise is expected to give n = bands × peaks above z, so the chance of at least one is 1 − exp(−n).
    return -np.expm1(-band.config.bands.count * peaks.above(z))


class BandResult:
    """A finished band. Its large arrays are read from its files on demand, so that thousands of bands fit in memory."""

    def __init__(self, band: Band, selection: Path, trials: Path, injections: Paths, outcomes: Paths = ()) -> None:
        """Take the band's files from the stages `select`, `mismatch`, `inject` and `follow`, in that order."""
        self.band, self.path, self._trials, self._injections = band, selection, trials, injections
        self._outcomes = outcomes
        with hdf5.read(self.path, "selection") as file:
            self.attrs: dict[str, Any] = dict(file.attrs)
            self.cleaned = {name: dict(group.attrs) for name, group in file.get("cleaning", {}).items()}
            """By detector, what cleaning removed: a `share` of the data, and `whole_sfts`. Empty without it."""
            screening = dict(file["screening"].attrs) if "screening" in file else {}
            self.left_out, self.uneven = int(screening.get("n_sfts", 0)), str(screening.get("uneven", ""))
            """The number of SFTs that screening left out, and its warning about uneven weights, if any."""
            self._choices = hdf5.read_arrays(file["choices"])
        self.choices = read_choices(self.path)
        self.listed = [choice for choice in self.choices if choice.n_cand in band.config.selection.n_cand]
        """The selections whose N_cand the config lists. `choices` also has a ladder of other values."""
        self.chosen = self.listed[-1]
        """The selection that `candidates.csv` follows: the largest listed N_cand, unless `Results.of` replaces it."""

    @cached_property
    def noise_peaks(self) -> NoisePeaks:
        """The expected number of the band's peaks above each z, in Gaussian noise."""
        return self.band.noise_peaks(GaussianNoise(float(self.attrs["noise_shape"])))

    @property
    def z_standing_out(self) -> float:
        """The z above which a box's false alarm in the whole campaign is below FALSE_ALARM."""
        # Noise with n expected peaks above some z exceeds it with the probability 1 - exp(-n), and n is shared equally
        # among the campaign's bands.
        return self.noise_peaks.z_exceeded_by(-np.log1p(-FALSE_ALARM) / self.band.config.bands.count)

    @property
    def reported(self) -> list[Choice]:
        """The selections that get a row in `sensitivity.csv`: the listed ones, and the chosen one.

        The chosen one need not be listed, since under a budget of candidates `Results.of` picks it from `choices`.
        """
        return [choice for choice in self.choices if choice in self.listed or choice is self.chosen]

    def arrays(self, group: str) -> dict[str, np.ndarray]:
        """Return the datasets of one group of selection.h5, or an empty dictionary if the group is absent."""
        with hdf5.read(self.path, "selection") as file:
            return hdf5.read_arrays(file[group]) if group in file else {}

    def probability(self, choice: Choice, confirmed: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return a grid of depths, and the estimated detection probability at each.

        With `confirmed`, the probability is lowered by the share of injections that the follow-up lost.
        """
        with hdf5.read(self.path, "selection") as file:
            # "probability" has a curve for each selection, in the order of `choices`.
            depths, curve = file["depths"][()], file["probability"][self.choices.index(choice)]
        if not (confirmed and self._lost(choice)):
            return depths, curve
        counts = self.injection_counts[choice.n_cand]
        return depths, subtract_follow_up_losses(depths, curve, counts.depth, counts.lost, counts.total)

    def _lost(self, choice: Choice) -> int:
        """Return the number of injections that the search found and the follow-up did not confirm."""
        return int(self.injection_counts[choice.n_cand].lost.sum()) if self.injection_counts else 0

    def mismatch(self) -> Mismatch:
        """Return the results of the band's trial signals."""
        return read_mismatch(self._trials)

    @cached_property
    def mean_mismatch(self) -> tuple[float, float]:
        """The mean mismatch of the trial signals, and its standard error."""
        values = self.mismatch().mismatch
        return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))

    @cached_property
    def oversampling_needed(self) -> float | None:
        """The oversampling that would give the usual mismatch, or None unless the mismatch is significantly high."""
        mean, error = self.mean_mismatch
        usual = self.band.expected_sensitivity().usual_mismatch
        # The mismatch must exceed the usual one both by the factor SPARSE_MISMATCH and by two standard errors.
        is_high = mean > max(SPARSE_MISMATCH * usual, usual + 2 * error)
        return recommended_oversampling(self.band.engine, mean, usual) if is_high else None

    @cached_property
    def remedy(self) -> str:
        """Advice for a band that a loud artefact leaves well short of its forecast depth, or an empty string."""
        loudest = self.arrays("ranked")["z"].max(initial=0)
        # No advice is due if Gaussian noise could give the loudest box, or if a confirmed signal accounts for it.
        # FALSE_ALARM is applied to this band alone here, and not to the campaign.
        if loudest < self.noise_peaks.z_exceeded_by(FALSE_ALARM) or (self._outcomes and self.peaks.signals):
            return ""
        removed_share = np.mean([each["share"] for each in self.cleaned.values()] or [0])
        gaussian = forecast(self.band.engine, self.band.expected_sensitivity(n_sfts=int(self.attrs["n_sfts"])))
        # The forecast is for Gaussian noise and all the data. A depth goes as the fourth root of the amount of data.
        if self.chosen.depth >= DISTURBED_DEPTH * (gaussian.depth * (1 - removed_share) ** 0.25):
            return ""
        advice = "list its lines in data.lines" if self.cleaned else "set data.clean: true"
        return f"disturbed: unless a signal is the cause, {advice}"

    @cached_property
    def injection_results(self) -> InjectionResults:
        """The results of the injections, for each of the `reported` selections."""
        if not self._injections:
            return InjectionResults({}, 0.0)
        ranked, n_boxes = self.arrays("ranked"), self.band.engine.boxes.count
        return count_injections(self._injections, Ranking(ranked["box"], ranked["z"], n_boxes), self.reported)

    @property
    def injection_counts(self) -> dict[int, InjectionCounts]:
        """The counts of the injections, by the N_cand of the selection. Empty if there were no injections."""
        return self.injection_results.by_n_cand

    @property
    def seconds(self) -> dict[str, float]:
        """The computing time of each stage that records it."""
        with hdf5.read(self._trials, "mismatch") as file:
            seconds = {"search": float(self.attrs["search_seconds"]), "mismatch": float(file.attrs["seconds"])}
        seconds["inject"] = self.injection_results.seconds
        return seconds | ({"follow": self.peaks.seconds} if self._outcomes else {})

    @cached_property
    def peaks(self) -> BandPeaks:
        """The distinct peaks that the follow-up reached from this band's candidates."""
        return read_peaks(self.band, self._outcomes, self.arrays("ranked"))

    def follow_up_settings(self) -> dict[str, float]:
        """Return the settings that the follow-up stored with its outcomes. Version 0.2.0 stored none."""
        if not self._outcomes:
            return {}
        with hdf5.read(self._outcomes[0], "outcomes") as file:
            stored = file["follow_up"].attrs if "follow_up" in file else {}
            return {name: value.item() for name, value in stored.items()}

    def is_followed(self, choice: Choice) -> bool:
        """Return whether all the boxes of this selection have a verdict."""
        # A band may have fewer boxes with a candidate than the selection asks for.
        return self.peaks.boxes >= min(choice.n_followed, int(self.attrs["boxes_with_candidate"]))

    def depth(self, choice: Choice, level: float = 0.95) -> float:
        """Return the depth at which the share `level` of sources is detected, or NaN if that is never reached.

        This is the estimate of the `select` stage, scaled down by what the follow-up loses.
        """
        # The column of the level 0.95 is plain "depth". Those of other levels are named as "depth90" is.
        stored = self._choices["depth" if level == 0.95 else f"depth{level_name(level)}"][self.choices.index(choice)]
        if not self._lost(choice):
            return float(stored)
        # Find the depth at which the probability falls to `level`, before and after the follow-up's losses. It is NaN
        # if a curve starts below `level`. The running minimum keeps a curve from rising again, and since `interp` needs
        # rising values, both sides are negated.
        curves = self.probability(choice, confirmed=False), self.probability(choice, confirmed=True)
        before, after = (np.interp(-level, -np.minimum.accumulate(p), depths, left=np.nan) for depths, p in curves)
        return float(stored * after / before)

    def candidates(self) -> pd.DataFrame:
        """Return the band's rows of `candidates.csv`: the rejected and the selected boxes, loudest first."""
        table = pd.DataFrame(self.arrays("ranked")).iloc[: self.chosen.n_followed]
        table.insert(0, "band", self.band.region.band[0])
        rank, after_z = np.arange(len(table)), list(table.columns).index("z") + 1
        table.insert(after_z, "status", np.where(rank < self.chosen.n_reject, "rejected", "selected"))
        table.insert(after_z + 1, "rank", rank + 1)
        table["false_alarm"] = false_alarms(self.band, self.noise_peaks, table["z"].to_numpy())
        # A box is `consistent` if its detectors agree, it persists in time, and known lines do not explain it.
        table["signal_like"] = table.pop("consistent") & (table["false_alarm"] < FALSE_ALARM)
        return table

    def sensitivity(self) -> list[dict[str, Any]]:
        """Return the band's rows of `sensitivity.csv`, one for each of the `reported` selections."""
        # `cheapest` is the selection with the fewest candidates whose depth is within 1 % of the best.
        sqrt_sn, cheapest, rows = float(self.attrs["sqrt_sn"]), economical(self.choices), []
        mismatch, needed = self.mean_mismatch[0], self.oversampling_needed
        sparse = f"high mismatch: raise search.oversampling to {needed:g}" if needed else ""
        unchecked = UNCHECKED if self.band.config.follow_up and not self.injection_counts else ""
        n_unsearched = self.peaks.n_unsearched if self._outcomes else 0
        unsearched = UNSEARCHED.format(n_unsearched) if n_unsearched else ""
        removed = {f"removed_{name}": each["share"] for name, each in self.cleaned.items()}
        # `visible_share` is the share of sources of whose tracks cleaning has left enough to detect them.
        is_hidden = self.attrs.get("visible_share", 1) <= 0.95
        exclusion = self.band.exclusion
        for choice in self.reported:
            # Without injections the fit is empty, and all its fields are NaN.
            fit = self.injection_counts[choice.n_cand].fit if self.injection_counts else SigmoidFit()
            row: dict[str, Any] = {
                "band": self.band.region.band[0],
                "n_cand": choice.n_cand,
                "n_reject": choice.n_reject,
                "depth95": self.depth(choice),
                "h0_95": sqrt_sn / self.depth(choice),
                "depth95_injected": fit.depth,
                "depth95_injected_error": fit.error,
                "depth95_without_rejection": choice.depth_without_rejection,
                "sqrt_sn": sqrt_sn,
                "n_cand_economical": cheapest.n_cand if cheapest else None,
                "chosen": choice is self.chosen,
            }
            for level in self.band.config.selection.levels:
                name, depth = level_name(level), self.depth(choice, level)
                row |= {f"depth{name}": depth, f"h0_{name}": sqrt_sn / depth}
            unfitted = "the injections do not bracket 95 %" if self.injection_counts and np.isnan(fit.depth) else ""
            # This says why a depth is NaN. The follow-up is the cause if the search alone, `choice.depth`, has one.
            unreached = UNCONFIRMED if np.isfinite(choice.depth) else HIDDEN if is_hidden else TOO_DISTURBED
            notes = (unreached if np.isnan(row["depth95"]) else unfitted, self.remedy, sparse, unchecked, self.uneven)
            covered = COVERED if exclusion.is_total else ""
            row |= {"note": "; ".join(filter(None, (covered, *notes, unsearched))), "mismatch": mismatch, **removed}
            if self.band.config.data.is_screened:
                row["sfts_left_out"] = self.left_out
            if self.band.config.follow_up:
                row["lost_in_follow_up"] = self._lost(choice) if self.injection_counts else None
                # An upper limit needs a verdict on every candidate. `Results` withdraws it if one is a signal.
                row["upper_limit"] = self.is_followed(choice) and bool(np.isfinite(row["depth95"])) and not covered
            if self.band.hardware_injections:
                row["excluded"] = "; ".join(f"{low:.6f} to {high:.6f}" for low, high in exclusion.ranges)
                row["excluded_share"] = exclusion.share
            rows.append(row)
        return rows
