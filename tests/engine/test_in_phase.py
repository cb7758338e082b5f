"""The engines on the semicoherent statistic."""

import numpy as np
import pytest
from scenes import DAY, SQRT_SN, START, Scene, config_of, makefakedata, simulated, stretches

import cwtracks
from cwtracks.engine.folded import engine as folded
from cwtracks.engine.slide import slide
from cwtracks.models.base import take
from cwtracks.statistic.signal import Signal, frequencies, templates_of

STARTS, COHERENCE = stretches(60, 12, 120), 1200
# A short period, at which the light time to the barycentre moves a track by a good part of a bin.
ORBIT = {"asini": 1.5, "period": 1.2 * DAY, "tasc": START + 3e5, "ecc": 0.08, "argp": 2.0}
STAR = {"f0": 110.51, "alpha": 2.2, "delta": -0.4, **ORBIT, "f1": -5e-10}
MODEL = {"name": "binary", "alpha": [2.15, 2.3], "delta": [-0.45, -0.35], "asini": [1.4, 1.6], "ref_time": START}
MODEL |= {"period_days": [1.1998, 1.2002], "ecc": [0, 0.1], "f1": [-8e-10, 0]}


@pytest.fixture(scope="module")
def pattern(tmp_path_factory):
    signal = STAR | {"h0": SQRT_SN / 11, "cosi": 0.6, "psi": 0.3}
    return makefakedata(tmp_path_factory.mktemp("sfts"), STARTS, 110.3, 110.7, signal=signal)


def scene_of(folder, data, engine="folded", **search):
    search = {"coherence": COHERENCE, "engine": engine, "min_boxes": 4} | search
    return Scene(folder, data, MODEL, width=0.02, search=search)


def swept(scene):
    engine, peaks = scene.engine, scene.engine.start().toplist
    for tile in engine.tiles(range(engine.boxes.count), scene.band.n_rows):
        peaks += list(engine.sweep(scene.statistic, tile, engine.start()))[-1][1].toplist.to_host()
    return peaks


@pytest.mark.parametrize(
    ("engine", "oversampling"), [("folded", 3.44), ("sliding", 10), pytest.param("direct", 10, marks=pytest.mark.long)]
)
def test_a_lalsuite_signal_with_spin_down_and_eccentricity_is_found_blind(pattern, tmp_path, engine, oversampling):
    scene = scene_of(tmp_path, pattern, engine, oversampling=oversampling)
    best, true = scene.boxes.loc[scene.boxes["z"].idxmax()], scene.statistic.score(scene.template(STAR)).z[0]
    # In nine dimensions the random banks keep 0.84 ± 0.06 of a signal.
    assert best["z"] > (0.8 if engine == "folded" else 0.7) * true > 12 and scene.bins_apart(best, STAR) < 0.35
    halves = [scene.engine.search(scene.statistic, x) for x in (range(1), range(1, len(scene.boxes)))]
    assert np.array_equal(np.concatenate([x["z"] for x in halves]), scene.boxes["z"], equal_nan=True)


def test_a_table_holds_the_exact_statistic_of_its_patch(pattern, tmp_path):
    scene = scene_of(tmp_path, pattern)
    p = scene.random_templates(256) | {"alpha": np.full(256, 2.2), "sin_delta": np.full(256, -0.39)}
    p["f0"] = np.minimum(p["f0"], 110.51)
    fast = slide(scene.statistic.table(take(p, [0])), p, 8)
    for lane in (0, 7):
        exact = scene.statistic.score(p | {"f0": p["f0"] + lane / COHERENCE}).veto
        # The nearest of three points to a bin shares 97 % of its noise with the track.
        assert abs(np.mean(fast[:, lane] - exact)) < 0.06 and np.std(fast[:, lane] - exact) < 0.28


@pytest.mark.long
def test_the_grid_names_its_templates_rightly_and_is_the_same_near_an_injection(tmp_path, monkeypatch):
    scene, near = scene_of(tmp_path, simulated(tmp_path, STARTS)), []
    engine, statistic, peaks, original = scene.engine, scene.statistic, swept(scene), folded.local_search
    assert len(set(peaks.p["f1"])) > 2 and len(set(peaks.p["argp"])) > 2
    # The folded sum leaves out the longer lags, and so correlates with the exact one by about 0.88.
    assert statistic.score(peaks.p).veto.mean() / peaks.z.mean() == pytest.approx(0.88, abs=0.07)

    signal = Signal(peaks[[peaks.z.argmax()]].p, 1.0, 0.0)
    monkeypatch.setattr(folded, "local_search", lambda *args: near.append(args[4]) or original(*args))
    silent = statistic.injector(scene.sfts)(statistic.waveforms([signal]), np.zeros(1))
    engine.around(signal.p, statistic)(silent)
    best = near[0].entries(scene.region.names).best(1)[[0]]
    assert all(best.p[name] == pytest.approx(x, rel=1e-10) for name, x in signal.p.items())
    assert best.z == pytest.approx(peaks.z.max(), abs=0.25)


