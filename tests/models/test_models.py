"""Each model against lalpulsar_Makefakedata_v5, by searching blind for one of its signals."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import DAY, START, Scene, makefakedata, simulated, stretches

from cwtracks.models import Binary, Run

SKY = {"alpha": 2.2, "delta": -0.4}
PATCH = {"alpha": [2.05, 2.4], "delta": [-0.5, -0.3]}
ORBIT = {"asini": 11.0, "period": 8.2e5, "tasc": START + 3.0e5}
ORBITS = {"name": "binary", "asini": [9, 13], "period_days": [9.4, 9.6], **PATCH}
REFERENCE = START - 10 * DAY
CASES = {
    "binary, sliding": (ORBITS, ORBIT, "sliding"),
    "binary, folded": ({**ORBITS, "asini": [5, 15], "period_days": [7, 15]}, ORBIT, "folded"),
    "spin-down, direct": (
        {"name": "isolated", "f1": [-2e-9, 0], "ref_time": REFERENCE, **PATCH},
        {"f1": -1.3e-9, "ref_time": REFERENCE},
        "direct",
    ),
    "second spin-down": (
        {"name": "isolated", "f1": [-2e-9, 0], "f2": [0, 1e-15], "ref_time": REFERENCE, **PATCH},
        {"f1": -1.3e-9, "f2": 6e-16, "ref_time": REFERENCE},
        "sliding",
    ),
    "eccentric binary with spin-down": (
        {
            **ORBITS,
            **SKY,
            "asini": [19.5, 20.5],
            "period_days": [9.48, 9.5],
            "ecc": [0, 0.1],
            "f1": [-9e-10, -5e-10],
            "ref_time": REFERENCE,
        },
        {**ORBIT, "asini": 20.0, "ecc": 0.07, "argp": 2.0, "f1": -6e-10, "ref_time": REFERENCE},
        "sliding",
    ),
}
PRECISION = {"asini": 0.7, "period": 2000, "f1": 6e-10, "f2": 1.5e-16, "ecc": 0.03, "argp": 0.5}


@pytest.mark.parametrize("case", CASES)
def test_a_lalsuite_signal_is_found_blind(case, tmp_path):
    model, source, engine = CASES[case]
    signal = {"f0": 110.512, **SKY, **source, "h0": 1.2e-24}
    pattern = makefakedata(tmp_path, stretches(60, 5, 90), 110.3, 110.7, signal=signal)
    search = {"engine": engine, "min_boxes": 20, "oversampling": "auto"}
    scene = Scene(tmp_path, pattern, model, width=0.03125, search=search)
    best, true_z = scene.boxes.loc[scene.boxes["z"].idxmax()], scene.statistic.score(scene.template(signal)).z[0]
    assert true_z > 25 and best["z"] > 0.8 * true_z
    assert scene.bins_apart(best, signal) < 0.35
    for name in PRECISION.keys() & source.keys():
        assert best[name] == pytest.approx(source[name], abs=PRECISION[name]), name
    if "tasc" in source:
        # The same node, some whole orbits on.
        orbits = (best["tasc"] - source["tasc"]) / source["period"]
        assert orbits == pytest.approx(round(orbits), abs=0.015)


@pytest.mark.long
def test_the_light_time_matters_for_short_orbits(tmp_path):
    signal = {"f0": 400.3, **SKY, "asini": 1.5, "period": 3e4, "tasc": START + 1e4, "h0": 5e-24}
    # The signal is LALSuite's. Makefakedata would simulate the gaps too, which takes half a minute.
    data = simulated(tmp_path, stretches(90, 4, 360, 120), tsft=120, signals=[{**signal, "cosi": 1, "psi": 0}])
    model, z = {"name": "binary", "asini": [1, 2], "period_days": [0.3, 0.4]}, {}
    scene = Scene(tmp_path, data, model | {"roemer_delay": True}, band=400, width=0.5)
    for delay in (False, True):
        statistic = scene.band.statistic_factory(scene.data, replace(scene.model, roemer_delay=delay))
        z[delay] = statistic.score(scene.template(signal)).z[0]
    assert z[True] > 40 and z[False] < 0.7 * z[True]


def test_columns_survive_the_round_trip():
    model = Binary(run=Run(1024, START, START + 1e7), asini=(5, 15), period_days=(7, 15))
    columns = {"f0": 100.0, **SKY, **ORBIT, "tasc": START + 5.2e6}
    back = model.to_columns(model.from_columns({name: np.array([value]) for name, value in columns.items()}))
    assert model.columns == list(columns)
    assert {name: value[0] for name, value in back.items()} == pytest.approx(columns, rel=1e-14)
