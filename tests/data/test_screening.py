"""SFTs that no working detector can have given are left out, and no others."""

import numpy as np
import pytest

from cwtracks.data.faint import too_faint
from cwtracks.data.screening import screen
from cwtracks.data.sfts import SFTs, Window
from cwtracks.errors import InputError

START, TSFT, DAY, PER_DAY = 1238166018, 1800, 86400, 48


def measured(asd, seed=0):
    """PSDs as a median over 200 bins gives them."""
    return asd**2 * np.median(np.random.default_rng(seed).exponential(size=(len(asd), 200)), axis=1) / np.log(2)


def times(count, gap_at=0, gap_days=0):
    return START + TSFT * np.arange(count) + gap_days * DAY * (np.arange(count) >= gap_at)


def floors(count, seed):
    """The ASDs of working detectors."""
    rng, x = np.random.default_rng(seed), np.arange(count) / count
    wander = np.convolve(rng.normal(size=count + 23), np.ones(24) / 24**0.5, "valid")
    return {
        "steady": np.ones(count),
        "day and night": 2 ** np.sin(2 * np.pi * np.arange(count) / PER_DAY),
        "wandering": np.exp(0.25 * wander),
        "scattered": np.exp(0.4 * rng.normal(size=count)),
        "glitches": np.where(rng.random(count) < 0.3, 10 ** (2 * rng.random(count)), 1),
        "a long storm": np.where((x > 0.2) & (x < 0.8), 5, 1),
        "improving": 4 ** (1 - x),
        "better from the middle": np.where(x < 0.5, 3, 1),
        "better at the end": np.where(x < 0.86, 3, 1),
        "better twice": np.select([x < 0.6, x < 0.86], [6, 2.5], 1),
        "worse from the middle": np.where(x < 0.5, 1, 3),
    }


@pytest.mark.parametrize("days", [10, 180])
@pytest.mark.parametrize("floor", floors(1, 0))
def test_a_working_detector_keeps_every_sft(floor, days):
    asd = 2e-23 * floors(days * PER_DAY, days)[floor]
    assert not too_faint(measured(asd), times(len(asd))).any()


@pytest.mark.parametrize("factor", [2.2, 10, 1e7])
@pytest.mark.parametrize("where", ["one", "scattered", "first", "middle", "late", "last hours"])
@pytest.mark.parametrize("floor", ["steady", "better from the middle", "better twice"])
def test_faint_stretches_go_and_nothing_else(floor, where, factor):
    asd, x = 1e-23 * floors(960, 1)[floor], np.arange(960) / 960
    dead = {
        "one": np.arange(960) == 300,
        "scattered": np.random.default_rng(2).random(960) < 0.1,
        "first": x < 0.1,
        "middle": (x > 0.2) & (x < 0.3),
        "late": (x > 0.7) & (x < 0.74),
        "last hours": x > 0.98,
    }[where]
    assert np.array_equal(too_faint(measured(asd / np.where(dead, factor, 1)), times(960)), dead)


@pytest.mark.parametrize("floor", floors(1, 0))
def test_dead_stretches_go_from_any_floor(floor):
    asd, dead = 1e-21 * floors(960, 3)[floor], np.arange(960) % 200 // 20 == 4
    assert np.array_equal(too_faint(measured(np.where(dead, 3e-23, asd)), times(960)), dead)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.85])
def test_dead_data_go_even_if_they_last_to_the_end(share):
    dead = np.arange(960) >= 960 * (1 - share)
    assert np.array_equal(too_faint(measured(np.where(dead, 1e-25, 1e-23)), times(960)), dead)


@pytest.mark.parametrize(("gap_days", "is_kept"), [(1000, True), (0, False)])
def test_only_a_break_explains_a_great_improvement(gap_days, is_kept):
    later = np.arange(960) >= 850
    faint = too_faint(measured(np.where(later, 4e-24, 6e-23)), times(960, 850, gap_days))
    assert np.array_equal(faint, later & (not is_kept))


def noise(asd, seed=0):
    """`asd` has that of each SFT, by detector."""
    level, rng = np.concatenate(list(asd.values())), np.random.default_rng(seed)
    data = rng.normal(size=(len(level), 300, 2)) @ [1, 1j] * level[:, None] * np.sqrt(TSFT / 4)
    detector = np.repeat(np.arange(len(asd)), [len(own) for own in asd.values()])
    start = np.concatenate([times(len(own)) for own in asd.values()]).astype(float)
    return SFTs(data.astype(np.complex64), 108000, TSFT, start, detector, tuple(asd), Window(0))


def test_the_stretches_are_named(caplog):
    sfts = noise({"H1": np.full(100, 1e-23), "L1": np.full(100, 3e-23)})
    sfts.data[10:16] /= 100
    sfts.data[120:124] = sfts.data[120] * np.float32([1, 1, 1.3, 0.9])[:, None]
    kept, screening = screen(sfts)
    assert np.array_equal(kept.data, np.delete(sfts.data, np.r_[10:16, 120:124], axis=0))
    assert screening.left_out.drop(columns="sqrt_sn").values.tolist() == [
        ["H1", START + 10 * TSFT, START + 16 * TSFT, 6, "too faint"],
        ["L1", START + 20 * TSFT, START + 24 * TSFT, 4, "repeated"],
    ]
    assert screening.left_out["sqrt_sn"][0] / 1e-25 == pytest.approx(1, rel=0.05)
    assert "6 SFTs of H1 as too faint" in caplog.text and "4 SFTs of L1 as repeated" in caplog.text


def test_a_line_that_fixes_every_sign_is_no_repeat():
    sfts = noise({"H1": np.full(50, 1e-23)})
    sfts.data[:] += 1e-17 * (1 + 1j) / (np.arange(300) - 60.5)
    assert screen(sfts)[1].left_out.empty


def test_few_sfts_with_much_weight_get_a_warning(caplog):
    better = np.where(np.arange(480) < 420, 1.5e-23, 5e-24)
    assert not screen(noise({"H1": np.full(480, 5e-24), "V1": np.full(480, 5e-23)}))[1].uneven
    assert not screen(noise({"H1": np.full(480, 5e-24), "V1": 10 * better}))[1].uneven
    screening = screen(noise({"H1": better, "L1": np.full(480, 1e-23)}))[1]
    assert screening.left_out.empty and screening.uneven == "11 % of the SFTs of H1 carry half of its weight"
    assert screening.uneven in caplog.text


@pytest.mark.parametrize(
    ("asd", "name"),
    [({"H1": 1e-25}, "H1"), ({"H1": 1e-23, "L1": 1e-24}, "L1"), ({"H1": 1e-23, "L1": 1e-23, "V1": 1e-3}, "V1")],
)
def test_a_detector_at_an_implausible_level_is_refused(asd, name):
    with pytest.raises(InputError, match=f"the noise of {name} at 60.1 Hz is .* data.keep_faint"):
        screen(noise({each: np.full(20, level) for each, level in asd.items()}))


@pytest.mark.parametrize("asd", [{"H1": 1}, {"E1": 4e-25, "E2": 4e-25}, {"L1": 3e-24, "K1": 1e-19}])
@pytest.mark.parametrize("count", [1, 2, 20])
def test_other_levels_are_taken(asd, count):
    sfts = noise({each: np.full(count, level) for each, level in asd.items()})
    assert screen(sfts)[0] is sfts
