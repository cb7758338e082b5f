"""Make Snakemake's option `--batch RULE=K/N` divide a campaign into whole bands."""

import re
from collections.abc import Iterable
from typing import Any

from snakemake.settings.types import Batch

from cwtracks.errors import InputError
from cwtracks.stages import pipeline

BAND_FOLDER = re.compile(r"(?:^|/)bands/(\d+\.\d+)(?=/)")


def final_rules() -> list[str]:
    """Return the names of the rules that need every band."""
    return ["all", *(stage.name for stage in pipeline.STAGES if stage.is_final)]


class BandBatch(Batch):
    """The K-th of N sets of consecutive bands. Snakemake's `Batch` divides a list of files, which would split bands."""

    def __init__(self, batch: Batch, bands: Iterable[str]) -> None:
        super().__init__(batch.rulename, batch.idx, batch.batches)
        names = list(bands)
        if self.batches > len(names):
            raise InputError(f"--batch: there are {self.batches} batches for {len(names)} bands. Ask for fewer.")
        # Batch K = `idx` of N = `batches` counts from 1, and ends before band number ceil(bands × K / N).
        first, stop = (-(-len(names) * index // self.batches) for index in (self.idx - 1, self.idx))
        self._other_bands = {*names[:first], *names[stop:]}

    def get_batch(self, items: list[Any]) -> list[Any]:
        """Return the paths that belong to this batch's bands, or to no band."""
        # Only the last match names the band, since the output folder's own path could match too.
        return [path for path in items if self._other_bands.isdisjoint(BAND_FOLDER.findall(str(path))[-1:])]
