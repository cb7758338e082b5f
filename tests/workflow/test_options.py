"""Profiles, options and resources, and what is refused before any job. Nothing here contacts a service."""

import json
import sys
import tomllib
from importlib.metadata import version
from itertools import chain

import pytest
from snakemake.cli import parse_args
from tools.campaigns import CWTRACKS, FIRST, ROOT, SNAKEMAKE, campaign_in, environment, link_plugins, run, write_config

from cwtracks.data.sft.files import write_sfts
from cwtracks.errors import InputError
from cwtracks.planning.costs import Cost
from cwtracks.runner import profiles, versions
from cwtracks.runner.executors import PATCHED
from cwtracks.runner.profiles import Options
from cwtracks.runner.resources import gpus_asked, requests
from cwtracks.sources.load import load_sfts

CLOUDS = {
    "kubernetes": [],
    "google-batch": ["--googlebatch-project=p", "--googlebatch-region=r"],
    "aws-batch": ["--aws-batch-region=r", "--aws-batch-job-queue=q", "--aws-batch-job-role=o"],
}
# Builds each plugin's settings, and no executor or storage client.
READ_SETTINGS = """
import dataclasses, json, sys
from snakemake.cli import parse_args
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry
from cwtracks.runner.profiles import Options
found = {}
for name, extra in json.loads(sys.argv[1]).items():
    options = Options(["--profile", name, *extra])
    options.require_plugins()
    sys.argv[1:] = options.arguments
    args = parse_args(sys.argv[1:])[1]
    settings = ExecutorPluginRegistry().get_plugin(args.executor).get_settings(args)
    resources = {rule: {key: value.raw for key, value in asked.items()} for rule, asked in args.set_resources.items()}
    found[name] = {"settings": dataclasses.asdict(settings), "resources": resources}
print(json.dumps(found))
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SNAKEMAKE_PROFILE", raising=False)


@pytest.mark.parametrize("through", ["cwtracks run", "snakemake"])
def test_defaults_yield_to_profiles_and_to_the_command_line(through, tmp_path, monkeypatch):
    def parsed(*arguments):
        plain = ["--snakefile", str(ROOT / "Snakefile"), *arguments]
        monkeypatch.setattr(sys, "argv", ["", *(plain if through == "snakemake" else Options(arguments).arguments)])
        return parse_args(sys.argv[1:])[1]

    args = parsed()
    assert args.cores and args.keep_going and args.rerun_incomplete and args.nolock
    assert sorted(map(str, args.rerun_triggers)) == ["input", "mtime", "params"]
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "config.yaml").write_text("cores: 77\nkeep-going: false\nrerun-triggers: [mtime]\n")
    args = parsed("--profile", "mine")
    assert (args.cores, args.keep_going, list(map(str, args.rerun_triggers))) == (77, False, ["mtime"])
    assert parsed("--profile", "mine", "-c5").cores == 5
    assert parsed("-j", "3").cores is None
    monkeypatch.setenv("SNAKEMAKE_PROFILE", "mine")
    assert parsed().cores == 77


def test_profiles_by_name_and_by_path(tmp_path):
    (tmp_path / "slurm").mkdir()
    assert Options(["--profile", "slurm"]).profiles == [profiles.shipped("slurm")]
    (tmp_path / "slurm" / "config.yaml").write_text("jobs: 3")
    assert Options(["--profile=slurm"]).values["jobs"] == "3"
    with pytest.raises(InputError, match=r"no profile `slrum`.*slurm-cpu"):
        Options(["--profile", "slrum"])


def test_a_partition_does_not_erase_the_request_for_gpus():
    options = Options(["--profile", "slurm", "--set-resources", "search:slurm_partition=big"])
    assert options.values["set-resources"] == [
        "search:gpu=1",
        "mismatch:gpu=1",
        "follow:gpu=1",
        "inject:gpu=1",
        "search:slurm_partition=big",
    ]
    assert "set-resources" not in Options(["--profile", "slurm-cpu"]).values


def test_a_missing_plugin_is_named(monkeypatch):
    monkeypatch.setattr(profiles, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"snakemake-executor-plugin-googlebatch.*cwtracks\[google-batch\]"):
        Options(["--profile", "google-batch"]).require_plugins()
    Options(["--profile", "local"]).require_plugins()


def test_cloud_profiles_suit_their_plugins(tmp_path):
    executors = (f"executor_plugin_{name}" for name in ("kubernetes", "googlebatch", "aws_batch"))
    plugins = link_plugins(tmp_path / "plugins", *executors, "storage_plugin_s3", "storage_plugin_gcs")
    env = environment(plugins) | {"AWS_EC2_METADATA_DISABLED": "true", "NO_GCE_CHECK": "true"}
    printed = run([sys.executable, "-c", READ_SETTINGS, json.dumps(CLOUDS)], tmp_path, env)
    found = json.loads(printed.splitlines()[-1])
    for name, key in (("kubernetes", "gpu"), ("google-batch", "nvidia_gpu"), ("aws-batch", "_gpus")):
        asked = found[name]["resources"]
        assert {rule: gpus_asked({key: asked[rule][key]}) for rule in asked} == dict.fromkeys(
            ("search", "mismatch", "follow", "inject"), 1
        )
    assert "batch-cos" in found["google-batch"]["settings"]["image_family"]
    assert found["aws-batch"]["settings"]["task_timeout"] == 86400


def test_requests_follow_the_plan_and_grow():
    def asked(executor, key):
        return [requests(lambda *_: Cost(3600, 3e9), executor)[key](None, attempt, "") for attempt in (1, 2, 4)]

    assert asked("slurm", "mem_mb") == [3000, 4500, 10125]
    assert asked("slurm", "runtime") == [130, 195, 439]
    assert asked("aws-batch", "mem_mb") == [3072, 5120, 8192]
    assert asked("googlebatch", "googlebatch_max_run_duration")[0] == "7800s"


def test_every_spelling_of_a_request_for_gpus():
    for resources in ({"gpu": 2}, {"gres": "gpu:2"}, {"gres": "gpu:a100:2"}, {"gpu": 2, "gpu_model": "a100"}):
        assert gpus_asked(resources) == 2
    for resources in ({"gres": "gpu"}, {"gpu_model": "2080"}, {"nvidia_gpu": "nvidia-l4"}):
        assert gpus_asked(resources) == 1
    for resources in ({}, {"gpu": 0}, {"gres": "scratch:2"}):
        assert gpus_asked(resources) == 0


@pytest.mark.long
def test_a_failed_crc_is_refused_before_any_job(tmp_path):
    campaign = campaign_in("unused")
    files = write_sfts(load_sfts(campaign.config.data, *campaign.bands[FIRST].bins, 1), tmp_path)
    files[0].write_bytes(files[0].read_bytes()[:-4] + bytes(4))
    printed = run([*CWTRACKS, "run", write_config(tmp_path, data={"sfts": "*.sft"})], tmp_path, fails=True)
    assert f"{files[0].name}: fails its CRC" in printed
    assert "Traceback" not in printed
    assert not (tmp_path / "out" / "logs").exists()


def test_what_is_used_by_private_names_is_pinned_to_what_is_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = {*project["dependencies"], *chain(*project["optional-dependencies"].values())}
    tested = {line for name in ("cpu", "plugins") for line in (ROOT / "envs" / f"{name}.txt").read_text().split()}
    pins = {f"{name}=={pinned}" for name, pinned in versions.SNAKEMAKE.items()}
    pins |= {f"snakemake-executor-plugin-{name}=={pinned}" for name, pinned in versions.EXECUTORS.items()}
    assert pins <= required & tested
    assert {name: version(name) for name in versions.SNAKEMAKE} == versions.SNAKEMAKE
    assert versions.EXECUTORS.keys() == PATCHED.keys()


@pytest.mark.parametrize("command", [(*CWTRACKS, "run"), (*SNAKEMAKE, "--configfile")], ids=["cwtracks", "snakemake"])
def test_an_untested_snakemake_is_refused(command, tmp_path):
    record = tmp_path / "site" / "snakemake-9.99.0.dist-info"
    record.mkdir(parents=True)
    (record / "METADATA").write_text("Name: snakemake\nVersion: 9.99.0\n")
    printed = run([*command, write_config(tmp_path)], tmp_path, environment(record.parent), fails=True)
    assert "Error: snakemake is 9.99.0, but" in printed and "pip install snakemake==9.27.1" in printed
    assert "Traceback" not in printed and not (tmp_path / "out").exists()
