"""Compile for a card that is not there."""

import tempfile
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
from jax.experimental import topologies

MISSING = "XLA's GPU compiler is not on the path. Run `make gpu-compiler`, and set PYTHONPATH=.venv/gpu-compiler."
# Without the versions of CUDA, the compiler would keep branches and matrix products out of its command buffers.
DESCRIPTION = """
platform_name: "CUDA"
device_description_str: "{card.name}"
dnn_version_info {{ major: 9 minor: 10 }}
runtime_version {{ major: 12 minor: 9 }}
gpu_device_info {{
  driver_version: "12.9.0" runtime_version: "12.9.0" compile_time_toolkit_version: "12.9.0"
  cuda_compute_capability {{ major: {card.capability} }}
  core_count: {card.multiprocessors} fpus_per_core: {card.lanes} clock_rate_ghz: {ghz}
  device_memory_size: {card.memory_bytes} memory_bandwidth: {card.bandwidth:.0f} l2_cache_size: {card.cache_bytes}
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: {optin} shared_memory_per_core: {card.shared_bytes}
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}
"""


class Output(NamedTuple):
    """What the compiler says of one program."""

    hlo: str  # optimised, and in the order in which it runs
    thunks: str  # in that order, with their command buffers
    origins: str  # the instruction from which each thunk comes
    memory: Any  # JAX's `memory_analysis`


def is_installed():
    return find_spec("jax_cuda12_plugin") is not None


@contextmanager
def kernel_settings():
    """Those under which a `Kernel` is traced."""
    with jax.enable_x64(), jax.default_matmul_precision("highest"):
        yield


@cache
def _placement(card):
    if not is_installed():
        raise RuntimeError(MISSING)
    # CUDA keeps 1 kB of a multiprocessor's shared memory for itself.
    description = DESCRIPTION.format(card=card, ghz=card.clock / 1e9, optin=card.shared_bytes - 1024)
    topology = topologies.get_topology_desc(card.name, "cuda", target_config=description, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def shapes_of(tree, card=None):
    """Stand-ins for the arrays, which hold no memory. With a `card`, JAX compiles for that."""

    def shape(x):
        array = jax.typeof(x)
        placement = card and _placement(card)
        return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type, sharding=placement)

    with kernel_settings():
        return jax.tree.map(shape, tree)


def lower_for(card, jitted, *arguments, static=()):
    """Make `jitted(*arguments, *static)` ready to compile."""
    with kernel_settings():
        return jitted.lower(*shapes_of(arguments, card), *static)


def compile_anew(lowered, **options):
    """Go past JAX's cache of kernels, from which it cannot load a program for a card that is not there."""
    with patch("jax._src.compilation_cache.is_cache_used", return_value=False):
        return lowered.compile(options)


def output_for(card, jitted, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        compiled = compile_anew(lower_for(card, jitted, *arguments), xla_dump_to=folder)
        # If any command buffer is formed, the sequence is written a second time, under a longer name.
        thunks = max(Path(folder).glob("*.thunk_sequence*.txt"), key=lambda path: len(path.name))
        (origins,) = Path(folder).glob("*.thunk_metadata.txt")
        return Output(compiled.as_text(), thunks.read_text(), origins.read_text(), compiled.memory_analysis())
