"""One launch at a time in an output folder.

The kernel's lock ends with its owner, however that dies. Some cluster file systems have no such locks, or
none that other hosts see, so the owner also writes its name in the file and touches it while it lives.
"""

import atexit
import fcntl
import json
import os
import socket
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil

from cwtracks.errors import InputError

BEAT_SECONDS = 20
SILENT_SECONDS = 300  # after which an owner on another host counts as dead


@dataclass(frozen=True)
class Owner:
    host: str
    pid: int
    born: float  # seconds after boot; tells the owner from a later process with its number

    @classmethod
    def of(cls, pid: int) -> "Owner":
        return cls(socket.gethostname(), pid, psutil.Process(pid).create_time() - psutil.boot_time())

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"


class Lock:
    def __init__(self, root: Path) -> None:
        self.root, self.path = root, root / "work" / "lock"
        self._released = threading.Event()

    def owner(self) -> Owner | None:
        """The launch that holds the lock, if it lives."""
        try:
            owner, silence = Owner(**json.loads(self.path.read_bytes())), time.time() - self.path.stat().st_mtime
            if owner.host != socket.gethostname():
                return owner if silence < SILENT_SECONDS else None
            ended = psutil.Process(owner.pid).status() == psutil.STATUS_ZOMBIE
            return None if ended or abs(Owner.of(owner.pid).born - owner.born) > 2 else owner
        except (OSError, ValueError, TypeError, psutil.Error):
            return None

    def acquire(self, overrule_other_host: bool = False) -> None:
        """Hold the lock until `release`, or until this process ends."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # Read before locking: over NFS, closing any descriptor of a file can end a process's lock on it.
        owner, descriptor = self.owner(), os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        elsewhere = owner is not None and owner.host != socket.gethostname()
        taken = not _flock(descriptor)
        if taken or (owner and not (elsewhere and overrule_other_host)):
            os.close(descriptor)
            remedy = "Wait for it, stop it, or choose another output."
            if elsewhere and not taken:
                remedy += f" If it has died, its lock ends within {SILENT_SECONDS // 60} minutes, or with --unlock."
            raise InputError(f"output: {self.root} is in use by {owner or 'another run'}. {remedy}")
        self._descriptor = descriptor
        atexit.register(self.release)
        os.ftruncate(descriptor, 0)
        os.write(descriptor, json.dumps(asdict(Owner.of(os.getpid()))).encode())
        os.fsync(descriptor)
        threading.Thread(target=self._beat, daemon=True).start()

    def release(self) -> None:
        if not self._released.is_set():
            self._released.set()
            # Emptied and not deleted, or two later launches could each lock a file of this name.
            with suppress(OSError):
                os.ftruncate(self._descriptor, 0)
            os.close(self._descriptor)

    def _beat(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(OSError):
                os.utime(self.path)


def _flock(descriptor: int) -> bool:
    """False if another process has the lock. Where the file system has no locks, the owner's name decides."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True
