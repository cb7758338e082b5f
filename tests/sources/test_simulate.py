import math

import numpy as np
import pytest
from lal_programs import lal_load, run_lal
from scipy.signal import get_window

from cwtracks.config.data import DataConfig
from cwtracks.data import gaussian
from cwtracks.errors import InputError
from cwtracks.sources.load import load_sfts
from cwtracks.sources.summary import require_bins, summarise_data

START = 1238166018
FIRST = 102403


def simulate(**settings):
    times = {} if {"segments", "timestamps"} & set(settings) else {"start": START, "duration_days": 2}
    level = {} if "asd" in settings else {"sqrt_sn": 1e-23}
    return DataConfig(simulate=times | level | settings)


def psd(sfts):
    return 2 * np.abs(sfts.data.astype(complex)) ** 2 / sfts.tsft


@pytest.mark.parametrize(("window", "beta"), [("rectangular", 0.0), ("tukey 0.5", 0.5), ("hann", 1.0)])
def test_noise_has_the_level_and_correlation_of_overlapping_sfts(window, beta, monkeypatch):
    monkeypatch.setattr(gaussian, "SAMPLES_AT_ONCE", 3 * 1024)
    sfts = load_sfts(simulate(window=window, detectors="H1", duration_days=6), FIRST, 300, seed=1)
    for columns in (slice(0, 10), slice(145, 155), slice(290, 300)):
        assert psd(sfts)[:, columns].mean() / 1e-46 == pytest.approx(1, abs=0.05)
    taper = get_window(("tukey", beta), 1024)
    x = sfts.data.astype(complex)
    # Half an SFT later, the phase of bin k has advanced by k half turns.
    measured = np.mean(x[1:] * x[:-1].conj() * (-1.0) ** (FIRST + np.arange(300))) / np.mean(np.abs(x) ** 2)
    assert measured == pytest.approx(taper[:512] @ taper[512:] / (taper @ taper), abs=0.01)


def test_noise_depends_on_seed_band_and_detector_alone():
    both = load_sfts(simulate(), FIRST, 50, seed=1)
    livingston = both.data[both.detector == 1]
    assert np.array_equal(load_sfts(simulate(detectors="l1"), FIRST, 50, seed=1).data, livingston)
    assert not np.any(both.data[both.detector == 0] == livingston)
    assert not np.any(load_sfts(simulate(), FIRST, 50, seed=2).data == both.data)
    assert not np.any(load_sfts(simulate(), FIRST + 2, 50, seed=1).data == both.data)


def test_signal_is_makefakedatas_with_every_parameter(tmp_path):
    stamps = tmp_path / "stamps"
    np.savetxt(stamps, np.r_[START + 512 * np.arange(20), START + 40001 + 512 * np.arange(20)], "%d")
    spin = {"f0": 100.1, "f1": -1e-9, "f2": 1e-16, "ref_time": START - 1e6, "alpha": 1.0, "delta": -0.4}
    orbit = {"asini": 3.0, "period": 90000.0, "tasc": START + 500, "ecc": 0.05, "argp": 0.7}
    signal = spin | orbit | {"h0": 1e-22, "cosi": 0.3, "psi": 0.2, "phi0": 1.1}
    source = (
        f"{{Freq=100.1;f1dot=-1e-9;f2dot=1e-16;refTime={START - 10**6};Alpha=1;Delta=-0.4;h0=1e-22;cosi=0.3;"
        "psi=0.2;phi0=1.1;orbitasini=3;orbitPeriod=90000;orbitEcc=0.05;orbitArgp=0.7;"
        f"orbitTp={START + 500 + 0.7 * 90000 / (2 * math.pi)}}}"
    )
    run_lal(
        "Makefakedata_v5",
        IFOs="H1,L1",
        timestampsFiles=f"{stamps},{stamps}",
        Tsft=1024,
        fmin=99,
        Band=2,
        SFTWindowType="tukey",
        SFTWindowParam=0.5,
        injectionSources=source,
        outSFTdir=tmp_path,
    )
    config = simulate(timestamps=stamps, sqrt_sn=1e-30, signals=[signal])
    # The whole track, a band that it leaves, and one that it never reaches.
    scale = np.abs(lal_load(tmp_path / "*.sft", FIRST, 200, 1024)[1]).max()
    for first in (FIRST, FIRST + 100, FIRST + 500):
        start, expected = lal_load(tmp_path / "*.sft", first, 200, 1024)
        sfts = load_sfts(config, first, 200, seed=1)
        assert np.array_equal(sfts.start, start)
        assert np.abs(sfts.data - expected).max() < 2e-3 * scale


