"""The fixture `shared_data`, and the rule that with CWTRACKS_TEST_DATA set every test that takes it must pass."""

import ast
import os
from pathlib import Path

import pytest

FIXTURE, VARIABLE = "shared_data", "CWTRACKS_TEST_DATA"
FOLDERS = ("asd", "lines", "o1-pulsar03", "segments", "sft-v2", "strain", "timestamps")


@pytest.fixture(scope="session")
def shared_data(pytestconfig):
    folder = Path(os.environ.get(VARIABLE) or pytestconfig.rootpath.parent / "shared" / "data")
    if not folder.is_dir() and not os.environ.get(VARIABLE):
        pytest.skip("the outside data in ../shared/data is absent")
    # A loop over no files would pass.
    if empty := [name for name in FOLDERS if not any((folder / name).glob("*"))]:
        pytest.fail(f"{folder} has no files in {', '.join(empty)}")
    return folder.resolve()


def pytest_configure(config):
    if os.environ.get(VARIABLE):
        config.pluginmanager.register(RollCall(config.rootpath))


def named_in_source(root):
    """The tests that take the fixture, directly or not. Collection would miss a skipped or ignored file."""
    takes = {}
    for path in (root / "tests").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.FunctionDef):
                takes[path.relative_to(root).as_posix(), node.name] = {argument.arg for argument in node.args.args}

    def needs_data(file, name):
        fixtures = takes.get((file, name), set()) - {name}
        return FIXTURE in fixtures or any(needs_data(file, other) for other in fixtures if (file, other) in takes)

    return {key for key in takes if key[1].startswith("test") and needs_data(*key)}


class RollCall:
    def __init__(self, root):
        self.expected, self.passed, self.skipped = named_in_source(root), set(), set()

    def pytest_deselected(self, items):
        for item in items:
            if FIXTURE in item.fixturenames:
                raise pytest.UsageError(f"{VARIABLE} is set, but {item.nodeid} is deselected.")

    def pytest_runtest_logreport(self, report):
        file, *_, name = report.nodeid.partition("[")[0].split("::")
        if report.skipped:
            self.skipped.add((file, name))
        elif report.when == "call" and report.passed:
            self.passed.add((file, name))

    def pytest_sessionfinish(self, session):
        if hasattr(session.config, "workerinput"):  # one of xdist's, which sees only its share
            return
        absent = ["::".join(key) for key in sorted(self.expected - (self.passed - self.skipped))]
        if absent or not self.expected:
            print(f"\n{VARIABLE} is set, but these tests of real data did not pass: {', '.join(absent) or 'all'}")
            session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED
