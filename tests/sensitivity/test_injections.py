"""The estimate and the injections on a small campaign. benchmarks/depth.py has the long version."""

import numpy as np
import pytest
from scenes import Scene, makefakedata, simulated, stretches

from cwtracks.bank.draws import band_key
from cwtracks.sensitivity import injections
from cwtracks.sensitivity.estimate import Estimate
from cwtracks.sensitivity.forecast import forecast
from cwtracks.sensitivity.mismatch import measure_mismatch, noise_free_mismatch
from cwtracks.stages.select import injection_depths
from cwtracks.statistic.signal import Signal, batches_of, templates_of

MODEL = {"name": "binary", "asini": [9, 11], "period_days": [9, 9.2], "alpha": [2, 2.39], "delta": [0, 0.19]}
STARTS = stretches(100, 5, 30)


def scene_of(folder, engine="sliding", signal=None):
    pattern = makefakedata(folder, STARTS, 110.4, 110.71, signal=signal)
    return Scene(folder, pattern, MODEL, search={"engine": engine, "min_boxes": 200})


@pytest.mark.long
def test_the_sliding_bank_has_the_plain_banks_mismatch(tmp_path):
    data, means = simulated(tmp_path, stretches(150, 2, 183)), []
    for engine in ("direct", "sliding"):
        scene = Scene(tmp_path, data, search={"engine": engine})
        statistic, found = scene.statistic, []
        for serials in batches_of(range(250), scene.statistic.signals_at_once):
            signals = Signal.draw_many(scene.region, [], serials)
            p, h0_squared = templates_of(signals), scene.data.sqrt_sn**2 / statistic.mean_z_at_unit_depth(signals)
            search = scene.engine.around(p, statistic)
            found.extend(noise_free_mismatch(statistic, search, p, statistic.waveforms(signals), h0_squared)[0])
        means.append(np.mean(found))
    assert means[0] == pytest.approx(0.08, abs=0.015) and means[1] == pytest.approx(means[0], abs=0.01)


@pytest.mark.long
def test_estimated_and_injected_depths_agree(tmp_path):
    scene = scene_of(tmp_path)
    mismatch = measure_mismatch(scene.engine, scene.band.statistic_factory, scene.data, 60)
    assert mismatch.weibull[1] == pytest.approx(mismatch.mismatch.mean(), rel=0.25)
    estimate = Estimate.of(scene.statistic, scene.engine.boxes, mismatch, scene.boxes["z"].to_numpy())
    choice = estimate.optimise(3)
    rows = injections.inject(
        scene.engine, scene.statistic, scene.sfts, injection_depths(estimate, [choice]), range(1500)
    )
    table = injections.as_table(list(rows))
    found = injections.detected(table, estimate.ranking.thresholds(choice.n_reject, choice.n_cand))
    fit = injections.fit_sigmoid(table["depth"], found)
    assert choice.depth == pytest.approx(fit.depth, rel=0.05)
    assert forecast(scene.engine, scene.band.expected_sensitivity(1000)).depth == pytest.approx(
        estimate.depth(0, 1), rel=0.1
    )


@pytest.mark.long
@pytest.mark.parametrize("engine", ["sliding", "folded"])
def test_searching_near_a_lalsuite_signal_gives_the_full_searchs_verdict(engine, tmp_path):
    quiet = scene_of(tmp_path / "quiet", engine)
    threshold, verdicts = quiet.boxes["z"].max() + 0.3, []
    _, state = quiet.engine.split(quiet.boxes)
    for serial in range(8):
        signal = Signal.draw(quiet.region, 1, band_key(quiet.region.band), 7, serial)
        source = {name: value[0] for name, value in quiet.model.to_columns(signal.p).items()}
        scene = scene_of(tmp_path / str(serial), engine, {**source, "h0": 1e-23 / 17, "cosi": signal.cosi})
        near = scene.engine.around(signal.p, scene.statistic, state)(scene.statistic)["z"].max()
        full = scene.boxes["z"].max()
        verdicts.append((near > threshold, full > threshold))
        if full > threshold:
            assert near == pytest.approx(full, abs=1e-4 if engine == "sliding" else 0.1 * full)
    near, full = np.transpose(verdicts)
    assert (near == full).all() and 0 < full.sum() < len(full)
