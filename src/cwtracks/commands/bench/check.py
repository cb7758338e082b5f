"""Every kernel on this device, beside the same work on a CPU. As a program, it is that second process."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cwtracks.candidates.follow.coherent_data import CoherentData
from cwtracks.candidates.follow.hierarchy import QUICK
from cwtracks.candidates.follow.sky import SkyMap
from cwtracks.candidates.follow.space import Space
from cwtracks.commands.bench.trial import Trial
from cwtracks.data.median import WING
from cwtracks.data.sfts import Cleaning
from cwtracks.engine.base import RESCORED
from cwtracks.engine.local_search import SearchDomain, scatter
from cwtracks.errors import InputError
from cwtracks.kernels.calls import download
from cwtracks.kernels.device import gpu_bytes, reuse_memory, sized_for
from cwtracks.kernels.together import FEWEST_ITEMS, together
from cwtracks.statistic.semicoherent.statistic import Semicoherent
from cwtracks.statistic.sft_injector import SFTInjector
from cwtracks.statistic.signal import Signal, Waveforms, templates_of

PRETENDED_BYTES = 16 * 10**9
# Most of the time goes into compiling, which the second halves.
ON_CPU = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false"}
SIGNAL_Z, SHAPES = 12.0, {"direct": 8000, "sliding": 200}
SAME_Z = 0.02
# Rounding can tip a close choice between templates, after which a search goes its own way.
LEAST_AFTER_CHOICES = 0.8
CHOOSING = ("direct", "sliding", "folded", "near", "survey", "climb")


class Comparison(NamedTuple):
    name: str
    values: int
    largest: float  # difference, in σ
    same: float  # the share of the values within SAME_Z

    @property
    def passes(self) -> bool:
        return self.same >= (LEAST_AFTER_CHOICES if any(word in self.name for word in CHOOSING) else 1)


def compare(trial: Callable[[], Trial]) -> list[Comparison]:
    """Without a GPU, the CPU does the work twice: once as it would, and once laid out as for a GPU."""
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder, "cpu.npz"), Path(folder, "log")
        command = [sys.executable, "-P", "-m", __name__, str(path), str(0 if gpu_bytes() else PRETENDED_BYTES)]
        with (
            log.open("w") as file,
            subprocess.Popen(command, env=os.environ | ON_CPU, stdout=file, stderr=file) as child,
        ):
            try:
                here = results(trial())
                child.wait()
            finally:
                child.kill()
        if child.returncode:
            last = log.read_text(errors="replace").strip().rpartition("\n")[2] or f"status {child.returncode}"
            raise InputError(f"The check's process on the CPU failed ({last}). It needs 3 GB of memory of its own.")
        with np.load(path) as there:
            return [compared(name, values, there[name]) for name, values in here.items()]


def compared(name: str, here: np.ndarray, there: np.ndarray) -> Comparison:
    apart = np.where(np.isnan(here) & np.isnan(there), 0, np.nan_to_num(np.abs(here - there), nan=np.inf))
    return Comparison(name, apart.size, float(apart.max()), float(np.mean(apart <= SAME_Z)))


def results(trial: Trial) -> dict[str, np.ndarray]:
    """All are z, or are scaled like it."""
    statistic, region, folded = trial.statistic, trial.band.region, trial.folded
    signals = Signal.draw_many(region, [0], range(FEWEST_ITEMS))
    p, injection_index, waves = templates_of(signals), np.arange(len(signals)), statistic.waveforms(signals)
    h0 = statistic.spectrogram.sqrt_sn * np.sqrt(SIGNAL_Z / statistic.mean_z_at_unit_depth(signals))
    domain = SearchDomain.of(region, [1] * len(region.axes), statistic.epochs)
    scattered = download(scatter(domain, p, 1.0, np.random.default_rng(0).random((len(signals), 3, len(region.axes)))))
    found = {
        "exact statistic": statistic.score(scattered).z,
        "exact statistic, in parts": statistic.score_parts(p, 4).in_time,
        "signals without noise": statistic.without_noise(waves, h0**2).score(p, injection_index).z,
    }
    for engine in trial.look_ups:
        *_, (_, progress) = trial.last_shapes(engine, SHAPES[engine.name])
        kept, boxes = progress.toplist.fetched(), range(engine.tile_size)
        found[engine.name] = np.concatenate([kept.floors(boxes, k + 1) for k in range(RESCORED)]).clip(min=0)
    found["folded"] = folded.search(statistic, range(folded.tile_size))[["z", "floor"]].to_numpy().clip(min=0)
    injected = statistic.injector(trial.sfts)(waves, h0)
    found["injections"] = injected.score(p, injection_index).z
    for near in (trial.look_ups[1], folded):
        z = near.around(p, statistic)(injected)["z"]
        found[f"near injections, {near.name}"] = z.groupby(level=0).max().reindex(injection_index).to_numpy()
    found |= {"cleaning around injections": _cleaned(trial, waves, h0), **_in_phase(trial, signals, h0)}
    ground = CoherentData(Space(region), trial.sfts, statistic.spectrogram)
    sky = SkyMap(ground)
    followed = list(together(partial(_followed, ground, sky, *each) for each in zip(signals, h0, strict=True)))
    return found | {f"follow-up: {name}": np.array([each[name] for each in followed]) for name in followed[0]}


def _cleaned(trial: Trial, waves: Waveforms, h0: np.ndarray) -> np.ndarray:
    """A sample of the signals' power, where every seventh bin has been removed."""
    removed = np.broadcast_to(np.arange(trial.sfts.data.shape[1]) % 7 == 0, trial.sfts.data.shape)
    sfts = replace(trial.sfts, cleaning=Cleaning(removed, np.zeros((2, removed.shape[1]), bool)))
    data = replace(trial.statistic.spectrogram, removed=removed[:, WING:-WING])
    return np.asarray(download(SFTInjector(sfts, data).normalised(waves, h0))[: len(h0), ::100] / 2)


