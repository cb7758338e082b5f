"""Small data sets and campaigns for tests, made by lalpulsar_Makefakedata_v5 or by `simulate`."""

import math
from dataclasses import replace
from functools import cached_property
from importlib.metadata import version

import cache
import numpy as np
import pandas as pd
from lal_programs import run_lal

from cwtracks.config.schema import parse_config
from cwtracks.data.simulate.noise import SFTGrid
from cwtracks.data.simulate.waveform import Source, add_signal
from cwtracks.data.spectrogram import normalise
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline, prepare
from cwtracks.statistic.signal import frequencies

START, DAY, SQRT_SN = 1238166018, 86400, 1e-23
PAPER_MODEL = {"name": "binary", "asini": [5, 15], "period_days": [7, 15]}
LAL_NAMES = {"f0": "Freq", "alpha": "Alpha", "delta": "Delta", "f1": "f1dot", "f2": "f2dot", "ref_time": "refTime"}
LAL_NAMES |= {"asini": "orbitasini", "period": "orbitPeriod", "ecc": "orbitEcc", "argp": "orbitArgp"}
WINDOWS = {"rectangular": {}, "tukey 0.5": {"SFTWindowParam": 0.5}, "hann": {}}


def stretches(count, length, days, tsft=1024, overlap=0.5):
    """The starts of `count` evenly spaced stretches of `length` SFTs each."""
    firsts = START + np.arange(count) * round(days * DAY / count + 1000)
    return (firsts[:, None] + np.arange(length) * round(tsft * (1 - overlap))).ravel()


def makefakedata(folder, starts, fmin, fmax, noise=None, window="tukey 0.5", tsft=1024, signal=None, seed=1):
    """SFT files, and the pattern that finds them. `noise` maps detectors to levels; `signal` has template columns."""
    noise = noise or {"H1": SQRT_SN, "L1": SQRT_SN}
    options = {
        "IFOs": ",".join(noise),
        "sqrtSX": ",".join(map(str, noise.values())),
        "SFTWindowType": window.split()[0],
        **WINDOWS[window],
    }
    if signal:
        source = {"ref_time": START, "cosi": 1, "psi": 0, **signal}
        if "tasc" in source:
            source["orbitTp"] = source.pop("tasc") + source.get("argp", 0) * source["period"] / (2 * math.pi)
        fields = "".join(f"{LAL_NAMES.get(name, name)}={float(value)!r};" for name, value in source.items())
        options["injectionSources"] = f"{{{fields}}}"
    options |= {"Tsft": tsft, "fmin": fmin, "Band": fmax - fmin, "randSeed": seed}

    def make(into):
        np.savetxt(times := into / "starts.txt", np.stack([starts, 0 * starts], axis=1), fmt="%d")
        run_lal("Makefakedata_v5", outSFTdir=into, timestampsFiles=",".join([str(times)] * len(noise)), **options)

    cache.copy_files(folder, make, version("lalsuite"), starts.tolist(), options)
    return str(folder / "*.sft")


def simulated(folder, starts, **settings):
    """A `data` section with these timestamps."""
    np.savetxt(folder / "timestamps.txt", starts, fmt="%d")
    return {"simulate": {"timestamps": str(folder / "timestamps.txt"), "sqrt_sn": SQRT_SN, **settings}}


def config_of(folder, data, model=PAPER_MODEL, band=110.5, width=0.125, **sections):
    return {
        "output": str(folder / "out"),
        "seed": 1,
        "data": {"sfts": data} if isinstance(data, str) else data,
        "bands": {"starts": [band], "width": width},
        "model": model,
        **sections,
    }


class Scene:
    """The one band of a config, in memory."""

    def __init__(self, *args, **sections):
        self.config = config_of(*args, **sections)
        self.campaign = Campaign.of(parse_config(self.config))
        (self.band,) = self.campaign.bands.values()
        self.model, self.region = self.campaign.model, self.band.region
        self.raw = prepare.load(self.campaign, self.band.bins, ())
        self.sfts = prepare.cleaned(self.campaign, self.raw)
        self.data = normalise(self.sfts)
        self.statistic = self.band.statistic(self.data, self.sfts)

    @property
    def engine(self):
        return self.band.engine

    @cached_property
    def boxes(self):
        """With the engine's own columns."""
        return self.engine.search(self.statistic, range(self.engine.boxes.count))

    def h0_for(self, signal, z):
        return self.data.sqrt_sn * math.sqrt(z / self.statistic.mean_z_at_unit_depth([signal])[0])

    def waveform(self, signal):
        """The first bin of each SFT's strip, and the strips."""
        return [np.asarray(x)[0] for x in self.statistic.waveforms([signal])[1:]]

    def lal_signal(self, **source):
        """LALSuite's, in the scene's bins."""
        sfts, source = self.sfts, Source(**{"cosi": 0.3, "psi": 0.4, **source}, ref_time=self.model.reference_time)
        parts = []
        for k, name in enumerate(sfts.detectors):
            grid = SFTGrid(sfts.start[sfts.detector == k], sfts.tsft, sfts.window, sfts.first_bin, sfts.data.shape[1])
            parts.append(np.zeros_like(sfts.data[sfts.detector == k]))
            add_signal(parts[-1], grid, name, source)
        return np.concatenate(parts)

    def sfts_with(self, added):
        return replace(self.sfts, data=(self.sfts.data + added).astype(np.complex64))

    def statistic_with(self, added):
        sfts = self.sfts_with(added)
        return self.band.statistic(normalise(sfts, self.data.states), sfts)

    def random_templates(self, count, seed=0):
        return self.region.from_unit(np.random.default_rng(seed).random((count, len(self.region.axes))))

    def template(self, row):
        return self.model.from_columns({name: np.array([float(row[name])]) for name in self.model.columns})

    def bins_apart(self, first, second):
        """The rms distance between the tracks of two rows."""
        a, b = (frequencies(self.model, self.data, self.template(row)) for row in (first, second))
        return np.sqrt(np.mean((a - b) ** 2)) * self.data.tsft


def response(data, signal):
    """F₊A₊ - i F×A× in each SFT."""
    a, b = data.states.patterns(signal.p["alpha"][0], signal.p["sin_delta"][0])
    cos, sin = np.cos(2 * signal.psi), np.sin(2 * signal.psi)
    return (a * cos + b * sin) * (1 + signal.cosi**2) / 2 - 1j * (b * cos - a * sin) * signal.cosi


def finish(campaign):
    """Every job that is not done, and the final ones, in this process."""
    for job in (job for stage in pipeline.STAGES for job in stage.jobs(campaign)):
        if job.stage.is_final or not job.is_done:
            job.execute()
    return campaign


def table(folder, name):
    return pd.read_csv(folder / "out" / f"{name}.csv")


def run_stages(campaign, *names):
    """These stages, or all but the final ones, in this process."""
    for stage in map(pipeline.named, names) if names else (stage for stage in pipeline.STAGES if not stage.is_final):
        for job in stage.jobs(campaign):
            job.execute()
