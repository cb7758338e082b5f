"""What can be shown of a GPU without one."""

import gc
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from cwtracks.commands.bench import check, rates
from cwtracks.errors import InputError
from cwtracks.kernels import device, trig
from cwtracks.kernels.calls import Kernel
from cwtracks.planning.rates import load_rates


@pytest.fixture(scope="module")
def benched(tmp_path_factory):
    path, called, call = tmp_path_factory.mktemp("bench") / "rates.json", {}, Kernel.__call__

    def recording(kernel, *arguments, **fixed):
        called[kernel] = arguments, fixed
        return call(kernel, *arguments, **fixed)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CWTRACKS_RATES", str(path))
        patch.setattr(Kernel, "__call__", recording)
        text = rates.bench(seconds=0, check=True)
    return SimpleNamespace(path=path, text=text, called=called)


@pytest.mark.long
def test_the_check_calls_every_kernel_and_finds_a_gpus_layout_to_give_the_cpus_results(benched):
    kernels = {x for x in gc.get_objects() if type(x) is Kernel and x.function.__module__.startswith("cwtracks")}
    assert kernels == benched.called.keys() and len(kernels) > 20
    assert benched.text.count("| 100% | ok |") == 22 and "laid out for a GPU of 16 GB" in benched.text


@pytest.mark.long
def test_every_kernel_lowers_for_cuda(benched):
    for kernel, (arguments, fixed) in benched.called.items():
        with device.sized_for(80 * 10**9), jax.enable_x64(), jax.default_matmul_precision("highest"):
            text = kernel.jitted.trace(*kernel.inputs(arguments, fixed)).lower(lowering_platforms=("cuda",)).as_text()
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert all("HIGHEST" in line for line in products), "a matrix product would run in reduced precision"
        assert "lapack" not in text and "callback" not in text


@pytest.mark.long
def test_bench_stores_the_devices_rates(benched, monkeypatch):
    monkeypatch.setenv("CWTRACKS_RATES", str(benched.path))
    assert "from float64" in benched.text and f"{load_rates().sliding:.2e}" in benched.text
    assert not load_rates().is_gpu
    benched.path.write_text("{")
    with pytest.raises(InputError, match="cwtracks bench"):
        load_rates()


@pytest.mark.parametrize("wrong", [0.1, np.nan])
def test_a_kernel_that_disagrees_is_named_and_no_rates_are_stored(wrong, tmp_path, monkeypatch):
    monkeypatch.setenv("CWTRACKS_RATES", str(tmp_path / "rates.json"))
    rows = [check.compared(name, np.append(np.zeros(9), wrong), np.zeros(10)) for name in ("folded", "injections")]
    monkeypatch.setattr(rates, "compare", lambda _: rows)
    with pytest.raises(InputError, match=r"(?s)No rates are stored.*folded .* ok .*injections .* WRONG"):
        rates.bench(check=True)
    assert not list(tmp_path.iterdir())


def test_sizes_follow_the_memory_that_the_device_reports(monkeypatch):
    monkeypatch.setattr(jax, "devices", lambda: [SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2**34})])
    monkeypatch.setattr(device, "_bytes_limit", device._bytes_limit.__wrapped__)
    assert [device.step_size(2**20, most) for most in (1e9, 100)] == [256, 64]


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_a_missing_gpu_is_named():
    with pytest.raises(InputError, match=r"asked for a GPU.*cpu"):
        device.require_gpu()


def test_the_fast_cosine_is_accurate():
    x = np.linspace(-100, 100, 20001)
    with jax.enable_x64():
        assert np.abs(np.asarray(trig.fast_numpy.cos(jax.numpy.asarray(x))) - np.cos(x)).max() < 1e-12
    assert np.abs(np.asarray(trig.fast_numpy.sin(jax.numpy.asarray(x / 30, "f4"))) - np.sin(x / 30)).max() < 1e-6
