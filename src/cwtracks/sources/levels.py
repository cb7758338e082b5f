"""A look at the detectors' noise levels, before any job starts."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from cwtracks.config.data import DataConfig
from cwtracks.data.screening import REPEAT_BINS, faults, is_sound, median_psd, require_plausible
from cwtracks.data.sft.catalogue import Catalogue, usable
from cwtracks.data.sfts import Window
from cwtracks.data.strain.conditioning import ConditioningSettings
from cwtracks.data.strain.frames import read_channel
from cwtracks.errors import InputError
from cwtracks.sources.load import verify
from cwtracks.sources.strain import Strain

SAMPLE_SFTS, SAMPLE_STRAIN_SFTS = 200, 11  # of each detector; an SFT takes up to seconds to make from strain
SHORT_SECONDS = 8

Sample = tuple[np.ndarray, np.ndarray]  # the GPS starts of a detector's SFTs, and their bins


def check_data(data: DataConfig, first_bin: int, n_bins: int, cache: Path) -> None:
    """Refuse damaged SFT files, and a detector at an implausible level, judging by a sample in these bins."""
    catalogue, bins = verify(data, cache), range(first_bin, first_bin + n_bins)
    if data.is_screened and catalogue:
        _check_sfts(catalogue, bins)
    elif data.is_screened and data.strain:
        try:
            _check_strain(Strain(data.strain, cache), bins)
        finally:
            read_channel.cache_clear()  # frames are large, and this process lasts as long as the campaign


def _check_sfts(whole: Catalogue, bins: range) -> None:
    catalogue, samples = whole.within(bins.start, len(bins)), {}
    for name, starts in catalogue.starts().items():
        blocks, data = catalogue.at(name, _spread(starts, SAMPLE_SFTS)).read(bins.start, len(bins))
        samples[name] = blocks["start"], data
    _judge(samples, catalogue.tsft, bins)


def _check_strain(strain: Strain, bins: range) -> None:
    """One short transform of each detector clears most data, but only the search's own SFTs can condemn them."""
    recipe, starts = strain.recipe, strain.starts()

    def judge(recipe: ConditioningSettings, bins: range, count: int) -> None:
        samples = {}
        for name, times in starts.items():
            if rows := list(islice(_transforms(strain, name, recipe, times, bins), count)):
                samples[name] = np.array([time for time, _ in rows]), np.array([row for _, row in rows])
        _judge(samples, recipe.tsft, bins)

    short = replace(recipe, tsft=min(recipe.tsft, SHORT_SECONDS), window=Window(1.0), gate=None)
    first, top = (index * short.tsft // recipe.tsft for index in (bins.start, strain.valid_bins()[0][1]))
    with suppress(InputError):
        return judge(short, range(first, max(min(first + REPEAT_BINS, top), first + 1)), 1)
    judge(recipe, bins, SAMPLE_STRAIN_SFTS)


def _transforms(
    strain: Strain, detector: str, recipe: ConditioningSettings, starts: np.ndarray, bins: range
) -> Iterator[tuple[float, np.ndarray]]:
    transform = replace(strain.transformer(detector), recipe=recipe)
    for time in _spread(starts, SAMPLE_STRAIN_SFTS):
        if (row := transform(int(time))) is not None:
            yield time, row[bins.start : bins.stop].copy()


def _spread(starts: np.ndarray, count: int) -> np.ndarray:
    """The middle one of each of `count` equal parts."""
    return np.unique(starts[(2 * np.arange(count) + 1) * len(starts) // (2 * count)])


def _judge(samples: dict[str, Sample], tsft: float, bins: range) -> None:
    kept = {}
    for name, (starts, data) in samples.items():
        if (good := usable(data)).any():
            psd = median_psd(data[good], tsft)
            kept[name] = psd[is_sound(faults(psd, starts[good], data[good, :REPEAT_BINS]))]
    if kept:
        require_plausible(kept, (bins.start + bins.stop) / 2 / tsft)
