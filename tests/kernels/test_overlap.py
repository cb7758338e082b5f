import threading
from types import SimpleNamespace

import pandas as pd
import pytest
from scenes import PAPER_MODEL, Scene, simulated, stretches

from cwtracks.kernels import overlap
from cwtracks.sensitivity.injections import inject


@pytest.fixture
def pretend_gpu(monkeypatch):
    return lambda: monkeypatch.setattr(overlap, "first_device", lambda: SimpleNamespace(platform="gpu"))


def test_with_a_gpu_the_next_item_is_made_while_this_one_is_used_and_no_further(pretend_gpu):
    begun = [threading.Event() for _ in range(3)]

    def items():
        for k, event in enumerate(begun):
            event.set()
            yield k
        raise ValueError("after the last")

    pretend_gpu()
    made = overlap.ahead(items())
    assert next(made) == 0 and begun[1].wait(60) and not begun[2].is_set()
    assert [next(made), next(made)] == [1, 2]
    with pytest.raises(ValueError, match="after the last"):
        next(made)


def test_a_cpu_starts_no_thread():
    assert list(overlap.ahead(threading.current_thread() for _ in range(2))) == [threading.current_thread()] * 2


@pytest.mark.long
@pytest.mark.parametrize(
    "search", [{"coarse_pass": True}, {"coherence": 1024}, {"engine": "sliding", "oversampling": 1e-3}]
)
def test_working_ahead_changes_no_result(search, pretend_gpu, tmp_path):
    model = PAPER_MODEL | {"alpha": [1, 2.1], "delta": [0, 0.3], "period_days": [9, 9.3]}
    scene = Scene(tmp_path, simulated(tmp_path, stretches(40, 10, 60)), model, search={"engine": "folded"} | search)

    def results():
        boxes = scene.engine.search(scene.statistic, range(scene.engine.boxes.count))
        rows = inject(scene.engine, scene.statistic, scene.sfts, [6], range(100), scene.engine.split(boxes)[1])
        return boxes, pd.DataFrame([row["z"] for row in rows])

    in_turn = results()
    pretend_gpu()
    for ours, theirs in zip(results(), in_turn, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    assert in_turn[1][0].notna().mean() > 0.5
