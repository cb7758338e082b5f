"""A band's SFTs and known lines, from whichever source the config names."""

from collections.abc import Sequence
from pathlib import Path

from cwtracks.config.data import DataConfig
from cwtracks.data.sft.catalogue import Catalogue, open_catalogue
from cwtracks.data.sft.files import check_crc
from cwtracks.data.sfts import SFTs
from cwtracks.data.text.lines import Line, read_lines
from cwtracks.errors import InputError
from cwtracks.sources.simulation import Simulation
from cwtracks.sources.strain import DATA_CHANGED
from cwtracks.sources.summary import (
    DataSummary,
    Part,
    band_fingerprint,
    parts_digest,
    sft_catalogue,
    sft_parts,
    survey_simulation,
)


def verify(data: DataConfig, cache: Path) -> Catalogue | None:
    """Check the CRC of every SFT file that has not passed before. Returns their catalogue, if the data are SFTs."""
    if not data.sfts:
        return None
    catalogue = sft_catalogue(data, cache)
    check_crc(catalogue.files, cache)
    return catalogue


def load_sfts(
    data: DataConfig,
    first_bin: int,
    n_bins: int,
    seed: int,
    strain_sfts: Sequence[Path] = (),
    cache: Path | None = None,
    planned: DataSummary | None = None,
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
