import numpy as np
import pytest
from scenes import START, Scene, simulated, stretches
from tools.campaigns import campaign_in

from cwtracks.errors import InputError
from cwtracks.kernels.device import sized_for
from cwtracks.planning.table_size import LARGEST_GPU_BYTES, table_values
from cwtracks.stages import pipeline
from cwtracks.statistic.signal import MOST_SIGNALS, Signal, templates_of


@pytest.mark.parametrize(
    ("search", "remedy"),
    [
        ({"min_boxes": 6e6}, r"Lower search.min_boxes from 6,000,000\.$"),
        ({"min_boxes": 10, "templates_per_box": 1e4}, r"000\. Raise search.templates_per_box"),
        ({"min_boxes": 6e6, "templates_per_box": 1e4}, "Lower search.min_boxes .* and raise search.templates_per_box"),
    ],
)
def test_too_many_boxes_are_laid_to_the_key_that_asks_for_them(tmp_path, search, remedy):
    campaign = campaign_in(
        tmp_path,
        data={"simulate": {"start": 1238166018, "duration_days": 183, "sqrt_sn": 1e-23}},
        model={"name": "binary", "asini": [5, 15], "period_days": [7, 15]},
        search={"engine": "direct", "oversampling": 3.44} | search,
    )
    with pytest.raises(InputError, match=remedy):
        pipeline.check(campaign)


def test_a_table_that_int32_cannot_index_is_refused(tmp_path):
    def campaign(width):
        return campaign_in(
            tmp_path,
            data={"simulate": {"timestamps": str(tmp_path / "starts.txt"), "sqrt_sn": 1e-23, "detectors": ["H1"]}},
            bands={"starts": [100], "width": width},
            model={"name": "isolated", "alpha": [2.0, 2.01], "delta": [0.3, 0.31]},
            search={"coherence": 2048, "engine": "sliding"},
        )

    # SFTs that do not overlap give six values of the table for each of their cells.
    np.savetxt(tmp_path / "starts.txt", START + 1024 * np.arange(30_000), fmt="%d")
    pipeline.check(campaign(width=10))
    with pytest.raises(InputError, match=r"bands\.width: .* table of 2,\d{3},\d{3},\d{3} values.* Narrow the bands"):
        pipeline.check(campaign(width=13))


@pytest.mark.parametrize("search", [{}, {"coherence": 1280}], ids=["paper", "semicoherent"])
def test_the_bound_on_a_tables_size_holds_with_a_gpus_batch_of_injections(tmp_path, search):
    scene = Scene(tmp_path, simulated(tmp_path, stretches(30, 10, 60)), search=search)
    statistic, signals = scene.statistic, Signal.draw_many(scene.region, [0], range(MOST_SIGNALS))
    with sized_for(LARGEST_GPU_BYTES):
        injected = statistic.injector(scene.sfts)(statistic.waveforms(signals), np.full(len(signals), 1e-24))
        with_strips = injected.table(templates_of(signals), len(signals), np.arange(len(signals)))
        largest = max(with_strips.values.size, statistic.table(signals[0].p).values.size)
    assert largest <= table_values(scene.band) < 3 * largest
