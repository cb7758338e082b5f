"""Kubernetes, where a failed or deleted job is retried like any other."""

from functools import partial
from typing import Any

import snakemake_executor_plugin_kubernetes as plugin
from kubernetes.client.rest import ApiException

from cwtracks.runner.executors.cloud import JobGoneError, Watchful

REQUEST_SECONDS = 120  # the client has no limit of its own


class Client:
    """Stands before either of the plugin's clients."""

    def __init__(self, api: Any) -> None:
        self._api = api

    def __getattr__(self, name: str) -> Any:
        return self._timed(name)

    def read_namespaced_pod_log(self, previous: bool, **pod: str) -> str:
        """The plugin asks for the log of the container before this one, and a job's pod has none."""
        try:
            return self._timed("read_namespaced_pod_log")(**pod)
        except ApiException as error:
            return f"The pod's log cannot be read ({error.reason})."

    def read_namespaced_job_status(self, name: str, namespace: str) -> Any:
        try:
            return self._timed("read_namespaced_job_status")(name, namespace)
        except ApiException as error:
            if error.status == 404:
                raise JobGoneError from None
            raise

    def _timed(self, request: str) -> Any:
        return partial(getattr(self._api, request), _request_timeout=REQUEST_SECONDS)


class Executor(Watchful, plugin.Executor):
    service = "Kubernetes"

    def __setattr__(self, name: str, value: Any) -> None:
        # The plugin makes new clients whenever its token expires.
        super().__setattr__(name, Client(value) if name in ("kubeapi", "batchapi") else value)
