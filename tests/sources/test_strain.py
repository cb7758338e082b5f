import tracemalloc

import h5py
import numpy as np
import pytest
from gwosc_files import START, simulate_strain, write_frame, write_gwpy, write_hdf5, write_run
from lal_programs import lal_load, run_lal
from scipy.signal import welch

from cwtracks.commands.inspect import inspect
from cwtracks.config.data import DataConfig
from cwtracks.errors import InputError
from cwtracks.sources.load import load_sfts, verify
from cwtracks.sources.strain import make_sfts, strain_chunks
from cwtracks.sources.summary import require_bins, summarise_data

RATE = 256


def strain(files, **settings):
    return DataConfig(strain={"files": files, "tsft": 16} | settings)


def convert(data, folder, fmin=20, fmax=100):
    """As the workflow does it: each job sees its own files only."""
    outputs = []
    for chunk in strain_chunks(data):
        outputs.append(folder / f"{chunk.name}.sft")
        make_sfts(data, chunk.name, fmin, fmax, outputs[-1], chunk.files)
    tsft = data.strain.tsft
    return load_sfts(data, round(fmin * tsft), round((fmax - fmin) * tsft), 0, outputs)


def psd(sfts):
    return 2 * np.abs(sfts.data.astype(complex)) ** 2 / sfts.tsft


def test_sfts_are_valid_and_agree_with_makesfts(tmp_path):
    samples = simulate_strain("H1", START, 256)
    samples += 1e-20 * np.sin(2 * np.pi * 3.3 * np.arange(len(samples)) / RATE)
    frame = write_frame(tmp_path, "H1", START, samples)
    (tmp_path / "cache").write_text(f"H H1_TEST {START} 256 file://localhost{frame}\n")
    (tmp_path / "lal").mkdir()
    options = {
        "frame-cache": tmp_path / "cache",
        "channel-name": "H1:TEST_STRAIN",
        "gps-start-time": START,
        "gps-end-time": START + 256,
        "sft-duration": 64,
        "overlap-fraction": 0.5,
        "high-pass-freq": 10,
        "window-type": "tukey",
        "window-param": 0.5,
        "start-freq": 10,
        "band": 90,
        "sft-write-path": tmp_path / "lal",
        "observing-run": 0,
    }
    run_lal("MakeSFTs", **options)
    start, expected = lal_load(tmp_path / "lal/*.sft", 640, 90 * 64, 64)
    sfts = convert(strain(frame, tsft=64), tmp_path / "ours", 10, 100)
    run_lal("SFTvalidate", *(tmp_path / "ours").iterdir())
    assert np.array_equal(sfts.start, start)
    # LALSuite leaves the filter's gain in: two passes of a Butterworth filter, with half the power at 10 Hz.
    ratio = np.tan(np.pi * 10 / RATE) / np.tan(np.pi * np.arange(640, 6400) / 64 / RATE)
    gain = 1 / (1 + (np.sqrt(2) - 1) * ratio**20)
    assert np.abs(sfts.data * gain - expected).max() < 1e-2 * np.abs(expected).mean()


@pytest.mark.parametrize(("highpass", "hertz"), [(10, 10), (10, 11.5), (20, 20.25), (20, 24), (20, 90), (0, 12)])
def test_a_sinusoid_keeps_its_amplitude_down_to_the_filter(tmp_path, highpass, hertz):
    samples = 1e-21 * np.cos(2 * np.pi * hertz * np.arange(96 * RATE) / RATE + 1)
    data = strain(write_hdf5(tmp_path, "H1", START, samples), highpass=highpass, window="rectangular", overlap=0)
    # The first and the last SFT hold the filter's transients.
    bins = convert(data, tmp_path, hertz, hertz + 1).data[1:-1, 0]
    np.testing.assert_allclose(2 * np.abs(bins) / 16, 1e-21, rtol=1e-4)


