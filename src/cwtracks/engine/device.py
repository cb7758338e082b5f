"""The device that the kernels run on, and the batches that suit it."""

from functools import cache

import jax

CPU_WORKSPACE = 2**17  # bytes of running sums: a quarter of a core's level-2 cache
GPU_SHARE = 1 / 256  # of a GPU's memory; the kernels hold several times the running sums


@cache
def workspace_bytes() -> int:
    memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit")
    return int(memory * GPU_SHARE) if memory else CPU_WORKSPACE


def batch_size(bytes_each: int, least: int = 1) -> int:
    """The largest power of two of items that fits the workspace."""
    return max(least, 1 << max(0, (workspace_bytes() // bytes_each).bit_length() - 1))