def test_depth_refers_to_the_harmonic_mean_psd():
    signal = {"f0": 100.1, "alpha": 1, "delta": 0}
    levels = {"H1": 1e-23, "L1": 2e-23}
    by_depth, by_h0 = (
        load_sfts(simulate(duration_days=0.2, sqrt_sn=levels, signals=[signal | size]), FIRST, 200, 1).data
        for size in ({"depth": 2}, {"h0": math.sqrt(2 / (1 + 1 / 4)) * 1e-23 / 2})
    )
    np.testing.assert_allclose(by_depth, by_h0, atol=1e-26)


def test_line_is_the_transform_of_a_sinusoid_that_switches_off():
    line = {"frequency": 10.0371, "amplitude": 1e-20, "detector": "L1", "end": START + 100}
    sfts = load_sfts(simulate(tsft=64, duration_days=0.004, sqrt_sn=1e-30, lines=[line]), 620, 50, 1)
    taper = get_window(("tukey", 0.5), 64 * 256)
    time = sfts.start[sfts.detector == 1, None] - START + np.arange(64 * 256) / 256
    strain = 1e-20 * np.cos(2 * np.pi * 10.0371 * time) * (time < 100)
    expected = np.fft.rfft(strain * taper)[:, 620:670] / 256 / np.sqrt(np.mean(taper**2))
    assert np.abs(sfts.data[sfts.detector == 1] - expected).max() < 5e-3 * np.abs(expected).max()
    assert np.abs(sfts.data[sfts.detector == 0]).max() < 1e-27


def test_wandering_line_is_the_transform_of_a_swinging_sinusoid():
    line = {"frequency": 10.0371, "amplitude": 1e-20, "wander": 0.05, "wander_days": 2}
    sfts = load_sfts(simulate(tsft=64, duration_days=0.4, sqrt_sn=1e-30, detectors="H1", lines=[line]), 620, 50, 1)
    taper, period = get_window(("tukey", 0.5), 64 * 64), 2 * 86400
    time = sfts.start[::50, None] - START + np.arange(64 * 64) / 64
    strain = 1e-20 * np.cos(2 * np.pi * 10.0371 * time - 0.05 * period * np.cos(2 * np.pi * time / period))
    expected = np.fft.rfft(strain * taper)[:, 620:670] / 64 / np.sqrt(np.mean(taper**2))
    assert np.abs(sfts.data[::50] - expected).max() < 5e-3 * np.abs(expected).max()


def test_comb_is_its_teeth_and_keeps_its_hours():
    when = {"depth": 0.1, "on_days": 0.25, "every_days": 1}
    comb = simulate(detectors="H1", combs=[{"frequency": 100.05, "spacing": 0.02, "teeth": 3, **when}])
    lines = simulate(detectors="H1", lines=[{"frequency": f, **when} for f in (100.05, 100.07, 100.09)])
    first, second = (load_sfts(each, FIRST, 200, 1) for each in (comb, lines))
    np.testing.assert_allclose(psd(first), psd(second), rtol=1e-3)
    hour = (first.start + 512 - START) % 86400 / 3600
    lit = psd(first).max(axis=1) > 1e-43
    assert lit[hour < 6].all() and not lit[(hour > 6.2) & (hour < 23.8)].any()


def test_bumps_have_their_height_width_and_spacing():
    bump = {"frequency": 102450 / 1024, "width": 20 / 1024, "spacing": 100 / 1024, "factor": 3, "end": START + 86400}
    plain, loud = (load_sfts(simulate(detectors="H1", bumps=each), FIRST, 200, 1) for each in ([], [bump]))
    ratio = psd(loud) / psd(plain)
    np.testing.assert_allclose(ratio[5, np.array([0, 10, 50, 90, 100]) + 102450 - FIRST], [9, 5, 1, 5, 9], rtol=1e-4)
    assert (ratio[-100:] == 1).all()


