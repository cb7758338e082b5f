"""The follow-up's semicoherent statistic and its moments against its quadratic form, written out in float64."""

import jax
import numpy as np
import pytest

from cwtracks.candidates.follow.coherence_stages import log_tail
from cwtracks.coherent.samples import Samples
from cwtracks.coherent.windows import CoherenceWindow, moments

BLOCKS = 400
measure = jax.jit(moments, static_argnums=2)


def samples_with(rng, signal=(0, 0)):
    """Two detectors with gaps, changing noise and turning antenna patterns."""
    t = np.arange(BLOCKS)
    a, b = np.cos(t / 14 + [[0], [0.4]]) * 0.7 + 0.1, np.sin(t / 27 + [[0], [0.3]]) * 0.5
    variance = ((t // 50 + [[0], [1]]) % 4 > 0) * (1 + t / BLOCKS)
    noise = rng.normal(size=(2, 2, BLOCKS)) * np.sqrt(variance / 2)
    real = noise[0] + variance * (signal[0] * a + signal[1] * b)
    return Samples(*(x.astype(np.float32) for x in (real, noise[1], a, b, variance, variance, 0 * a)))


def form(samples, doublings):
    lag = np.abs(np.subtract.outer(*[np.tile(np.arange(BLOCKS), 2)] * 2))
    shared = np.ones_like(lag) if doublings is None else np.maximum(2**doublings - lag, 0)
    matrix = shared * sum(np.outer(x, x) for x in (samples.a.astype(float), samples.b.astype(float)))
    return matrix - np.diag(np.diag(matrix))


def window(doublings):
    return CoherenceWindow(np.int32(doublings or 0), np.bool_(doublings is None), np.False_)


@pytest.mark.parametrize("doublings", [1, 2, 4, 8, None])
def test_z_and_its_moments_are_those_of_the_form(doublings):
    samples = samples_with(np.random.default_rng(1), (0.4, -0.3))
    found, matrix = jax.device_get(measure(samples, window(doublings), BLOCKS)), form(samples, doublings)
    data, root = (samples.real + 1j * samples.imag).ravel(), np.sqrt(samples.variance.ravel())
    weights = np.linalg.eigvalsh(root[:, None] * matrix * root)
    assert found.deviation == pytest.approx(np.linalg.norm(weights), rel=0.02)
    assert found.z[doublings or 0] * found.deviation == pytest.approx((data.conj() @ matrix @ data).real, rel=1e-4)
    assert 1 <= found.heaviest * found.deviation / weights.max() < 2
    signal = (samples.variance * (0.4 * samples.a - 0.3 * samples.b)).ravel()
    assert found.response @ [0.16, -0.24, 0.09] * found.deviation == pytest.approx(signal @ matrix @ signal, rel=1e-4)


@pytest.mark.parametrize("doublings", [2, 6, None])
def test_the_tail_bound_holds_and_is_of_use(doublings):
    rng = np.random.default_rng(2)
    samples = samples_with(rng)
    found, root = measure(samples, window(doublings), BLOCKS), np.sqrt(samples.variance.ravel())
    weights = np.linalg.eigvalsh(root[:, None] * form(samples, doublings) * root) / float(found.deviation)
    z = rng.standard_exponential((20_000, len(weights)), np.float32) @ weights.astype(np.float32)
    assert abs(z.mean()) < 0.03
    for chance in (1e-2, 1e-3):
        assert chance < np.exp(log_tail(np.quantile(z, 1 - chance), float(found.heaviest))) < 60 * chance