def test_gwoscs_strain_is_refused_where_it_is_not_valid(tmp_path):
    def need(path, hertz):
        data = strain(path, tsft=2, highpass=0)
        require_bins(summarise_data(data), 2 * hertz, 2)

    def flat(write, detector, rate, **options):
        return write(tmp_path / str(rate), detector, START, np.ones(2 * rate), rate, **options)

    for path, valid, invalid, message in [
        (flat(write_hdf5, "H1", 4096), 1636, 1640, "not valid above 1638 Hz; its files at 16384 Hz reach 5000 Hz"),
        (flat(write_frame, "L1", 4096, label="GWOSC-4KHZ_R1"), 1636, 1640, "L1 strain at 4096 Hz is not valid"),
        (flat(write_hdf5, "V1", 16384), 4998, 5001, "not valid above 5000 Hz"),
        (flat(write_hdf5, "L1", 4096), 10, 9, "L1 is not calibrated below 10 Hz"),
        (flat(write_hdf5, "G1", 4096), 1618, 1622, "not valid above 1620 Hz"),
        (flat(write_hdf5, "K1", 4096), 30, 29, "K1 is not calibrated below 30 Hz"),
        (flat(write_frame, "H1", 4096), 2000, 2048, "half the sample rate"),
    ]:
        need(path, valid)
        with pytest.raises(InputError, match=message):
            need(path, invalid)


def test_real_strain_is_flat_up_to_its_limit_and_falls_beyond(shared_data):
    (path,) = shared_data.glob("strain/H-*.hdf5")
    top = summarise_data(strain(path, tsft=1, overlap=0)).bins[0][1]
    with h5py.File(path) as file:
        hertz, power = welch(file["strain/Strain"][()], 4096, nperseg=4096)

    def level(low, high):  # shot noise rises in proportion to the frequency
        return np.median(np.sqrt(power[low:high]) / hertz[low:high])

    assert level(top - 30, top) == pytest.approx(level(1520, 1600), rel=0.04)
    assert level(1690, 1710) < 0.85 * level(1520, 1600)


def test_whole_hertz_may_pass_a_limit_that_the_band_keeps(tmp_path):
    data = strain(write_hdf5(tmp_path, "H1", START, simulate_strain("H1", START, 32)), highpass=20.5)
    (chunk,) = strain_chunks(data)
    make_sfts(data, chunk.name, 20, 23, tmp_path / "out.sft")
    assert summarise_data(DataConfig(sfts=tmp_path / "out.sft")).bins == ((328, 368),)


def test_real_strain_has_welchs_noise_level(shared_data, tmp_path, caplog):
    sfts = convert(strain(shared_data / "strain/*.hdf5", tsft=4, gate=25), tmp_path, 70, 300)
    assert sfts.detectors == ("H1", "L1")
    assert "gated" not in caplog.text
    for index, path in enumerate(sorted(shared_data.glob("strain/*.hdf5"))):
        with h5py.File(path) as file:
            reference = welch(file["strain/Strain"][()], 4096, nperseg=4 * 4096)[1][280:1200]
        ratio = np.sqrt(psd(sfts)[sfts.detector == index].mean(axis=0) / reference)
        np.testing.assert_allclose(np.median(ratio.reshape(10, -1), axis=1), 1, atol=0.1)


def test_real_frame_file(shared_data, tmp_path):
    path = shared_data / "strain/HLV-HW100916-968654552-1.gwf"
    assert summarise_data(strain(path, tsft=1, overlap=0)).n_sfts == {"H1": 1, "L1": 1}
    sfts = convert(strain(path, tsft=1, overlap=0, channel="V1:h_16384Hz", highpass=40), tmp_path, 100, 300)
    assert sfts.detectors == ("V1",)
    assert 1e-23 < np.sqrt(np.median(psd(sfts))) < 1e-21
    with pytest.raises(InputError, match=r"no H1:OTHER channel.*H1:LDAS-STRAIN"):
        summarise_data(strain(path, channel="H1:OTHER"))


def test_each_good_stretch_gives_sfts_with_the_planted_signal(tmp_path):
    signal = {"f0": 50.25, "alpha": 1.0, "delta": 0.5, "h0": 1e-22}
    write_run(tmp_path, 600, gaps=[(100, 131), (400, 590)], file_seconds=128, signal=signal)
    data = strain(tmp_path / "*.hdf5")
    sfts = convert(data, tmp_path)
    assert (sfts.start - START).tolist() == 2 * [*range(0, 85, 8), *range(131, 385, 8)]
    assert summarise_data(data).n_sfts == {"H1": 43, "L1": 43}
    assert 20 + psd(sfts).mean(axis=0).argmax() / 16 == 50.25
    assert psd(sfts)[:, :400].mean() / 1e-46 == pytest.approx(1, abs=0.03)


