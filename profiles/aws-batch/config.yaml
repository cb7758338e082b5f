# AWS Batch. Add --aws-batch-region, --aws-batch-job-queue, --aws-batch-job-role, --default-storage-prefix and
# --container-image; see docs/cloud.md.
executor: aws-batch
default-storage-provider: s3
jobs: 100
retries: 2
# In seconds. The plugin has one limit for all jobs, and its default is five minutes.
aws-batch-task-timeout: 86400
set-resources:
  search:
    _gpus: 1
  mismatch:
    _gpus: 1
  follow:
    _gpus: 1
  inject:
    _gpus: 1
