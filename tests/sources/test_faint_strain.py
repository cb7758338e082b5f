"""Faults in strain reach the SFTs that are made from it, and are left out there or refused before."""

import numpy as np
import pytest
from gwosc_files import START, simulate_strain, write_frame, write_hdf5
from scenes import config_of
from scipy import fft

from cwtracks.config.data import DataConfig
from cwtracks.config.schema import parse_config
from cwtracks.data.screening import screen
from cwtracks.data.strain import frames
from cwtracks.data.strain.files import StrainPiece
from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign
from cwtracks.runner import housekeeping
from cwtracks.sources.levels import check_data
from cwtracks.sources.load import load_sfts
from cwtracks.sources.strain import make_sfts, strain_chunks

RATE, TSFT, SECONDS = 256, 16, 1024
BEGIN, END = 400, 496  # of the fault, in seconds
FAULT = np.s_[BEGIN * RATE : END * RATE]
INSIDE = set(range(BEGIN, END - TSFT + 1, 8))
TOUCHING = INSIDE | {BEGIN - 8, END - 8}


def noise(detector="H1", seconds=SECONDS):
    return simulate_strain(detector, START, seconds)


def data_of(files, **settings):
    return DataConfig(strain={"files": files, "tsft": TSFT} | settings)


def screened(folder, samples, **settings):
    """The starts of the SFTs that the search does not get, and the stretches that it reports."""
    data = data_of(write_hdf5(folder, "H1", START, samples), **settings)
    (chunk,) = strain_chunks(data)
    make_sfts(data, chunk.name, 40, 72, folder / "out.sft")
    sfts, screening = screen(load_sfts(data, 40 * TSFT, 32 * TSFT, 0, [folder / "out.sft"]))
    return set(range(0, SECONDS - TSFT + 1, 8)) - set(sfts.start - START), screening.left_out


def check(folder, data, hertz=50):
    check_data(data, hertz * data.strain.tsft, 10 * data.strain.tsft, folder)


@pytest.mark.parametrize("gate", [None, 10])
def test_sound_strain_is_all_kept(tmp_path, gate):
    lost, left_out = screened(tmp_path, noise(), gate=gate)
    assert not lost and left_out.empty


@pytest.mark.parametrize("gate", [None, 10])
@pytest.mark.parametrize("factor", [0.4, 1e-2, 1e-8])
def test_a_dead_or_mis_scaled_stretch(tmp_path, caplog, factor, gate):
    samples = noise()
    samples[FAULT] *= factor
    lost, left_out = screened(tmp_path, samples, gate=gate)
    assert INSIDE <= lost <= TOUCHING and left_out["n_sfts"].tolist() == [len(lost)]
    assert left_out["sqrt_sn"][0] / (factor * 1e-23) == pytest.approx(1, abs=0.1)
    assert f"Left out {len(lost)} SFTs of H1 as too faint" in caplog.text


@pytest.mark.parametrize("held", [1, RATE, 5 * RATE], ids=["a sample", "a second", "five seconds"])
def test_a_channel_that_is_stuck(tmp_path, caplog, held):
    samples = noise()
    samples[FAULT] = np.resize(samples[FAULT][:held], (END - BEGIN) * RATE)
    lost, _ = screened(tmp_path, samples)
    assert INSIDE <= lost <= TOUCHING and "Left out" in caplog.text


@pytest.mark.parametrize("factor", [1, 0.7])
def test_a_stretch_that_is_given_twice(tmp_path, factor):
    samples = noise()
    samples[FAULT] = factor * samples[(BEGIN - 320) * RATE : (END - 320) * RATE]
    lost, left_out = screened(tmp_path, samples)
    # The filter carries a little of the strain beyond each end into the first and the last SFT.
    copies = INSIDE - {BEGIN, END - TSFT}
    assert copies | {time - 320 for time in copies} <= lost <= INSIDE | {time - 320 for time in INSIDE}
    assert left_out["reason"].tolist() == ["repeated"] * 2


