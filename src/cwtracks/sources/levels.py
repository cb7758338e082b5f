"""The check of the files and of the detectors' noise levels that is made before any job starts."""

from contextlib import suppress
from pathlib import Path

from cwtracks.config.data import DataConfig
from cwtracks.data.screening import faults, is_sound, median_psd, require_plausible
from cwtracks.data.sft.catalogue import usable
from cwtracks.data.sfts import REPEAT_BINS
from cwtracks.errors import InputError
from cwtracks.sources.base import SFTSample
from cwtracks.sources.registry import source_of


def check_data(data: DataConfig, first_bin: int, n_bins: int, cache: Path) -> None:
    """Refuse damaged files, and a detector whose noise level is implausible in a sample of SFTs in these bins."""
    source, bins = source_of(data, cache), range(first_bin, first_bin + n_bins)
    source.verify(cache)
    if data.is_screened:
        # A quick sample is enough to accept most data, but only SFTs such as the search uses may refuse them.
        with suppress(InputError):
            return _require_plausible_levels(source.sample(bins, quick=True))
        _require_plausible_levels(source.sample(bins, quick=False))


def _require_plausible_levels(samples: dict[str, SFTSample]) -> None:
    """Judge each detector by the PSDs of those sampled SFTs that a search would keep."""
    sound_psds = {}
    for name, (starts, data, tsft, _) in samples.items():
        if (good := usable(data)).any():  # An SFT is unusable if it is all zeros, or not finite.
            psd = median_psd(data[good], tsft)
            # `psd` has one value for each SFT. The first REPEAT_BINS bins suffice to recognise a repeated SFT.
            sound_psds[name] = psd[is_sound(faults(psd, starts[good], data[good, :REPEAT_BINS]))]
    if sound_psds:
        # All the samples have the same frequency, so the last detector's serves for the message.
        require_plausible(sound_psds, samples[name].hertz)
