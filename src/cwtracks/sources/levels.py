"""A look at the noise levels of SFT files, before any job starts."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from cwtracks.config.data import DataConfig
from cwtracks.data.faint import too_faint
from cwtracks.data.screening import median_psd, require_plausible
from cwtracks.data.sft.catalogue import usable
from cwtracks.sources.survey import sft_catalogue

SAMPLE_SFTS = 200


def check_levels(data: DataConfig, first_bin: int, n_bins: int, cache: Path) -> None:
    """Refuse a detector at an implausible level, judging by a sample of its SFT files in these bins."""
    if not (data.sfts and data.is_screened):
        return
    whole, asd = sft_catalogue(data, cache), {}
    blocks = whole.blocks[(whole.blocks["low"] < first_bin + n_bins) & (whole.blocks["high"] > first_bin)]
    for name, starts in replace(whole, blocks=blocks).starts().items():
        chosen = (blocks["detector"] == name) & np.isin(blocks["start"], starts[:: len(starts) // SAMPLE_SFTS + 1])
        first, bins = replace(whole, blocks=blocks[chosen]).read(first_bin, n_bins)
        if (good := usable(bins)).any():
            psd = median_psd(bins[good], whole.tsft)
            if len(kept := psd[~too_faint(psd, first["start"][good])]):
                asd[name] = math.sqrt(np.median(kept))
    if asd:
        require_plausible(asd, (first_bin + n_bins / 2) / whole.tsft)
