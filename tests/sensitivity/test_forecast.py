"""What `plan` promises, against what a search then measures."""

import numpy as np
import pytest
from command import cwtracks as command
from command import save
from scenes import PAPER_MODEL, START, Scene, config_of, simulated, stretches

import cwtracks
from cwtracks.sensitivity.estimate import Estimate
from cwtracks.sensitivity.mismatch import measure_mismatch

POINT = {"alpha": 2.2, "delta": -0.4}
ECCENTRIC = {**PAPER_MODEL, **POINT, "ecc": [0, 0.1]}


def planned(folder, model=PAPER_MODEL, sqrt_sn=None, **search):
    expect = {"start": START, "duration_days": 183} | ({"sqrt_sn": sqrt_sn} if sqrt_sn else {})
    config = config_of(folder, {"sfts": str(folder / "*.sft"), "expect": expect}, model, search=search)
    save(config, folder)
    return cwtracks.plan(config)


@pytest.mark.parametrize(
    ("model", "engine"),
    [(PAPER_MODEL, "sliding"), (PAPER_MODEL, "folded"), (ECCENTRIC, "direct"), ({"name": "isolated"}, "sliding")],
)
def test_a_sparser_bank_never_promises_more(model, engine, tmp_path):
    plans = [planned(tmp_path, model, engine=engine, oversampling=o) for o in (0.001, 0.03, 1, 3.44, 30, 1000)]
    depth, mismatch = (np.array([plan[key] for plan in plans]) for key in ("depth", "mismatch"))
    assert (np.diff(depth) >= 0).all() and depth[0] < depth[3]
    assert (np.diff(mismatch) <= 0).all() and mismatch[0] > 1.5 * mismatch[3]


@pytest.mark.long
@pytest.mark.parametrize("oversampling", [0.001, 3.44])
def test_the_plan_foresees_the_measured_mismatch_and_depth(oversampling, tmp_path):
    search = {"engine": "sliding", "oversampling": oversampling}
    scene = Scene(tmp_path, simulated(tmp_path, stretches(150, 8, 180)), PAPER_MODEL, search=search)
    trials, plan = (
        measure_mismatch(scene.engine, scene.band.statistic_factory, scene.data, 40),
        cwtracks.plan(scene.config),
    )
    # The loudest of one band of noise scatters by a tenth, so take what is usual for it.
    z = np.full(
        scene.engine.boxes.count, scene.statistic.noise(scene.engine.boxes.centre(0)).loudest(scene.engine.trials)
    )
    estimate = Estimate.of(scene.statistic, scene.engine.boxes, trials, z)
    assert plan["mismatch"] == pytest.approx(trials.mismatch.mean(), rel=0.25)
    assert plan["depth"] == pytest.approx(estimate.depth(0, 1), rel=0.07)
    assert plan["h0"] == pytest.approx(scene.data.sqrt_sn / plan["depth"], rel=0.02)


def test_the_expected_noise_gives_the_expected_amplitude(tmp_path):
    assert planned(tmp_path)["h0"] is None
    unequal = planned(tmp_path, sqrt_sn={"H1": 5e-24, "L1": 5e-22})
    both = planned(tmp_path, sqrt_sn=5e-24)
    assert both["h0"] * both["depth"] == pytest.approx(5e-24)
    # A detector a hundred times as noisy adds nothing, and h0 goes as the fourth root of the data.
    assert unequal["h0"] / both["h0"] == pytest.approx(2**0.25, rel=0.01)
    assert f"{both['h0']:.1e}" in command("plan", "config.yaml", cwd=tmp_path).stdout


def test_a_thin_bank_is_named_before_any_job_and_auto_mends_it(tmp_path):
    mended = planned(tmp_path, ECCENTRIC, oversampling="auto")["bands"][0]
    assert 0.08 < mended["mismatch"] < 0.105 and mended["oversampling_needed"] is None
    thin = planned(tmp_path, ECCENTRIC)["bands"][0]
    assert thin["oversampling"] == 3.44 and thin["mismatch"] == pytest.approx(0.15, abs=0.015)
    printed = " ".join(command("plan", "config.yaml", cwd=tmp_path).stdout.split())
    assert f"raise search.oversampling from 3.44 to {thin['oversampling_needed']:g}" in printed
    assert planned(tmp_path, ECCENTRIC, oversampling=thin["oversampling_needed"])["mismatch"] < 0.105


@pytest.mark.parametrize("engine", ["sliding", "folded"])
def test_auto_leaves_the_papers_bank_as_it_is(engine, tmp_path):
    assert planned(tmp_path, engine=engine, oversampling="auto") == planned(tmp_path, engine=engine)
