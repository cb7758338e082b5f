"""An executor that, like those of the clouds, shares no files with its jobs."""

from dataclasses import replace

import snakemake_executor_plugin_cluster_generic as generic

ExecutorSettings, Executor = generic.ExecutorSettings, generic.Executor
common_settings = replace(generic.common_settings, implies_no_shared_fs=True, job_deploy_sources=True)
