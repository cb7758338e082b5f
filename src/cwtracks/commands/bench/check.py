"""`cwtracks bench --check`: run every kernel on this device, and compare the results with a CPU's.

The CPU's results come from a second process, which runs this module as a program.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cwtracks.arrays import Array, Float
from cwtracks.candidates.confirm.grid import RegionGrid
from cwtracks.candidates.confirm.search import loudest_sources
from cwtracks.candidates.follow.coherent_data import ClimbOptions, CoherentData
from cwtracks.candidates.follow.fit import fit_signal
from cwtracks.candidates.follow.lines import fit_lines
from cwtracks.candidates.follow.settings import FollowUpSettings
from cwtracks.candidates.follow.sky import SkyMap
from cwtracks.candidates.follow.space import ParameterSpace
from cwtracks.commands.bench.workload import LONG_SEGMENTS, Workload, band_of
from cwtracks.data.median import WING
from cwtracks.data.sfts import Cleaning
from cwtracks.engine.base import RESCORED
from cwtracks.engine.local_search import SearchDomain, scatter
from cwtracks.errors import InputError
from cwtracks.kernels.batching import FEWEST_ITEMS, run_batched
from cwtracks.kernels.calls import download
from cwtracks.kernels.device import gpu_bytes, reuse_memory, sized_for
from cwtracks.statistic.semicoherent.statistic import Semicoherent
from cwtracks.statistic.sft_injector import SFTInjector
from cwtracks.statistic.signal import SFTWaveforms, Signal, templates_of

ASSUMED_GPU_BYTES = 16 * 10**9  # the memory of the GPU that is assumed where there is none
# Most of the check's time goes into compiling, and the XLA flag halves that.
ON_CPU = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false"}
SIGNAL_Z = 12.0  # the expected z of the injected signals
SHAPES = {"direct": 8000, "sliding": 200}  # how many track shapes each engine searches
SETTINGS = FollowUpSettings(weakest_z=3, false_dismissal=1e-3, false_alarm=0.01, n_bands=1)  # any will do
SAME_Z = 0.02  # Two values agree if they differ by no more than this many σ.
# Rounding can tip a close choice between two templates, and the devices then go on from different ones. So in a check
# whose name has one of the words in CHOOSING, only this share of the values must agree.
LEAST_AFTER_CHOICES = 0.8
CHOOSING = ("direct", "sliding", "folded", "tree", "near", "survey", "climb")


Values = Float[Array, "..."]  # the results of one check, in σ
Amplitudes = Float[np.ndarray, " signal"]


class Comparison(NamedTuple):
    """How well the two devices agree in one check."""

    name: str
    values: int  # how many were compared
    largest: float  # the largest difference, in σ
    same: float  # the share of the values that agree

    @property
    def passes(self) -> bool:
        """Whether enough values agree: all of them, unless the check involves close choices."""
        return self.same >= (LEAST_AFTER_CHOICES if any(word in self.name for word in CHOOSING) else 1)


def compare(workload: Callable[[], Workload]) -> list[Comparison]:
    """Run all checks on this device and in a second process on the CPU, and return a comparison for each.

    Without a GPU, the second process divides its work as it would for a GPU, so that those sizes are tested too.
    """
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder, "cpu.npz"), Path(folder, "log")
        # The arguments are the file for the results, and the GPU memory to divide the work for, or 0 for none.
        command = [sys.executable, "-P", "-m", __name__, str(path), str(0 if gpu_bytes() else ASSUMED_GPU_BYTES)]
        environment = os.environ | ON_CPU
        with log.open("w") as file, subprocess.Popen(command, env=environment, stdout=file, stderr=file) as child:
            try:
                here = results(workload())
                child.wait()
            finally:
                child.kill()
        if child.returncode:
            last = log.read_text(errors="replace").strip().rpartition("\n")[2] or f"status {child.returncode}"
            raise InputError(f"The check's process on the CPU failed ({last}). It needs 3 GB of memory of its own.")
        with np.load(path) as there:
            return [compared(name, values, there[name]) for name, values in here.items()]


def compared(name: str, here: Values, there: Values) -> Comparison:
    """Compare two devices' results. NaN in both counts as agreement, and NaN in one as an infinite difference."""
    apart = np.where(np.isnan(here) & np.isnan(there), 0, np.nan_to_num(np.abs(here - there), nan=np.inf))
    return Comparison(name, apart.size, float(apart.max()), float(np.mean(apart <= SAME_Z)))


