# SLURM, with a GPU for each job that searches, follows up or injects.
# docs/slurm.md says how to name account and partitions.
executor: slurm
jobs: 200
local-cores: 2
retries: 2
latency-wait: 60
# A requeue by the site and a retry by Snakemake would run one job twice.
slurm-no-requeue: true
set-resources:
  search:
    gpu: 1
  mismatch:
    gpu: 1
  follow:
    gpu: 1
  inject:
    gpu: 1
