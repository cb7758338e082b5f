"""The device that the kernels run on, and the batches that suit it."""

import ctypes
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax

from cwtracks.errors import InputError

CPU_WORKSPACE = 2**17  # bytes of running sums: a quarter of a core's level-2 cache
M_TRIM_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -4, -8
GPU_SHARE = 1 / 256  # of a GPU's memory; the kernels hold several times the running sums


@cache
def workspace_bytes() -> int:
    memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit")
    return int(memory * GPU_SHARE) if memory else CPU_WORKSPACE


def batch_size(bytes_each: int, least: int = 1) -> int:
    """The largest power of two of items that fits the workspace."""
    return max(least, 1 << max(0, (workspace_bytes() // bytes_each).bit_length() - 1))


def require_gpu() -> None:
    """JAX falls back to the CPU with only a warning, which would spend a GPU allocation on nothing."""
    try:
        found = jax.default_backend()
    except RuntimeError:
        found = "none that starts"
    if found != "gpu":
        raise InputError(
            f"This job asked for a GPU, but the device that JAX finds is: {found}. Install the CUDA environment "
            "on the workers, or use a profile without GPUs."
        )


def cache_kernels(folder: Path) -> None:
    """Keep compiled kernels for later jobs."""
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


def reuse_memory() -> None:
    """Have glibc keep freed buffers. It would return each to the system, and page faults then halve the speed."""
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        for option, value in ((M_TRIM_THRESHOLD, 2**30), (M_MMAP_MAX, 0), (M_ARENA_MAX, 1)):
            mallopt(option, value)