def test_chunks_files_and_formats_make_no_difference(tmp_path):
    samples = simulate_strain("H1", START, 384)
    samples[100 * RATE : 111 * RATE] = np.nan
    whole = convert(strain(write_hdf5(tmp_path, "H1", START, samples)), tmp_path / "whole")
    for write in (write_hdf5, write_frame):
        folder = tmp_path / f"é {write.__name__}"
        files = [write(folder, "H1", START + 128 * i, part) for i, part in enumerate(np.split(samples, 3))]
        data = strain(files, chunk_hours=0.01)
        assert len(strain_chunks(data)) > 8
        assert summarise_data(data, folder / "cache") == summarise_data(data, folder / "cache") == summarise_data(data)
        split = convert(data, folder)
        assert np.array_equal(split.start, whole.start)
        assert np.array_equal(split.data, whole.data)


@pytest.mark.parametrize("write", [write_hdf5, write_frame])
def test_float32_strain_is_the_same_as_float64(tmp_path, write):
    samples = simulate_strain("L1", START, 64).astype(np.float32)
    single, double = (
        convert(strain(write(tmp_path / kind, "L1", START, samples.astype(kind)), gate=10), tmp_path / kind).data
        for kind in ("float32", "float64")
    )
    assert np.array_equal(single, double)


@pytest.mark.parametrize("value", [np.nan, 0.0])
def test_unflagged_nan_or_zeros_are_left_out_and_counted(tmp_path, caplog, value):
    samples = simulate_strain("H1", START, 128)
    samples[49 * RATE : 52 * RATE] = value
    path = write_hdf5(tmp_path, "H1", START, samples, quality=np.full(128, 127))
    sfts = convert(strain(path), tmp_path)
    assert set(range(0, 113, 8)) - set(sfts.start - START) == {40, 48}
    assert "left out 2 of 15 SFTs" in caplog.text


def test_chunk_with_nothing_usable_is_an_empty_file(tmp_path):
    with pytest.raises(InputError, match="gave no SFTs"):
        convert(strain(write_hdf5(tmp_path, "H1", START, np.zeros(64 * RATE))), tmp_path)
    assert [path.stat().st_size for path in tmp_path.glob("*.sft")] == [0]


def test_the_workflows_sfts_serve_as_data_though_one_file_is_empty(tmp_path, caplog):
    samples = simulate_strain("H1", START, 64)
    files = [write_hdf5(tmp_path, "H1", START, samples), write_hdf5(tmp_path, "H1", START + 172800, 0 * samples)]
    made, data = convert(strain(files), tmp_path), DataConfig(sfts=tmp_path / "*.sft")
    verify(data, tmp_path)
    assert np.array_equal(load_sfts(data, 320, 1280, 0).data, made.data)
    assert "7 from H1" in inspect([str(tmp_path / "*.sft")], tmp_path / "plot.png")
    assert "Left out 1 empty files" in caplog.text


def test_gwpys_files_give_the_sfts_of_gwoscs(tmp_path):
    series = {f"{name}:Strain": simulate_strain(name, START, 64) for name in ("H1", "L1")}
    theirs = [write_hdf5(tmp_path, name[:2], START, samples) for name, samples in series.items()]
    expected, path = convert(strain(theirs), tmp_path), write_gwpy(tmp_path / "both.h5", series)
    assert np.array_equal(convert(strain(path), tmp_path).data, expected.data)
    assert summarise_data(strain(path, channel="L1:Strain")).n_sfts == {"L1": 7}
    flagged = write_gwpy(tmp_path / "flags.h5", series | {"H1:GWOSC_DQMASK": np.repeat([1, 127], 32)})
    assert summarise_data(strain(flagged)).n_sfts == {"H1": 3, "L1": 7}
    samples = series["H1:Strain"]
    for content, message in [
        ({"Strain": samples}, "names no detector"),
        ({"H1:Strain": samples + 0j}, "real numbers"),
        ({"H1:A_STRAIN": samples, "H1:B_STRAIN": samples}, "several strain channels"),
    ]:
        with pytest.raises(InputError, match=message):
            summarise_data(strain(write_gwpy(tmp_path / "bad.h5", content)))


