"""Decide whether the SFTs that release 0.1.0 made from strain can be kept.

Today the name of an SFT file is *marked*: it ends in a digest of the strain and of the settings. That release wrote
*unmarked* names, so its files may have been made with other settings than the config now has.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cwtracks.config.data import StrainConfig
from cwtracks.data.sft.catalogue import open_catalogue
from cwtracks.errors import InputError
from cwtracks.sources.strain import Strain, StrainChunk

# That release did not divide by the gain of the high-pass filter. The gain is 1 to single precision at frequencies
# above this multiple of `highpass`.
MIN_HIGHPASS_RATIO = 2.2
TOLERANCE = 1e-5  # It is relative to the largest amplitude, and exceeds the rounding of SFTs to single precision.


def unmarked_name(chunk_name: str) -> str:
    """Return the name of a chunk of strain without the digest at its end."""
    return chunk_name.rpartition("-")[0]


def unmarked_ranges(
    stored: dict[str, Any], config: StrainConfig | None, fingerprint: str, chunks: Sequence[StrainChunk], root: Path
) -> tuple[tuple[int, int], ...]:
    """Return the frequency ranges, in whole Hz, whose unmarked SFTs in the folder `root` can be kept.

    The files are examined only once. The answer then holds until the data's `fingerprint` or the `chunks` change.
    """
    if not config or stored["survey"].get("fingerprint") != fingerprint:
        return ()
    if "unmarked_ranges" in stored:  # A launch has examined the files already.
        same_chunks = list(map(unmarked_name, stored["strain_chunks"])) == [unmarked_name(x.name) for x in chunks]
        return tuple((low, high) for low, high in stored["unmarked_ranges"] if same_chunks)
    ranges = stored["strain_ranges"]
    return tuple((low, high) for low, high in ranges if _are_valid(config, chunks, root / f"{low}-{high}", low))


def _are_valid(config: StrainConfig, chunks: Sequence[StrainChunk], folder: Path, lowest_hz: float) -> bool:
    """Return whether each chunk has a file in `folder` that is newer than its strain, and a sample of them is right."""
    pairs = [(chunk, folder / f"{unmarked_name(chunk.name)}.sft") for chunk in chunks]
    if lowest_hz < MIN_HIGHPASS_RATIO * config.highpass or not all(path.exists() for _, path in pairs):
        return False
    if any(source.stat().st_mtime > path.stat().st_mtime for chunk, path in pairs for source in chunk.files):
        return False
    # The sample is the last file of each detector that is not empty.
    samples = {chunk.detector: (chunk, path) for chunk, path in pairs if path.stat().st_size}
    try:
        return all(_matches_strain(config, chunk, path) for chunk, path in samples.values())
    except InputError:  # A file is damaged.
        return False


def _matches_strain(config: StrainConfig, chunk: StrainChunk, path: Path) -> bool:
    """Return whether the lowest bins of the file's first SFT come out the same when they are made again."""
    catalogue = open_catalogue([path])
    first, stop = catalogue.bins[0]  # the file's range of bins, of which at most 256 are compared
    stored = catalogue.load(first, min(stop - first, 256))
    # Make the SFT at the same GPS time again. It has all bins from 0 Hz on, or is None if its strain is missing.
    remade = Strain(config, files=chunk.files).sft_maker(chunk.detector)(int(stored.start[0]))
    if remade is None or stored.tsft != config.tsft:
        return False
    now = remade[first : first + stored.data.shape[1]]
    return bool(np.abs(now - stored.data[0]).max() <= TOLERANCE * np.abs(now).max())
