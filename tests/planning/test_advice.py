"""A value that a message advises is accepted."""

import re

import pytest
from scenes import START, config_of

import cwtracks

SCO_X1 = {"name": "binary", "alpha": 4.2757, "delta": -0.273, "asini": [1.44, 3.25], "period": [68023.67, 68024.02]}


def plan(folder, band=100, days=30, coherence=None, model=SCO_X1, **transforms):
    data = {"simulate": {"start": START, "duration_days": days, "sqrt_sn": 1e-23, "tsft": 512, **transforms}}
    return cwtracks.plan(config_of(folder, data, model, band, search={"coherence": coherence}))


def advised(folder, **settings):
    with pytest.raises(cwtracks.InputError) as refusal:
        plan(folder, **settings)
    return int(re.search(r"at (?:most|least) (\d+) s", str(refusal.value))[1])


@pytest.mark.parametrize("settings", [{"coherence": 10_000}, {"coherence": 14_000, "days": 0.1}, {"coherence": 10}])
def test_an_advised_coherence(tmp_path, settings):
    assert plan(tmp_path, **settings | {"coherence": advised(tmp_path, **settings)})["depth"] > 0


def test_it_is_the_longest_that_is_accepted(tmp_path):
    longest = advised(tmp_path, coherence=10_000)
    assert advised(tmp_path, coherence=longest + 1) == longest


@pytest.mark.parametrize("coherence", [100, 5000])
def test_none_is_advised_where_none_would_serve(tmp_path, coherence):
    with pytest.raises(cwtracks.InputError, match="Use shorter SFTs") as refusal:
        plan(tmp_path, band=1000, coherence=coherence, tsft=4096)
    assert not re.search("at (most|least)", str(refusal.value))


@pytest.mark.parametrize("overlap", [0, 0.5, 0.75, 0.3])
def test_an_advised_tsft(tmp_path, overlap):
    settings = {"band": 333, "overlap": overlap, "model": SCO_X1 | {"roemer_delay": True}}
    assert plan(tmp_path, tsft=advised(tmp_path, tsft=12_000, **settings), **settings)["depth"] > 0


@pytest.mark.parametrize(("band", "warns"), [(15, True), (100, False)])
def test_virgo_outside_its_calibrated_range_is_named(tmp_path, caplog, band, warns):
    data = {"sfts": str(tmp_path / "*.sft"), "expect": {"start": START, "duration_days": 1, "detectors": "H1 V1"}}
    cwtracks.plan(config_of(tmp_path, data, {"name": "isolated"}, band))
    assert ("outside 20 to 2000 Hz" in caplog.text) == warns
