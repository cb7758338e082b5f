"""The tests do check the shapes that the source declares."""

import numpy as np
import pytest

from cwtracks.physics.antenna import amplitudes
from cwtracks.statistic.base import Scores


def test_an_axis_must_have_one_length_in_a_call():
    assert amplitudes(np.zeros(3), np.zeros(3)).shape == (3, 2)
    with pytest.raises(TypeError, match="`psi` is no"):
        amplitudes(np.zeros(3), np.zeros(1))


def test_a_field_must_hold_its_kind_of_number():
    with pytest.raises(TypeError, match="`veto` is no"):
        Scores(np.zeros(2), np.zeros(2), np.zeros(2, int), {})
