"""The semicoherent statistic against LALSuite, and its z in Gaussian noise."""

import numpy as np
import pytest
from lal_programs import lal_load, run_lal
from scenes import DAY, SQRT_SN, START, Scene, makefakedata, simulated

from cwtracks.data.cleaning.clean import clean
from cwtracks.data.spectrogram import normalise
from cwtracks.data.text.lines import Line
from cwtracks.models.base import take
from cwtracks.statistic.signal import Signal

MODEL = {"name": "binary", "asini": [2, 4], "period_days": [3, 5], "f1": [-1e-9, 0], "ref_time": START}
STAR = {"f0": 110.55, "alpha": 2.2, "delta": -0.4, "asini": 3.0, "period": 4 * DAY, "tasc": START + 1e5, "f1": -5e-10}
ORIENTED = {"h0": SQRT_SN / 3, "cosi": 0.3, "psi": 0.4}
SPAN, DETECTORS = 256_000, {"H1": SQRT_SN, "L1": 1.3 * SQRT_SN, "V1": 1.5 * SQRT_SN}
ATOM = 50  # seconds, which divide every block here


def signal_alone(folder, starts, window, tsft, fmin=109.5, fmax=111.5):
    noise = dict.fromkeys(DETECTORS, 0)
    return makefakedata(folder, starts, fmin, fmax, noise, window, tsft, STAR | ORIENTED)


@pytest.fixture(scope="module")
def atoms(tmp_path_factory):
    """LALSuite's Fa, Fb, a², b² and ab in each short SFT, summed over the detectors."""
    folder = tmp_path_factory.mktemp("atoms")
    pattern = signal_alone(folder, START + np.arange(0, SPAN, ATOM), "rectangular", ATOM, 106, 115)
    template = {"Freq": STAR["f0"], "Alpha": 2.2, "Delta": -0.4, "f1dot": STAR["f1"], "refTime": START}
    template |= {"orbitasini": 3.0, "orbitPeriod": STAR["period"], "orbitTp": STAR["tasc"], "Dterms": 128}
    levels = ",".join(map(str, DETECTORS.values()))
    options = {"assumeSqrtSX": levels, "FstatMethod": "DemodGeneric", "outputFstatAtoms": folder / "atoms"}
    run_lal("ComputeFstatistic_v2", DataFiles=pattern, **template, **options)
    _, aa, bb, ab, *parts = np.loadtxt(next(folder.glob("atoms*")), comments="%").reshape(3, -1, 8).sum(axis=0).T
    return np.array([parts[0] + 1j * parts[1], parts[2] + 1j * parts[3], aa, bb, ab])


def lal_z(atoms, coherence):
    """Of the signal alone, over half-overlapping segments."""
    size = coherence // 2 // ATOM
    blocks = np.pad(np.add.reduceat(atoms, np.arange(0, atoms.shape[1], size), axis=1), ((0, 0), (1, 1)))
    segments = blocks[:, 1:] + blocks[:, :-1]
    own, shared = (np.sum(x[2].real ** 2 + x[3].real ** 2 + 2 * x[4].real ** 2) for x in (segments, blocks))
    return (np.abs(segments[:2]) ** 2).sum() / np.sqrt(own + 2 * shared)


def scene_of(folder, coherence, window="tukey 0.5", overlap=0.5, tsft=1024, width=0.125, **more):
    starts = START + np.arange(0, SPAN - tsft + 1, round(tsft * (1 - overlap)))
    settings = {"detectors": list(DETECTORS), "sqrt_sn": DETECTORS, "window": window, "overlap": overlap, "tsft": tsft}
    data = simulated(folder, starts, **settings | more)
    return Scene(folder, data, MODEL, 110.5, width, search={"coherence": coherence})


