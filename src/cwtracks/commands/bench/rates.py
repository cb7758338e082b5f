"""Measure the rates of this device, after checking its kernels against NumPy in float64.

A *look-up* is the reading of one SFT's power for one template. The plan turns the rates into hours.
"""

import platform
import time
from collections.abc import Callable
from functools import cache, partial

import jax
import numpy as np

from cwtracks._version import __version__
from cwtracks.arrays import Float
from cwtracks.commands.bench.check import ASSUMED_GPU_BYTES, SAME_Z, Comparison, compare
from cwtracks.commands.bench.workload import Workload
from cwtracks.engine.base import Rates
from cwtracks.engine.lookup.engine import Direct
from cwtracks.engine.slide import slide
from cwtracks.errors import InputError
from cwtracks.kernels.device import gpu_bytes, reuse_memory
from cwtracks.models.base import Templates, take
from cwtracks.planning.rates import rates_path, save_rates
from cwtracks.statistic.batches import MOST_SCORED
from cwtracks.statistic.power.noise import noise_model
from cwtracks.statistic.power.statistic import WeightedPower
from cwtracks.statistic.signal import Signal

WIDTH = 128  # the number of frequency bins in the workload's band, through which the check slides each track
CHECKED = 32  # the number of templates that are compared with NumPy
TOLERANCE = 0.02  # the largest rms difference from NumPy that passes, in σ
INJECTED_Z = 30.0  # the expected z of the signal that the folded engine must find
LEAST_RECOVERED = 0.85  # the share of that signal's z that it must exceed
REMEDY = "No rates are stored. Install the pinned environment, or use another device."


def bench(seconds: float = 1.0, check: bool = False) -> str:
    """Time each kernel for about `seconds`, store the rates, and return the text to print.

    With `check`, every kernel is first compared with the CPU's. A device that fails any check gets no rates.
    """
    reuse_memory()
    make_workload = cache(Workload)
    lines = _checked(compare(make_workload)) if check else []
    workload = make_workload()
    statistic, p = workload.statistic, _templates(workload)
    table, checked = statistic.table(take(p, [0])), take(p, slice(CHECKED))
    # `slide` gives z for each track moved up by 0, 1, 2, ... bins. The sliding kernel is checked `top` bins up, where
    # f0 is still inside the band with one bin to spare.
    top = WIDTH - 2
    errors = {
        "exact": statistic.score(checked).z - _reference(statistic, checked, slides=0),
        "direct": slide(table, checked)[:, 0] - _reference(statistic, checked, slides=0),
        "sliding": slide(table, checked, WIDTH)[:, top] - _reference(statistic, checked, slides=top),
    }
    rms = {name: float(np.sqrt(np.mean(error**2))) for name, error in errors.items()}
    recovered = _recovered(workload)
    if not (max(rms.values()) <= TOLERANCE and recovered > LEAST_RECOVERED):
        evidence = f"σ rms: {rms}; folded recovers {recovered:.0%} of a signal"
        raise InputError(f"This device's kernels disagree with float64 ({evidence}). {REMEDY}")
    save_rates(rates := rates_of(workload, partial(_per_second, seconds=seconds)))
    lines.append(f"Rates of {rates.device}:")
    lines += [f"{name:8}{getattr(rates, name):9.2e} look-ups/s, {rms[name]:.4f} σ rms from float64" for name in rms]
    lines.append(f"{'folded':8}{rates.folded:9.2e} points/s, recovers {recovered:.0%} of a planted signal's z")
    return "\n".join([*lines, f"Stored in {rates_path()} for `cwtracks plan`."])


def _checked(rows: list[Comparison]) -> list[str]:
    """Return the lines of a Markdown table of the comparisons. Raise InputError with it if one has failed."""
    memory, device = gpu_bytes(), jax.devices()[0]
    where = f"{device.device_kind}, of which JAX has {memory / 1e9:.1f} GB" if memory else "no GPU"
    versions = f"cwtracks {__version__}, JAX {jax.__version__}, Python {platform.python_version()}"
    lines = [f"{versions}, {platform.machine()}; {where}."]
    if not memory:
        lines.append(f"So the CPU also did the work as it is laid out for a GPU of {ASSUMED_GPU_BYTES / 1e9:.0f} GB.")
    lines += ["", f"| against the CPU | values | largest difference, σ | within {SAME_Z} σ | |", "|" + " --- |" * 5]
    for x in rows:
        lines.append(f"| {x.name} | {x.values} | {x.largest:.1e} | {x.same:.0%} | {'ok' if x.passes else 'WRONG'} |")
    if not all(row.passes for row in rows):
        raise InputError("\n".join([f"This device's kernels disagree with the CPU's. {REMEDY}", *lines]))
    return [*lines, ""]


