"""`cwtracks follow` for rows that have errors: load each observing run on its own, and search the regions in it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cwtracks.bank.region import Region
from cwtracks.candidates.confirm.decision import RunVerdict, confirm
from cwtracks.candidates.confirm.earlier import EarlierFit
from cwtracks.candidates.confirm.estimate import Epoch, Estimate
from cwtracks.candidates.confirm.ladder import RegionLadder
from cwtracks.candidates.confirm.runs import LONG_GAP, joint_outcome, runs_of
from cwtracks.candidates.follow.coherent_data import CoherentData
from cwtracks.candidates.follow.outcome import Outcome
from cwtracks.candidates.follow.space import ParameterSpace
from cwtracks.coherent.timing import TimingModel
from cwtracks.commands.score import ProgressBar, by_band, data_of, read_sfts
from cwtracks.commands.table_model import ANY_BAND, ANY_RANGE
from cwtracks.commands.template_tables import Values
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import normalise
from cwtracks.models import Model, Range, Templates
from cwtracks.models.base import NOMINAL_SPEED, TWO_PI, take
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.follow_up import settings_of
from cwtracks.stages import prepare
from cwtracks.units import DAY

STREAM = 7  # keeps these random numbers apart from those of other modules
# A fit needs a range for each parameter that it varies. Where the config fixes an orbit's size or period, the range is
# the rows' values with this share to spare.
SPARE = 0.1

Followed = tuple[list[Outcome], Values, Values]  # for each row: its outcome, the start of its band, and its z


def confirm_fits(
    campaign: Campaign, space: ParameterSpace, fits: Sequence[EarlierFit], progress: ProgressBar
) -> Followed:
    """Look for the star of each fit in the campaign's data. The outcomes are at the epoch of the `space`.

    The band and z are those of the run in which z is highest.
    """
    verdicts, starts, z = [list[RunVerdict]() for _ in fits], np.zeros(len(fits)), np.full(len(fits), -np.inf)
    runs = _runs(campaign, fits[0].estimate)
    for run in runs:
        for row, verdict, start, z_in_run in _in_run(campaign, run, len(runs) == 1, fits, progress):
            verdicts[row].append(verdict)
            if z_in_run > z[row]:
                starts[row], z[row] = start, z_in_run
    return [joint_outcome(each, space, settings_of(campaign.config)) for each in verdicts], starts, z


def _runs(campaign: Campaign, star: Estimate) -> list[Range]:
    """Return the GPS start and end of each run. Only the SFTs themselves tell where the gaps are."""
    data, model = campaign.data_summary, campaign.model
    if data.end - data.start - max(data.n_sfts.values()) * data.tsft * (1 - data.overlap) < LONG_GAP:
        return [(data.start, data.end)]
    # Any bins would do, so this takes those of a `star` at the start of the data.
    first_day = _campaign_of(campaign, (data.start, data.start + max(DAY, model.run.t_coh)))
    p = _templates(first_day.model, [star.at(Epoch.of(first_day.model))])
    band, bins, _ = next(by_band(first_day, first_day.model, p))
    return runs_of(read_sfts(campaign, band, bins).start, data.tsft, shortest=max(DAY, model.run.t_coh))


def _in_run(
    whole: Campaign, run: Range, is_only_run: bool, fits: Sequence[EarlierFit], progress: ProgressBar
) -> Iterator[tuple[int, RunVerdict, float, float]]:
    """Yield the index of each fit with its verdict in one run, the start of its band, and its z in the search."""
    campaign, settings = _campaign_of(whole, run), settings_of(whole.config)
    regions = [fit.estimate.at(Epoch.of(campaign.model)) for fit in fits]
    model = _with_ranges(campaign.model, regions)
    margins = [each.radius(settings.false_dismissal) * _track_error(each, model.run.duration) for each in regions]
    p = _templates(model, regions)
    for band, bins, rows in by_band(campaign, model, p, np.array(margins)):
        if is_only_run:
            spectrogram, sfts = data_of(campaign, band, bins, with_sfts=True)
        else:
            sfts = prepare.cleaned(campaign, _during(read_sfts(whole, band, bins), run))
            spectrogram = normalise(sfts)
        assert sfts is not None
        band = band.with_model(model)
        statistic = band.statistic(spectrogram, sfts)
        data = CoherentData(ParameterSpace(band.region), sfts, spectrogram)
        for row in progress(rows.tolist()):
            ladder = RegionLadder(data, statistic, settings, take(p, [row]), regions[row])
            verdict = confirm(ladder, fits[row], np.random.default_rng([STREAM, campaign.config.seed, row]))
            best = replace(regions[row], source=verdict.outcome.source) if verdict.fit else regions[row]
            yield row, verdict, band.region.band[0], float(statistic.score(_templates(model, [best])).z[0])


def _campaign_of(campaign: Campaign, run: Range) -> Campaign:
    """Return the campaign for the times of one run, with f0 holding in their middle, where it is best measured."""
    keys = {name: value for name, value in campaign.config.model.items() if name != "ref_time"}
    summary = replace(campaign.data_summary, start=run[0], end=run[1])
    return replace(campaign, config=campaign.config.model_copy(update={"model": keys}), data_summary=summary)


def _during(sfts: SFTs, run: Range) -> SFTs:
    """Return those of the SFTs, which have not been cleaned, that begin within a run."""
    rows = (sfts.start >= run[0]) & (sfts.start < run[1])
    return replace(sfts, data=sfts.data[rows], start=sfts.start[rows], detector=sfts.detector[rows])


def _templates(model: Model, regions: Sequence[Estimate]) -> Templates:
    """Return the centres of the regions as templates of the model."""
    p = TimingModel(model).templates(np.array([region.source for region in regions]))
    return {axis.name: p[axis.name] for axis in model.axes(ANY_BAND)}


def _with_ranges(model: Model, regions: Sequence[Estimate]) -> Model:
    """Return the model with a range for each parameter that it fixes, and that the regions set otherwise or vary.

    A spin-down or an eccentricity that only varies needs none, since the follow-up can free it.
    """
    p = TimingModel(model).templates(np.array([region.source for region in regions]))
    varies = {name for region in regions for name, sigma in region.sigma.items() if sigma}
    space, ranges = ParameterSpace(Region(model, ANY_BAND)), dict[str, Any]()
    fixed, steps = {name for name, length in space.ranges.items() if not length}, space.steps(regions[0].source)
    for name in fixed & {"f1", "f2"}:
        if (p[name] != (getattr(model, name) or (0,))[0]).any():
            ranges[name] = p[name].min() - steps[name], p[name].max() + steps[name]
    if "kappa" in fixed and p["ecc"].any():
        ranges["ecc"] = ANY_RANGE
    if fixed & varies & {"alpha", "delta"}:
        ranges |= {"alpha": (0.0, TWO_PI), "delta": (-np.pi / 2, np.pi / 2)}
    for name, key in {"asini": "asini", "omega": "period_days"}.items():
        if name in fixed & varies:
            values = p[name] if name == "asini" else TWO_PI / p[name] / DAY
            ranges[key] = (1 - SPARE) * values.min(), (1 + SPARE) * values.max()
    return replace(model, **ranges)


def _track_error(region: Estimate, duration: float) -> float:
    """Return a bound on the standard deviation of the highest and the lowest frequency of the track, in Hz."""
    p, sigma, half = dict(zip(region.names, np.abs(region.source), strict=True)), region.sigma, duration / 2
    speed_error = NOMINAL_SPEED * (sigma["alpha"] + sigma["delta"])
    if "asini" in p:
        # The orbit's phase is left out, since it does not change the highest and the lowest frequency.
        relative_error = sigma["omega"] / p["omega"] + sigma["kappa"] + sigma["eta"]
        speed_error += p["omega"] * (sigma["asini"] + p["asini"] * relative_error)
    return float(sigma["f0"] + sigma["f1"] * half + sigma["f2"] * half**2 / 2 + p["f0"] * speed_error)
