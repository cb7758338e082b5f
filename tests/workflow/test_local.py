"""One campaign's life on this machine: killed, failed in one band, completed, and then asked to change."""

import os
import signal
import sys
from contextlib import suppress
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
from tools.campaigns import (
    CWTRACKS,
    FIRST,
    SECOND,
    SNAKEMAKE,
    assert_same,
    environment,
    job_counts,
    reference_boxes,
    run,
    started,
    wait_until,
    write_config,
)

from cwtracks import read_boxes
from cwtracks.planning.campaign import Campaign
from cwtracks.runner.status import describe
from cwtracks.store.logs import NO_OUTPUT, STOPPED, final_message

pytestmark = pytest.mark.long

AWKWARD = """l'été "2" $(touch planted) `touch planted`; x"""
BOTH = {"bands": {"starts": [100, 101]}}


def ended(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


@pytest.fixture(scope="module")
def life(tmp_path_factory):
    folder, elsewhere = tmp_path_factory.mktemp("here and there"), tmp_path_factory.mktemp("elsewhere")
    output = folder / AWKWARD
    config, seen = write_config(folder, output), SimpleNamespace(folder=folder, elsewhere=elsewhere, output=output)
    command = [*CWTRACKS, "run", config]

    marker = folder / "held"
    with started([*command, "--until", "search"], folder, environment(hold=marker)) as process:
        wait_until(lambda: marker.exists() and marker.read_text(), process)
        seen.pid, seen.intruder = process.pid, run(command, elsewhere, fails=True)
        seen.while_running = describe(Campaign.load(config))
        os.kill(process.pid, signal.SIGKILL)
        wait_until(lambda: ended(int(marker.read_text())))
    seen.log = next(output.glob(f"logs/search/{FIRST}/*.log"))
    seen.orphan = final_message(seen.log)

    marker.unlink()
    with started([*command, "--until", "search"], folder, environment(hold=marker)) as process:
        wait_until(marker.exists, process)
    (output / "bands" / FIRST / ".0123abcd.boxes.h5").touch()

    write_config(folder, output, **BOTH)
    seen.failed = run([*command, "--cores", "2"], folder, environment(fail=["prepare", SECOND]), fails=True)
    seen.partial_report, seen.partial = (output / "report.html").read_text(), pd.read_csv(output / "candidates.csv")
    seen.after_failure = run([*CWTRACKS, "status", config], elsewhere)
    seen.completed = run([*SNAKEMAKE, "--configfile", config], folder)
    seen.at_the_end = describe(Campaign.load(config))
    return seen


def test_a_live_lock_holds_from_any_directory(life):
    assert f"in use by process {life.pid}" in life.intruder
    assert len(life.intruder.splitlines()) <= 2
    assert life.while_running.startswith(f"Running as process {life.pid}")
    assert "Time left" in life.while_running


def test_an_orphaned_job_saves_and_stops(life):
    assert life.orphan.startswith(STOPPED)


def test_a_killed_run_continues_to_the_same_table(life):
    assert "Resuming from" in life.log.read_text()
    assert_same(read_boxes(life.output / "bands" / FIRST / "boxes.h5"), reference_boxes())
    assert not list(life.output.rglob(".*"))
    assert not list(life.folder.rglob("planted"))


def test_a_failed_band_is_named_and_the_rest_reported(life):
    assert f"Error in prepare {SECOND}: RuntimeError: a planted fault" in life.failed
    assert "1 of 2 bands done" in life.failed
    assert life.failed.count("Error in") == 1 and "CalledProcessError" not in life.failed
    assert set(life.partial["band"]) == {100}
    for text in (life.failed, life.partial_report, life.after_failure):
        assert "a planted fault" in text
        assert f"logs/prepare/{SECOND}.log" in text


def test_the_next_run_does_only_what_is_missing(life):
    once = ("prepare", "search", "gather", "mismatch", "select", "tables", "report")
    assert job_counts(life.completed) == dict.fromkeys(once, 1)
    assert set(pd.read_csv(life.output / "candidates.csv")["band"]) == {100, 101}
    assert "a planted fault" not in (life.output / "report.html").read_text()
    assert f"Report: {life.output / 'report.html'}\nLoudest candidate: f0 = 100.2" in life.completed
    assert life.at_the_end.startswith("Complete. 2 of 2")


END = {"tables": 1, "report": 1}
SEARCH = {"search": 2, "gather": 2, "mismatch": 2, "select": 2}


@pytest.mark.parametrize(
    ("changes", "where", "redone"),
    [
        ({"search": {"boxes_per_job": 1}}, "folder", {}),
        ({"selection": {"n_cand": [2]}}, "folder", {"select": 2} | END),
        ({"search": {"oversampling": 1.9e4}}, "elsewhere", SEARCH | END),
        ({"seed": 4}, "folder", {"prepare": 2} | SEARCH | END),
    ],
)
def test_what_a_change_redoes(life, tmp_path, changes, where, redone):
    config = write_config(tmp_path, life.output, **BOTH, **changes)
    printed = run([*CWTRACKS, "run", config, "-n"], getattr(life, where))
    assert job_counts(printed) == redone
    assert ("Nothing to be done" in printed) == (not redone)


def test_a_job_that_asked_for_a_gpu_and_has_none_fails_at_once(life):
    frozen = next(life.folder.glob(".snakemake/cwtracks/*.json"))
    command = [sys.executable, "-m", "cwtracks.jobs", frozen, "search", "--gpus", "1"]
    assert "asked for a GPU" in run(command, life.folder, environment() | {"JAX_PLATFORMS": "cpu"}, fails=True)


def test_a_job_that_leaves_no_output_is_named_with_the_cause(tmp_path):
    command = [*CWTRACKS, "run", write_config(tmp_path), "--latency-wait=1"]
    printed = run(command, tmp_path, environment(lose="prepare"), fails=True)
    assert printed.count(f"Error in prepare {FIRST}: {NO_OUTPUT}") == printed.count(f"Failed: {NO_OUTPUT}") == 1
    assert "Exception" not in printed
