"""The kinds of source, by their keys in the config's `data` section.

To add a kind, subclass `DataSource` in a new module, enter it in `SOURCES`, and give `DataConfig` its key.
"""

from pathlib import Path

from cwtracks.config.data import DataConfig
from cwtracks.sources.base import DataSource
from cwtracks.sources.expected import ExpectedSource
from cwtracks.sources.sft_files import SFTSource
from cwtracks.sources.simulation import SimulatedSource
from cwtracks.sources.strain import StrainSource

SOURCES: dict[str, type[DataSource]] = {
    "sfts": SFTSource,
    "strain": StrainSource,
    "simulate": SimulatedSource,
    "expect": ExpectedSource,  # This comes last, because a config gives it beside the source for which it stands in.
}


def source_of(data: DataConfig, cache: Path | None, key: str | None = None) -> DataSource:
    """Return the source under `key`, or by default under the first key of `SOURCES` that the config gives."""
    key = key or next(name for name in SOURCES if getattr(data, name))
    return SOURCES[key](getattr(data, key), data, cache)
