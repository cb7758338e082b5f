"""Measure what the band's engine and bank make of a signal."""

import logging
import time
from collections.abc import Iterator
from pathlib import Path

from cwtracks.campaign import prepared, store
from cwtracks.campaign.band import Band
from cwtracks.sensitivity.mismatch import Mismatch, measure_mismatch

log = logging.getLogger(__name__)


def logged(items: range) -> Iterator[int]:
    """`items`, with a line of progress for every tenth of them."""
    for done, item in enumerate(items, start=1):
        yield item
        if done % max(1, len(items) // 10) == 0:
            log.info("%d of %d signals done", done, len(items))


def mismatch(band: Band, spectrogram: Path, output: Path) -> None:
    started, data = time.monotonic(), prepared.read_spectrogram(spectrogram, band.data_digest)
    result = measure_mismatch(band.engine, data, band.config.selection.mismatch_trials, logged)
    log.info("Mean mismatch %.3f", result.mismatch.mean())
    with store.create(output, "mismatch", band.settings, band.digests["mismatch"]) as file:
        store.write_table(file, "trials", vars(result))
        file.attrs["weibull_shape"], file.attrs["weibull_scale"] = result.weibull
        file.attrs["seconds"] = time.monotonic() - started


def read_mismatch(path: Path, digest: str | None = None) -> Mismatch:
    with store.read(path, "mismatch", digest) as file:
        return Mismatch(**store.read_arrays(file["trials"]))
