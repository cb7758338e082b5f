"""Ways to tell files apart without reading them whole."""

import hashlib
from pathlib import Path

from cwtracks.data.patterns import stamp

SAMPLES, SAMPLE_BYTES = 16, 1024


def file_key(path: Path) -> str:
    """Return a key under which to cache what was read from a file.

    Unlike `stamp`, the key includes the folder, and it changes with a rewrite that kept the modification time.
    """
    # A copy can restore the modification time, but not `st_ctime_ns`, the time of the last change of any kind.
    return f"{path.absolute().parent}/{stamp(path)}|{path.stat().st_ctime_ns}"


def sample_digest(path: Path) -> str:
    """Return a hash of SAMPLES pieces of the file, which are spread evenly over it."""
    digest, size = hashlib.sha256(), path.stat().st_size
    with path.open("rb", buffering=0) as file:
        for index in range(SAMPLES):
            file.seek(index * size // SAMPLES)
            digest.update(file.read(SAMPLE_BYTES))
    return digest.hexdigest()[:16]
