"""The clouds' plugins and our mending of them, in this process. Each client is a mock before it is ever made."""

import asyncio
import os
import subprocess
from importlib import import_module
from types import SimpleNamespace
from unittest.mock import MagicMock, Mock

import pytest
from snakemake_interface_common.exceptions import WorkflowError
from snakemake_interface_executor_plugins.executors.base import SubmittedJobInfo
from snakemake_interface_executor_plugins.executors.remote import RemoteExecutor
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry
from tools.campaigns import ROOT, link_plugins

from cwtracks.errors import InputError
from cwtracks.runner import executors, versions
from cwtracks.runner.executors.watchdog import GIVE_UP_SECONDS, MISSING_SECONDS, REMIND_SECONDS
from cwtracks.runner.profiles import Options


class Cloud:
    """One job with an executor. A subclass mocks the service, whose answer is `state`, or an error to raise."""

    def __init__(self, folder, monkeypatch):
        module = executors.PATCHED[self.name]
        package = f"executor_plugin_{self.name.replace('-', '_')}"
        monkeypatch.syspath_prepend(link_plugins(folder / "plugins", package))
        monkeypatch.chdir(folder)
        monkeypatch.setattr(RemoteExecutor, "_wait_thread", lambda _: None)  # the test polls
        self.plugin, self.state, self.now = import_module(f"snakemake_{package}"), "running", 0
        self.workflow, self.logger = MagicMock(main_snakefile=str(ROOT / "Snakefile")), Mock()
        self.workflow.persistence = Mock(aux_path=folder, path=folder)
        self.workflow.spawned_job_args_factory.envvars.return_value = {}
        self.workflow.remote_execution_settings = MagicMock(
            max_status_checks_per_second=1000, jobname="{jobid}", jobscript=None, container_image="image"
        )
        self.workflow.remote_execution_settings.preemptible_rules.is_preemptible.return_value = False
        self.workflow.executor_settings = self.mock_service(monkeypatch)
        self.job = Mock(resources={}, is_group=lambda: False, logfile_suggestion=lambda _: str(folder / "log"))
        self.job.name = "search"
        self.executor = import_module(f"cwtracks.runner.executors.{module}").Executor(self.workflow, self.logger)
        self.executor.watchdog.clock = lambda: self.now
        self.active = [SubmittedJobInfo(self.job, "job-1", {"logfile": "log", "last_seen": None, "batch_job": Mock()})]

    def answer(self):
        if isinstance(self.state, Exception):
            raise self.state
        return self.state

    def poll(self, state, after=0):
        """How many jobs go on, have succeeded and have failed."""

        async def check():
            return [info async for info in self.executor.check_active_jobs(self.active)]

        self.state, self.now = state, self.now + after
        self.active, scheduler = asyncio.run(check()), self.workflow.scheduler
        return len(self.active), scheduler.finish_callback.call_count, scheduler.error_callback.call_count

    def warnings(self):
        return "\n".join(call.args[0] for call in self.logger.warning.call_args_list)


class Kubernetes(Cloud):
    name = "kubernetes"

    def mock_service(self, monkeypatch):
        from kubernetes import client, config

        def status(name, namespace, _request_timeout):
            state = self.answer()
            return Mock(status=client.V1JobStatus(failed=int(state == "failed"), succeeded=int(state == "done")))

        def log(previous=False, **_):
            if previous:
                raise client.ApiException(400, "previous terminated container not found")
            return "the pod's words"

        container = SimpleNamespace(name="snakemake", state=client.V1ContainerState())
        self.core, self.batch = Mock(read_namespaced_pod_log=log), Mock(read_namespaced_job_status=status)
        self.core.list_namespaced_pod.return_value.items = [Mock(status=Mock(container_statuses=[container]))]
        monkeypatch.setattr(config, "load_kube_config", Mock())
        monkeypatch.setattr(config, "load_incluster_config", Mock())
        monkeypatch.setattr(client, "CoreV1Api", lambda: self.core)
        monkeypatch.setattr(client, "BatchV1Api", lambda: self.batch)
        self.gone, self.outage = client.ApiException(404), client.ApiException(503)
        return self.plugin.ExecutorSettings()


class GoogleBatch(Cloud):
    name = "googlebatch"

    def mock_service(self, monkeypatch):
        from google.api_core import exceptions
        from google.cloud import batch_v1, logging

        states = {"running": "RUNNING", "done": "SUCCEEDED", "failed": "FAILED", "cancelled": "CANCELLED"}
        self.batch = Mock(get_job=lambda request: batch_v1.Job(status={"state": states[self.answer()]}))
        monkeypatch.setattr(batch_v1, "BatchServiceClient", lambda: self.batch)
        monkeypatch.setattr(logging, "Client", Mock(side_effect=exceptions.PermissionDenied("no logs")))
        self.gone, self.outage = exceptions.NotFound("no job"), exceptions.DeadlineExceeded("slow")
        profile = Options(["--profile", "google-batch"]).values
        settings = {
            key.removeprefix("googlebatch-").replace("-", "_"): int(value) if value.isdigit() else value
            for key, value in profile.items()
            if key.startswith("googlebatch-")
        }
        return self.plugin.ExecutorSettings(project="p", region="r", **settings)

    def submit(self, command):
        self.executor.format_job_exec = lambda job: command
        self.executor.run_job(self.job)
        return self.batch.create_job.call_args.args[0].job


