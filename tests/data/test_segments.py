import numpy as np
import pytest

from cwtracks.data.segments import intersection, union


def test_segment_algebra_agrees_with_sets_of_seconds():
    def seconds(segments):
        return {second for start, end in segments for second in range(int(start), int(end))}

    rng = np.random.default_rng(0)
    for _ in range(100):
        a, b = np.sort(rng.integers(0, 30, (2, 3, 2)))
        assert seconds(union(a)) == seconds(a)
        assert seconds(intersection(union(a), union(b))) == seconds(a) & seconds(b)


def test_touching_segments_join_and_backward_ones_are_empty():
    # Rounding [20.2, 20.7) inwards to whole seconds gives the last row.
    assert union(np.array([[5, 9], [0, 5], [12, 12], [21, 20]])).tolist() == [[0, 9]]


@pytest.mark.parametrize("dtype", [np.int64, np.float64])
@pytest.mark.parametrize("rows", [[], [[0, 4]], [[0, 4], [6, 9]]])
def test_the_bytes_that_digests_take_are_kept(rows, dtype):
    segments = np.array(rows, dtype).reshape(-1, 2)
    np.testing.assert_array_equal(union(segments), segments, strict=True)
    np.testing.assert_array_equal(intersection(segments, np.array([[0, 9]])), segments, strict=True)