def test_frames_have_the_flags_of_their_run(tmp_path):
    def span(start, quality, flag):
        path = write_frame(tmp_path, "H1", start, np.ones(64 * RATE), quality=np.repeat(quality, 16))
        found = summarise_data(strain(path, flags=["DATA", flag]))
        return found.start - start, found.end - start

    o4, quality = 1368350720, [127 + 128, 511, 127 + 256, 127]
    assert span(o4, quality, "STOCH_CAT1") == (0, 32)
    assert span(o4, quality, "CW_CAT1") == (16, 48)
    with pytest.raises(InputError, match="longest usable stretch is 0 s"):
        span(o4, 4 * [127], "CW_CAT1")
    with pytest.raises(InputError, match="has no flag CW_CAT1"):
        span(START, 4 * [127], "CW_CAT1")


def test_flags_segments_and_injections_choose_the_time(tmp_path, caplog):
    quality, injections = np.full(160, 127), np.full(160, 31 - 8)
    quality[:16], quality[16:48], injections[144:] = 1, 3, 31 - 8 - 1
    path = write_hdf5(tmp_path, "H1", START, simulate_strain("H1", START, 160), RATE, quality, injections)
    (tmp_path / "segments").write_text(f"{START + 20.5} {START + 70.5}")

    def span(**settings):
        found = summarise_data(strain(path, **settings))
        return found.start - START, found.end - START

    assert span() == (16, 160)
    assert span(flags="DATA") == (0, 160)
    assert span(flags=["cbc_cat2"]) == (48, 160)
    assert span(exclude_injections=["CBC"]) == (16, 144)
    assert span(segments={"H1": tmp_path / "segments"}) == (21, 69)
    for settings, message in [
        ({"exclude_injections": "CW"}, "longest usable stretch is 0 s"),
        ({"flags": "CAT9"}, "no flag CAT9; it has DATA"),
        ({"segments": {"L1": tmp_path / "segments"}}, "no list for H1"),
        ({"highpass": 200}, "below 128 Hz"),
    ]:
        with pytest.raises(InputError, match=message):
            span(**settings)
    assert "exclude_injections has CW, which leaves out nearly all data" in caplog.text
    with pytest.raises(InputError, match=r"cover 10\.0000 to 128\.0000 Hz"):
        require_bins(summarise_data(strain(path)), 2000, 100)


def test_expect_takes_its_sfts_from_the_strain_settings(tmp_path):
    expect = {"start": START, "end": START + 64}
    data = DataConfig(strain={"files": tmp_path / "*.hdf5", "tsft": 16}, expect=expect)
    assert summarise_data(data).n_sfts == {"H1": 7, "L1": 7}
    assert strain_chunks(data) == []


def test_gate_removes_a_glitch(tmp_path, caplog):
    samples = simulate_strain("H1", START, 256)
    samples[100 * RATE] += 1e-19
    path = write_hdf5(tmp_path, "H1", START, samples)
    raw, gated = (psd(convert(strain(path, tsft=64, gate=gate), tmp_path)).mean(axis=1) for gate in (None, 10))
    assert raw.max() > 10e-46
    np.testing.assert_allclose(gated, 1e-46, rtol=0.08)
    assert "gated 1 glitches" in caplog.text


def test_memory_does_not_grow_with_the_run(tmp_path):
    peaks = []
    for duration in (256, 256, 4096):
        data = strain(write_run(tmp_path / str(duration), duration, ["H1"]), tsft=64)
        (chunk,) = strain_chunks(data)
        tracemalloc.start()
        make_sfts(data, chunk.name, 20, 100, tmp_path / "out.sft")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_bad_files_are_refused_without_chatter(tmp_path, capfd):
    samples = simulate_strain("H1", START, 64)
    good = write_hdf5(tmp_path, "H1", START, samples)
    for name, source in [("cut.hdf5", good), ("cut.gwf", write_frame(tmp_path, "H1", START, samples))]:
        (tmp_path / name).write_bytes(source.read_bytes()[:50000])
    (tmp_path / "notes.txt").write_text("hello")
    h5py.File(tmp_path / "other.hdf5", "w").close()
    for files, message in [
        (tmp_path / "cut.hdf5", "cut.hdf5.*truncated"),
        (tmp_path / "cut.gwf", "cut.gwf.*truncated"),
        (tmp_path / "notes.txt", "neither"),
        (tmp_path / "other.hdf5", "GWOSC's layout"),
        ([good, write_hdf5(tmp_path, "H1", START + 32, samples)], "both hold H1"),
        ([good, write_hdf5(tmp_path, "H1", START + 64, samples, 512)], "mixed sample rates"),
    ]:
        with pytest.raises(InputError, match=message):
            summarise_data(strain(files))
    assert capfd.readouterr() == ("", "")
