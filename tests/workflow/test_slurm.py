"""Campaigns on a real one-node SLURM."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from tools import campaigns
from tools.campaigns import CWTRACKS, FIRST, PATIENCE, environment, link_plugins, run, started, wait_until, write_config

from cwtracks import read_boxes

pytestmark = pytest.mark.long

TOOL = Path(campaigns.__file__).with_name("slurm-local.sh")
PLUGINS = ("executor_plugin_slurm", "executor_plugin_slurm_jobstep")


@pytest.fixture
def on_slurm():
    if not os.environ.get("CWTRACKS_TEST_SLURM"):
        pytest.skip("CWTRACKS_TEST_SLURM=1 starts a test SLURM, as .ci/run does")
    lacking = [name for name in ("slurmctld", "slurmd", "sbatch", "munged", "ip") if not shutil.which(name)]
    if lacking or os.geteuid():
        pytest.fail(f"a test SLURM needs {', '.join(lacking) or 'root'}; .ci/run installs one")
    # Not under pytest's private folder, which munge refuses.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        subprocess.run(["bash", TOOL, "start", folder], check=True)
        try:
            yield ["bash", TOOL, "run", folder]
        finally:
            subprocess.run(["bash", TOOL, "stop", folder], check=True)


def test_a_cancelled_job_is_retried_and_gpus_are_granted(on_slurm, tmp_path):
    config, marker, gpus = (
        write_config(tmp_path, "the results", injections={"per_depth": 2}),
        *(tmp_path / name for name in ("held", "gpus")),
    )
    plugins = link_plugins(tmp_path / "plugins", *PLUGINS)
    options = ["--profile", "slurm", "--set-resources", "search:slurm_partition=gpu", "--slurm-no-account"]
    options += ["--slurm-init-seconds-before-status-checks=1", "--seconds-between-status-checks=1"]
    command = [*on_slurm, *CWTRACKS, "run", config, *options]
    with started(command, tmp_path, environment(plugins, hold=marker, gpus=gpus)) as process:
        wait_until(lambda: marker.exists() and marker.read_text(), process)
        subprocess.run([*on_slurm, "scancel", marker.read_text()], check=True)
        assert process.wait(PATIENCE) == 0, process.printed()
    jobs = subprocess.check_output(
        [*on_slurm, "squeue", "-h", "--states=all", "-S", "i", "-o", "%k %T %P %l"], text=True
    )

    output = tmp_path / "the results"
    campaigns.assert_same(read_boxes(output / "bands" / FIRST / "boxes.h5"), campaigns.reference_boxes())
    assert "Resuming from" in next(output.glob("logs/search/*/*.log")).read_text()
    granted = [line.split() for line in gpus.read_text().splitlines()]
    assert sorted(stage for stage, _ in granted) == ["inject", "mismatch", "search", "search"]
    assert {device for _, device in granted} <= {"0", "1"}
    cancelled, retried = (line.split()[1:] for line in jobs.splitlines() if line.startswith("rule_search"))
    assert (cancelled[:2], retried[:2]) == (["CANCELLED", "gpu"], ["COMPLETED", "gpu"])
    assert retried[2] > cancelled[2]


def test_a_pre_emption_and_an_outage_cost_no_retry(on_slurm, tmp_path):
    """At its barest: plain Snakemake, the workflow as a module, and a user's profile with no retries."""
    marker, cluster = tmp_path / "held", on_slurm[-1]
    write_config(tmp_path)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "config.yaml").write_text(
        "executor: slurm\njobs: 5\nslurm-init-seconds-before-status-checks: 1"
    )
    boxes = Path("out", "bands", FIRST, "boxes.h5")
    command = [*on_slurm, *campaigns.write_parent(tmp_path), "--profile", "mine", "--", boxes]
    with started(command, tmp_path, environment(link_plugins(tmp_path / "plugins", *PLUGINS), hold=marker)) as process:
        wait_until(lambda: marker.exists() and marker.read_text(), process)
        # Jobs follow the plan with which the run began.
        write_config(tmp_path, seed=4)
        campaigns.write_parent(tmp_path)
        run([*on_slurm, "sbatch", "--partition=urgent", "--exclusive", "--wrap=true"], tmp_path)
        wait_until(lambda: "was pre-empted, and is submitted again" in process.printed(), process)
        # A job whose controller stops while launching it never starts, yet counts as running until its time is up.
        wait_until(lambda: len([*tmp_path.glob(".snakemake/slurm_logs/rule_cw_search/*/*.log")]) == 2, process)
        subprocess.run(["bash", TOOL, "away", cluster], check=True)
        wait_until(lambda: "SLURM does not answer squeue" in process.printed(), process)
        subprocess.run(["bash", TOOL, "back", cluster], check=True)
        assert process.wait(PATIENCE) == 0, process.printed()
    campaigns.assert_same(read_boxes(tmp_path / boxes), campaigns.reference_boxes())
    assert "Resuming from" in next(tmp_path.glob("out/logs/search/*/*.log")).read_text()


def test_a_wrong_partition_ends_the_run_with_slurms_words(on_slurm, tmp_path):
    options = ["--profile", "slurm-cpu", "--default-resources", "slurm_partition=nowhere"]
    env = environment(link_plugins(tmp_path / "plugins", *PLUGINS))
    printed = run([*on_slurm, *CWTRACKS, "run", write_config(tmp_path), *options], tmp_path, env, fails=True)
    assert "Failed: SLURM refused the job (sbatch: error: invalid partition specified: nowhere" in printed
    assert "Traceback" not in printed
    assert "does not answer" not in printed
