"""Give each local job a GPU of its own. A job must claim its GPU before it imports JAX."""

import fcntl
import logging
import os
import re
import subprocess
import tempfile
import time
from itertools import count
from pathlib import Path
from typing import NamedTuple

from cwtracks.digests import digest_of

log = logging.getLogger(__name__)
VARIABLE = "CUDA_VISIBLE_DEVICES"
WAIT_SECONDS = 0.5


class Card(NamedTuple):
    number: str  # its index in nvidia-smi's list
    uuid: str
    instances: list[str]  # the UUIDs of the parts into which Multi-Instance GPU (MIG) has split it

    @property
    def gpus(self) -> list[str]:
        """The UUIDs that jobs can claim. A card that is split cannot be used as a whole."""
        return self.instances or [self.uuid]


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
    """Return the UUIDs of the GPUs that this process may use.

    An index would not serve as a lock's name, since jobs that see different sets of cards number them differently.
    """
    cards = _listed_cards()
    if VARIABLE not in os.environ:
        return [gpu for card in cards for gpu in card.gpus]
    names = [name.strip() for name in os.environ[VARIABLE].split(",") if name.strip()]
    return [gpu for name in names for gpu in _named(name, cards)]


def _named(name: str, cards: list[Card]) -> list[str]:
    """Return the UUIDs for which an index or the start of a UUID stands. A name that is not listed stays as it is."""
    for card in cards:
        if name == card.number or card.uuid.startswith(name):
            return card.gpus
    return [gpu for card in cards for gpu in card.instances if gpu.startswith(name)] or [name]


def _listed_cards() -> list[Card]:
    """Return the cards that nvidia-smi lists, or none if it cannot be run."""
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return []
    cards: list[Card] = []
    # A card's line is "GPU 0: NAME (UUID: GPU-…)", and each of its MIG instances follows on an indented line.
    for number, uuid in re.findall(r"^(?:GPU (\d+):|\s+MIG ).*\(UUID: (\S+)\)", listing, re.MULTILINE):
        if number:
            cards.append(Card(number, uuid, []))
        else:
            cards[-1].instances.append(uuid)
    return cards
