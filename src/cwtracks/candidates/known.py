"""Compare candidates with known signals, the hardware injections, by their frequency tracks."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from cwtracks.arrays import Float
from cwtracks.bank.extent import TrackExtent
from cwtracks.bank.region import Region
from cwtracks.candidates.follow.confirmed import MOST_HIDDEN
from cwtracks.candidates.follow.outcome import NOISE, SIGNAL, TRANSIENT
from cwtracks.coherent.timing import TimingModel
from cwtracks.data.hardware_injections.parameters import HardwareInjection
from cwtracks.models import Binary, Model, Range, Run
from cwtracks.models.epochs import SampleEpochs
from cwtracks.statistic.detection import DetectionStatistic
from cwtracks.statistic.signal import Signal
from cwtracks.units import DAY

EPOCHS = 512  # the times at which tracks are compared, which are enough to catch the extremes of an orbit
SAME_TRACK = 1.0  # Within so many bins, a track collects the injection's power.
LONGEST_BIN_TIME = DAY / 4  # Bins count as no narrower than one over this, so that they hold the daily sidebands.
LEAST_SHARED = 0.25  # the share of its time that a partial match must spend on the injection's track
LEAKAGE_BINS = MOST_HIDDEN  # The follow-up hides up to so many bins on each side of a loud signal's track.
SPEED_ERROR = 7e-6  # the most by which the v/c of `SampleEpochs.nominal` differs from a real detector's
NEAR_HZ = 1.0  # Rows further than this from an injection in the middle of the data are not compared with it.
ROWS_AT_ONCE = 2048  # This bounds the memory.
AVERAGE_COSI, AVERAGE_PSI = 0.49, math.pi / 8  # A source with this orientation has about the mean power of all.


def track_of(injection: HardwareInjection, run: Run) -> Float[np.ndarray, " epoch"]:
    """Return the injection's frequency at the Earth, in Hz, at EPOCHS times across the run."""
    # The model's ranges do not enter a track. An isolated star is given an orbit of size zero.
    timing = TimingModel(Binary(run=run, asini=(0, 0), period_days=(1, 1), ref_time=injection.ref_time))
    orbit = {"period": injection.period or run.duration, "tasc": injection.tasc or run.middle}
    names = ("f0", "alpha", "delta", "f1", "f2", "asini", "ecc", "argp")
    table = pd.DataFrame([{name: getattr(injection, name) for name in names} | orbit])
    return _tracks(timing, _sources(timing, table), SampleEpochs.nominal(run, EPOCHS))[0]


def covered_range(injection: HardwareInjection, region: Region, extent: TrackExtent, tsft: float) -> Range:
    """Return the range of f0, in Hz, outside which no track of the region comes near the injection's.

    `extent` is the region's. The range need not overlap the region's band.
    """
    run = region.model.run
    lowest, highest = _extremes(injection, run)
    margin = LEAKAGE_BINS / min(tsft, run.t_coh) + SPEED_ERROR * highest
    # A track lies at most `rise` Hz above its own f0, and at most `fall` below it. `extent` numbers the outermost bins
    # that tracks touch, which are 1 / t_coh wide.
    rise, fall = (extent.high + 0.5) / run.t_coh - region.band[1], region.band[0] - (extent.low - 0.5) / run.t_coh
    return lowest - margin - rise, highest + margin + fall


def mean_z_at_unit_depth(injection: HardwareInjection, statistic: DetectionStatistic, region: Region) -> float:
    """Return the injection's mean z in these data for h0 = √Sn, without mismatch and ignoring the cleaning."""
    # The response is set by the sky position and the orientation, so the region's middle supplies the other parameters.
    p = region.from_unit(np.full((1, len(region.axes)), 0.5))
    p |= {"alpha": np.array([injection.alpha]), "sin_delta": np.sin([injection.delta])}
    cosi = AVERAGE_COSI if injection.cosi is None else injection.cosi
    psi = AVERAGE_PSI if injection.psi is None else injection.psi
    return float(statistic.mean_z_at_unit_depth([Signal(p, cosi, psi)])[0])


