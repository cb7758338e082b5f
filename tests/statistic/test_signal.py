"""The fast generator against lalpulsar_Makefakedata_v5."""

from dataclasses import replace

import numpy as np
import pytest
from lal_programs import lal_load
from scenes import PAPER_MODEL, START, WINDOWS, Scene, makefakedata, response, stretches

from cwtracks.data.spectrogram import normalise
from cwtracks.sensitivity.population import isotropic_population
from cwtracks.statistic.power.noise import captured_power
from cwtracks.statistic.sft_injector import SFTInjector
from cwtracks.statistic.signal import SIDE, STRIP, Signal, batches_of, templates_of

ORBIT = {"asini": 14.0, "period": 6.5e5, "tasc": START + 3e5}
SPIN = {"f1": -3e-9, "ref_time": START}
CASES = {
    "binary": (PAPER_MODEL, ORBIT, 400.0),
    "eccentric": (
        {**PAPER_MODEL, "ecc": [0, 0.1], "f1": [-3e-9, 0], "ref_time": START},
        {**ORBIT, **SPIN, "ecc": 0.04, "argp": 4.0},
        110.0,
    ),
    "isolated": (
        {"name": "isolated", "f1": [-3e-9, 0], "f2": [0, 1e-16], "ref_time": START},
        {**SPIN, "f2": 1e-16},
        1900.0,
    ),
}


def lalsuite_signal(folder, scene, starts, window, source):
    band = scene.region.band[0]
    pattern = makefakedata(folder / "signal", starts, band - 1, band + 1, {"H1": 0, "L1": 0}, window, signal=source)
    return lal_load(pattern, *scene.band.bins, 1024)[1]


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("case", CASES)
def test_the_waveform_is_lalsuites(case, window, tmp_path):
    (model, rest, band), starts = CASES[case], stretches(24, 6, 20)
    source = {"f0": band + 0.06, "alpha": 4.0, "delta": 0.5, **rest, "h0": 1.0, "cosi": 0.3, "psi": 0.6}
    scene = Scene(tmp_path, makefakedata(tmp_path, starts, band - 0.4, band + 0.5, window=window), model, band)
    signal = Signal(scene.template(source), 0.3, 0.6)
    (first_bins, made), rows = scene.waveform(signal), np.arange(2 * len(starts))[:, None]
    columns = first_bins[:, None] + np.arange(STRIP) - scene.sfts.first_bin
    theirs = lalsuite_signal(tmp_path, scene, starts, window, source)[rows, columns]

    weights = scene.data.weights(4.0, np.sin(0.5))
    recovered = [weights @ np.abs(strips[:, SIDE]) ** 2 for strips in (made, theirs)]
    assert recovered[0] / recovered[1] == pytest.approx(1, abs=0.02)
    # Up to one phase for each stretch of overlapping SFTs, the complex amplitudes agree too.
    ours, theirs = (strips.reshape(48, -1) for strips in (made, theirs))
    match = np.abs((ours * theirs.conj()).sum(axis=1)).sum() / np.linalg.norm(ours) / np.linalg.norm(theirs)
    assert match > 0.98
    # ρ² = η T h0² (F₊²A₊² + F×²A×²) / Sn, where the drift within an SFT is small.
    if case == "eccentric":
        formula = captured_power(scene.data.window) * 512**2 * weights @ np.abs(response(scene.data, signal)) ** 2
        assert recovered[1] / formula == pytest.approx(1, abs=0.03)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("noise")
    return Scene(folder, makefakedata(folder, stretches(60, 12, 120), 110.3, 110.8), search={"engine": "sliding"})


def test_injection_is_adding_to_the_sfts_and_normalising_again(scene):
    signals = Signal.draw_many(scene.region, [], [4, 5, 6])
    strips = SFTInjector(scene.sfts, scene.data).normalised(
        scene.statistic.waveforms(signals), np.array([1e-24, 3e-24, 0])
    )
    first_bins, made = scene.waveform(signals[1])
    rows, columns = np.arange(len(made))[:, None], first_bins[:, None] + np.arange(STRIP)
    data = scene.sfts.data.copy()
    data[rows, columns - scene.sfts.first_bin] += made * np.float32(3e-24)
    whole = normalise(replace(scene.sfts, data=data), scene.data.states)
    np.testing.assert_allclose(
        np.asarray(strips)[1], whole.power[rows, columns - whole.first_bin], rtol=1e-3, atol=1e-4
    )


@pytest.mark.long
def test_a_signals_z_has_the_predicted_mean_and_variance(scene):
    injector, level, z, noise_free = scene.statistic.injector(scene.sfts), 20.0, [], []
    for serials in batches_of(range(600), scene.statistic.signals_at_once):
        signals = Signal.draw_many(scene.region, [], serials)
        waves, h0 = scene.statistic.waveforms(signals), np.sqrt(level / scene.statistic.mean_z_at_unit_depth(signals))
        z.extend(injector(waves, h0 * scene.data.sqrt_sn).score(templates_of(signals), np.arange(len(signals))).z)
        # With so few SFTs, how the track falls within its bins differs from signal to signal; that is not noise.
        for signal, power in zip(signals, np.abs(np.asarray(waves.strips)[..., SIDE]) ** 2, strict=False):
            weights = scene.data.weights(signal.p["alpha"][0], signal.p["sin_delta"][0])
            mean = captured_power(scene.data.window) * np.abs(512 * response(scene.data, signal)) ** 2
            noise_free.append(level * (weights @ (power / scene.data.psd)) / (weights @ (mean / scene.data.psd)))
    variance = np.var(np.subtract(z, noise_free))
    variance_per_z = isotropic_population(scene.statistic, scene.engine.boxes).variance_per_z
    assert np.mean(z) == pytest.approx(level, rel=0.02)
    assert variance == pytest.approx(1 + variance_per_z * level, rel=0.2)
    assert variance > 1.5 * (1 + variance_per_z * level / 4), "the paper's variance is too small"
