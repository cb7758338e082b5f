"""The two files of a prepared band: its complex SFTs, and their normalised spectrogram."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cwtracks.data.cleaning.summary import Summaries
from cwtracks.data.floor import Floor
from cwtracks.data.median import PowerMoments
from cwtracks.data.screening import Screening
from cwtracks.data.sfts import Cleaning, SFTs, Window
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.physics.detectors import DetectorStates
from cwtracks.store import hdf5
from cwtracks.store.hdf5 import Settings


def write_sfts(path: Path, sfts: SFTs, settings: Settings, digest: str) -> None:
    """Write a band's complex SFTs, and for cleaned data the masks of what was removed."""
    with hdf5.create(path, "sfts", settings, digest) as file:
        file.update(data=sfts.data, start=sfts.start)
        # `removed` marks the cells that cleaning took out, and `listed` each detector's bins with a known line.
        if sfts.cleaning:
            _write_mask(file, "removed", sfts.cleaning.removed)
            _write_mask(file, "listed", sfts.cleaning.listed)
        _write_shared(file, sfts)


def read_sfts(path: Path, every: int = 1) -> SFTs:
    """Return a band's SFTs. With `every` = n, only every n-th SFT is read."""
    with hdf5.read(path, "sfts") as file:
        # `removed` has a row for each SFT, so it is thinned with them. `listed` has a row for each detector.
        cleaning = Cleaning(file["removed"][()][::every], file["listed"][()]) if "removed" in file else None
        rows = {name: file[name][::every] for name in ("data", "start", "detector")}
        return SFTs(cleaning=cleaning, **_read_shared(file), **rows)


def write_spectrogram(
    path: Path, data: Spectrogram, summaries: Summaries, settings: Settings, digest: str, screening: Screening | None
) -> None:
    """Write a band's spectrogram, with the records of what screening and cleaning removed from it."""
    with hdf5.create(path, "spectrogram", settings, digest) as file:
        file.update(power=data.power, time=data.time, psd=data.psd)
        # The states hold the detector's position and velocity in each SFT. The moments describe the power of noise.
        hdf5.write_table(file, "states", vars(data.states))
        file.create_group("moments").attrs.update(asdict(data.moments))
        _write_shared(file, data)
        if data.removed is not None:
            _write_mask(file, "removed", data.removed)
        # An even floor is flat across the band, and needs no table. The attribute is written in either case, because
        # `earlier_releases` takes a file without it to be from an earlier release.
        file.attrs["floor_is_even"] = data.floor is None
        if data.floor:
            hdf5.write_table(file, "floor", vars(data.floor))
        if screening:
            hdf5.write_table(file, "screening", screening.left_out)
            # `uneven` is about weights, not the floor. Its text warns if a few SFTs carry much of the weight.
            file["screening"].attrs.update(n_sfts=int(screening.left_out["n_sfts"].sum()), uneven=screening.uneven)
        for detector, summary in summaries.items():
            group = file.create_group(f"cleaning/{detector}")
            # `share` is the noise-weighted share of the cells that was removed. `whole_sfts` counts SFTs removed whole.
            group.attrs.update(share=summary.share, whole_sfts=summary.whole_sfts)
            # The tables hold the artefacts, the times of the SFTs that were removed whole, and the report's images.
            for name, table in ("found", summary.found), ("whole", summary.whole), ("picture", summary.picture):
                hdf5.write_table(group, name, table)


def read_spectrogram(path: Path) -> Spectrogram:
    """Return a band's spectrogram, without the records of screening and cleaning that are stored beside it."""
    with hdf5.read(path, "spectrogram") as file:
        return Spectrogram(
            **{name: file[name][()] for name in ("power", "time", "psd", "detector")},
            states=DetectorStates(**hdf5.read_arrays(file["states"])),
            moments=PowerMoments(**{name: float(value) for name, value in file["moments"].attrs.items()}),
            removed=file["removed"][()] if "removed" in file else None,
            floor=Floor(**hdf5.read_arrays(file["floor"])) if "floor" in file else None,
            **_read_shared(file),
        )


def _write_mask(file: h5py.File, name: str, mask: np.ndarray) -> None:
    """Store a boolean array, compressed at the fastest level of gzip."""
    file.create_dataset(name, data=mask, compression="gzip", compression_opts=1)


def _write_shared(file: h5py.File, data: SFTs | Spectrogram) -> None:
    """Write the fields that SFTs and a spectrogram have in common."""
    file["detector"] = data.detector
    file.attrs.update(first_bin=data.first_bin, tsft=data.tsft, detectors=data.detectors, tukey_beta=data.window.beta)


def _read_shared(file: h5py.File) -> dict[str, Any]:
    """Return the attributes that `_write_shared` stored, as keyword arguments of `SFTs` or `Spectrogram`."""
    return {
        "detectors": tuple(file.attrs["detectors"]),
        "first_bin": int(file.attrs["first_bin"]),
        "tsft": float(file.attrs["tsft"]),
        "window": Window(float(file.attrs["tukey_beta"])),
    }
