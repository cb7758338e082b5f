"""CI cannot pass without its tests of real data, if the data are there."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import real_data

SUITE = """
import pytest
{}

@pytest.fixture
def lines(shared_data):
    return list(shared_data.glob("lines/*"))

@pytest.mark.parametrize("case", [1, {}])
def test_real(lines, case):
    assert lines
"""
PLAIN = {name: value for name, value in os.environ.items() if not name.startswith(("PYTEST_", "CWTRACKS_", "GIT_"))}


@pytest.fixture
def checkout(tmp_path):
    for name in real_data.FOLDERS:
        (tmp_path / "shared" / "data" / name).mkdir(parents=True)
        (tmp_path / "shared" / "data" / name / "file").touch()
    (tmp_path / "checkout" / "tests").mkdir(parents=True)
    return tmp_path / "checkout"


def run_suite(checkout, *options, top="", case="2", data="../shared/data"):
    (checkout / "pytest.ini").touch()
    (checkout / "tests" / "test_a.py").write_text(SUITE.format(top, case))
    (checkout / "tests" / "test_b.py").write_text("def test_other(): pass")
    env = PLAIN | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTHONPATH": str(Path(real_data.__file__).parent)}
    command = [sys.executable, "-m", "pytest", "-p", "real_data", *options]
    done = subprocess.run(command, cwd=checkout, env=env | {real_data.VARIABLE: data}, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def test_a_whole_suite_passes_and_so_does_one_without_data(checkout):
    status, printed = run_suite(checkout, "-p", "xdist", "-n", "1")
    assert status == 0 and "3 passed" in printed
    shutil.rmtree(checkout.parent / "shared")
    status, printed = run_suite(checkout, data="")
    assert status == 0 and "1 passed, 2 skipped" in printed


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ((), {"top": "pytest.importorskip('absent_module')"}, "did not pass: tests/test_a.py::test_real"),
        (("-p", "xdist", "-n", "1"), {"case": "pytest.param(2, marks=pytest.mark.skip)"}, "did not pass"),
        (("--ignore", "tests/test_a.py"), {}, "did not pass"),
        (("-k", "not 2"), {}, "test_real[2] is deselected"),
        ((), {"data": "elsewhere"}, "elsewhere has no files"),
    ],
)
def test_a_test_of_real_data_that_does_not_run_fails_the_suite(checkout, options, changes, message):
    status, printed = run_suite(checkout, *options, **changes)
    assert status and message in printed


def test_each_half_answers_for_its_own_tests(checkout):
    long = "@pytest.mark.long\ndef test_slow(shared_data):\n    {}"
    for half, passed in (("long", "1 passed"), ("not long", "3 passed")):
        status, printed = run_suite(checkout, "-m", half, top=long.format("pass"))
        assert status == 0 and passed in printed
    status, printed = run_suite(checkout, "-m", "long", top=long.format("pytest.skip()"))
    assert status and "did not pass: tests/test_a.py::test_slow" in printed


def test_an_empty_folder_fails_even_outside_ci(checkout):
    (checkout.parent / "shared" / "data" / "segments" / "file").unlink()
    status, printed = run_suite(checkout, data="")
    assert status and "has no files in segments" in printed


def test_ci_finds_the_data_from_a_clone_and_a_worktree(checkout, pytestconfig):
    shutil.copytree(pytestconfig.rootpath / ".ci", checkout / ".ci")
    tools, far = checkout.parent / "tools", checkout.parent / "far"
    tools.mkdir()
    for name, script in {"make": f'echo "$1 with ${real_data.VARIABLE}."', "apt-get": "", "dpkg-query": ""}.items():
        (tools / name).write_text(f"#!/bin/sh\n{script}\n")
        (tools / name).chmod(0o755)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    copies = ["clone", checkout, far / "clone"], ["worktree", "add", far / "tree"]
    for step in (["init"], ["add", "."], ["commit", "-m", "All"], *copies):
        subprocess.run([*git, *step], cwd=checkout, env=PLAIN, check=True, capture_output=True)

    def ci(folder):
        env = PLAIN | {"PATH": f"{tools}:{PLAIN['PATH']}"}
        return subprocess.run(
            ["bash", folder / ".ci" / "run"], env=env, check=True, capture_output=True, text=True
        ).stdout

    for folder in (checkout, far / "clone", far / "tree"):
        assert f"test with {checkout.parent / 'shared' / 'data'}." in ci(folder)
    shutil.rmtree(checkout.parent / "shared")
    assert "test with ." in ci(checkout)
