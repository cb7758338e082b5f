"""A band's SFTs and known lines, from whichever source the config names."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cwtracks.config.data import DataConfig
from cwtracks.data.faint import too_faint
from cwtracks.data.screening import median_psd, require_plausible
from cwtracks.data.sft.catalogue import open_catalogue, usable
from cwtracks.data.sft.files import check_crc
from cwtracks.data.sfts import SFTs
from cwtracks.data.text.lines import Line, read_lines
from cwtracks.errors import InputError
from cwtracks.sources.simulation import Simulation
from cwtracks.sources.strain import DATA_CHANGED
from cwtracks.sources.survey import (
    Part,
    Survey,
    band_fingerprint,
    parts_digest,
    sft_catalogue,
    sft_parts,
    survey_simulation,
)

SAMPLE_SFTS = 200


def verify(data: DataConfig, cache: Path) -> None:
    """Check the CRC of every SFT file that has not passed before."""
    if data.sfts:
        check_crc(sft_catalogue(data, cache).files, cache)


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


def load_sfts(
    data: DataConfig,
    first_bin: int,
    n_bins: int,
    seed: int,
    strain_sfts: Sequence[Path] = (),
    cache: Path | None = None,
    planned: Survey | None = None,
) -> SFTs:
    """One band. With `cache`, the headers that `survey` has read are not read again.

    With `planned`, it refuses data that are no longer those of that survey.
    """

    def require_unchanged(parts: Sequence[Part]) -> None:
        if planned and parts_digest(parts, first_bin, n_bins) != band_fingerprint(planned, first_bin, n_bins):
            raise InputError(DATA_CHANGED)

    if data.simulate:
        require_unchanged(survey_simulation(data.simulate).parts)
        return Simulation(data.simulate).sfts(first_bin, n_bins, seed)
    if data.strain:
        return open_catalogue(list(map(Path, strain_sfts))).load(first_bin, n_bins)
    catalogue = sft_catalogue(data, cache)
    require_unchanged(sft_parts(catalogue, dict(planned.contents) if planned else {}, first_bin, n_bins))
    return catalogue.load(first_bin, n_bins)


def known_lines(data: DataConfig, detectors: Sequence[str]) -> list[Line]:
    """The lines of `data.lines` in these detectors, by frequency."""
    files = data.lines if isinstance(data.lines, dict) else dict.fromkeys(detectors, data.lines or ())
    lines = [line for name in detectors for path in files.get(name, ()) for line in read_lines(path, name)]
    return sorted(lines, key=lambda line: line.low)
