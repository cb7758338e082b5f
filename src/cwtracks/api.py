"""The functions for notebooks. Each takes the path of a config, or the same keys as a mapping."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cwtracks.commands.follow import follow_table, with_own_columns
from cwtracks.commands.plan import make_plan
from cwtracks.commands.refine import refine_candidates
from cwtracks.commands.score import score_table, statistic_of
from cwtracks.config.schema import parse_config
from cwtracks.errors import InputError
from cwtracks.models.ref_time import with_ref_time
from cwtracks.planning.band import Band
from cwtracks.planning.campaign import Campaign
from cwtracks.report.terminal import progress
from cwtracks.sensitivity import mismatch
from cwtracks.sensitivity.estimate import Estimate
from cwtracks.stages import pipeline
from cwtracks.store import hdf5
from cwtracks.store.trials import read_mismatch

ConfigLike = str | Path | Mapping[str, Any]

# In a notebook, LALSuite would print twenty lines on its redirected output at its first use.
warnings.filterwarnings("ignore", "Wswiglal-redir-stdio")


def plan(config: ConfigLike, gpu: str | None = None) -> dict[str, Any]:
    """The size, cost and expected depth of a campaign, without running it: what `cwtracks plan --json` prints.

    Parameters
    ----------
    config : str, pathlib.Path or mapping
        The path of a config, or its keys.
    gpu : {"h100", "a100"}, optional
        The card to plan for. Unless `cwtracks bench` has measured it, the hours are a model's, and `modelled` is true.

    Returns
    -------
    dict
        The totals, and under `bands` a dictionary for each band. `volume` is the 𝒩 of Eq. (29), and `templates` is that
        times the oversampling. `depth` (Eq. (37)) is in 1/√Hz, `tsft` in seconds and `ref_time` in GPS seconds. Other
        keys name their unit, as `device_hours` and `memory_gb` do.

    Examples
    --------
    Two days of simulated data with a loud signal, which the examples of the other functions use too:

    >>> import cwtracks
    >>> signal = {"f0": 100.26, "alpha": 2.05, "delta": 0.35, "depth": 5}
    >>> config = {
    ...     "output": "results/tiny",
    ...     "data": {"simulate": {"start": 1238166018, "duration_days": 2, "sqrt_sn": 1e-23, "signals": [signal]}},
    ...     "bands": {"starts": [100], "width": 0.5},
    ...     "model": {"name": "isolated", "alpha": [2.0, 2.1], "delta": [0.3, 0.4]},
    ...     "search": {"engine": "sliding", "oversampling": 100, "min_boxes": 60},
    ...     "selection": {"n_cand": [1, 3], "mismatch_trials": 10},
    ... }
    >>> plan = cwtracks.plan(config)
    >>> plan["detectors"], plan["tsft"]
    ({'H1': 336, 'L1': 336}, 1024.0)
    """
    return make_plan(_campaign(config).on_gpu(gpu))


def score(config: ConfigLike, templates: pd.DataFrame) -> pd.DataFrame:
    """The statistic of your own templates, each weighted for its own sky position (Eq. (4)).

    Parameters
    ----------
    config : str, pathlib.Path or mapping
        The path of a config, or its keys.
    templates : pandas.DataFrame
        A row per template, with the model's columns: `f0` in Hz, `alpha` and `delta` in radians, and those it has of
        `f1` in Hz/s, `f2` in Hz/s², `asini` in light-seconds, `period` in seconds, `tasc` in GPS seconds, `ecc`, and
        `argp` in radians.

    Returns
    -------
    pandas.DataFrame
        `templates` with three columns added: `power` (Eq. (3)), about 2 in noise; `number_count` (Eq. (7), weighted),
        about 0.2 in noise; and `z` (Eq. (36)), in standard deviations of Gaussian noise. With `search.coherence` they
        are the in-phase power, the same with the soft clip for artefacts, and its z. A table with a spin-down and no
        `ref_time` also gains the one that was assumed.

    Examples
    --------
    With the `config` of `plan`'s example, on the signal and beside it:

    >>> import pandas as pd
    >>> templates = pd.DataFrame({"f0": [100.26, 100.4], "alpha": 2.05, "delta": 0.35, "f1": 0.0})
    >>> (cwtracks.score(config, templates)["z"] > 10).tolist()
    [True, False]
    """
    return templates.assign(**score_table(_campaign(config), templates, progress=progress("Scoring")))


def search(config: ConfigLike, band: float, boxes: range | None = None) -> pd.DataFrame:
    """The loudest template of each box of a band, found in this process.

    Parameters
    ----------
    config : str, pathlib.Path or mapping
        The path of a config, or its keys.
    band : float
        The lower edge of one of the config's bands, in Hz.
    boxes : range, optional
        The numbers of consecutive boxes, from 0. By default all are searched.

    Returns
    -------
    pandas.DataFrame
        A row per box, with the columns and units of `read_boxes`.

    Examples
    --------
    With the `config` of `plan`'s example:

    >>> boxes = cwtracks.search(config, band=100)
    >>> print(f"{boxes['f0'][boxes['z'].idxmax()]:.2f} Hz")
    100.26 Hz
    """
    campaign = _campaign(config)
    chosen = _band(campaign, band)
    engine, every = chosen.engine, range(chosen.engine.boxes.count)
    boxes = every if boxes is None else boxes
    if not boxes or boxes.step != 1 or boxes[0] not in every or boxes[-1] not in every:
        raise InputError(f"boxes: give a range of consecutive boxes within {every}.")
    statistic = statistic_of(campaign, chosen)
    tiles = progress("Searching")(list(engine.tiles(boxes, len(statistic.rows.time))))
    table, _ = engine.split(pd.concat([engine.search(statistic, tile) for tile in tiles], ignore_index=True))
    table.insert(0, "band", chosen.region.band[0])
    return with_ref_time(table, campaign.model.reference_time)


def measure_mismatch(config: ConfigLike, band: float) -> mismatch.Mismatch:
    """The mismatch of the band's engine and bank. It needs no search, so it can guide the oversampling.

    Parameters
    ----------
    config : str, pathlib.Path or mapping
        The path of a config, or its keys.
    band : float
        The lower edge of one of the config's bands, in Hz.

    Returns
    -------
    Mismatch
        `.mismatch` has a value for each of `selection.mismatch_trials` signals: the share of its power that the loudest
        template loses (Eq. (24)). `.weibull` is the shape and the scale that fit them. None of these has a unit.

    Examples
    --------
    With the `config` of `plan`'s example:

    >>> trials = cwtracks.measure_mismatch(config, band=100)
    >>> print(len(trials.mismatch), trials.mismatch.mean() < 0.1)
    10 True
    """
    campaign = _campaign(config)
    chosen, trials = _band(campaign, band), campaign.config.selection.mismatch_trials
    data = statistic_of(campaign, chosen).spectrogram
    return mismatch.measure_mismatch(chosen.engine, chosen.statistic_factory, data, trials, progress("Measuring"))


def estimate(config: ConfigLike, band: float) -> Estimate:
    """The sensitivity of a band that `cwtracks run` has searched, for any selection and any level (Eq. (48)).

    Parameters
    ----------
    config : str, pathlib.Path or mapping
        The path of a config, or its keys.
    band : float
        The lower edge of one of the config's bands, in Hz.

    Returns
    -------
    Estimate
        Its `depth(n_reject, n_cand, level=0.95)` is the depth √Sn / h0, in 1/√Hz (Eq. (37)), at which the share `level`
        of sources is detected (Eq. (40)), if the `n_reject` loudest boxes are rejected and the next `n_cand` are
        followed up. It is NaN where the level is out of reach. `optimise(n_cand, level=0.95)` finds the best
        `n_reject`.

    Examples
    --------
    After `cwtracks run` on the `config` of `plan`'s example. More candidates reach deeper:

    >>> estimate = cwtracks.estimate(config, band=100)
    >>> estimate.depth(n_reject=0, n_cand=10, level=0.9) > estimate.depth(n_reject=0, n_cand=1, level=0.9)
    True
    """
    campaign = _campaign(config)
    chosen = _band(campaign, band)
    gathered, measured = (pipeline.named(stage).of(campaign, chosen) for stage in ("gather", "mismatch"))
    with hdf5.read(gathered.path("boxes"), "boxes", gathered.digest) as file:
        z = file["boxes/z"][()]
    measured.require_readable("mismatch", measured.path("mismatch"))
    trials = read_mismatch(measured.path("mismatch"))
    return Estimate.of(statistic_of(campaign, chosen), chosen.exclusion.boxes, trials, z)


def refine(config: ConfigLike, candidates: pd.DataFrame) -> pd.DataFrame:
    """The local peak of each candidate, with ranges for a follow-up.

    Parameters
    ----------
    config : str, pathlib.Path or mapping
        The path of a config, or its keys.
    candidates : pandas.DataFrame
        Rows of `candidates.csv`, `search` or `read_boxes`: `band` in Hz, `box`, and the model's columns in the units
        of `score`.

    Returns
    -------
    pandas.DataFrame
        A row per peak, loudest first, with the same columns at the peak and its `power`, `number_count` and `z`. Each
        parameter also has `<column>_low` and `<column>_high`, in its own unit. A candidate has a second row where its
        mirror image in the ecliptic is a peak too.

    Examples
    --------
    With the `config` of `plan`'s example:

    >>> loudest = cwtracks.search(config, band=100).nlargest(1, "z")
    >>> peak = cwtracks.refine(config, loudest).iloc[0]
    >>> print(f"{peak['f0']:.2f} Hz, in a range of {peak['f0_high'] - peak['f0_low']:.4f} Hz")
    100.26 Hz, in a range of 0.0019 Hz
    """
    return refine_candidates(_campaign(config), candidates, progress("Refining"))


def follow(config: ConfigLike, templates: pd.DataFrame) -> pd.DataFrame:
    """The verdict on each template, from a ladder of coherence times with the detectors added in phase.

    Parameters
    ----------
    config : str, pathlib.Path or mapping
        The path of a config, or its keys. Its `follow_up` settings apply, or the defaults if it has none.
    templates : pandas.DataFrame
        A row per template, with the columns and units of `score`. A row with standard deviations `<column>_error`, such
        as a signal's in `verdicts.csv`, stands for a region. That is carried to the epoch of the data, and searched.

    Returns
    -------
    pandas.DataFrame
        A row for each, in order, with the columns of `verdicts.csv`: the template at the best fit; `verdict`, which is
        `signal`, `transient`, `undecided`, `artefact` or `noise`; `coherence` in seconds and `z_coherent`, on the last
        rung; and for a signal `two_f`, `h0`, `cosi`, `psi` and the standard deviations `<column>_error`. A region also
        gets the number of `templates` that were tried, the `two_f_predicted` by its row, and the probability
        `agreement` of a difference as large as that between the two fits. Your other columns follow.

    Examples
    --------
    With the `config` of `plan`'s example, near the signal and far from it:

    >>> import pandas as pd
    >>> templates = pd.DataFrame({"f0": [100.2603, 100.4], "alpha": 2.07, "delta": 0.33, "f1": 0.0})
    >>> verdicts = cwtracks.follow(config, templates)
    >>> verdicts["verdict"].tolist(), f"{verdicts['f0'][0]:.5f} Hz"
    (['signal', 'noise'], '100.26000 Hz')
    """
    campaign = _campaign(config)
    return with_own_columns(
        follow_table(campaign, templates, progress=progress("Following")), templates, campaign.model
    )


def _campaign(config: ConfigLike) -> Campaign:
    return Campaign.of(parse_config(dict(config))) if isinstance(config, Mapping) else Campaign.load(config)


def _band(campaign: Campaign, start: float) -> Band:
    """Return the campaign's band whose lower edge is `start`, in Hz."""
    for band in campaign.bands.values():
        if abs(band.region.band[0] - start) < 1e-6:
            return band
    raise InputError(
        f"No band of the config starts at {start} Hz. Give one of its `bands`, such as {next(iter(campaign.bands))}."
    )
