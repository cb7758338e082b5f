"""Writing SFT files and checking their CRC, both through LALSuite."""

import json
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from cwtracks.atomic import atomic_path, write_text
from cwtracks.data.file_keys import file_key
from cwtracks.data.names import lal_window
from cwtracks.data.quiet import quiet_lal
from cwtracks.data.sfts import SFTs, Window
from cwtracks.errors import InputError


def write_merged(
    path: Path, rows: Iterable[tuple[float, np.ndarray]], detector: str, first_bin: int, tsft: float, window: Window
) -> int:
    """Write SFTs, given as pairs of a GPS start and the bins, to one merged file, and return their number.

    Only one SFT is held at a time. The file gets its name once it is complete.
    """
    import lal
    import lalpulsar

    f_min, df = first_bin / tsft, 1 / tsft
    count = 0
    with atomic_path(path) as temporary, temporary.open("wb") as merged, tempfile.TemporaryDirectory() as folder:
        # LALSuite cannot append from Python, but a merged file is just its SFTs end to end.
        single = Path(folder) / "single.sft"
        for start, bins in rows:
            epoch = lal.LIGOTimeGPS(float(start))
            sft = lal.CreateCOMPLEX8FrequencySeries(detector, epoch, f_min, df, lal.DimensionlessUnit, len(bins))
            sft.data.data[:] = bins
            lalpulsar.WriteSFT2NamedFile(sft, str(single), *lal_window(window), "cwtracks")
            merged.write(single.read_bytes())
            single.unlink()
            count += 1
    return count


def write_sfts(sfts: SFTs, folder: str | Path, label: str = "cwtracks") -> list[Path]:
    """Write a merged file of version 3 for each detector, named as LALSuite would name it, and return the paths."""
    paths = []
    for index in np.unique(sfts.detector):
        name, rows = sfts.detectors[index], np.flatnonzero(sfts.detector == index)
        first = int(sfts.start[rows[0]])
        span = int(np.ceil(sfts.start[rows[-1]] + sfts.tsft)) - first
        paths.append(Path(folder) / f"{name[0]}-{len(rows)}_{name}_{sfts.tsft:g}SFT_{label}-{first}-{span}.sft")
        pairs = ((sfts.start[row], sfts.data[row]) for row in rows)
        write_merged(paths[-1], pairs, name, sfts.first_bin, sfts.tsft, sfts.window)
    return paths


def check_crc(files: Sequence[Path], cache: Path) -> None:
    """Refuse a file that fails its CRC check. The folder `cache` lists those that have passed, which are skipped."""
    store = cache / "sft-crc-1.json"
    try:
        passed = set(json.loads(store.read_text(encoding="utf-8")))
    except (OSError, ValueError):
        passed = set()
    n_stored = len(passed)
    try:
        with tempfile.TemporaryDirectory() as folder:
            for path in files:
                key = file_key(path)
                if key not in passed:
                    _check_file(path, Path(folder) / "link.sft")
                    passed.add(key)
    finally:
        # The files that passed are stored even if a later one fails.
        if len(passed) > n_stored:
            write_text(store, json.dumps(sorted(passed)))


def _check_file(path: Path, link: Path) -> None:
    """Refuse the file if it fails its CRC check. `link` is a scratch path, which is overwritten."""
    import lalpulsar

    # LALSuite reads a file's name as a pattern, so it is given a link whose name has no special characters.
    link.unlink(missing_ok=True)
    link.symlink_to(path.absolute())
    try:
        with quiet_lal():
            passed = lalpulsar.CheckCRCSFTCatalog(lalpulsar.SFTdataFind(str(link), None))
    except RuntimeError:
        raise InputError(
            f"{path}: LALSuite cannot check its CRC. The file is damaged, or it merges SFTs that are "
            "out of order or differ in detector or band. Copy or merge it again."
        ) from None
    if not passed:
        raise InputError(f"{path}: fails its CRC check, so it is damaged. Copy it again, or leave it out.")
