"""The examples of docs/own-rules.md, as that page has them, and what a user's changes must not get away with."""

import os
import re
import sys

import h5py
import pandas as pd
import pytest
import yaml
from tools.campaigns import FIRST, ROOT, assert_same, job_counts, prepared, reference_boxes, run, searched, settings

from cwtracks import read_boxes
from cwtracks.stages import search
from cwtracks.stages.base import Files
from cwtracks.store import hdf5

PAGE = (ROOT / "docs" / "own-rules.md").read_text(encoding="utf-8")
EXAMPLES = dict(re.findall(r"^## ([^\n]+)\n[^#]*?```python\n(.*?)```", PAGE, re.MULTILINE | re.DOTALL))
MODULE = EXAMPLES.pop("As a module")
OPTIONS = re.search(r"^snakemake (.*)", PAGE, re.MULTILINE)[1].split()


def snakemake(folder, rules, *arguments, fails=False):
    (folder / "Snakefile").write_text("\n".join([MODULE, *rules]))
    (folder / "mine.yaml").write_text(yaml.safe_dump({"blind": settings("out")}))
    return run([sys.executable, "-m", "snakemake", *arguments, *OPTIONS], folder, fails=fails)


@pytest.mark.long
def test_the_examples_run_together(tmp_path):
    printed = snakemake(tmp_path, EXAMPLES.values(), "all", "loudest.csv")
    ours = [f"cw_{name}" for name in ("prepare", "search", "gather", "mismatch", "select", "tables")]
    assert job_counts(printed) == dict.fromkeys([*ours, "loudest", "approve", "copy_spectrogram", "short_report"], 1)
    assert printed.index("rule approve") < printed.index("rule cw_prepare") and printed.count("Report: ") == 1
    assert f"input: fast/{FIRST}.h5" in printed
    assert_same(read_boxes(tmp_path / "out" / "bands" / FIRST / "boxes.h5"), reference_boxes())
    assert pd.read_csv(tmp_path / "loudest.csv")["box"].tolist() == [reference_boxes()["z"].idxmax()]
    assert (tmp_path / "out" / "report.html").read_text().startswith("<table")


def test_the_examples_are_planned_and_a_replaced_input_reaches_its_job(tmp_path):
    printed = snakemake(tmp_path, EXAMPLES.values(), "all", "loudest.csv", "-np")
    assert {"loudest", "approve", "copy_spectrogram", "short_report"} <= job_counts(printed).keys()
    assert "cw_report" not in job_counts(printed)
    assert re.search(rf"--changed-rules .* input.spectrogram=fast/{FIRST}.h5 output.search=", printed)


@pytest.mark.long
def test_a_rule_that_reads_no_file_can_be_given_one(tmp_path):
    rule = 'use rule prepare from cw as cw_prepare with:\n    input: extra="mine.yaml"\n'
    assert "input: mine.yaml" in snakemake(tmp_path, [rule], "-n")


@pytest.mark.long
def test_a_rule_that_has_lost_an_input_is_refused(tmp_path):
    rule = 'use rule search from cw as cw_search with:\n    input: extra="mine.yaml"\n'
    printed = snakemake(tmp_path, [rule], fails=True)
    assert "Error: rule cw_search: its input `spectrogram` must name 1 file, not 0" in printed
    assert "**rules.cw_search.input" in printed and "Traceback" not in printed and not (tmp_path / "out").exists()


@pytest.mark.long
@pytest.mark.parametrize(("example", "is_changed"), [("Read the results", False), ("Replace a rule", True)])
def test_only_a_rule_that_writes_our_files_changes_the_workflow(tmp_path, example, is_changed):
    assert ("--changed-rules" in snakemake(tmp_path, [EXAMPLES[example]], "-np")) == is_changed


def test_an_altered_input_is_searched_and_not_answered_from_earlier_work(tmp_path):
    campaign = prepared(tmp_path)
    (job,), before = search.STAGE.jobs(campaign), searched(campaign)
    job.execute()  # which leaves a checkpoint as well
    files, spectrogram = job.files(), job.files().one("spectrogram")
    with h5py.File(spectrogram, "r+") as file:
        file["power"][...] = file["power"][()][:, ::-1]
    later = max(path.stat().st_mtime for path in tmp_path.rglob("*")) + 1
    os.utime(spectrogram, (later, later))
    job.execute(Files(job, {"spectrogram": [spectrogram]}, files.outputs, changed_rules=True))
    with hdf5.read(job.path("search"), "search") as file:
        assert (file["boxes/z"][()] != before["z"]).all()
