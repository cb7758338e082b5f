"""All that passes between the host and the device: calls of kernels, uploads and downloads."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from cwtracks.errors import InputError
from cwtracks.kernels import tally
from cwtracks.kernels.device import first_device, gpu_bytes

# The first option gains a tenth on a CPU with 512-bit vectors. The second leaves a GPU's matrix products to cuBLAS,
# since XLA's other way, Triton, cannot compile all of them.
OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_gpu_enable_triton_gemm": False}
OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # XLA's older way to make CPU code; see `Kernel`
SMALL_BYTES = 12e6  # This is a band of about 3,000 SFTs, below which a job compiles for longer than it works.
MOST_VALUES = 2**31 - 1  # The kernels index a flattened table with int32, which would overflow without an error.

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Tree = TypeVar("Tree")


class Kernel(Generic[Arguments, Result]):
    """A decorator that compiles a function with `jax.jit`, with double precision allowed.

    Positional arguments are trees of arrays. Keyword arguments are static: each new value compiles the function again.
    A call returns only once the device is done, so that a job's timings and checkpoints are true.

    XLA has an older way to make CPU code, which compiles twice as fast. Some kernels run as fast with that code, and
    others up to seven times slower. The older way is taken if the arguments have fewer than `quick_below` bytes.
    """

    def __init__(self, function: Callable[Arguments, Result], quick_below: float = SMALL_BYTES) -> None:
        def traced(arguments: tuple[Any, ...], fixed: tuple[tuple[str, Any], ...], _: object) -> Result:
            """Call the function with the three arguments that `inputs` makes, of which the last two are static."""
            return function(*arguments, **dict(fixed))

        traced.__name__ = self.name = function.__name__
        self.__doc__, self.function, self._quick_below = function.__doc__, function, quick_below
        self.jitted = jax.jit(traced, static_argnums=(1, 2), compiler_options=OPTIONS)
        self._quick = jax.jit(traced, static_argnums=(1, 2), compiler_options=OPTIONS | OLD_EMITTERS)

    def __call__(self, *arguments: Arguments.args, **fixed: Arguments.kwargs) -> Result:
        leaves = jax.tree.leaves(arguments)
        size = sum(getattr(x, "nbytes", 0) for x in leaves)
        if size > MOST_VALUES and (longest := max(map(np.size, leaves))) > MOST_VALUES:
            raise InputError(
                f"bands.width: `{self.name}` was given a table of {longest:,} values, more than the {MOST_VALUES:,} "
                "that it can index. Narrow the bands or the model's ranges."
            )
        jitted, inputs = self._quick if size < self._quick_below else self.jitted, self.inputs(arguments, fixed)
        # By default a GPU would do matrix products in reduced precision.
        with jax.enable_x64(), jax.default_matmul_precision("highest"):
            counts = tally.current()
            return self._counted(counts, jitted, inputs) if counts else jax.block_until_ready(jitted(*inputs))

    @staticmethod
    def inputs(arguments: tuple[Any, ...], fixed: dict[str, Any]) -> tuple[Any, ...]:
        """Return the three arguments of `jitted`.

        The function never reads the third. It makes JAX compile again if the device's memory, which sets the sizes of
        steps, has changed, or if a tally has begun or ended.
        """
        return arguments, tuple(fixed.items()), (gpu_bytes(), tally.current() is not None)

    def _counted(self, counts: tally.Tally, jitted: Any, inputs: tuple[Any, ...]) -> Any:
        """Make the call, and enter its time, its memory and its traffic in the tally `counts`."""
        entered = time.perf_counter()
        call, compiled = tally.Call(self), jitted.lower(*inputs).compile()
        memory, alive = compiled.memory_analysis(), sum(x.nbytes for x in jax.live_arrays())
        call.device_bytes = alive + memory.temp_size_in_bytes + memory.output_size_in_bytes
        counts.calls.append(call)
        # `inputs[0]` are the arrays, and those still on the host are uploaded by the call. The rest is compiled in.
        tally.note_bytes(_host_bytes(inputs[0]))
        started = time.perf_counter()
        result = jax.block_until_ready(compiled(inputs[0]))
        jax.effects_barrier()  # Wait until the kernel's calls of `note_work` have arrived.
        call.seconds, counts.aside = time.perf_counter() - started, counts.aside + started - entered
        return result


def quick_to_compile(function: Callable[Arguments, Result]) -> Kernel[Arguments, Result]:
    """Make a `Kernel` that is always compiled in the quick way, whatever the size of its arguments."""
    return Kernel(function, quick_below=np.inf)


def quick_to_run(function: Callable[Arguments, Result]) -> Kernel[Arguments, Result]:
    """Make a `Kernel` that always gets XLA's fastest code, because it can run for long even on small data."""
    return Kernel(function, quick_below=0)


def upload(tree: Tree) -> Tree:
    """Return a copy of the arrays on the device, so that many calls can read them without another transfer."""
    first_device()  # This raises a plain error if JAX has no device.
    tally.note_bytes(_host_bytes(tree))
    with jax.enable_x64():
        return jax.device_put(tree)


@lru_cache(maxsize=2)
def zeros(shape: tuple[int, ...], dtype: type) -> Any:
    """Return an array of zeros that is made on the device. Callers that ask for the same shape share it."""
    return jax.numpy.zeros(shape, dtype)


def download(tree: Tree, used: float | Callable[[Tree], float] = 1.0) -> Tree:
    """Return the arrays on the host.

    `used` serves only the tally. It is the share of the bytes that is not padding, or a function that finds this share
    from the result.
    """
    fetched = jax.device_get(tree)
    if tally.current():
        size = _host_bytes(fetched)
        tally.note_bytes(size, size * (1 - (used(fetched) if callable(used) else used)))
    return fetched


def padded(tree: Tree, room: int) -> Tree:
    """Return the arrays lengthened to `room` with repeats of their last entry, on which a kernel can safely work."""

    def pad(x: np.ndarray) -> np.ndarray:
        assert len(x) <= room
        tally.note_bytes(unused=x.nbytes * (room / len(x) - 1))
        return x.take(np.arange(room), axis=0, mode="clip")

    return jax.tree.map(pad, tree)


def _host_bytes(tree: Any) -> int:
    """Return the size of those arrays of a tree that are not on the device."""
    return sum(np.asarray(x).nbytes for x in jax.tree.leaves(tree) if not isinstance(x, jax.Array))
