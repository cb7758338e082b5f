"""Give each local job a GPU of its own. A job must claim its GPU before it imports JAX."""

import fcntl
import logging
import os
import subprocess
import tempfile
import time
from itertools import count
from pathlib import Path

from cwtracks.digests import digest_of

log = logging.getLogger(__name__)
VARIABLE = "CUDA_VISIBLE_DEVICES"
WAIT_SECONDS = 0.5


def claim_gpu() -> None:
    """Wait for a GPU that no other job of this user has, and hide the other GPUs from this process.

    The claim is a lock on a file, so it ends when the process does.
    """
    gpus, folder = _visible_gpus(), Path(tempfile.gettempdir(), f"cwtracks-gpus-{os.getuid()}")
    if not gpus:
        return  # JAX will find no GPU either, and the job reports that.
    folder.mkdir(mode=0o700, exist_ok=True)
    for attempt in count():
        for gpu in gpus:
            # Each GPU has a lock file. If this job gets the lock, the file is deliberately left open.
            descriptor = os.open(folder / digest_of(gpu), os.O_CREAT | os.O_RDWR, 0o600)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(descriptor)
                continue
            os.environ[VARIABLE] = gpu
            log.info("This job has GPU %s", gpu)
            return
        if attempt == 0:
            log.info("Waiting for one of the %d GPUs", len(gpus))
        time.sleep(WAIT_SECONDS)


def _visible_gpus() -> list[str]:
    """Return the identifiers of the GPUs that this process may use."""
    if VARIABLE in os.environ:
        return [gpu.strip() for gpu in os.environ[VARIABLE].split(",") if gpu.strip()]
    try:
        listing = ["nvidia-smi", "--query-gpu=index", "--format=csv,noheader"]
        return subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split()
    except (OSError, subprocess.CalledProcessError):
        return []