def results(workload: Workload) -> dict[str, Values]:
    """Call every kernel, and return the results by the name of the check. They are values of z, or of like scale."""
    statistic, region = workload.statistic, workload.band.region
    signals = Signal.draw_many(region, address=[0], serials=range(FEWEST_ITEMS))
    p, injection_index, waves = templates_of(signals), np.arange(len(signals)), statistic.waveforms(signals)
    # The mean z grows as h0², and unit depth means h0 = √Sn. So these amplitudes give each signal a z of SIGNAL_Z.
    h0 = statistic.spectrogram.sqrt_sn * np.sqrt(SIGNAL_Z / statistic.mean_z_at_unit_depth(signals))
    # Take the whole region as one box, and scatter three templates about 1 bin rms from each signal.
    domain = SearchDomain.of(region, [1] * len(region.axes), statistic.epochs)
    scattered = download(scatter(domain, p, 1.0, np.random.default_rng(0).random((len(signals), 3, len(region.axes)))))
    found = {
        "exact statistic": statistic.score(scattered).z,
        "exact statistic, in parts": statistic.score_parts(p, stretches=4).in_time,
        "signals without noise": statistic.without_noise(waves, h0**2).score(p, injection_index).z,
    }
    for engine in workload.look_up_engines:
        # Run the sweep to its end, and compare the z of each box's RESCORED loudest templates. Empty places hold -inf,
        # which the clip turns into 0.
        *_, (_, progress) = workload.sweep_last_shapes(engine, SHAPES[engine.name])
        kept, boxes = progress.toplist.to_host(), range(engine.tile_size)
        found[engine.name] = np.concatenate([kept.thresholds(boxes, k + 1) for k in range(RESCORED)]).clip(min=0)
    folded = {"folded": workload.folded, "folded, coarse": workload.coarse}
    for name, grid in folded.items():
        found[name] = grid.search(statistic, range(grid.tile_size))[["z", "floor"]].to_numpy().clip(min=0)
    injected = statistic.injector(workload.sfts)(waves, h0)
    found["injections"] = injected.score(p, injection_index).z
    # Search near the injections with the sliding and the folded engine, and keep the loudest z for each injection.
    for name, near in ({"sliding": workload.look_up_engines[1]} | folded).items():
        z = near.around(p, statistic)(injected)["z"]
        found[f"near injections, {name}"] = z.groupby(level=0).max().reindex(injection_index).to_numpy()
    found |= {"cleaning around injections": _cleaned(workload, waves, h0), **_semicoherent(workload, signals, h0)}
    found |= _long_segments()
    data = CoherentData(ParameterSpace(region), workload.sfts, statistic.spectrogram)
    sky = SkyMap(data)
    followed = list(run_batched(partial(_followed, data, sky, *each) for each in zip(signals, h0, strict=True)))
    found["transient and confirmation"] = _found_again(data, signals[0])
    return found | {f"follow-up: {name}": np.array([each[name] for each in followed]) for name in followed[0]}


def _cleaned(workload: Workload, waves: SFTWaveforms, h0: Amplitudes) -> Values:
    """Return the signals' normalised power, in σ, in every 100th SFT, after cleaning has removed every seventh bin."""
    removed = np.broadcast_to(np.arange(workload.sfts.data.shape[1]) % 7 == 0, workload.sfts.data.shape)
    # No bin is listed as a known line in either of the two detectors.
    sfts = replace(workload.sfts, cleaning=Cleaning(removed, listed=np.zeros((2, removed.shape[1]), bool)))
    # The spectrogram lacks the WING bins at each end of the SFTs, which only serve the running median.
    data = replace(workload.statistic.spectrogram, removed=removed[:, WING:-WING])
    # The kernel pads the list of signals, so only the first len(h0) are real. In noise the power is χ² with two
    # degrees of freedom, whose σ is 2.
    return np.asarray(download(SFTInjector(sfts, data).normalised(waves, h0))[: len(h0), ::100] / 2)


