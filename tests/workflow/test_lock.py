import errno
import fcntl
import json
import os
import subprocess
import sys
from dataclasses import asdict, replace

import pytest

from cwtracks.errors import InputError
from cwtracks.runner.lock import SILENT_SECONDS, Lock, Owner


def left_by(root, owner, silence=0):
    lock = Lock(root)
    lock.path.parent.mkdir(exist_ok=True)
    lock.path.write_text(json.dumps(asdict(owner)))
    touched = lock.path.stat().st_mtime - silence
    os.utime(lock.path, (touched, touched))
    return lock


def takes(lock, **options):
    lock.acquire(**options)
    owner = lock.owner()
    lock.release()
    return owner.pid == os.getpid() and lock.owner() is None


@pytest.fixture(params=["kernel locks", "no kernel locks"])
def root(request, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if request.param == "no kernel locks":
        monkeypatch.setattr(fcntl, "flock", unsupported)
    return tmp_path


def test_a_live_owner_is_never_overruled_and_a_killed_one_is(root):
    code = "import sys, pathlib; from cwtracks.runner.lock import Lock; Lock(pathlib.Path(sys.argv[1])).acquire()"
    command = [sys.executable, "-c", f"{code}; print(flush=True); input()", root]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as owner:
        owner.stdout.readline()
        os.utime(Lock(root).path, (0, 0))
        with pytest.raises(InputError, match=f"in use by process {owner.pid}"):
            Lock(root).acquire(overrule_other_host=True)
        assert takes(Lock(root / "another campaign"))
        owner.kill()
    assert takes(Lock(root))


def test_a_recycled_process_number_is_not_the_owner(root):
    assert takes(left_by(root, replace(Owner.of(os.getpid()), born=-100)))


def test_another_host_counts_as_alive_until_it_falls_silent(root):
    owner = Owner("another host", 1, 0)
    with pytest.raises(InputError, match=r"another host.*--unlock"):
        left_by(root, owner).acquire()
    assert takes(left_by(root, owner), overrule_other_host=True)
    assert takes(left_by(root, owner, SILENT_SECONDS + 60))