class AwsBatch(Cloud):
    name = "aws-batch"

    def mock_service(self, monkeypatch):
        def describe(jobs):
            state = {"running": "RUNNING", "done": "SUCCEEDED", "failed": "FAILED"}.get(self.answer())
            return {"jobs": [{"status": state}] if state else []}

        monkeypatch.setattr(self.plugin, "BatchClient", lambda region_name: Mock(describe_jobs=describe))
        self.gone, self.outage = "unknown", OSError("no route")
        return self.plugin.ExecutorSettings()


@pytest.fixture(params=[Kubernetes, GoogleBatch, AwsBatch])
def cloud(request, tmp_path, monkeypatch):
    ExecutorPluginRegistry()  # made once in a process, and not to see these plugins
    return request.param(tmp_path, monkeypatch)


def only(kind):
    return pytest.mark.parametrize("cloud", [kind], indirect=True)


def test_a_failed_job_is_reported_and_the_run_goes_on(cloud):
    assert cloud.poll("running") == (1, 0, 0)
    assert cloud.poll("failed") == (0, 0, 1)


def test_a_job_outlasts_an_outage(cloud):
    assert cloud.poll(cloud.outage) == cloud.poll(cloud.outage, after=300) == (1, 0, 0)
    assert "does not answer" in cloud.warnings()
    assert cloud.poll("done") == (0, 1, 0)


def test_an_outage_without_end_ends_the_run(cloud):
    cloud.poll(cloud.outage)
    with pytest.raises(WorkflowError, match="has not answered"):
        cloud.poll(cloud.outage, after=GIVE_UP_SECONDS)


def test_a_deleted_job_fails(cloud):
    assert cloud.poll(cloud.gone) == (1, 0, 0)
    assert cloud.poll(cloud.gone, after=MISSING_SECONDS) == (0, 0, 1)
    assert "deleted" in executors.causes[cloud.job]


def test_a_long_wait_names_a_job(cloud):
    cloud.executor.watchdog.note_progress()
    cloud.poll("running", after=REMIND_SECONDS)
    assert "among them job-1" in cloud.warnings()


@only(Kubernetes)
def test_a_failed_pods_log_is_kept_though_the_pod_cannot_be_deleted(cloud, tmp_path):
    cloud.batch.delete_namespaced_job.side_effect = cloud.outage
    assert cloud.poll("failed") == (0, 0, 1)
    assert (tmp_path / "kubernetes-logs" / "job-1.log").read_text() == "the pod's words\n"


@only(GoogleBatch)
def test_a_job_cancelled_on_google_batch_fails(cloud):
    cloud.poll("cancelled")
    assert cloud.poll("cancelled", after=MISSING_SECONDS) == (0, 0, 1)


@only(GoogleBatch)
def test_the_boot_disk_has_its_size_and_its_image(cloud):
    disk = cloud.submit("true").allocation_policy.instances[0].policy.boot_disk
    assert disk.image == "projects/batch-custom-image/global/images/family/batch-cos-stable-official"
    assert disk.size_gb == 60
    cloud.job.resources["googlebatch_boot_disk_image"] = "mine"
    assert cloud.submit("true").allocation_policy.instances[0].policy.boot_disk.image == "mine"


@only(GoogleBatch)
@pytest.mark.parametrize(("job_status", "pip_status"), [(3, 0), (0, 1)])
def test_a_container_ends_with_the_jobs_status(cloud, tmp_path, job_status, pip_status):
    def bash(*arguments):
        env = {"PATH": f"{tmp_path}{os.pathsep}{os.defpath}"}
        return subprocess.run(["bash", *arguments], env=env, capture_output=True, text=True)

    (tmp_path / "python3").write_text(f"#!/bin/sh\nexit {pip_status}")
    (tmp_path / "python3").chmod(0o755)
    job = cloud.submit(rf"printf %s 'a $key `with` \\ in it' && (exit {job_status})")
    for runnable in job.task_groups[0].task_spec.runnables[:2]:
        bash("-c", runnable.script.text.replace("/tmp/workdir", str(tmp_path)))
    ended = bash(tmp_path / "entrypoint.sh")
    assert (ended.returncode, ended.stdout) == (job_status, r"a $key `with` \\ in it")
    assert (tmp_path / "Snakefile").read_text().strip() == (ROOT / "Snakefile").read_text().strip()


def test_only_the_tested_version_of_a_plugin_is_mended(cloud, monkeypatch):
    registry = Mock()
    monkeypatch.setattr(executors, "ExecutorPluginRegistry", lambda: registry)
    executors.patch(cloud.name)
    assert registry.get_plugin.return_value.executor is type(cloud.executor)
    monkeypatch.setattr(versions, "version", lambda name: versions.SNAKEMAKE.get(name, "99"))
    with pytest.raises(InputError, match=f"plugin-{cloud.name} is 99.*pip install"):
        executors.patch(cloud.name)
    registry.get_plugin.assert_called_once_with(cloud.name)