def test_a_stretch_that_came_with_many_short_gates(tmp_path):
    samples = noise()
    samples[FAULT].reshape(-1, RATE)[:, : 7 * RATE // 8] = 0
    lost, left_out = screened(tmp_path, samples)
    assert INSIDE <= lost <= TOUCHING and left_out["reason"].tolist() == ["too faint"]


def test_a_stretch_that_our_own_gates_take_away(tmp_path, caplog):
    samples = noise()
    samples[FAULT][:: RATE * 9 // 10] += 1e-19
    lost, left_out = screened(tmp_path, samples, gate=10)
    assert "gated" in caplog.text
    assert INSIDE <= lost <= TOUCHING and left_out["reason"].tolist() == ["too faint"]


@pytest.mark.parametrize("write", [write_hdf5, write_frame])
@pytest.mark.parametrize(("factor", "cause"), [(0.05, "less than any"), (1e-21, "less than any"), (1e21, "against")])
def test_a_mis_scaled_detector_is_refused_by_name(tmp_path, write, factor, cause):
    files = [write(tmp_path, "H1", START, noise("H1", 128)), write(tmp_path, "L1", START, factor * noise("L1", 128))]
    with pytest.raises(InputError, match=rf"the noise of L1 at 55\.0 Hz is .* {cause}"):
        check(tmp_path, data_of(files))
    assert not frames.read_channel.cache_info().currsize
    check(tmp_path, data_of(files).model_copy(update={"keep_faint": True}))


def test_it_is_refused_before_any_job(tmp_path):
    data = {"strain": {"files": str(write_hdf5(tmp_path, "H1", START, 1e-3 * noise())), "tsft": 128}}
    campaign = Campaign.of(parse_config(config_of(tmp_path, data, {"name": "isolated"}, 60.0)))
    with pytest.raises(InputError, match=r"the noise of H1 at 60\.1 Hz"):
        housekeeping.prepare_output_folder(campaign, in_storage=False)


@pytest.fixture
def seconds_read(monkeypatch):
    seconds, read = [], StrainPiece.read
    monkeypatch.setattr(
        StrainPiece, "read", lambda piece, start, end: seconds.append(end - start) or read(piece, start, end)
    )
    return seconds


def test_sound_strain_costs_one_short_read_of_each_detector(tmp_path, seconds_read):
    files = [write_hdf5(tmp_path, name, START, noise(name)) for name in ("H1", "L1")]
    check(tmp_path, data_of(files, tsft=256, gate=10))
    assert len(seconds_read) == 2 and max(seconds_read) <= 14


@pytest.mark.parametrize("value", [np.nan, 0, 1e-6], ids=["NaN", "zeros", "dead"])
@pytest.mark.parametrize("flagged", [False, True])
def test_a_detector_is_not_refused_for_its_bad_stretches(tmp_path, seconds_read, value, flagged):
    samples = noise()
    samples[: 700 * RATE] *= value
    quality = np.where(flagged & (np.arange(SECONDS) < 700), 0, 127)
    files = [
        write_hdf5(tmp_path, "H1", START, samples, quality=quality),
        write_hdf5(tmp_path, "L1", START, noise("L1")),
    ]
    check(tmp_path, data_of(files))
    assert seconds_read


@pytest.mark.parametrize("tsft", [1, 2, 16])
def test_strain_as_short_as_one_sft_is_accepted(tmp_path, seconds_read, tsft):
    check(tmp_path, data_of(write_hdf5(tmp_path, "H1", START, noise(seconds=tsft)), tsft=tsft, overlap=0), hertz=117)
    assert len(seconds_read) == 1


def test_strain_that_has_noise_in_the_band_alone_is_accepted(tmp_path, seconds_read):
    bins = fft.rfft(noise())
    bins[: 49 * SECONDS] = bins[52 * SECONDS :] = 0
    check_data(data_of(write_hdf5(tmp_path, "H1", START, fft.irfft(bins)), tsft=64), 50 * 64, 64, tmp_path)
    assert max(seconds_read) > 64


@pytest.mark.parametrize("hertz", [10, 55, 500, 1625])
def test_real_strain_is_accepted_at_the_first_look(shared_data, tmp_path, seconds_read, hertz):
    check(tmp_path, data_of(shared_data / "strain/*.hdf5"), hertz)
    assert len(seconds_read) == 2
