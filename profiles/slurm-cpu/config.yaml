# SLURM, with one core for each job. docs/slurm.md says how to name account and partition.
executor: slurm
jobs: 200
local-cores: 2
retries: 2
latency-wait: 60
# A requeue by the site and a retry by Snakemake would run one job twice.
slurm-no-requeue: true
