"""The device on which the kernels run, and the sizes of steps and calls that suit it."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import jax

from cwtracks.errors import InputError

# The *workspace* is the number of bytes that the running sums of one step may take.
CPU_WORKSPACE = 2**17  # This is a quarter of a core's level-2 cache.
GPU_SHARE = 1 / 64  # A GPU gives only this share of its memory, since kernels hold several times their running sums.
UNREPORTED_BYTES = 6 * 10**9  # Some of JAX's allocators report no memory. The GPU is then taken for one of 8 GB.
# A call holds about as much work as one core does in so many seconds. A job can stop only between calls.
CPU_CALL_SECONDS, GPU_CALL_SECONDS = 2.0, 48.0
M_TRIM_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -4, -8  # the numbers of these options in glibc's malloc.h

_pretended: list[int | None] = []  # the memory given to each `sized_for` that is open


def gpu_bytes() -> int | None:
    """Return the memory of the GPU for which work is sized, or None if work is sized for a CPU."""
    return _pretended[-1] if _pretended else _bytes_limit()


@cache
def _bytes_limit() -> int | None:
    """Return the memory that JAX may use on the real device, or None if that is a CPU."""
    device = first_device()
    if device.platform == "cpu":
        return None
    return int((device.memory_stats() or {}).get("bytes_limit") or UNREPORTED_BYTES)


def first_device() -> Any:
    """Return the device on which JAX works, with a plain error if JAX_PLATFORMS names one that cannot start."""
    try:
        return jax.devices()[0]
    except (RuntimeError, AssertionError):  # JAX raises an AssertionError if it has no plugin for the platform.
        if platforms := os.environ.get("JAX_PLATFORMS"):
            raise InputError(
                f"JAX_PLATFORMS is {platforms}, and JAX can start no such device here. Unset it, or set it to cpu."
            ) from None
        raise


@contextmanager
def sized_for(memory: int | None) -> Iterator[None]:
    """Size all work as for a GPU with `memory` bytes, or as for a CPU if that is None, whichever device does the work.

    This lets a GPU's layout be checked on a CPU, and the reverse.
    """
    _pretended.append(memory)
    try:
        yield
    finally:
        _pretended.pop()


def step_size(bytes_each: float, most: float, least: int = 1) -> int:
    """Return the number of items in a step, for items that need `bytes_each` of the workspace.

    It is the largest power of two that fits the workspace and does not exceed `most`, but no less than `least`.
    """
    memory = gpu_bytes()
    fitting = (memory * GPU_SHARE if memory else CPU_WORKSPACE) / bytes_each
    return max(least, power_of_two(min(fitting, most)))


def call_seconds() -> float:
    """Return how much work one call of a kernel should hold, in seconds of one CPU core."""
    return GPU_CALL_SECONDS if gpu_bytes() else CPU_CALL_SECONDS


def room_for(count: int, least: int, most: int) -> int:
    """Return the length, from `least` to `most`, to which the arrays of a call with `count` items are padded.

    A CPU always takes `most`, so that only one kernel is compiled. On a GPU padding costs a transfer, so the length is
    the next power of two.
    """
    # The largest power of two below 2 × count is the smallest that holds `count`.
    return min(most, max(least, power_of_two(2 * count - 1))) if gpu_bytes() else most


def power_of_two(at_most: float) -> int:
    """Return the largest power of two that does not exceed `at_most`, and at least one."""
    return 1 << max(0, int(at_most).bit_length() - 1)


def require_gpu() -> None:
    """Raise an error unless JAX has a GPU. JAX itself would only warn, and spend the job's time on the CPU."""
    try:
        found = jax.default_backend()
    except (RuntimeError, AssertionError):
        found = "none that starts"
    if found != "gpu":
        raise InputError(
            f"This job asked for a GPU, but the device that JAX finds is: {found}. Install the CUDA environment "
            "on the workers, or use a profile without GPUs."
        )


def reuse_memory() -> None:
    """Make glibc keep freed buffers. If it returns them to the system, page faults halve the kernels' speed."""
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        # Keep up to 1 GiB of free memory, never map a buffer on its own, and let all threads share one heap.
        for option, value in ((M_TRIM_THRESHOLD, 2**30), (M_MMAP_MAX, 0), (M_ARENA_MAX, 1)):
            mallopt(option, value)
