# Kubernetes with S3 storage. Add --default-storage-prefix and --container-image; see docs/cloud.md.
executor: kubernetes
default-storage-provider: s3
jobs: 100
retries: 2
# `scale: 0` makes the plugin set limits, without which Kubernetes refuses a request for a GPU.
set-resources:
  search:
    gpu: 1
    gpu_manufacturer: nvidia
    scale: 0
  mismatch:
    gpu: 1
    gpu_manufacturer: nvidia
    scale: 0
  follow:
    gpu: 1
    gpu_manufacturer: nvidia
    scale: 0
  inject:
    gpu: 1
    gpu_manufacturer: nvidia
    scale: 0