def test_burst_raises_its_own_patch_only():
    burst = {"frequency": 100.1, "width": 0.02, "start": START + 10240, "duration": 5120, "factor": 3}
    plain, loud = (load_sfts(simulate(detectors="H1", bursts=each), FIRST, 200, 1) for each in ([], [burst]))
    ratio = psd(loud) / psd(plain)
    np.testing.assert_allclose(ratio[19:30, 100], [5, *[9] * 9, 5], rtol=1e-4)
    assert np.count_nonzero(ratio > 1.001) == 11 * 20


def test_drift_is_slow_bounded_and_differs_between_detectors():
    plain, drifting = (load_sfts(simulate(duration_days=5, drift=d), FIRST, 4, 1) for d in (0, 0.3))
    floor = np.sqrt(psd(drifting) / psd(plain))[:, 0].reshape(2, -1)
    assert 0.1 < np.abs(floor - 1).max() <= 0.3
    assert np.abs(np.diff(floor)).max() < 0.01 < np.abs(floor[0] - floor[1]).mean()


def test_asd_file_colours_the_noise_and_limits_the_band(tmp_path):
    (tmp_path / "asd").write_text("100 1e-23\n100.25 4e-23\n")
    config = simulate(asd=tmp_path / "asd")
    level = np.sqrt(psd(load_sfts(config, 102400, 257, 1)).mean(axis=0))
    np.testing.assert_allclose(level, np.geomspace(1e-23, 4e-23, 257), rtol=0.1)
    with pytest.raises(InputError, match=r"cover 100\.0000 to 100\.2510 Hz"):
        require_bins(summarise_data(config), 102400, 258)


def test_a_named_asd_column_is_the_same_data_as_a_file_of_that_curve(tmp_path):
    (tmp_path / "all").write_text("# frequency strain thermal\n100 1e-23 5e-24\n200 2e-23 4e-24\n")
    (tmp_path / "H1").write_text("100 1e-23\n200 2e-23\n")
    (tmp_path / "L1").write_text("100 5e-24\n200 4e-24\n")
    chosen = simulate(asd=tmp_path / "all", asd_column={"H1": "strain", "L1": 3})
    assert summarise_data(chosen) == summarise_data(simulate(asd={name: tmp_path / name for name in ("H1", "L1")}))


def test_span_that_is_no_multiple_of_tsft_gives_whole_sfts():
    found = summarise_data(simulate(tsft=1800, overlap=0, duration_days=None, end=START + 5 * 1800 - 1))
    assert (found.n_sfts, found.end, found.overlap) == ({"H1": 4, "L1": 4}, START + 4 * 1800, 0)


def test_o3a_segments_hold_the_known_number_of_sfts(shared_data):
    files = {name: shared_data / f"segments/o3a_{name}_times.dat" for name in ("H1", "L1")}
    assert summarise_data(simulate(segments=files)).n_sfts == {"H1": 21170, "L1": 22631}


def test_fingerprint_follows_contents_and_not_spelling(tmp_path):
    def fingerprint(name, text, **settings):
        (tmp_path / name).write_text(text)
        return summarise_data(simulate(segments=tmp_path / name, **settings)).fingerprint

    first = fingerprint("a", f"{START} {START + 9000}")
    assert first == fingerprint("b", f"# same\n{START},{START + 9000}\n", window="Tukey(0.50)")
    assert first != fingerprint("a", f"{START} {START + 9900}")
    assert first != fingerprint("a", f"{START} {START + 9000}", sqrt_sn=2e-23)
    assert first != fingerprint("a", f"{START} {START + 9000}", drift=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"duration_days": 0.001}, "no SFT of 1024 s fits"),
        ({"start": 5}, "ephemeris"),
        ({"tsft": 2, "duration_days": 900}, "limit"),
    ],
)
def test_impossible_times_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        summarise_data(simulate(**settings))
