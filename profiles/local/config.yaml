# This machine, with no more jobs at once than fit in nine tenths of its memory.
__use_yte__: true
__definitions__:
  - import psutil

executor: local
retries: 1
resources:
  mem_mb: ?int(0.9 * psutil.virtual_memory().total / 1e6)
