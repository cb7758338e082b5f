"""The workflow with no shared file system: an S3 server on this machine, and each job in an empty folder."""

import shlex
from pathlib import Path

import pandas as pd
import pytest
from tools import campaigns
from tools.campaigns import CWTRACKS, FIRST, SECOND, environment, link_plugins, run, write_config

from cwtracks import read_boxes
from cwtracks.data.sft.files import write_sfts
from cwtracks.stages import prepare

TOOLS = Path(campaigns.__file__).parent


@pytest.fixture
def bucket(monkeypatch, caplog):
    boto3, moto = pytest.importorskip("boto3"), pytest.importorskip("moto.server")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    caplog.set_level("ERROR", "werkzeug")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        client = boto3.client("s3", "us-east-1", endpoint_url=url, aws_access_key_id="x", aws_secret_access_key="x")
        client.create_bucket(Bucket="bucket")
        yield client
    finally:
        server.stop()


@pytest.mark.long
def test_the_same_results_through_a_bucket(bucket, tmp_path):
    home, workers, output = tmp_path / "controller", tmp_path / "workers", tmp_path / "controller" / "the results"
    workers.mkdir()
    simulated, data = campaigns.campaign_in(output, bands={"starts": [100, 101]}), {"sfts": "mine/*/*.sft"}
    for name, band in simulated.bands.items():
        (home / "mine" / name).mkdir(parents=True)
        write_sfts(prepare.load(simulated, band.bins, ()), home / "mine" / name)
    config = write_config(home, output, data=data, bands={"starts": [100, 101]})
    plugins = link_plugins(tmp_path / "plugins", "executor_plugin_cluster_generic", "storage_plugin_s3")
    url, script = bucket.meta.endpoint_url, ["bash", str(TOOLS / "isolated-job.sh")]
    keys = dict.fromkeys(("SNAKEMAKE_STORAGE_S3_ACCESS_KEY", "SNAKEMAKE_STORAGE_S3_SECRET_KEY"), "x")
    keys |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_ENDPOINT_URL": url, "AWS_DEFAULT_REGION": "us-east-1"}
    command = [
        *(*CWTRACKS, "run", config, "--executor=isolated", "--jobs=2", "--seconds-between-status-checks=1"),
        f"--isolated-submit-cmd={shlex.join([*script, 'submit', str(workers)])}",
        f"--isolated-status-cmd={shlex.join([*script, 'status'])}",
        *("--default-storage-provider=s3", "--default-storage-prefix=s3://bucket", f"--storage-s3-endpoint-url={url}"),
    ]
    paths = (plugins, TOOLS / "executor")

    failed = run(command, home, environment(*paths, fail=["prepare", SECOND]) | keys, fails=True)
    assert "1 of 2 bands done" in failed, failed
    assert "a planted fault" in (output / "report.html").read_text()
    partial = pd.read_csv(output / "candidates.csv")

    write_config(home, output, data=data)
    completed = run(command, home, environment(*paths) | keys)
    assert campaigns.job_counts(completed) == {"tables": 1, "report": 1}
    assert "Loudest candidate" in completed
    candidates, expected = (
        pd.read_csv(output / "candidates.csv"),
        campaigns.reference_boxes(),
    )
    assert list(candidates["z"]) == list(partial["z"]) == pytest.approx(list(expected["z"][candidates["box"]]), 1e-14)

    key = str(output.relative_to("/") / "bands" / FIRST / "boxes.h5")
    bucket.download_file("bucket", key, tmp_path / "boxes.h5")
    campaigns.assert_same(read_boxes(tmp_path / "boxes.h5"), expected)
    assert not list(output.glob("bands/**/*.h5"))
    scripts = [path.read_text().splitlines()[2:] for path in workers.glob("*.sh")]
    assert scripts
    for command_line in map("".join, scripts):
        assert str(home) not in command_line
        assert str(campaigns.ROOT) not in command_line
