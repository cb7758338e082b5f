"""Local jobs and their GPUs, with stand-ins for nvidia-smi and Apptainer."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack

import pytest
from tools.campaigns import CWTRACKS, environment, run, write_config

CLAIM = """
import logging, os, sys
from cwtracks.runner.gpu_claims import claim_gpu
logging.basicConfig(level=logging.INFO, format="%(message)s", stream=sys.stdout)
claim_gpu()
print(os.environ.get("CUDA_VISIBLE_DEVICES"), flush=True)
sys.stdin.read()
"""
CARDS = "GPU 0: NVIDIA A100-SXM4-80GB (UUID: GPU-aa11)\nGPU 1: NVIDIA A100-SXM4-80GB (UUID: GPU-bb22)"
INSTANCES = "  MIG 3g.40gb     Device  0: (UUID: MIG-cc33)\n  MIG 3g.40gb     Device  1: (UUID: MIG-dd44)"


def stand_in(folder, name, script):
    (folder / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / name).chmod(0o755)
    return f"{folder}{os.pathsep}{os.environ['PATH']}"


def claimant(folder, **variables):
    env = {name: value for name, value in os.environ.items() if name != "CUDA_VISIBLE_DEVICES"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", CLAIM], env=env | {"TMPDIR": str(folder), **variables}, **pipes)


def test_each_job_gets_a_card_of_its_own_and_the_third_waits(tmp_path):
    path = stand_in(tmp_path, "nvidia-smi", f"echo '{CARDS}'")
    with claimant(tmp_path, PATH=path) as first:
        assert [first.stdout.readline() for _ in range(2)][1] == "GPU-aa11\n"
        with claimant(tmp_path, PATH=path) as second:
            assert [second.stdout.readline() for _ in range(2)][1] == "GPU-bb22\n"
            with claimant(tmp_path, PATH=path) as third:
                assert third.stdout.readline().startswith("Waiting")
                first.stdin.close()
                assert [third.stdout.readline() for _ in range(2)][1] == "GPU-aa11\n"


@pytest.mark.parametrize(("visible", "expected"), [("1,0", "GPU-bb22"), ("GPU-bb", "GPU-bb22"), ("3,5", "3"), ("", "")])
def test_only_the_cards_that_the_user_shows_are_taken(tmp_path, visible, expected):
    path = stand_in(tmp_path, "nvidia-smi", f"echo '{CARDS}'")
    with claimant(tmp_path, PATH=path, CUDA_VISIBLE_DEVICES=visible) as job:
        assert job.communicate()[0].splitlines()[-1] == expected


def test_a_card_is_locked_under_whichever_index_a_job_sees_it(tmp_path):
    (tmp_path / "other").mkdir()
    both = stand_in(tmp_path, "nvidia-smi", f"echo '{CARDS}'")
    second_alone = stand_in(tmp_path / "other", "nvidia-smi", "echo 'GPU 0: NVIDIA A100-SXM4-80GB (UUID: GPU-bb22)'")
    with claimant(tmp_path, PATH=both, CUDA_VISIBLE_DEVICES="1") as first:
        assert first.stdout.readline() == "This job has GPU GPU-bb22\n"
        with claimant(tmp_path, PATH=second_alone, CUDA_VISIBLE_DEVICES="0") as second:
            line = second.stdout.readline()
            first.stdin.close()
            assert line.startswith("Waiting")


@pytest.mark.parametrize("variables", [{}, {"CUDA_VISIBLE_DEVICES": "0,1"}])
def test_each_mig_instance_counts_as_a_gpu(tmp_path, variables):
    path = stand_in(tmp_path, "nvidia-smi", f"echo '{CARDS}'; echo '{INSTANCES}'")
    with ExitStack() as jobs:
        for expected in ("GPU-aa11", "MIG-cc33", "MIG-dd44"):
            job = jobs.enter_context(claimant(tmp_path, PATH=path, **variables))
            assert job.stdout.readline() == f"This job has GPU {expected}\n"


@pytest.mark.long
def test_a_local_job_that_asks_for_a_gpu_claims_one_and_sees_it_in_its_container(tmp_path):
    script = f"""[ "$1" = --version ] && echo "apptainer version 1.3.0" && exit
echo "$@" >> {tmp_path}/calls
while [ "$1" != -c ]; do shift; done
case "$2" in *--gpus*) exit 1;; esac
exec bash -c "$2"
"""
    stand_in(tmp_path, "apptainer", script)
    (tmp_path / "cwtracks.sif").touch()
    env = environment()
    env["PATH"] = f"{tmp_path}{os.pathsep}{env['PATH']}"
    options = ["--sdm", "apptainer", "--set-resources", "search:gres=gpu:1", "--cores", "1", "--until", "search"]
    config = write_config(tmp_path, search={"oversampling": 100})
    printed = run([*CWTRACKS, "run", config, "--show-snakemake", *options], tmp_path, env, fails=True)
    without, with_gpu = (int(x) for x in re.findall(r"resources:.* mem_mb=(\d+)", printed)[:2])
    assert with_gpu > without + 2500
    prepare, search = (line.split() for line in (tmp_path / "calls").read_text().splitlines())
    assert "--own-gpu" not in prepare and {"--nv", "--own-gpu"} <= set(search)
