"""Snakemake's --batch, by whole bands."""

import re
from collections.abc import Iterable
from typing import Any

from snakemake.settings.types import Batch

from cwtracks.errors import InputError
from cwtracks.stages import pipeline

BAND_FOLDER = re.compile(r"(?:^|/)bands/(\d+\.\d+)(?=/)")


def final_rules() -> list[str]:
    return ["all", *(stage.name for stage in pipeline.STAGES if stage.is_final)]


class BandBatch(Batch):
    """Snakemake's own divides a list of files, and so would split bands."""

    def __init__(self, batch: Batch, bands: Iterable[str]) -> None:
        super().__init__(batch.rulename, batch.idx, batch.batches)
        names = list(bands)
        if self.batches > len(names):
            raise InputError(f"--batch: there are {self.batches} batches for {len(names)} bands. Ask for fewer.")
        first, stop = (-(-len(names) * index // self.batches) for index in (self.idx - 1, self.idx))
        self._others = {*names[:first], *names[stop:]}

    def get_batch(self, items: list[Any]) -> list[Any]:
        """The paths but those of other batches' bands."""
        return [path for path in items if self._others.isdisjoint(BAND_FOLDER.findall(str(path))[-1:])]
