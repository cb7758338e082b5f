"""A GPU of its own for each job on this machine. It must be claimed before JAX is imported."""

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
    """Waits for a card that no other job of this user has, and hides the others. The claim ends with the process."""
    cards, folder = _visible_cards(), Path(tempfile.gettempdir(), f"cwtracks-gpus-{os.getuid()}")
    if not cards:
        return  # JAX then finds none either, and the job says so
    folder.mkdir(mode=0o700, exist_ok=True)
    for attempt in count():
        for card in cards:
            descriptor = os.open(folder / digest_of(card), os.O_CREAT | os.O_RDWR, 0o600)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(descriptor)
                continue
            os.environ[VARIABLE] = card
            log.info("This job has GPU %s", card)
            return
        if not attempt:
            log.info("Waiting for one of the %d GPUs", len(cards))
        time.sleep(WAIT_SECONDS)


def _visible_cards() -> list[str]:
    if VARIABLE in os.environ:
        return [card.strip() for card in os.environ[VARIABLE].split(",") if card.strip()]
    try:
        listing = ["nvidia-smi", "--query-gpu=index", "--format=csv,noheader"]
        return subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split()
    except (OSError, subprocess.CalledProcessError):
        return []
