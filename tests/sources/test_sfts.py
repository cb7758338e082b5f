import json
import shutil
import struct
import subprocess
import sys
from dataclasses import asdict, replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from lal_programs import lal_load, run_lal
from pydantic import ValidationError

from cwtracks.config.data import DataConfig
from cwtracks.data.sft.files import write_sfts
from cwtracks.data.sfts import SFTs, Window
from cwtracks.errors import InputError
from cwtracks.sources.load import load_sfts, verify
from cwtracks.sources.summary import band_fingerprint, require_bins, summarise_data

START = 1238166018
SFTS = SFTs(
    data=np.random.default_rng(0).standard_normal((8, 200), np.float32).view(np.complex64) * np.float32(1e-22),
    first_bin=6400,
    tsft=64.0,
    start=START + np.array([0.0, 32, 64, 500, 532, 7, 39, 71]),
    detector=np.array([0, 0, 0, 0, 0, 1, 1, 1]),
    detectors=("H1", "L1"),
    window=Window(0.5),
)


def part(rows=slice(None), low=0, high=100, **changes):
    cut = {"data": SFTS.data[rows, low:high], "start": SFTS.start[rows], "detector": SFTS.detector[rows]}
    return replace(SFTS, **(cut | {"first_bin": 6400 + low} | changes))


def save(folder, *parts):
    for index, each in enumerate(parts):
        write_sfts(each, folder, f"part{index}")
    return DataConfig(sfts=folder / "*.sft")


def assert_loads(data):
    loaded = load_sfts(data, 6410, 80, seed=0)
    assert np.array_equal(loaded.data, SFTS.data[:, 10:90])
    assert np.array_equal(loaded.start, SFTS.start)
    assert np.array_equal(loaded.detector, SFTS.detector)
    assert (loaded.detectors, loaded.window, loaded.tsft) == (SFTS.detectors, SFTS.window, 64)


