"""What can be shown of a GPU without one."""

import importlib
import pkgutil

import jax
import numpy as np
import pandas as pd
import pytest
from scenes import Scene, simulated, stretches

import cwtracks.engine
import cwtracks.kernels
import cwtracks.statistic
from cwtracks.commands.bench import bench
from cwtracks.errors import InputError
from cwtracks.kernels import device, trig
from cwtracks.planning.rates import load_rates
from cwtracks.statistic.signal import Signal, waveform

MODEL = {"name": "binary", "asini": [9, 11], "period_days": [9, 9.05], "alpha": 2.0, "delta": 0.3}
JITTED = type(jax.jit(abs))


def scenes_of(folder):
    data = simulated(folder, stretches(20, 4, 60))
    engines = ("direct", "sliding", "folded")
    return [Scene(folder, data, MODEL, search={"engine": engine, "min_boxes": 2}) for engine in engines]


def test_every_kernel_lowers_for_cuda(tmp_path, monkeypatch):
    packages = (cwtracks.engine, cwtracks.kernels, cwtracks.statistic)
    found = (m for package in packages for m in pkgutil.walk_packages(package.__path__, f"{package.__name__}."))
    modules = [importlib.import_module(m.name) for m in found]
    kernels = {(m, name): f for m in modules for name, f in vars(m).items() if isinstance(f, JITTED)}
    lowered = {}
    for (module, name), kernel in kernels.items():

        def lowering(*args, key=(module, name), kernel=kernel):
            if key not in lowered:
                lowered[key] = jax.export.export(kernel, platforms=["cuda"])(*args)
            return kernel(*args)

        monkeypatch.setattr(module, name, lowering)
    for scene in scenes_of(tmp_path):
        assert scene.boxes["z"].notna().any()
    scene.statistic.injector(scene.sfts)(waveform(scene.model, Signal.draw(scene.region, 0), scene.data), 1e-24)
    assert lowered.keys() == kernels.keys() and len(kernels) >= 9
    for exported in lowered.values():
        assert exported.platforms == ("cuda",)
        # A matrix product would run in reduced precision there.
        assert "dot_general" not in exported.mlir_module()


def test_batches_follow_the_device_memory_and_change_no_result(tmp_path, monkeypatch):
    class Gpu:
        def memory_stats(self):
            return {"bytes_limit": 2**28}

    small, before = device.batch_size(512), [scene.boxes for scene in scenes_of(tmp_path)]
    with monkeypatch.context() as patch:
        patch.setattr(jax, "devices", lambda: [Gpu()])
        workspace = device.workspace_bytes.__wrapped__()
    monkeypatch.setattr(device, "workspace_bytes", lambda: workspace)
    assert device.batch_size(512) == 8 * small
    for scene, boxes in zip(scenes_of(tmp_path), before, strict=True):
        pd.testing.assert_frame_equal(scene.boxes, boxes, check_exact=True)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_a_missing_gpu_is_named():
    with pytest.raises(InputError, match=r"asked for a GPU.*cpu"):
        device.require_gpu()


def test_bench_checks_the_device_and_stores_its_rates(tmp_path, monkeypatch):
    monkeypatch.setenv("CWTRACKS_RATES", str(tmp_path / "rates.json"))
    defaults, text = load_rates(), bench(seconds=0)
    assert "from float64" in text and load_rates() != defaults
    assert f"{load_rates().sliding:.2e}" in text
    (tmp_path / "rates.json").write_text("{")
    with pytest.raises(InputError, match="cwtracks bench"):
        load_rates()


def test_the_fast_cosine_is_accurate():
    x = np.linspace(-100, 100, 20001)
    with jax.enable_x64():
        assert np.abs(np.asarray(trig.fast_numpy.cos(jax.numpy.asarray(x))) - np.cos(x)).max() < 1e-12
    assert np.abs(np.asarray(trig.fast_numpy.sin(jax.numpy.asarray(x / 30, "f4"))) - np.sin(x / 30)).max() < 1e-6
