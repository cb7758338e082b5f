"""How the follow-up's losses lower the detection probability."""

import numpy as np
import pytest
from scipy.special import expit

from cwtracks.sensitivity.injections import subtract_follow_up_losses

DEPTHS, INJECTED = np.geomspace(2, 160, 300), np.geomspace(18, 22, 6)
SEARCH = expit(np.log(19) - 10 * np.log(DEPTHS / 20))  # 95 % at a depth of 20


@pytest.mark.parametrize("where", range(6))
def test_one_loss_in_18_lowers_the_depth_and_leaves_a_limit(where):
    left = subtract_follow_up_losses(DEPTHS, SEARCH, INJECTED, np.eye(6)[where], np.full(6, 3))
    assert 16 < DEPTHS[left >= 0.95].max() < 19.9


def test_a_steady_loss_of_a_tenth_leaves_none():
    assert subtract_follow_up_losses(DEPTHS, SEARCH, INJECTED, np.full(6, 5), np.full(6, 50)).max() == pytest.approx(
        0.9, abs=0.02
    )