LAYOUTS = {
    "merged": [SFTS],
    "one to a file": [part([row]) for row in range(8)],
    "split by time": [part(slice(3, 7)), part([0, 1, 2, 7])],
    "split by frequency": [part(low=55), part(high=20), part(low=20, high=55)],
    "split by both": [part(slice(3)), part(slice(3, 8), high=50), part(slice(3, 8), low=50)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same(tmp_path, layout):
    data = save(tmp_path, *LAYOUTS[layout])
    assert_loads(data)
    found = summarise_data(data)
    assert (found.n_sfts, found.bins, found.overlap) == ({"H1": 5, "L1": 3}, ((6400, 6500),), 0.5)
    assert (found.start, found.end, found.window_beta, found.on_disk) == (START, START + 596, 0.5, True)
    json.dumps(asdict(found))


def test_written_files_are_valid_to_lalsuite(tmp_path):
    run_lal("SFTvalidate", *write_sfts(SFTS, tmp_path))
    assert np.array_equal(lal_load(tmp_path / "*.sft", 6400, 100, 64)[1], SFTS.data)


def test_real_sfts_are_read_as_lalsuite_reads_them(shared_data):
    pattern = shared_data / "o1-pulsar03/*.sft"
    start, expected = lal_load(pattern, 195800, 300, 1800)
    sfts = load_sfts(DataConfig(sfts=pattern), 195800, 300, seed=0)
    assert np.array_equal(sfts.data, expected)
    assert np.array_equal(sfts.start, start)


def test_version_2_needs_its_window_stated(shared_data, tmp_path):
    pattern = shared_data / "sft-v2/MultiNoise*"
    with pytest.raises(InputError, match=r"does not record its window.*data\.window"):
        summarise_data(DataConfig(sfts=pattern))
    data = DataConfig(sfts=pattern, window="Hann")
    verify(data, tmp_path)
    sfts = load_sfts(data, 269993, 15, seed=0)
    assert sfts.window == Window(1)
    assert np.array_equal(sfts.data, lal_load(pattern, 269993, 15, 1800)[1])


def test_big_endian_files(tmp_path):
    data = save(tmp_path, *LAYOUTS["one to a file"])
    for path in tmp_path.iterdir():
        raw = path.read_bytes()
        header = struct.pack(">diidiiQ2sHi", *struct.unpack("<diidiiQ2sHi", raw[:48]))
        path.write_bytes(header + raw[48:-800] + np.frombuffer(raw[-800:], "<f4").astype(">f4").tobytes())
    assert_loads(data)


def test_every_spelling_of_a_pattern(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    h1, l1 = write_sfts(part(slice(5)), "données O3/H1") + write_sfts(part(slice(5, 8)), "données O3/L[1];")
    Path("list.txt").write_text(f"# SFTs\r\n{h1}\r\n\r\n{l1.absolute().as_uri()}", encoding="utf-16")
    Path("sfts.cache").write_text(f"H H1_SFT 968654552 1 file://localhost{h1.absolute()}\nL - - - {l1}\n", "utf-8")
    for spelling in [
        "list:sfts.cache",
        "donn*/*/*.sft",
        "**/*.sft",
        f"{h1}; */L*/*.sft;",
        [h1, l1],
        "list:list.txt",
        "~/d*/*/*",
        [h1, "d*/*/*"],
    ]:
        assert_loads(DataConfig(sfts=spelling))
    verify(DataConfig(sfts=[h1, l1]), tmp_path / "cache")
    for spelling, message in [
        ("none/*.sft", r"no file matches 'none/\*\.sft'"),
        ([h1, "typo*"], "typo"),
        (h1.parent, "folder"),
    ]:
        with pytest.raises(InputError, match=message):
            summarise_data(DataConfig(sfts=spelling))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([part(slice(5)), part(slice(5, 8), tsft=128.0)], "mixed Tsft: 64 s in .* and 128 s in"),
        ([part(slice(5)), part(slice(5, 8), window=Window(1))], "mixed windows: tukey 0.5 in .* and hann in"),
        ([SFTS, part([2])], "are duplicates"),
        ([part(high=60), part(low=50)], "overlap in frequency"),
        (
            [part(high=30), part(slice(1, 8), 30, 60), part(low=60)],
            r"missing.*lacks 100\.4688 to 100\.9375 Hz",
        ),
        ([part(slice(4), high=50), part(slice(4, 8), low=50)], "missing"),
        ([part(start=SFTS.start - 1e9)], "ephemeris"),
        ([part(detectors=("H1", "B1"))], "'B1' is not a known detector"),
    ],
)
def test_sets_that_do_not_fit_together_are_refused(tmp_path, parts, message):
    with pytest.raises(InputError, match=message):
        summarise_data(save(tmp_path, *parts))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda raw: raw[:-8], "truncated"),
        (lambda raw: raw + raw[:20], "truncated"),
        (lambda raw: raw + bytes(100), "damaged header"),
        (lambda raw: b"", "empty"),
        (lambda raw: b"<html>", "not an SFT file"),
    ],
)
def test_damaged_files_are_named(tmp_path, damage, message):
    path = write_sfts(SFTS, tmp_path)[1]
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=f"{path.name}: .*{message}"):
        summarise_data(DataConfig(sfts=tmp_path / "*.sft"))


def test_stated_window_must_match_the_headers(tmp_path):
    files = write_sfts(SFTS, tmp_path)
    assert_loads(DataConfig(sfts=files, window="tukey 0.5"))
    with pytest.raises(InputError, match=r"is 'hann', but .* records 'tukey 0\.5'"):
        summarise_data(DataConfig(sfts=files, window="hann"))


def test_files_are_scanned_and_checked_once_and_a_bad_crc_is_named(tmp_path, monkeypatch, capfd):
    files = write_sfts(SFTS, tmp_path)
    data, cache = DataConfig(sfts=files), tmp_path / "cache"
    first = summarise_data(data, cache)
    verify(data, cache)
    with monkeypatch.context() as patch:
        patch.delattr("cwtracks.data.sft.files._check_file")
        patch.delattr("cwtracks.data.sft.headers._scan")
        verify(data, cache)
        assert summarise_data(data, cache) == first
    files[1].write_bytes(files[1].read_bytes()[:-4] + bytes(4))
    assert summarise_data(data, cache).fingerprint != first.fingerprint
    with pytest.raises(InputError, match=f"{files[1].name}: fails its CRC"):
        verify(data, cache)
    assert capfd.readouterr() == ("", "")


def test_nan_and_zero_sfts_are_left_out_and_counted(tmp_path, caplog):
    values = SFTS.data.copy()
    values[1, 50], values[6] = np.nan, 0
    data = save(tmp_path, part(data=values))
    verify(data, tmp_path / "cache")
    assert np.array_equal(load_sfts(data, 6400, 100, 0).data, np.delete(values, [1, 6], axis=0))
    assert "Left out 2 of 8 SFTs" in caplog.text


