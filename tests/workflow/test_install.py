"""The package as users get it, outside the checkout. Its dependencies are this environment's."""

import shutil
import sys

import pytest
import yaml
from tools.campaigns import ROOT, environment, job_counts, run, settings, write_config

PACKAGED = ("src", "workflow", "profiles", "config", "envs", "Snakefile", "pyproject.toml", "README.md", "LICENSE")
PIP = (sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir")


@pytest.fixture(scope="module")
def installs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    source = folder / "source"
    source.mkdir()
    for name in (*PACKAGED, ".gitignore"):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for step in (["init"], ["add", "."], ["commit", "-m", "All"]):
        run([*git, *step], source)
    run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder], source)
    for name, origin in (("wheel", next(folder.glob("*.whl"))), ("git", f"git+{source.as_uri()}")):
        run([*PIP, "install", *OFFLINE, "--no-compile", "--target", folder / name, origin], folder)
    run(["git", "clone", source, folder / "repository"], folder)
    shutil.rmtree(source)
    return folder


def contents(install):
    files = (path for path in (install / "cwtracks").rglob("*") if path.is_file() and path.suffix != ".pyc")
    return {path.relative_to(install): path.read_bytes() for path in files}


def test_a_wheel_and_a_git_url_install_the_same_files(installs):
    assert contents(installs / "wheel") == contents(installs / "git")


@pytest.mark.long
def test_what_init_writes_is_a_whole_campaign(installs, tmp_path):
    program, env = installs / "git" / "bin" / "cwtracks", environment(installs / "git")
    run([program, "init", "my search"], tmp_path, env)
    printed = run([program, "run", "my search/config.yaml", "-n", "--profile", "local"], tmp_path, env)
    assert str(installs / "git" / "cwtracks" / "_workflow" / "profiles" / "local") in printed
    assert set(job_counts(printed)) == {
        "prepare",
        "search",
        "gather",
        "mismatch",
        "select",
        "follow",
        "inject",
        "tables",
        "report",
    }


@pytest.mark.long
@pytest.mark.parametrize("snakefile", ["Snakefile", "workflow/Snakefile"])
def test_a_module_from_a_git_repository(installs, tmp_path, snakefile):
    source = f'gitfile("{installs / "repository"}", path="{snakefile}", commit="HEAD")'
    (tmp_path / "Snakefile").write_text(
        f"module cw:\n    snakefile: {source}\n    config: config\nuse rule * from cw\n"
    )
    command = [sys.executable, "-m", "snakemake", "-n", "--configfile", write_config(tmp_path)]
    assert job_counts(run(command, tmp_path, environment(installs / "git")))["report"] == 1


def test_init_then_run(installs, tmp_path):
    program, env = installs / "wheel" / "bin" / "cwtracks", environment(installs / "wheel")
    run([program, "init", "my search"], tmp_path, env)
    config = tmp_path / "my search" / "config.yaml"
    config.write_text(yaml.safe_dump(settings(yaml.safe_load(config.read_text())["output"])))
    printed = run([program, "run", config], tmp_path, env)
    snakemake = (config.parent / "results" / "logs" / "snakemake.log").read_text()
    assert str(installs / "wheel" / "cwtracks" / "_workflow") in snakemake
    assert "Job stats" in snakemake and "Job stats" not in printed and job_counts(printed) == job_counts(snakemake)
    assert f"Report: {config.parent / 'results' / 'report.html'}\nLoudest candidate" in printed