def with_known(table: pd.DataFrame, model: Model, injections: Sequence[HardwareInjection]) -> pd.DataFrame:
    """Return a table of verdicts or of candidates with the column `known`, or unchanged if there are no `injections`.

    The column names the injection whose track a row follows, and is empty in other rows. `model` is the table's.
    """
    if not injections:
        return table
    known, closest = np.full(len(table), "", object), np.full(len(table), np.inf)
    if len(table):
        timing, epochs = TimingModel(model), SampleEpochs.nominal(model.run, EPOCHS)
        sources = _sources(timing, table)
        middle = _tracks(timing, sources, SampleEpochs.nominal(model.run, 1))[:, 0]
        for injection in injections:
            track = track_of(injection, model.run)
            near = np.flatnonzero((middle > track.min() - NEAR_HZ) & (middle < track.max() + NEAR_HZ))
            for rows in (near[k : k + ROWS_AT_ONCE] for k in range(0, len(near), ROWS_AT_ONCE)):
                apart = (_tracks(timing, sources[rows], epochs) - track) * min(model.run.t_coh, LONGEST_BIN_TIME)
                distance = np.sqrt(np.mean(apart**2, axis=1))
                matches = (distance < SAME_TRACK) | _match_in_part(table.iloc[rows], apart, model.run, epochs)
                matches &= distance < closest[rows]
                known[rows[matches]], closest[rows[matches]] = injection.name, distance[matches]
    return table.assign(known=known)


def _match_in_part(rows: pd.DataFrame, apart: np.ndarray, run: Run, epochs: SampleEpochs) -> np.ndarray:
    """Return whether each row is too loud for noise, and follows the injection for a part of its time.

    An injection outside the search's ranges shows in this way. `apart` is each row's distance from it at each of the
    `epochs`, in bins. A signal that stays in phase over all the data on a track of its own is another star.
    """
    is_on = np.ones(apart.shape, bool)
    if "verdict" in rows:  # These are verdicts, and otherwise the search's candidates.
        verdict, time = rows["verdict"].to_numpy(), epochs.t + run.middle
        is_coherent = (verdict == SIGNAL) & (rows["coherence"].to_numpy() >= run.duration)
        may_match = ~is_coherent & (verdict != NOISE)
        # A transient is compared only while it lasts.
        start, duration = (rows[name].to_numpy(float)[:, None] for name in ("start", "duration"))
        is_on &= (verdict != TRANSIENT)[:, None] | ((time >= start) & (time <= start + duration))
    else:
        may_match = rows["signal_like"].to_numpy(bool)
    shared = (is_on & (np.abs(apart) < SAME_TRACK)).sum(axis=1)
    return np.asarray(may_match & (shared > LEAST_SHARED * is_on.sum(axis=1)))


@cache
def _extremes(injection: HardwareInjection, run: Run) -> Range:
    """Return the lowest and the highest frequency of the injection's track. Every band asks for them."""
    track = track_of(injection, run)
    return float(track.min()), float(track.max())


def _sources(timing: TimingModel, table: pd.DataFrame) -> Float[np.ndarray, "row parameter"]:
    """Return the table's rows as sources, with any spin-down or eccentricity that the follow-up has freed."""
    columns = {name: table[name].to_numpy(float) for name in timing.model.columns}
    freed = {name: table[name].to_numpy(float) for name in ("f1", "f2", "ecc", "argp") if name in table}
    return timing.vectors(freed | timing.model.from_columns(columns))


def _tracks(timing: TimingModel, sources: np.ndarray, epochs: SampleEpochs) -> Float[np.ndarray, "row epoch"]:
    """Return each source's frequency at each epoch, in Hz."""
    bins = timing.track(sources.T[..., None], epochs.t, epochs.position, epochs.velocity, np)
    return np.asarray(bins / timing.model.run.t_coh)
