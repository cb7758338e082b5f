"""What is slow to make is kept in .test_cache, for all tests and for later runs. `make clean` deletes it.

Only the work of other programs is kept: XLA's compiled kernels and LALSuite's SFTs. Each is named by all that
decides it, so no change to cwtracks can be hidden by an old entry.
"""

import hashlib
import platform
import re
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

FOLDER = Path(__file__).parents[1] / ".test_cache"
MOST_BYTES = 3e9  # about twice what all tests leave


def name_of(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def kernel_folder():
    """One for each kind of processor, since a kernel may use any instruction of the one that compiled it."""
    features = re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return FOLDER / "kernels" / name_of(platform.machine(), features and features[0])


def empty_if_large():
    if sum(path.stat().st_size for path in FOLDER.rglob("*")) > MOST_BYTES:
        shutil.rmtree(FOLDER)


def copy_files(to, make, *key):
    """Copy the files that `make(folder)` writes for this `key`. It is called only if they are not kept yet."""
    kept = FOLDER / "files" / name_of(*key)
    if not kept.is_dir():
        kept.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=kept.parent) as scratch:
            (made := Path(scratch, "made")).mkdir()
            make(made)
            with suppress(OSError):  # another process was quicker
                made.rename(kept)
    shutil.copytree(kept, to, dirs_exist_ok=True)