@pytest.mark.parametrize(
    ("coherence", "window", "overlap", "tsft"),
    [(700, "tukey 0.5", 0.5, 1024), (1600, "tukey 0.5", 0.5, 1024), (1600, "rectangular", 0, 500)],
)
def test_a_signals_power_is_that_of_lalsuites_fa_and_fb(atoms, tmp_path, coherence, window, overlap, tsft):
    scene = scene_of(tmp_path, coherence, window, overlap, tsft, width=0.5)
    starts, sfts, p = np.unique(scene.sfts.start), scene.sfts, scene.template(STAR)
    wave = lal_load(signal_alone(tmp_path, starts, window, tsft), sfts.first_bin, sfts.data.shape[1], tsft)[1]
    # With both signs, the signal's beat with the noise cancels.
    plus, minus, noise = (scene.statistic_with(sign * wave).score(p).z[0] for sign in (1, -1, 0))
    expected = lal_z(atoms, coherence)
    assert expected > 50 and (plus + minus) / 2 - noise == pytest.approx(expected, rel=0.02)

    signal, h0 = Signal(p, ORIENTED["cosi"], ORIENTED["psi"]), np.array([ORIENTED["h0"]])
    statistic = scene.statistic
    injected = statistic.without_noise(statistic.waveforms([signal]), h0**2).score(p).z[0]
    formula = statistic.mean_z_at_unit_depth([signal])[0] * (h0[0] / scene.data.sqrt_sn) ** 2
    assert (injected, formula) == pytest.approx((expected, expected), rel=0.02)


@pytest.mark.long_except("700-tukey 0.5-0.5-0.3")
@pytest.mark.parametrize(
    ("coherence", "window", "overlap", "drift"),
    [(700, "tukey 0.5", 0.5, 0.3), (1600, "tukey 0.5", 0.5, 0), (1600, "rectangular", 0, 0), (700, "hann", 0, 0)],
)
def test_z_in_noise_has_its_stated_distribution(tmp_path, coherence, window, overlap, drift):
    scene = scene_of(tmp_path, coherence, window, overlap, 1024 if overlap else 500, width=0.5, drift=drift)
    p = scene.random_templates(20_000)
    scores = scene.statistic.score(p)
    for z in (scores.z, scores.veto):
        assert abs(z.mean()) < 0.06 and z.std() == pytest.approx(1, abs=0.035)
    tails = np.mean([scene.statistic.noise(take(p, [k])).tail(np.array([2.0, 3.0])) for k in range(20)], axis=0)
    assert np.mean(scores.z > 2) == pytest.approx(tails[0], rel=0.2)
    assert np.mean(scores.z > 3) == pytest.approx(tails[1], rel=0.45)


@pytest.mark.long_except("tukey 0.5-0.5")
@pytest.mark.parametrize(("window", "overlap"), [("tukey 0.5", 0.5), ("rectangular", 0)])
def test_z_keeps_its_mean_and_spread_among_removed_lines(tmp_path, window, overlap):
    frequencies = np.arange(110.51, 111.0, 0.06)
    lines = [{"frequency": float(f), "depth": 5, "detector": "H1"} for f in frequencies]
    scene = scene_of(tmp_path, 1600, window, overlap, 1024 if overlap else 500, width=0.5, lines=lines)
    sfts, p = clean(scene.sfts, [Line("H1", f, f, "") for f in frequencies]), scene.random_templates(10_000)
    statistic = scene.band.statistic(normalise(sfts), sfts)
    z = statistic.score(p).z
    assert scene.statistic.score(p).z.std() > 2 and 0.5 < statistic.relative_z(take(p, slice(50))).mean() < 0.99
    assert abs(z.mean()) < 0.15 and z.std() == pytest.approx(1, abs=0.07)


@pytest.mark.long
def test_the_parts_of_z_add_up_and_show_a_signal_in_one_detector(tmp_path):
    scene = scene_of(tmp_path, 1600, width=0.5)
    sfts, p = scene.sfts, scene.template(STAR)
    pattern = signal_alone(tmp_path, np.unique(sfts.start), "tukey 0.5", 1024)
    wave = lal_load(pattern, sfts.first_bin, sfts.data.shape[1], 1024)[1]
    everywhere, in_one = (scene.statistic_with(wave * x[:, None]) for x in (sfts.detector >= 0, sfts.detector == 1))
    parts, z = everywhere.score_parts(p, 4), everywhere.score(p).z[0]
    assert everywhere.z_by_sft(p).sum() == pytest.approx(z, rel=1e-3)
    assert parts.in_time.min() > z / 4 and np.linalg.norm(parts.in_time) == pytest.approx(z, rel=0.05)
    assert parts.by_detector[:, 0] == pytest.approx(parts.expected_by_detector[:, 0], rel=0.35)
    first, second, third = in_one.score_parts(p, 4).by_detector[:, 0]
    assert max(abs(first), abs(third)) < 3.5 and second == pytest.approx(parts.by_detector[1, 0], rel=1e-3)
