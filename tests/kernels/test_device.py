"""What can be shown of a GPU without one."""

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
    path = tmp_path_factory.mktemp("bench") / "rates.json"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CWTRACKS_RATES", str(path))
        text = rates.bench(seconds=0, check=True)
    return SimpleNamespace(path=path, text=text)


@pytest.mark.long
def test_the_check_finds_a_gpus_layout_to_give_the_cpus_results(benched):
    assert benched.text.count("| 100% | ok |") == 27 and "laid out for a GPU of 16 GB" in benched.text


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


def pretend(monkeypatch, platform, memory_stats):
    monkeypatch.setattr(jax, "devices", lambda: [SimpleNamespace(platform=platform, memory_stats=lambda: memory_stats)])
    monkeypatch.setattr(device, "_bytes_limit", device._bytes_limit.__wrapped__)


def test_sizes_follow_the_memory_that_the_device_reports(monkeypatch):
    pretend(monkeypatch, "gpu", {"bytes_limit": 2**34})
    assert [device.step_size(2**20, most) for most in (1e9, 100)] == [256, 64]


@pytest.mark.parametrize(
    ("platform", "memory_stats", "step"), [("gpu", None, 64), ("gpu", {"bytes_limit": 0}, 64), ("cpu", None, 1)]
)
def test_a_gpu_that_reports_no_memory_is_not_taken_for_a_cpu(monkeypatch, platform, memory_stats, step):
    pretend(monkeypatch, platform, memory_stats)
    assert device.step_size(2**20, most=1e9) == step


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_a_missing_gpu_is_named():
    with pytest.raises(InputError, match=r"asked for a GPU.*cpu"):
        device.require_gpu()


def test_the_fast_cosine_is_accurate():
    x = np.linspace(-100, 100, 20001)
    with jax.enable_x64():
        assert np.abs(np.asarray(trig.fast_numpy.cos(jax.numpy.asarray(x))) - np.cos(x)).max() < 1e-12
    assert np.abs(np.asarray(trig.fast_numpy.sin(jax.numpy.asarray(x / 30, "f4"))) - np.sin(x / 30)).max() < 1e-6


def test_a_kernel_refuses_a_table_that_int32_cannot_index():
    first = Kernel(lambda values: values[0])
    with pytest.raises(InputError, match=r"bands\.width: .* 2,147,483,648 values"):
        first(np.broadcast_to(np.float32(0), (2**31,)))