def _semicoherent(workload: Workload, signals: list[Signal], h0: Amplitudes) -> dict[str, Values]:
    """Return the results of the semicoherent statistic's kernels."""
    settings = {"coherence": workload.sfts.tsft, "guarded": True}
    statistic = Semicoherent(workload.statistic.spectrogram, workload.statistic.model, settings, workload.sfts)
    p, injection_index = templates_of(signals), np.arange(len(signals))
    injected = statistic.injector(workload.sfts)(statistic.waveforms(signals), h0)
    table = injected.table(p, len(injection_index), injection_index)
    values, weights = download((table.values, table.weights))
    return {
        "in phase: injections": injected.score(p, injection_index).veto,
        "in phase: parts": statistic.score_parts(p, stretches=4).in_time,
        # For each view (v) of the table, this sums the rows (r) with their weights, at each frequency point (p).
        "in phase: tables": np.einsum("vrp,vr->vp", values, weights),
    }


def _long_segments() -> dict[str, Values]:
    """Return the results of the kernels of the engine `tree` and of its statistic."""
    band, data, sfts = band_of(LONG_SEGMENTS)
    engine, statistic = band.engine, band.statistic(data, sfts)
    signals = Signal.draw_many(band.region, address=[0], serials=range(FEWEST_ITEMS))
    p, h0 = templates_of(signals), data.sqrt_sn * np.sqrt(SIGNAL_Z / statistic.mean_z_at_unit_depth(signals))
    injected = statistic.injector(sfts)(statistic.waveforms(signals), h0)
    return {
        "long segments: injections": injected.score(p, np.arange(len(signals))).veto,
        "long segments: parts": statistic.score_parts(p, stretches=4).in_time,
        "long segments: SFTs": statistic.z_by_sft(signals[0].p).cumsum()[::100],
        "tree": engine.search(statistic, range(engine.tile_size))["z"].to_numpy(),
        "near injections, tree": engine.around(p, statistic)(injected)["z"].reindex(range(len(signals))).to_numpy(),
    }


def _followed(data: CoherentData, sky: SkyMap, signal: Signal, h0: float) -> dict[str, Any]:
    """Return the results of the follow-up's kernels for one injected signal."""
    # `source` is the signal's parameters as a vector, and `added` has the kernels add the signal to the data.
    source, added, rng = data.space.timing.vector(signal.p), data.injection(signal, h0), np.random.default_rng(0)
    # Each result below is scaled to be of order 1, like z. The () says that no extra parameter is freed.
    samples, scan = data.read(source, added).samples, sky.scan(data, source, added)
    fit = fit_signal(data, source, added, data.grid_stage)
    lines = fit_lines(data, source, added, data.grid_stage, fit.amplitudes, SETTINGS)
    return {
        "samples": samples.real[:, ::100] / np.sqrt(samples.variance.mean()),
        "slopes of the phase": np.log(data.derivatives(source, ()).std(axis=(1, 2)) + 1),
        "first look and sky map": np.append(scan.z, scan.evidence[0]),
        "survey": data.coarse_grid(source, added, (), rng)[1],  # the z of the best source
        "climb": data.climb(source, added, data.grid_stage, ClimbOptions(), (), rng).z,
        "vetoes": [fit.half_snr2**0.5, *fit.shares[0].sum(axis=1), lines.z, lines.at_rest.z, lines.on_track.z],
    }


def _found_again(data: CoherentData, signal: Signal) -> Values:
    """Return the loudest frequency near the signal's in the first half of the noise, in steps of a small grid."""
    half, source = data.within(data.interval_of(0, data.clock.count // 2)), data.space.timing.vector(signal.p)
    stage = half.grid_stage
    grid = RegionGrid(
        stage, np.zeros((1, len(source))), side=4, spacing=0.5 / stage.seconds, length=2 * stage.blocks, mismatch=0
    )
    return np.asarray((loudest_sources(half, source, grid, count=1)[:, 0] - source[0]) / grid.spacing)


if __name__ == "__main__":
    reuse_memory()
    with sized_for(int(sys.argv[2]) or None):
        np.savez(sys.argv[1], allow_pickle=False, **results(Workload()))
