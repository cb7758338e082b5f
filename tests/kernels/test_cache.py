import os
import subprocess
import sys

JOB = """
import pathlib, sys, jax, numpy
from cwtracks.kernels.cache import cache_kernels
from cwtracks.kernels.calls import Kernel
cache_kernels(pathlib.Path(sys.argv[1]))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("cache_hits") and print("hit"))
print(Kernel(lambda x: x * x)(numpy.float32(3)))
options = jax._src.compiler.get_compile_options(1, 1).executable_build_options.debug_options
assert not options.xla_gpu_per_fusion_autotune_cache_dir, "XLA would add a folder that a second user cannot write to"
"""


def test_a_truncated_entry_is_written_again_without_a_warning(tmp_path):
    def job():
        env = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        command = [sys.executable, "-c", JOB, tmp_path]
        done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
        assert "Warning" not in done.stderr
        return done.stdout.split()

    assert job() == ["9.0"]
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:200])
    assert job() == ["9.0"]
    assert job() == ["hit", "9.0"]
