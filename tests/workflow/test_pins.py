import re
from importlib.metadata import requires
from pathlib import Path

from packaging.requirements import Requirement

ENVS = Path(__file__).parents[2] / "envs"


def test_the_cuda_environment_pins_each_package_to_a_version_that_jax_accepts():
    lines = [line for line in (ENVS / "cuda.txt").read_text().splitlines() if not line.startswith(("#", "-r cpu.txt"))]
    assert all(re.fullmatch(r"[a-z0-9-]+==[0-9.]+", line) for line in lines)
    pins = dict(line.split("==") for line in lines)
    wanted = [x for x in map(Requirement, requires("jax")) if x.marker and x.marker.evaluate({"extra": "cuda12"})]
    (plugin,) = (x for x in wanted if x.name == "jax-cuda12-plugin")
    assert pins["jax-cuda12-pjrt"] == pins[plugin.name] and pins[plugin.name] in plugin.specifier
    assert {f"nvidia-{name}-cu12" for name in ("cublas", "cufft", "cusolver", "cuda-nvcc")} <= pins.keys()
