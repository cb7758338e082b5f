"""Kubernetes, patched so that a failed or deleted job is retried as with any other executor."""

from functools import partial
from typing import Any

import snakemake_executor_plugin_kubernetes as plugin
from kubernetes.client.rest import ApiException

from cwtracks.runner.executors.cloud import CloudExecutorMixin, JobGoneError

REQUEST_SECONDS = 120  # The Kubernetes client has no time limit of its own.


class ApiClient:
    """Wraps one of the plugin's two API clients, to give every request a time limit and to detect deleted jobs."""

    def __init__(self, api: Any) -> None:
        self._api = api

    def __getattr__(self, name: str) -> Any:
        return self._timed(name)

    def read_namespaced_pod_log(self, previous: bool, **pod: str) -> str:
        """Return the log of the pod's container. The plugin asks for the `previous` one's, but a job's pod has none."""
        try:
            return self._timed("read_namespaced_pod_log")(**pod)
        except ApiException as error:
            return f"The pod's log cannot be read ({error.reason})."

    def read_namespaced_job_status(self, name: str, namespace: str) -> Any:
        """Return the job's status. Raise JobGoneError if Kubernetes answers "not found" (404)."""
        try:
            return self._timed("read_namespaced_job_status")(name, namespace)
        except ApiException as error:
            if error.status == 404:
                raise JobGoneError from None
            raise

    def _timed(self, request: str) -> Any:
        """Return the client's method of this name, with the time limit filled in."""
        return partial(getattr(self._api, request), _request_timeout=REQUEST_SECONDS)


class Executor(CloudExecutorMixin, plugin.Executor):
    service = "Kubernetes"

    def __setattr__(self, name: str, value: Any) -> None:
        # The plugin makes new clients whenever its token expires.
        super().__setattr__(name, ApiClient(value) if name in ("kubeapi", "batchapi") else value)
