"""Measure this device, and check its kernels against NumPy in float64."""

import platform
import time
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from cwtracks.commands.score import statistic_of
from cwtracks.config.schema import parse_config
from cwtracks.engine.base import Rates
from cwtracks.engine.folded.engine import Folded
from cwtracks.engine.slide import batches, slide
from cwtracks.errors import InputError
from cwtracks.kernels.device import reuse_memory
from cwtracks.models.base import Templates, take
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.rates import rates_path, save_rates
from cwtracks.statistic.power.noise import noise_model
from cwtracks.statistic.power.statistic import WeightedPower
from cwtracks.statistic.signal import frequencies

CONFIG = {
    "output": "unused",
    "data": {"simulate": {"start": 1238166018, "duration_days": 120, "overlap": 0, "sqrt_sn": 1e-23}},
    "bands": {"starts": [110.5]},
    "model": {"name": "binary", "asini": [5, 15], "period_days": [7, 15]},
    "search": {"engine": "folded"},
}
WIDTH, CHECKED = 128, 32
TOLERANCE = 0.02  # σ rms
PLANTED_Z = 30.0


def bench(seconds: float = 2.0) -> str:
    """Time each kernel for about `seconds`, store the rates, and describe them."""
    reuse_memory()
    campaign = Campaign.of(parse_config(CONFIG))
    (band,) = campaign.bands.values()
    statistic, engine = statistic_of(campaign, band), band.engine
    assert isinstance(engine, Folded) and isinstance(statistic, WeightedPower)
    largest = batches(1)[0]
    u = np.random.default_rng(0).random((largest, len(band.region.axes)))
    u[:, :2], u[:, -1] = (0.3, 0.6), u[:, -1] / WIDTH
    p = band.region.from_unit(u)
    table, shapes = statistic.table(take(p, [0])), take(p, slice(batches(WIDTH)[0]))

    checked, top = take(p, slice(CHECKED)), WIDTH - 2
    errors = {
        "exact": statistic.score(checked).z - _reference(statistic, checked, 0),
        "direct": slide(table, checked)[:, 0] - _reference(statistic, checked, 0),
        "sliding": slide(table, checked, WIDTH)[:, top] - _reference(statistic, checked, top),
    }
    rms = {name: float(np.sqrt(np.mean(error**2))) for name, error in errors.items()}
    recovered = _recovered(statistic, engine)
    if not (max(rms.values()) <= TOLERANCE and recovered > 0.85):
        raise InputError(
            f"This device's kernels disagree with float64 (σ rms: {rms}; folded recovers {recovered:.0%} of a "
            "signal). No rates are stored. Install the pinned environment, or use another device."
        )

    device = jax.devices()[0]
    tile = range(engine.tile_size)
    rates = Rates(
        direct=band.n_sfts * largest * _per_second(lambda: slide(table, p), seconds),
        sliding=band.n_sfts * len(shapes["f0"]) * WIDTH * _per_second(lambda: slide(table, shapes, WIDTH), seconds),
        exact=band.n_sfts * len(shapes["f0"]) * _per_second(lambda: statistic.score(shapes), seconds),
        folded=engine.sweep_work(band.n_sfts, 0)
        * _per_second(lambda: list(engine.sweep(statistic, tile, engine.start())), seconds),
        device=f"one {platform.machine()} CPU core" if device.platform == "cpu" else device.device_kind,
    )
    save_rates(rates)
    lines = [f"{name:8}{getattr(rates, name):9.2e} look-ups/s, {rms[name]:.4f} σ rms from float64" for name in rms]
    lines.append(f"{'folded':8}{rates.folded:9.2e} points/s, recovers {recovered:.0%} of a planted signal's z")
    return "\n".join([f"Rates of {rates.device}:", *lines, f"Stored in {rates_path()} for `cwtracks plan`."])


def _per_second(work: Callable[[], object], seconds: float) -> float:
    work()  # compiles
    started, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - started < seconds:
        work()
        calls += 1
    return calls / (time.perf_counter() - started)


def _reference(statistic: WeightedPower, p: Templates, slides: int) -> np.ndarray:
    """z with tracks, weights and sums in NumPy, for templates that share a sky position."""
    data, deviation = statistic.spectrogram, statistic.deviation(take(p, [0]))
    weights, excess = data.weights(p["alpha"][0], p["sin_delta"][0]), data.power - noise_model(data).mean[0]
    rows = np.arange(len(weights))
    totals = [(weights * excess[rows, statistic.columns(take(p, [k])) + slides]).sum() for k in range(len(p["f0"]))]
    return np.array(totals) / deviation


def _recovered(statistic: WeightedPower, engine: Folded) -> float:
    """The share of a planted track's z that the folded engine finds."""
    data, signal = statistic.spectrogram, engine.region.from_unit(np.full((1, len(engine.region.axes)), 0.4))
    offset = (
        np.arange(data.power.shape[1])
        + data.first_bin
        - frequencies(statistic.model, data, signal)[:, None] * data.tsft
    )
    power = data.power + 2 * PLANTED_Z / np.sqrt(len(offset)) * np.sinc(offset) ** 2
    planted = WeightedPower(replace(data, power=power.astype(np.float32)), statistic.model, {}, None)
    return float(engine.around(signal, planted)(planted)["z"].max() / planted.score(signal).z[0])
