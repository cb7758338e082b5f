"""The stage of docs/architecture.md, as that page has it, with its rule."""

import re
import shutil
import sys

import h5py
import numpy as np
import pytest
from tools.campaigns import FIRST, ROOT, environment, job_counts, run, write_config

PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
ENTRY = """
import sys
if {"cwtracks.cli", "cwtracks.jobs"} & set(sys.orig_argv):
    from cwtracks.stages import pipeline
    import loudest
    pipeline.STAGES.append(loudest.STAGE)
    import pathlib, cwtracks.packaged
    cwtracks.packaged.workflow_root = lambda: pathlib.Path("edited").resolve()
"""


@pytest.mark.long
def test_a_new_stage_is_planned_run_shown_and_redone(tmp_path):
    code, rule = re.findall("```python\n(.*?)```", PAGE, re.S)
    for name in ("workflow", "profiles"):
        shutil.copytree(ROOT / name, tmp_path / "edited" / name)
    rules, awaited = tmp_path / "edited" / "workflow" / "rules" / "report.smk", re.search("`(loudest=each.*)`", PAGE)[1]
    before, keyword, after = rules.read_text().rpartition("    input:\n")
    rules.write_text(f"{before}{keyword}        {awaited}\n{after}\n\n{rule}")
    (tmp_path / "loudest.py").write_text(code)
    (tmp_path / "sitecustomize.py").write_text(ENTRY)
    config = write_config(tmp_path)

    def command(*words):
        return run([sys.executable, "-m", "cwtracks.cli", *words], tmp_path, environment(tmp_path))

    assert job_counts(printed := command("run", config, "--cores=1", "--show-snakemake"))["loudest"] == 1
    assert "localrule loudest" in printed
    folder = tmp_path / "out" / "bands" / FIRST
    with h5py.File(folder / "loudest.h5") as file, h5py.File(folder / "boxes.h5") as boxes:
        assert file["z"][()] == np.nanmax(boxes["boxes/z"])
    assert "of 8 in all" in " ".join(command("plan", config).split())

    (tmp_path / "loudest.py").write_text(code.replace("    function=", "    version=2,\n    function="))
    status = command("status", config).splitlines()
    assert dict(zip(status[2].split(), status[3].split(), strict=False))["loudest"] == "-"
    assert job_counts(command("run", config, "-n")) == {"loudest": 1, "report": 1}
    (folder / "loudest.h5").unlink()
    assert job_counts(command("run", config, "-n")) == {"loudest": 1, "report": 1}
