"""The device that the kernels run on, and the sizes of work that suit it.

A *call* is one launch of a kernel. Its loops go in *steps*, each of which works on many items at once: as many as
fit a core's cache, or a share of a GPU's memory.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

from cwtracks.errors import InputError

CPU_WORKSPACE = 2**17  # bytes of running sums: a quarter of a core's level-2 cache
GPU_SHARE = 1 / 64  # of a GPU's memory; the kernels hold several times the running sums
CPU_CALL_SECONDS, GPU_CALL_SECONDS = 2.0, 12.0  # of one core's work; a job can stop only between calls
M_TRIM_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -4, -8

_pretended: list[int | None] = []


def gpu_bytes() -> int | None:
    """None on a CPU."""
    return _pretended[-1] if _pretended else _bytes_limit()


@cache
def _bytes_limit() -> int | None:
    return (first_device().memory_stats() or {}).get("bytes_limit")


def first_device() -> Any:
    try:
        return jax.devices()[0]
    except (RuntimeError, AssertionError):  # the second, if JAX has no plugin for the platform
        if platforms := os.environ.get("JAX_PLATFORMS"):
            raise InputError(
                f"JAX_PLATFORMS is {platforms}, and JAX can start no such device here. Unset it, or set it to cpu."
            ) from None
        raise


@contextmanager
def sized_for(memory: int | None) -> Iterator[None]:
    """Size all work for a GPU with so many bytes, or with None for a CPU, whichever device then does it."""
    _pretended.append(memory)
    try:
        yield
    finally:
        _pretended.pop()


def step_size(bytes_each: float, most: float, least: int = 1) -> int:
    """The largest power of two of items that fits the workspace, and is no more than the `most` that have work."""
    memory = gpu_bytes()
    fitting = (memory * GPU_SHARE if memory else CPU_WORKSPACE) / bytes_each
    return max(least, power_of_two(min(fitting, most)))


def call_seconds() -> float:
    return GPU_CALL_SECONDS if gpu_bytes() else CPU_CALL_SECONDS


def room_for(count: int, least: int, most: int) -> int:
    """The length of a call's arrays. Each length is compiled, and only on a GPU does unused room cost a transfer."""
    return min(most, max(least, power_of_two(2 * count - 1))) if gpu_bytes() else most


def power_of_two(at_most: float) -> int:
    return 1 << max(0, int(at_most).bit_length() - 1)


def require_gpu() -> None:
    """JAX falls back to the CPU with only a warning, which would spend a GPU allocation on nothing."""
    try:
        found = jax.default_backend()
    except (RuntimeError, AssertionError):
        found = "none that starts"
    if found != "gpu":
        raise InputError(
            f"This job asked for a GPU, but the device that JAX finds is: {found}. Install the CUDA environment "
            "on the workers, or use a profile without GPUs."
        )


def cache_kernels(folder: Path) -> None:
    """Keep compiled kernels for later jobs. JAX's own setting goes first, so that campaigns can share a folder."""
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


def reuse_memory() -> None:
    """Have glibc keep freed buffers. It would return each to the system, and page faults then halve the speed."""
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        for option, value in ((M_TRIM_THRESHOLD, 2**30), (M_MMAP_MAX, 0), (M_ARENA_MAX, 1)):
            mallopt(option, value)
