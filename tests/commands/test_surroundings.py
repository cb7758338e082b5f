"""The command line on a cluster's login node."""

import os

import pytest
from tools.campaigns import CWTRACKS, environment, job_counts, run, write_config


@pytest.mark.long
def test_a_read_only_home_does_not_stop_a_run(tmp_path):
    (home := tmp_path / "home").mkdir(0o555)
    env = {name: value for name, value in environment().items() if name != "XDG_CACHE_HOME"} | {"HOME": str(home)}
    # Root would write there all the same.
    as_user = ["setpriv", "--bounding-set", "-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    assert job_counts(run([*as_user, *CWTRACKS, "run", write_config(tmp_path), "-n"], tmp_path, env))["search"] == 1
    assert not list(home.iterdir())


@pytest.mark.long
@pytest.mark.parametrize("command", ["score", "follow"])
def test_a_platform_that_jax_lacks_is_named_in_one_line(tmp_path, command):
    (tmp_path / "t.csv").write_text("f0,alpha,delta,f1\n100.26,2.05,0.35,0")
    words = [*CWTRACKS, command, write_config(tmp_path), "t.csv"]
    printed = run(words, tmp_path, environment() | {"JAX_PLATFORMS": "cuda"}, fails=True)
    assert printed.startswith("Error: JAX_PLATFORMS is cuda") and len(printed.splitlines()) == 1
