"""Test how a restarted detect process continues from where the previous one stopped."""

import numpy as np
import pytest

from arfd.live.detect.splice import Splice

FOUND = np.dtype([("channel", "i4"), ("start", "i8"), ("stop", "i8"), ("cut", "u1")])


@pytest.mark.parametrize(
    ("onset", "found", "expected"),
    [
        (-1, [(10, 20), (90, 100), (120, 130)], [(120, 130, 0)]),
        (-1, [(95, 110)], [(100, 110, 1)]),
        (80, [(10, 20), (82, 110), (120, 130)], [(80, 110, 0), (120, 130, 0)]),
        (80, [(80, 100)], [(80, 100, 0)]),
        (80, [(120, 130)], [(80, 100, 1), (120, 130, 0)]),
        (80, [], [(80, 100, 1)]),
    ],
)
def test_a_new_detector_repeats_and_loses_nothing_at_the_seam(onset, found, expected):
    splice = Splice(np.array([100]), [onset])
    assert splice.join(np.zeros(0, FOUND), [-1], settled=5)[1] == [onset]
    joined, onsets = splice.join(np.array([(0, *span, 0) for span in found], FOUND), [-1], 200)
    assert joined[["start", "stop", "cut"]].tolist() == expected
    assert (onsets, splice.is_done) == ([-1], True)
