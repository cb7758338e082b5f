"""The lock that allows one launch at a time in an output folder.

The operating system's file lock (flock) ends with its owner, however that process dies. Some cluster file systems have
no such locks, or none that other hosts see. The owner therefore also writes its host and process id into the file, and
touches the file regularly as a heartbeat.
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

HEARTBEAT_SECONDS = 20
SILENT_SECONDS = 300  # An owner on another host counts as dead after so long without a heartbeat.


@dataclass(frozen=True)
class Owner:
    """The process that holds the lock, as the lock file records it."""

    host: str
    pid: int
    born: float  # the start, in seconds after boot, which tells the owner from a later process with the same pid

    @classmethod
    def of(cls, pid: int) -> "Owner":
        """Return the record of a process on this host."""
        return cls(socket.gethostname(), pid, psutil.Process(pid).create_time() - psutil.boot_time())

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"


class Lock:
    """The lock of the output folder `root`. Nothing is locked until `acquire` is called."""

    def __init__(self, root: Path) -> None:
        self.root, self.path = root, root / "work" / "lock"
        self._released = threading.Event()

    def owner(self) -> Owner | None:
        """Return the process that holds the lock, or None if no living process does."""
        try:
            owner, silence = Owner(**json.loads(self.path.read_bytes())), time.time() - self.path.stat().st_mtime
            if owner.host != socket.gethostname():
                return owner if silence < SILENT_SECONDS else None
            ended = psutil.Process(owner.pid).status() == psutil.STATUS_ZOMBIE
            # A start time more than 2 s off means that another process has since been given the owner's pid.
            return None if ended or abs(Owner.of(owner.pid).born - owner.born) > 2 else owner
        except (OSError, ValueError, TypeError, psutil.Error):
            return None

    def acquire(self, overrule_other_host: bool = False) -> None:
        """Hold the lock until `release` or the end of this process. Raise InputError if another launch holds it.

        With `overrule_other_host`, the recent heartbeat of an owner on another host is ignored.
        """
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # Read before locking: over NFS, closing any descriptor of a file can end a process's lock on it.
        owner, descriptor = self.owner(), os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        elsewhere = owner is not None and owner.host != socket.gethostname()
        taken = not _flock(descriptor)
        # The folder is in use if the system's lock is taken, or if the file names a living owner who is not overruled.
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
        threading.Thread(target=self._heartbeat, daemon=True).start()

    def release(self) -> None:
        """Stop the heartbeat and give up the lock. A second call does nothing."""
        if not self._released.is_set():
            self._released.set()
            # The file is only emptied. If it were deleted, two later launches could each lock a file of this name.
            with suppress(OSError):
                os.ftruncate(self._descriptor, 0)
            os.close(self._descriptor)

    def _heartbeat(self) -> None:
        """Touch the lock file until the lock is released, so that other hosts see that its owner lives."""
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(self.path)


def _flock(descriptor: int) -> bool:
    """Try to lock the file, and return False only if another process has locked it.

    A file system without locks gives True, so that the owner named in the file decides.
    """
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True
