"""Time `snakemake -n` and `cwtracks status` on a large campaign: python benchmarks/dry_run.py [CONFIG]"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def measure(name, *arguments):
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        started = time.monotonic()
        process = subprocess.Popen([sys.executable, "-m", *arguments], cwd=folder, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - started
        output.seek(0)
        printed = output.read()
    if status:
        sys.exit(printed[-2000:])
    jobs = re.search(r"^total +(\d+)", printed, re.MULTILINE)
    print(
        f"{name}: {usage.ru_utime + usage.ru_stime:.0f} s of CPU, {seconds:.0f} s by the clock, "
        f"{usage.ru_maxrss * 1024 / 1e9:.2f} GB" + (f", {int(jobs[1]):,} jobs" if jobs else ""),
        flush=True,
    )


if __name__ == "__main__":
    config = Path(sys.argv[1]).resolve() if sys.argv[1:] else ROOT / "config" / "o3a-100-300.yaml"
    measure("cwtracks status", "cwtracks.cli", "status", config)
    measure("snakemake -n", "snakemake", "--snakefile", ROOT / "Snakefile", "--configfile", config, "-n")