@pytest.mark.long
@pytest.mark.parametrize(("engine", "oversampling"), [("folded", None), ("sliding", 10)])
def test_searching_near_an_injection_gives_the_full_searchs_z(tmp_path, engine, oversampling):
    """The full search has LALSuite's signal in the same noise."""
    scene = scene_of(tmp_path, simulated(tmp_path, STARTS), engine, oversampling=oversampling)
    statistic, signals = scene.statistic, Signal.draw_many(scene.region, [1], range(16))
    p, h0 = templates_of(signals), np.array([scene.h0_for(signal, 12) for signal in signals])
    injected = statistic.injector(scene.sfts)(statistic.waveforms(signals), h0)
    near = scene.engine.around(p, statistic)(injected)["z"].groupby(level=0).max() / injected.score(p, np.arange(16)).z
    full = []
    for signal, amplitude in zip(signals, h0, strict=True):
        source = {name: float(x[0]) for name, x in scene.model.to_columns(signal.p).items()}
        loud = scene.statistic_with(scene.lal_signal(**source, h0=amplitude, cosi=signal.cosi, psi=signal.psi))
        full.append(scene.engine.search(loud, range(scene.engine.boxes.count))["z"].max() / loud.score(signal.p).z[0])
    assert near.mean() == pytest.approx(np.mean(full), abs=0.025)


@pytest.mark.long
def test_an_injection_competes_with_its_boxs_noise_in_the_local_search(tmp_path):
    scene = scene_of(tmp_path, simulated(tmp_path, STARTS))
    engine, statistic, signals = scene.engine, scene.statistic, Signal.draw_many(scene.region, [1], range(16))
    boxes, state = engine.split(engine.search(statistic, range(engine.boxes.count)))

    def found(z, state):
        h0 = np.array([scene.h0_for(signal, z) for signal in signals])
        injected = statistic.injector(scene.sfts)(statistic.waveforms(signals), h0)
        return engine.around(templates_of(signals), statistic, state)(injected)

    alone = {name: x if name == "floor" else x - 100 for name, x in state.items()}
    weak = found(6, state)
    assert 0 < weak.index.nunique() < found(6, alone).index.nunique()
    # What is left would have been among its box's last few templates.
    assert (weak["z"].to_numpy() > boxes["z"].to_numpy()[weak["box"]] - 1.5).all()
    assert found(25, state).index.nunique() == len(signals)
    for name, usual in engine.usual_state(statistic).items():
        assert usual == pytest.approx(np.median(state[name]), rel=0.06)


@pytest.mark.long
def test_the_soft_clip_leaves_a_box_to_a_signal_beside_an_artefact(tmp_path):
    star, quiet = STAR | {"depth": 20, "ref_time": START}, scene_of(tmp_path, simulated(tmp_path, STARTS))
    # A line that is on for an hour, where many of the box's tracks cross it but none close to the signal's.
    beside = float(frequencies(quiet.model, quiet.data, quiet.template(STAR))[302] + 9 / 1024)
    line = {"frequency": beside, "depth": 0.7, "start": float(STARTS[302]), "end": float(STARTS[302] + 3500)}
    data, apart = simulated(tmp_path, STARTS, signals=[star], lines=[line]), {}
    for sigmas in (None, 3):
        scene = scene_of(tmp_path, data, number_count_sigmas=sigmas)
        apart[sigmas] = scene.bins_apart(scene.boxes.iloc[scene.engine.boxes.containing(scene.template(STAR))[0]], STAR)
    assert apart[None] > 1 and apart[3] < 0.5


def test_spin_down_eccentricity_and_light_time_cost_no_more_than_their_templates(tmp_path):
    data = {"simulate": {"start": START, "duration_days": 183, "sqrt_sn": 1e-23}}

    def plan(**extra):
        model = {"name": "binary", "asini": [5, 15], "period_days": [7, 15], **extra}
        return cwtracks.plan(config_of(tmp_path, data, model, search={"coherence": 1024}))["bands"][0]

    plain = plan()
    for extra in ({"roemer_delay": True}, {"f1": [-1e-10, 0]}, {"f1": [-1e-9, 0]}, {"ecc": [0, 0.1]}):
        more = plan(**extra)
        assert more["engine"] == "folded"
        assert 0.95 < more["search_hours"] / plain["search_hours"] < 1.2 * more["templates"] / plain["templates"]
