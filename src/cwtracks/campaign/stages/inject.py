"""Make a group of injections into a band."""

import time
from pathlib import Path

from cwtracks.campaign import prepared, store
from cwtracks.campaign.band import Band
from cwtracks.campaign.stages.mismatch import logged
from cwtracks.sensitivity import injections


def inject(
    band: Band, serials: range, sfts: Path, spectrogram: Path, boxes: Path, selection: Path, output: Path
) -> None:
    started = time.monotonic()
    with store.read(selection, "selection", band.digests["select"]) as file:
        depths = band.config.injections.depths or file["injection_depths"][()]
    with store.read(boxes, "boxes", band.digests["gather"]) as file:
        floors = file["floor"][()] if "floor" in file else None
    table = injections.inject(
        band.engine,
        prepared.read_sfts(sfts, band.data_digest),
        prepared.read_spectrogram(spectrogram, band.data_digest),
        depths,
        logged(serials),
        floors,
    )
    with store.create(output, "injections", band.settings, band.digests["inject"]) as file:
        store.write_table(file, "injections", table)
        file.attrs["seconds"] = time.monotonic() - started
