"""All that passes between the host and the device: calls of kernels, uploads and downloads."""

import math
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from cwtracks.kernels import tally
from cwtracks.kernels.device import first_device, gpu_bytes

OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # a tenth faster, on a CPU that has such vectors
QUICK = {"xla_cpu_use_fusion_emitters": False}
SMALL_BYTES = 12e6  # a band of about 3,000 SFTs, where a job compiles for longer than it works

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Tree = TypeVar("Tree")


class Kernel(Generic[Arguments, Result]):
    """A compiled function that may use double precision. Its keyword arguments are fixed when it is compiled.

    A call returns once the device is done, so that a job's clock and its checkpoints are true.

    XLA has an older way to make CPU code, which compiles twice as fast. Some kernels run as fast with it, and others
    up to seven times slower. It is taken for arguments of under `quick_below` bytes.
    """

    def __init__(self, function: Callable[Arguments, Result], quick_below: float = SMALL_BYTES) -> None:
        def traced(arguments: tuple[Any, ...], fixed: tuple[tuple[str, Any], ...], _: object) -> Result:
            return function(*arguments, **dict(fixed))

        traced.__name__ = self.name = function.__name__
        self.__doc__, self.function, self._quick_below = function.__doc__, function, quick_below
        self.jitted = jax.jit(traced, static_argnums=(1, 2), compiler_options=OPTIONS)
        self._quick = jax.jit(traced, static_argnums=(1, 2), compiler_options=OPTIONS | QUICK)

    def __call__(self, *arguments: Arguments.args, **fixed: Arguments.kwargs) -> Result:
        size = sum(getattr(x, "nbytes", 0) for x in jax.tree.leaves(arguments))
        jitted, inputs = self._quick if size < self._quick_below else self.jitted, self.inputs(arguments, fixed)
        # A GPU would do matrix products in reduced precision.
        with jax.enable_x64(), jax.default_matmul_precision("highest"):
            counts = tally.current()
            done: Result = self._counted(counts, jitted, inputs) if counts else jax.block_until_ready(jitted(*inputs))
            return done

    @staticmethod
    def inputs(arguments: tuple[Any, ...], fixed: dict[str, Any]) -> tuple[Any, ...]:
        """For `jitted`. The sizes of steps and the tally's notes are compiled in too."""
        return arguments, tuple(fixed.items()), (gpu_bytes(), tally.current() is not None)

    def _counted(self, counts: tally.Tally, jitted: Any, inputs: tuple[Any, ...]) -> Any:
        begun = time.perf_counter()
        call, compiled = tally.Call(self), jitted.lower(*inputs).compile()
        memory, alive = compiled.memory_analysis(), sum(x.nbytes for x in jax.live_arrays())
        call.device_bytes = alive + memory.temp_size_in_bytes + memory.output_size_in_bytes
        counts.calls.append(call)
        tally.note_bytes(_host_bytes(inputs[0]))
        started = time.perf_counter()
        result = jax.block_until_ready(compiled(inputs[0]))
        jax.effects_barrier()
        call.seconds, counts.aside = time.perf_counter() - started, counts.aside + started - begun
        return result


def quick_to_compile(function: Callable[Arguments, Result]) -> Kernel[Arguments, Result]:
    return Kernel(function, math.inf)


def tuned(function: Callable[Arguments, Result]) -> Kernel[Arguments, Result]:
    """For a kernel that can take long even on small data, and needs XLA's best code."""
    return Kernel(function, 0)


def upload(tree: Tree) -> Tree:
    """For arrays that many calls read."""
    first_device()  # for its plain message, if there is none
    tally.note_bytes(_host_bytes(tree))
    with jax.enable_x64():
        uploaded: Tree = jax.device_put(tree)
        return uploaded


@lru_cache(maxsize=2)
def zeros(shape: tuple[int, ...], dtype: type) -> Any:
    """Made on the device, and shared."""
    return jax.numpy.zeros(shape, dtype)


def download(tree: Tree, used: float | Callable[[Tree], float] = 1.0) -> Tree:
    """`used` is the share that is no padding."""
    fetched: Tree = jax.device_get(tree)
    if tally.current():
        size = _host_bytes(fetched)
        tally.note_bytes(size, size * (1 - (used(fetched) if callable(used) else used)))
    return fetched


def padded(tree: Tree, room: int) -> Tree:
    """Arrays made `room` long with repeats of their last entry, which a kernel can safely work on."""

    def pad(x: np.ndarray) -> np.ndarray:
        assert len(x) <= room
        tally.note_bytes(unused=x.nbytes * (room / len(x) - 1))
        return x[np.minimum(np.arange(room), len(x) - 1)]

    result: Tree = jax.tree.map(pad, tree)
    return result


def _host_bytes(tree: Any) -> int:
    return sum(np.asarray(x).nbytes for x in jax.tree.leaves(tree) if not isinstance(x, jax.Array))