def _templates(workload: Workload) -> Templates:
    """Return as many random templates as one call scores."""
    region = workload.band.region
    u = np.random.default_rng(0).random((MOST_SCORED, len(region.axes)))
    # `u` places templates in the unit cube of the region, whose first two axes are the sky and whose last is f0.
    u[:, :2] = 0.3, 0.6  # The templates share one sky position, so that one table serves them all.
    u[:, -1] /= WIDTH  # This puts f0 in the lowest of the band's bins, so that the tracks have room to slide up.
    return region.from_unit(u)


def rates_of(workload: Workload, per_second: Callable[[Callable[[], object]], float]) -> Rates:
    """Return the look-ups per second of each engine and of the exact statistic. The folded engine counts points.

    `per_second(work)` says how often the device can do some work in a second, by a clock or by a model.
    """
    p = _templates(workload)
    statistic, folded, n_sfts, device = workload.statistic, workload.folded, workload.band.n_sfts, jax.devices()[0]

    def look_up_rate(engine: Direct) -> float:
        """Time one batch of track shapes. Each shape takes a look-up in every SFT for every bin of its sub-band."""
        shapes = min(engine.sweeper(n_sfts).shapes_at_once, int(engine.bank.count(0)))
        next(workload.sweep_last_shapes(engine, 1))  # The first call compiles, and must not be timed.
        per_shape = n_sfts * float(engine.bank.subband_bins[0])
        return shapes * per_shape * per_second(lambda: next(workload.sweep_last_shapes(engine, shapes)))

    def sweep() -> object:
        return list(folded.sweep(statistic, range(folded.tile_size), folded.start()))

    sweep()  # These first calls compile, and must not be timed.
    statistic.score(p)
    return Rates(
        direct=look_up_rate(workload.look_up_engines[0]),
        sliding=look_up_rate(workload.look_up_engines[1]),
        exact=n_sfts * len(p["f0"]) * per_second(lambda: statistic.score(p)),
        folded=folded.sweep_work(n_sfts, patch=0) * per_second(sweep),
        device=f"one {platform.machine()} CPU core" if device.platform == "cpu" else device.device_kind,
    )


def _per_second(work: Callable[[], object], seconds: float) -> float:
    """Call `work` for about `seconds`, and at least once. Return the number of calls per second."""
    started, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - started < seconds:
        work()
        calls += 1
    return calls / (time.perf_counter() - started)


def _reference(statistic: WeightedPower, p: Templates, slides: int) -> Float[np.ndarray, " template"]:
    """Return z as NumPy computes it, for templates at one sky position whose tracks are moved up by `slides` bins."""
    data, deviation = statistic.spectrogram, statistic.deviation(take(p, [0]))
    weights, excess = data.weights(p["alpha"][0], p["sin_delta"][0]), data.power - noise_model(data).mean[0]
    rows = np.arange(len(weights))
    # z = Σ weight × (power - its mean in noise) / σ, over the SFTs. `columns` gives a track's bin in each SFT.
    totals = [(weights * excess[rows, statistic.columns(take(p, [k])) + slides]).sum() for k in range(len(p["f0"]))]
    return np.array(totals) / deviation


def _recovered(workload: Workload) -> float:
    """Return the share of an injected signal's z that the folded engine finds."""
    statistic, engine = workload.statistic, workload.folded
    # The source lies 0.4 of the way along each axis of the region. Its z grows as h0², and is set to INJECTED_Z.
    signal = Signal(engine.region.from_unit(np.full((1, len(engine.region.axes)), 0.4)), cosi=1.0, psi=0.0)
    h0 = statistic.spectrogram.sqrt_sn * np.sqrt(INJECTED_Z / statistic.mean_z_at_unit_depth([signal]))
    injected = statistic.injector(workload.sfts)(statistic.waveforms([signal]), h0)
    return float(engine.around(signal.p, injected)(injected)["z"].max() / injected.score(signal.p).z[0])
