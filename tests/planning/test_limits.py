import pytest
from tools.campaigns import campaign_in

from cwtracks.errors import InputError
from cwtracks.stages import pipeline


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
