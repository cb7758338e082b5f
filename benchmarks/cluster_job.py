"""One job in the processes that SLURM's executor gives it, and their memory."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from common import ROOT

from cwtracks.runner import launch

# The executor starts Snakemake, which starts another through srun, which starts the job.
SRUN = '#!/bin/sh\nwhile [ "${1#-}" != "$1" ]; do shift; done\nexec "$@"\n'
AS_A_JOB = "--executor slurm-jobstep --mode remote --jobs 1 --scheduler greedy --force --nolock --ignore-incomplete"


@dataclass
class Usage:
    tree: int = 0  # peak bytes of all processes together
    job: int = 0  # and of the one that does the work
    cut_short: bool = False


def run_on_node(job, cpu_seconds=None):
    """The job is stopped once it has worked for `cpu_seconds`."""
    tools = Path("tools").resolve()
    if not tools.exists():
        tools.mkdir()
        (tools / "srun").write_text(SRUN)
        (tools / "srun").chmod(0o755)
        # Snakemake imports every plugin that it finds, and a cluster has no need of the clouds'.
        for plugin in Path(sys.prefix, "plugins").glob("snakemake_executor_plugin_slurm*"):
            (tools / plugin.name).symlink_to(plugin)
    environment = {"PATH": f"{tools}:{os.environ['PATH']}", "PYTHONPATH": str(tools), "SLURM_JOB_ID": "1"}
    files = "--snakefile", ROOT / "Snakefile", "--configfile", launch.save_frozen(job.campaign.frozen)
    output, stage = job.path(next(iter(job.stage.outputs))), job.stage.name
    return _watch(["snakemake", output, *files, "--allowed-rules", stage, *AS_A_JOB.split()], environment, cpu_seconds)


def run_on_controller(job):
    files, frozen = job.files(), launch.save_frozen(job.campaign.frozen)
    command = ["cwtracks.jobs", frozen, job.stage.name, f"--digest={job.digest}"]
    named = [f"input.{kind}={path}" for _, kind, path in files.inputs]
    return _watch(command, {}, None, named + [f"output.{kind}={path}" for kind, path in files.outputs.items()])


def _watch(command, environment, cpu_seconds, files=()):
    usage, log = Usage(), Path("job.log")
    Path("files").write_text("\0".join(files))
    with log.open("w") as file, Path("files").open() as listed:
        command = [sys.executable, "-m", *map(str, command)]
        root = psutil.Popen(command, env=os.environ | environment, stdin=listed, stdout=file, stderr=file)
    while root.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):  # a process may end while it is read
            # The shell that lists a job's inputs lingers as a zombie.
            alive = [p for p in (root, *root.children(recursive=True)) if p.status() != psutil.STATUS_ZOMBIE]
            peaks = {process: _peak_bytes(process) for process in alive}
            (job, *_) = [p for p in peaks if "cwtracks.jobs" in p.cmdline()] or [None]
            if job:
                usage.tree, usage.job = max(usage.tree, sum(peaks.values())), max(usage.job, peaks[job])
                if cpu_seconds and sum(job.cpu_times()[:2]) > cpu_seconds:
                    usage.cut_short = True
                    job.kill()
        time.sleep(0.1)
    if not usage.job or (root.returncode and not usage.cut_short):
        raise subprocess.SubprocessError(f"The job failed: see {log.resolve()}")
    return usage


def _peak_bytes(process):
    """The kernel's high-water mark of resident memory, which misses no peak between two looks."""
    return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