def test_missing_band_is_refused_with_both_ranges(tmp_path):
    data = save(tmp_path, SFTS)
    require_bins(summarise_data(data), 6400, 100)
    with pytest.raises(InputError, match=r"99\.5000 to 101\.0000 Hz is needed.*100\.0000 to 101\.5625 Hz"):
        require_bins(summarise_data(data), 6368, 96)


@pytest.mark.parametrize("first_bin", [6500, 9000])
def test_files_for_a_new_band_leave_the_old_one_alone(tmp_path, first_bin):
    data = save(tmp_path, SFTS)
    before = summarise_data(data)
    write_sfts(part(first_bin=first_bin), tmp_path, "new")
    after = summarise_data(data)
    require_bins(after, first_bin, 100)
    assert_loads(data)
    assert after.fingerprint != before.fingerprint
    assert band_fingerprint(after, 6410, 90) == band_fingerprint(before, 6410, 90)
    assert band_fingerprint(after, 6410, 90) != band_fingerprint(after, first_bin, 90)


def test_expect_stands_in_until_files_arrive(tmp_path):
    expect = {"tsft": 1800, "overlap": 0, "detectors": "V1", "start": date(2019, 4, 1), "end": "2019-04-02"}
    data = DataConfig(sfts=tmp_path / "sfts/*.sft", expect=expect)
    found = summarise_data(data)
    assert (found.on_disk, found.n_sfts, found.bins, found.start) == (False, {"V1": 48}, None, 1238112018)
    write_sfts(SFTS, tmp_path / "sfts")
    assert summarise_data(data).on_disk
    shutil.rmtree(tmp_path / "sfts")
    with pytest.raises(InputError, match="no file matches"):
        load_sfts(data, 6400, 10, 0)


SPAN = {"start": "2019-04-01 15:00:00 UTC", "duration_days": 1, "sqrt_sn": "1e-23"}
SIGNAL = {"f0": 100, "alpha": 1, "delta": 0, "depth": 10}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "values",
    [
        {"sfts": "a", "window": "TUKEY 0.001", "lines": {"h1": "a", "L1": ["b", "c"]}, "expect": SPAN},
        {"strain": "*.hdf5", "lines": "a"},
        {"strain": {"files": ["a"], "channel": {"H1": "H1:X"}, "flags": "DATA", "segments": "a"}},
        {"simulate": SPAN | {"sqrt_sn": {"H1": 1, "L1": 2}, "signals": [SIGNAL]}},
    ],
)
def test_config_survives_json(values):
    data = DataConfig(**values)
    assert DataConfig(**json.loads(json.dumps(data.model_dump(mode="json")))) == data


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "exactly one of sfts, simulate, strain"),
        ({"sfts": "a", "window": "tukey"}, "not a known window"),
        ({"strain": "a", "expect": SPAN | {"tsft": 64}}, "expect.tsft contradicts"),
        ({"strain": "a", "window": "hann"}, "strain.window"),
        ({"simulate": SPAN | {"start": "01/02/2019"}}, "which is the day"),
        ({"simulate": SPAN | {"overlap": 0.3}}, "whole number of seconds"),
        ({"simulate": SPAN | {"sqrt_sn": {"H1": 1}}}, "one for each"),
        ({"simulate": SPAN | {"sqrt_sn": -1}}, "greater than 0"),
        ({"simulate": SPAN | {"signals": [SIGNAL | {"h0": 1}]}}, "h0 and depth together"),
        ({"simulate": SPAN | {"signals": [SIGNAL | {"asini": 1}]}}, "needs period"),
        ({"simulate": SPAN | {"signals": [SIGNAL | {"period": 1e5}]}}, "Give asini"),
        ({"simulate": SPAN | {"lines": [{"frequency": 9, "depth": 1, "detector": "V1"}]}}, "V1"),
    ],
)
def test_bad_config_gives_one_error(values, message):
    with pytest.raises(ValidationError, match=message) as caught:
        DataConfig(**values)
    assert caught.value.error_count() == 1


def test_import_is_light_and_the_ephemeris_needs_no_setup(tmp_path):
    script = f"""
import sys
from cwtracks.sources.load import DataConfig, load_sfts
assert not {{"lal", "scipy", "h5py", "pandas"}} & set(sys.modules)
load_sfts(DataConfig(simulate={SPAN | {"duration_days": 0.02, "signals": [SIGNAL]}}), 102400, 10, 0)
"""
    subprocess.run([sys.executable, "-c", script], env={}, cwd=tmp_path, check=True)