def _in_phase(trial: Trial, signals: list[Signal], h0: np.ndarray) -> dict[str, np.ndarray]:
    settings = {"coherence": trial.sfts.tsft, "guarded": True}
    statistic = Semicoherent(trial.statistic.spectrogram, trial.statistic.model, settings, trial.sfts)
    p, injection_index = templates_of(signals), np.arange(len(signals))
    injected = statistic.injector(trial.sfts)(statistic.waveforms(signals), h0)
    table = injected.table(p, len(injection_index), injection_index)
    values, weights = download((table.values, table.weights))
    return {
        "in phase: injections": injected.score(p, injection_index).veto,
        "in phase: parts": statistic.score_parts(p, 4).in_time,
        "in phase: tables": np.einsum("vrp,vr->vp", values, weights),
    }


def _followed(ground: CoherentData, sky: SkyMap, signal: Signal, h0: float) -> dict[str, np.ndarray | float]:
    source, added, rng = ground.space.timing.vector(signal.p), ground.injection(signal, h0), np.random.default_rng(0)
    samples, glance = ground.read(source, added).samples, sky.glance(ground, source, added)
    return {
        "samples": samples.real[:, ::100] / np.sqrt(samples.variance.mean()),
        "slopes of the phase": np.log(ground.derivatives(source, ()).std(axis=(1, 2)) + 1),
        "first look and sky map": np.append(glance.z, glance.evidence[0]),
        "survey": ground.survey(source, added, (), rng)[1],
        "climb": ground.climb(source, added, ground.rungs[ground.surveyed], QUICK, (), rng).z,
    }


if __name__ == "__main__":
    reuse_memory()
    with sized_for(int(sys.argv[2]) or None):
        np.savez(sys.argv[1], allow_pickle=False, **results(Trial()))
