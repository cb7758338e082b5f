"""The `simulate:` source: from its settings to SFTs."""

import logging
import math
from functools import cache
from typing import Any

import numpy as np

from cwtracks.config.data import CombConfig, LineConfig, Schedule, SignalConfig, SimulateConfig
from cwtracks.config.values import for_detector
from cwtracks.data.gps import check_ephemeris
from cwtracks.data.names import parse_window
from cwtracks.data.segments import tile
from cwtracks.data.sfts import SFTs
from cwtracks.data.simulate.noise import (
    LEAKAGE_BINS,
    Grid,
    Wander,
    add_bump,
    add_burst,
    add_line,
    add_wandering_line,
    drifting_floor,
    unit_noise,
)
from cwtracks.data.simulate.waveform import Source, add_signal
from cwtracks.data.text.asd import ASD, read_asd
from cwtracks.data.text.segments import read_segments, read_timestamps
from cwtracks.errors import InputError
from cwtracks.units import DAY

log = logging.getLogger(__name__)


def scheduled_starts(schedule: Schedule, key: str) -> dict[str, np.ndarray]:
    """The GPS starts of each detector's SFTs, in whole seconds."""
    starts = {name: _starts(schedule, name, key) for name in schedule.detectors}
    for name, times in starts.items():
        if not len(times):
            raise InputError(f"{key}: no SFT of {schedule.tsft} s fits in {name}'s times. Add time or shorten tsft.")
        check_ephemeris(times[0], times[-1] + schedule.tsft, key)
    return starts


def _starts(schedule: Schedule, detector: str, key: str) -> np.ndarray:
    if schedule.timestamps is not None:
        path = for_detector(schedule.timestamps, detector)
        times = read_timestamps(path)
        if moved := np.count_nonzero(times % 1):
            log.warning("%s: rounded %d timestamps to whole seconds, which simulation needs.", path, moved)
        return np.unique(np.rint(times))
    if schedule.segments is not None:
        segments = read_segments(for_detector(schedule.segments, detector))
    else:
        start = schedule.start or 0.0
        # Rounded, so that a duration such as 0.7 days does not fall a hair short of its last SFT.
        end = schedule.end or start + round(DAY * (schedule.duration_days or 0), 3)
        check_ephemeris(start, end, key)
        segments = np.array([[start, end]])
    return tile(segments, schedule.tsft, schedule.overlap)


def noise_curves(config: SimulateConfig) -> dict[str, ASD]:
    if config.asd is not None:
        read = cache(read_asd)  # detectors often share a file
        columns: Any = config.asd_column
        return {name: read(for_detector(config.asd, name), for_detector(columns, name)) for name in config.detectors}
    return {name: ASD.flat(for_detector(config.sqrt_sn or 0.0, name)) for name in config.detectors}


class Simulation:
    def __init__(self, config: SimulateConfig) -> None:
        self.config = config
        self.starts = scheduled_starts(config, "data.simulate")
        self.curves = noise_curves(config)
        self.floors = {
            name: drifting_floor(times + config.tsft / 2, name, config.drift) for name, times in self.starts.items()
        }
        self.start = float(min(times[0] for times in self.starts.values()))
        self.end = float(max(times[-1] for times in self.starts.values()) + config.tsft)

    def sqrt_sn(self, frequency: float) -> float:
        """The root of the harmonic mean PSD of all SFTs, to which a signal's depth refers (Eq. (37))."""
        levels = np.concatenate([self.curves[name](frequency) * floor for name, floor in self.floors.items()])
        return float(np.mean(levels**-2.0) ** -0.5)

    def source(self, signal: SignalConfig) -> Source:
        """A signal with its amplitude and reference time filled in."""
        values = {"ref_time": (self.start + self.end) / 2} | signal.model_dump(exclude_none=True, exclude={"depth"})
        if signal.depth:
            values["h0"] = self.sqrt_sn(signal.f0) / signal.depth
        return Source(**values)

    def sfts(self, first_bin: int, n_bins: int, seed: int) -> SFTs:
        tsft, window = float(self.config.tsft), parse_window(self.config.window)
        parts = [
            self._detector(name, Grid(times, tsft, window, first_bin, n_bins), seed)
            for name, times in self.starts.items()
        ]
        detector = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        start = np.concatenate(list(self.starts.values()))
        return SFTs(np.concatenate(parts), first_bin, tsft, start, detector, tuple(self.starts), window)

    def _detector(self, name: str, grid: Grid, seed: int) -> np.ndarray:
        data = unit_noise(grid, np.random.default_rng([seed, grid.first_bin, *name.encode()]))
        data *= self.floors[name][:, None].astype(np.float32)
        data *= (self.curves[name](grid.frequency) * math.sqrt(grid.tsft / 2)).astype(np.float32)
        for burst in self.config.bursts:
            if burst.detector in (None, name):
                band = burst.frequency - burst.width / 2, burst.frequency + burst.width / 2
                add_burst(data, grid, band, (burst.start, burst.start + burst.duration), burst.factor)
        for bump in self.config.bumps:
            if bump.detector in (None, name):
                apart = grid.frequency - bump.frequency
                apart = (apart + bump.spacing / 2) % bump.spacing - bump.spacing / 2 if bump.spacing else apart
                on = bump.start or self.start, bump.end or self.end
                add_bump(data, grid, 0.5 ** ((2 * apart / bump.width) ** 2), on, bump.factor)
        for line in (*self.config.lines, *self.config.combs):
            if line.detector in (None, name):
                self._add_teeth(data, grid, name, line)
        for signal in self.config.signals:
            add_signal(data, grid, name, self.source(signal))
        return data

    def _add_teeth(self, data: np.ndarray, grid: Grid, name: str, line: LineConfig) -> None:
        start, end = line.start or self.start, line.end or self.end
        stretches = [(start, end)]
        if line.on_days and line.every_days:
            stretches = [(t, min(t + DAY * line.on_days, end)) for t in np.arange(start, end, DAY * line.every_days)]
        teeth = line.frequency + (line.spacing * np.arange(line.teeth) if isinstance(line, CombConfig) else np.zeros(1))
        reach = (line.wander or 0) + LEAKAGE_BINS / grid.tsft + 1 / grid.tsft
        for frequency in teeth[(teeth > grid.frequency[0] - reach) & (teeth < grid.frequency[-1] + reach)].tolist():
            amplitude = line.amplitude or float(self.curves[name](frequency)) / (line.depth or 1)
            for on in stretches:
                if line.wander and line.wander_days:
                    wander = Wander(line.wander, DAY * line.wander_days, start)
                    add_wandering_line(data, grid, frequency, amplitude, on, wander)
                else:
                    add_line(data, grid, frequency, amplitude, on)
