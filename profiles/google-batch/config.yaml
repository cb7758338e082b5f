# Google Batch. Add --googlebatch-project, --googlebatch-region, --default-storage-prefix and --container-image;
# see docs/cloud.md.
executor: googlebatch
default-storage-provider: gcs
jobs: 100
retries: 2
# The plugin runs a container only on this family of images.
googlebatch-image-family: batch-cos-stable-official
googlebatch-image-project: batch-custom-image
googlebatch-machine-type: n1-standard-4
googlebatch-boot-disk-gb: 60
# Snakemake retries, and asks for more each time.
googlebatch-retry-count: 0
set-resources:
  search:
    nvidia_gpu: 1
  mismatch:
    nvidia_gpu: 1
  follow:
    nvidia_gpu: 1
  inject:
    nvidia_gpu: 1
