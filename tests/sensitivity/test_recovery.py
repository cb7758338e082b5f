"""The model of what the search reports."""

import numpy as np
import pytest

from cwtracks.sensitivity.mismatch import LEVELS
from cwtracks.sensitivity.recovery import LevelFit, Recovery


def found_at_8(*shares):
    return Recovery(np.ones(100), LEVELS, [LevelFit(0, 1, 0, share) for share in shares]).found(np.array([8.0]))[0]


def test_one_lucky_trial_does_not_decide_how_fast_the_losses_fall():
    assert found_at_8(0.1, 0.2, 0.7, 1) == found_at_8(0.1, 0.2, 0.7, 0.99) < 0.91
    assert found_at_8(0.8, 0.98, 1, 1) == pytest.approx(1)
