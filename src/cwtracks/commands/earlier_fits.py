"""Read the errors in a user's table, with all else that a row says of its star, as the regions to search."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtri

from cwtracks.candidates.confirm.earlier import EarlierFit, with_braking_limit, with_unseen
from cwtracks.candidates.confirm.estimate import Epoch, Estimate
from cwtracks.candidates.follow.errors import Steps
from cwtracks.candidates.follow.outcome import AMPLITUDES, TRANSIENT, WANDERS
from cwtracks.candidates.follow.settings import FollowUpSettings
from cwtracks.coherent.timing import ECCENTRICITY_VECTOR, TimingModel
from cwtracks.commands.column_names import error_meaning_of
from cwtracks.commands.template_tables import Mask, TableColumns, Values
from cwtracks.data.text.cells import to_number
from cwtracks.errors import InputError, warn_once
from cwtracks.models import Model, Templates
from cwtracks.models.base import SPIN_DOWNS
from cwtracks.physics import antenna

SPIN_AND_SKY, ORBIT = ("f0", "alpha", "delta", "f1", "f2"), ("asini", "period", "tasc", "ecc", "argp")
ROUNDING = 1e-6  # A matrix of correlations may have an eigenvalue so far below zero.
COPY_AGAIN = "Copy it again from verdicts.csv with all its digits, or drop the column."


@dataclass(frozen=True)
class ErrorTable:
    """A table of templates, of which some may have errors. `source` names it in messages."""

    table: pd.DataFrame
    model: Model  # the config's
    source: str

    @cached_property
    def errors(self) -> dict[str, Values]:
        """The errors of each parameter that has a column of them, in the model's unit. An empty cell gives zero."""
        errors = {}
        for name in self.table.columns:
            if meaning := error_meaning_of(name, self.model.columns):
                # An error without a unit has that of its parameter's column.
                if not meaning.unit and meaning.quantity in self._given.headings:
                    meaning = self._given.headings[meaning.quantity][0][0]
                values = np.zeros(len(self.table))
                for row in np.flatnonzero(self.table[name].notna()).tolist():
                    values[row] = np.nan_to_num(self._number(name, row))
                self._given.require(values >= 0, name, values, ". Give one standard deviation, or 0.")
                values *= self._given.scale(meaning, self.table[name])
                errors["tasc" if meaning.quantity == "tp" else meaning.quantity] = values
        return errors

    @cached_property
    def has_errors(self) -> Mask:
        """Whether each row has a region to search."""
        found = np.any([np.zeros(len(self.table)), *self.errors.values()], axis=0)
        if found.any() and not self.model.has_standard_track:
            warn_once(f"{self.source}: your own model cannot be carried to other data, so the errors are not used.")
            return np.zeros(len(self.table), bool)
        return np.asarray(found)

    def fits(self, model: Model, p: Templates, settings: FollowUpSettings) -> list[EarlierFit]:
        """Return the fit of each row that has errors. `p` are all the rows, as templates of the `model`."""
        timing = TimingModel(model)
        known = SPIN_AND_SKY + (ORBIT if "asini" in timing.names else ())
        if unknown := [name for name, values in self.errors.items() if values.any() and name not in known]:
            raise InputError(f"{self.source} has errors of {unknown[0]}, which this model lacks. Drop that column.")
        # `p` has been carried to the model's epoch. Each row is taken back to its own, at which its errors hold.
        centres = [Estimate.exact(timing.names, Epoch.of(model), source) for source in timing.vectors(p)]
        rows = np.flatnonzero(self.has_errors).tolist()
        return [self._fit(row, centres[row].at(self._epochs[row]), settings) for row in rows]

    def _fit(self, row: int, centre: Estimate, settings: FollowUpSettings) -> EarlierFit:
        """Return all that a row says of its star: where it may be, whether it is steady, and its amplitudes."""
        coherence = self._number("coherence", row)
        wanders = WANDERS in self._text("reason", row) and coherence > 0
        is_steady = not wanders and self._text("verdict", row) != TRANSIENT
        region, longest = self._region(row, centre, settings), coherence if wanders else math.inf
        is_dated = "ref_time" in self._given.headings or getattr(self.model, "ref_time", None) is not None
        spins_down = any(region.sigma[name] or region.source[region.names.index(name)] for name in SPIN_DOWNS)
        return EarlierFit(region, *self._amplitudes(row), longest, is_steady, knows_epoch=is_dated or not spins_down)

    def _region(self, row: int, centre: Estimate, settings: FollowUpSettings) -> Estimate:
        """Return the `centre` with the row's errors, and with those that its fit could not see."""
        changes = self._column_steps(row, settings)
        if "tasc" not in self._given.headings and "argp" in changes:
            # The error of "tasc" is then that of tp, and tasc = tp - argp / omega.
            omega = centre.source[centre.names.index("omega")]
            changes["tasc"] = changes.get("tasc", 0) - changes["argp"] / omega
        fit = centre.widened(_as_steps(centre, changes))
        unseen = [each for change in self._unseen(row, centre) for each in _as_steps(centre, change)]
        region = with_unseen(fit, np.reshape(unseen, (-1, len(centre.names))), settings)
        if not region.sigma["f1"]:
            warn_once(f"{self.source}: f1 is taken as exact where it has no error. If it is not, give f1_error.")
        holds_f2_at_zero = not fit.sigma["f2"] and not fit.source[fit.names.index("f2")]
        return with_braking_limit(region, settings) if holds_f2_at_zero else region

    def _amplitudes(self, row: int) -> tuple[np.ndarray | None, float]:
        """Return the `amplitudes` and the `relative_error` of an `EarlierFit`."""
        h0, cosi, psi, h0_error, snr = (self._number(name, row) for name in (*AMPLITUDES, "h0_error", "snr"))
        if math.isnan(h0 + cosi + psi):
            return None, 0.0
        if not (h0 > 0 and abs(cosi) <= 1):
            values = f"h0, cosi and psi are {h0:g}, {cosi:g} and {psi:g}"
            raise InputError(f"{self._given.place(row)}: {values}. Give h0 above 0 and cosi within ±1, or drop them.")
        # The errors of h0 and cos ι largely cancel in the signal-to-noise ratio, whose own error is one.
        error = 1 / snr if snr > 0 else h0_error / h0 if h0_error > 0 else 0.0
        return h0 * antenna.amplitudes(np.array(cosi), np.array(psi)), error

    def _column_steps(self, row: int, settings: FollowUpSettings) -> dict[str, Values]:
        """Return the change in each column for each independent step of one standard deviation."""
        sigma = {name: values[row] for name, values in self.errors.items() if values[row]}
        names, matrix, pairs = list(sigma), np.eye(len(sigma)), self._pairs("correlations", row)
        for pair, value in pairs.items():
            first, _, second = pair.partition(":")
            if first == second or not {first, second} <= {*SPIN_AND_SKY, *ORBIT}:
                raise InputError(f"{self._given.place(row)}: correlations has an unknown pair {pair}. {COPY_AGAIN}")
            if first in sigma and second in sigma:
                matrix[names.index(first), names.index(second)] = value
                matrix[names.index(second), names.index(first)] = value
        variances, axes = np.linalg.eigh(matrix)
        if variances[0] < -ROUNDING:
            raise InputError(f"{self._given.place(row)}: no errors can have these correlations. {COPY_AGAIN}")
        if not pairs:
            # If n errors are fully correlated, χ² is n times that of one. The region is widened to hold that case too.
            variances *= len(names) * chdtri(1, settings.false_dismissal) / chdtri(len(names), settings.false_dismissal)
        # Each column of `axes` becomes a step, and each row belongs to one name.
        steps = axes * np.sqrt(np.maximum(variances, 0))
        return {name: sigma[name] * changes for name, changes in zip(names, steps, strict=True)}

    def _unseen(self, row: int, centre: Estimate) -> list[dict[str, Values]]:
        """Return the change in each column for each step of the column `unseen`."""
        steps = [self._pairs("unseen", row, part) for part in self._text("unseen", row).split("|") if part.strip()]
        if unknown := {name for step in steps for name in step} - {*centre.names, "period", "tasc"}:
            place = self._given.place(row)
            raise InputError(f"{place}: unseen names {min(unknown)}, which this model lacks. {COPY_AGAIN}")
        return [{name: np.array([value]) for name, value in step.items()} for step in steps]

    @cached_property
    def _epochs(self) -> list[Epoch]:
        """The times to which each row's errors refer. The orbit's is the row's own `tasc` or `tp`."""
        given, default = self._given, np.full(len(self.table), self.model.reference_time)
        node = next((given.values(name) for name in ("tasc", "tp") if name in given.headings), default)
        return [*map(Epoch, given.values("ref_time") if "ref_time" in given.headings else default, node)]

    @cached_property
    def _given(self) -> TableColumns:
        return TableColumns.of(self.table, self.model, self.source)

    def _text(self, name: str, row: int) -> str:
        """Return a cell as text, which is empty if the cell or its column is missing."""
        cell = self.table[name].iloc[row] if name in self.table else None
        return "" if pd.isna(cell) or str(cell).strip().lower() == "nan" else str(cell).strip()

    def _number(self, name: str, row: int) -> float:
        """Return a cell as a finite number, or NaN if the cell or its column is missing."""
        text = self._text(name, row)
        try:
            return to_number(text, bool(self.table.attrs.get("decimal_commas"))) if text else math.nan
        except InputError as error:
            raise InputError(f"{self._given.place(row)}, column {name}: {error}") from None

    def _pairs(self, name: str, row: int, text: str | None = None) -> dict[str, float]:
        """Return the entries key=value of a cell, or of a `text` that is a part of it."""
        entries = (entry.partition("=") for entry in (text or self._text(name, row)).split())
        try:
            return {key: to_number(value) for key, _, value in entries}
        except InputError:
            raise InputError(f"{self._given.place(row)}: {name} is not a list of name=number. {COPY_AGAIN}") from None


def _as_steps(centre: Estimate, changes: dict[str, Values]) -> Steps:
    """Turn changes in the table's columns into steps of a source, whose orbit has its ascending node as its epoch."""
    zero = np.zeros(len(next(iter(changes.values()))))
    p = dict(zip(centre.names, centre.source, strict=True))
    steps = changes | {"alpha": changes.get("alpha", zero) * math.cos(p["delta"])}
    if "omega" in p:
        steps["omega"] = -changes.get("period", zero) * p["omega"] ** 2 / (2 * math.pi)
        steps["phase"] = changes.get("tasc", zero) * p["omega"]
    # κ + iη is ecc exp(i argp). A circular orbit has no periapsis, so there the error of ecc holds in every direction.
    shape, outwards, more = complex(p.get("kappa", 0), p.get("eta", 0)), changes.get("ecc", zero), []
    if shape:
        change = shape * (outwards / abs(shape) + 1j * changes.get("argp", zero))
        steps = {"kappa": change.real, "eta": change.imag} | steps
    elif outwards.any():
        more = [np.linalg.norm(outwards) * (np.array(centre.names) == name) for name in ECCENTRICITY_VECTOR]
    return np.vstack([np.transpose([steps.get(name, zero) for name in centre.names]), *more])
