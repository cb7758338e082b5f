"""A campaign of a few seconds, and ways to run it."""

import functools
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest
import yaml

from cwtracks import read_boxes
from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import gather, prepare, search, tables
from cwtracks.stages.base import Job
from cwtracks.store.layout import span_name

ROOT = Path(__file__).resolve().parents[2]
# Kept off the path, because Snakemake imports every plugin that it finds whenever it starts.
PLUGINS = Path(sys.prefix, "plugins")
CWTRACKS = (sys.executable, "-m", "cwtracks.cli")
SNAKEMAKE = (sys.executable, "-m", "snakemake", "--snakefile", str(ROOT / "Snakefile"))
PATIENCE = 1200  # seconds; only so that a hung run ends
FIRST, SECOND = "100.000", "101.000"


def settings(output, **changes):
    signals = [{"f0": 100.26, "alpha": 2.05, "delta": 0.35, "depth": 5}]
    values = {
        "output": str(output),
        "seed": 3,
        "data": {"simulate": {"start": 1238166018, "duration_days": 2, "sqrt_sn": 1e-23, "signals": signals}},
        "bands": {"starts": [100], "width": 0.5},
        "model": {"name": "isolated", "alpha": [2.0, 2.1], "delta": [0.3, 0.4]},
        "search": {"engine": "sliding", "oversampling": 2e4, "min_boxes": 60, "checkpoint_minutes": 1e-9},
        "selection": {"n_cand": [1, 3], "mismatch_trials": 10},
        "injections": {"per_depth": 0},
    }
    for key, value in changes.items():
        values[key] = values[key] | value if key in ("bands", "search", "selection") else value
    return values


def write_config(folder, output="out", **changes):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump(settings(output, **changes)))
    return path


def write_parent(folder, rules=""):
    """A user's workflow with ours as a module, whose config is a section of its own."""
    (folder / "Snakefile").write_text(
        f'module cw:\n    snakefile: "{ROOT / "Snakefile"}"\n    config: config["blind"]\n\n'
        f"use rule * from cw as cw_*\n\n{textwrap.dedent(rules)}"
    )
    path = folder / "parent.yaml"
    path.write_text(yaml.safe_dump({"blind": yaml.safe_load((folder / "config.yaml").read_text())}))
    return [sys.executable, "-m", "snakemake", "--configfile", path]


def campaign_in(output, **changes):
    return Campaign.of(parse_config(settings(output, **changes)))


def prepared(output, **changes):
    campaign = campaign_in(output, **changes)
    for job in prepare.STAGE.jobs(campaign):
        job.execute()
    return campaign


def search_job(campaign, span, name=FIRST):
    job = Job(search.STAGE, campaign, {"band": name, "part": span_name(span)})
    job.execute()
    return job.path("search")


def searched(campaign, name=FIRST):
    band = campaign.bands[name]
    for job in (*search.STAGE.jobs(campaign, band), *gather.STAGE.jobs(campaign, band)):
        job.execute()
    return read_boxes(job.path("boxes"))


def digest_of(campaign):
    """Of all that decides the tables."""
    return tables.STAGE.of(campaign).digest


@functools.cache
def reference_boxes():
    """Of the first band, in one undisturbed job. Every way of running is compared with this."""
    with tempfile.TemporaryDirectory() as folder:
        return searched(prepared(folder))


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


def link_plugins(folder, *names):
    """A folder for PYTHONPATH with these of Snakemake's plugins."""
    folder.mkdir(exist_ok=True)
    for name in names:
        found = [PLUGINS / f"snakemake_{name}", *PLUGINS.glob(f"snakemake_{name}-*.dist-info")]
        if found[0].is_dir():
            for path in found:
                (folder / path.name).symlink_to(path)
        elif not find_spec(f"snakemake_{name}"):
            pytest.skip(f"snakemake_{name} is not installed; `make test` installs it")
    return folder


def environment(*paths, **faults):
    """`faults` are those of hooks/sitecustomize.py."""
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("SNAKEMAKE_", "AWS_", "SLURM_"))}
    return kept | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": os.pathsep.join(map(str, (*paths, Path(__file__).parent / "hooks"))),
        "CWTRACKS_RATES": str(Path(__file__).parent / "no-rates.json"),
        "CWTRACKS_TEST_FAULTS": json.dumps(faults, default=str),
    }


@contextmanager
def started(command, cwd, env=None):
    """A process in a group of its own, all of which is killed at the end of the block."""
    with tempfile.NamedTemporaryFile("w+") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=cwd,
            env=env or environment(),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        process.printed = Path(output.name).read_text
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def run(command, cwd, env=None, fails=False):
    with started(command, cwd, env) as process:
        assert bool(process.wait(PATIENCE)) == fails, process.printed()
        return process.printed()


def wait_until(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process is None or process.poll() is None, process.printed()
        assert time.monotonic() < deadline
        time.sleep(0.1)


def job_counts(printed):
    """From Snakemake's table of the jobs to run, or from the lines that a run prints as its stages end."""
    if "Job stats:" not in printed:
        return {
            name: int(count) for name, count in re.findall(r"^(\w+): (\d+) of \2 jobs done$", printed, re.MULTILINE)
        }
    table = printed.partition("Job stats:")[2].partition("total")[0]
    return {name: int(count) for name, count in re.findall(r"^(\w+) +(\d+)$", table, re.MULTILINE) if name != "all"}
