"""Faults for the jobs of a test's run, given as JSON in CWTRACKS_TEST_FAULTS. The package knows nothing of them.

fail: a stage and a band, whose jobs raise an error.
lose: a stage, whose jobs end well and write nothing.
hold: a file. The first search job to finish two tiles writes its identity there, and waits for a signal.
gpus: a file. In place of looking for a GPU, a job notes there the one that SLURM granted, and uses the CPU.
peaks: a file. As it ends, each job adds its stage and its peak of memory in bytes, and so does `cwtracks run`.
"""

import atexit
import json
import os
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path


def fail(stage, band):
    from cwtracks.store import hdf5

    def refuse(*_):
        raise RuntimeError("a planted fault")

    if stage in sys.orig_argv and band in sys.orig_argv:
        hdf5.create = refuse


def lose(stage):
    from cwtracks.stages.base import Job

    if stage in sys.orig_argv:
        Job.execute = lambda *_: None


def hold(marker):
    from cwtracks.engine.lookup import sweep
    from cwtracks.stages import checkpoints, search

    sweep.MOST_TILES = 1  # or one call would search them all
    add, deferred, stops = search.SearchState.add, checkpoints._deferred_stops, []

    @contextmanager
    def watched():
        with deferred() as noted:
            stops.append(noted)
            yield noted

    def held(work, table):
        add(work, table)
        if stops and len(work.tables) == 2:
            with suppress(FileExistsError):
                with Path(marker).open("x") as file:
                    file.write(os.environ.get("SLURM_JOB_ID", str(os.getpid())))
                while not stops[0]:
                    time.sleep(0.05)

    search.SearchState.add, checkpoints._deferred_stops = held, watched


def pretend_gpu(record):
    from cwtracks.kernels import device

    def note():
        with Path(record).open("a") as file:
            print(sys.orig_argv[sys.orig_argv.index("--tied") - 1], os.environ["SLURM_STEP_GPUS"], file=file)

    device.require_gpu = note


def note_peak(record):
    name = sys.orig_argv[sys.orig_argv.index("--tied") - 1] if "--tied" in sys.orig_argv else "run"
    kilobytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    with Path(record).open("a") as file:
        print(json.dumps([name, 1024 * kilobytes]), file=file)


faults = json.loads(os.environ.get("CWTRACKS_TEST_FAULTS", "{}"))
if "peaks" in faults and {"cwtracks.jobs", "cwtracks.cli"} & set(sys.orig_argv):
    atexit.register(note_peak, faults["peaks"])
if faults and "cwtracks.jobs" in sys.orig_argv:
    os.environ.update(JAX_PLATFORMS="cpu", NPROC="1", PJRT_NPROC="1")
    if "fail" in faults:
        fail(*faults["fail"])
    if "lose" in faults:
        lose(faults["lose"])
    if "hold" in faults and "search" in sys.orig_argv:
        hold(faults["hold"])
    if "gpus" in faults:
        pretend_gpu(faults["gpus"])
