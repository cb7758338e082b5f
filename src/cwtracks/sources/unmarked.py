"""SFTs that version 0.1.0 made from strain. Their names have no digest, so they may be of other settings."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cwtracks.config.data import StrainConfig
from cwtracks.data.sft.catalogue import open_catalogue
from cwtracks.errors import InputError
from cwtracks.sources.strain import Strain, StrainChunk

# That version left the high-pass filter's gain in, which is 1 to single precision from this multiple of `highpass` up.
LEAST_RATIO = 2.2
SAME = 1e-5  # of the largest amplitude, above the rounding of SFTs


def unmarked_name(chunk_name: str) -> str:
    return chunk_name.rpartition("-")[0]


def are_sound(config: StrainConfig, chunks: Sequence[StrainChunk], folder: Path, lowest_hz: float) -> bool:
    """Whether `folder` has them all, each newer than its strain, and one of each detector is as it would be now."""
    paths = [folder / f"{unmarked_name(chunk.name)}.sft" for chunk in chunks]
    if lowest_hz < LEAST_RATIO * config.highpass or not all(map(Path.exists, paths)):
        return False
    pairs = list(zip(chunks, paths, strict=True))
    if any(source.stat().st_mtime > path.stat().st_mtime for chunk, path in pairs for source in chunk.files):
        return False
    samples = {chunk.detector: (chunk, path) for chunk, path in pairs if path.stat().st_size}
    try:
        return all(_is_remade(config, chunk, path) for chunk, path in samples.values())
    except InputError:  # damaged
        return False


def _is_remade(config: StrainConfig, chunk: StrainChunk, path: Path) -> bool:
    catalogue = open_catalogue([path])
    first, stop = catalogue.bins[0]
    stored = catalogue.load(first, min(stop - first, 256))
    bins = Strain(config, files=chunk.files).transformer(chunk.detector)(int(stored.start[0]))
    if bins is None or stored.tsft != config.tsft:
        return False
    now = bins[first : first + stored.data.shape[1]]
    return bool(np.abs(now - stored.data[0]).max() <= SAME * np.abs(now).max())
