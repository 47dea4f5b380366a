import numpy as np
import pytest

from arfd.live.control.alerts import AlertSchedule
from arfd.live.detect.splice import Splice

FOUND = np.dtype([("channel", "i4"), ("start", "i8"), ("stop", "i8"), ("cut", "u1")])


def test_a_flapping_problem_is_told_at_a_limited_rate_and_each_recovery_after_it():
    schedule = AlertSchedule()
    sent = [schedule.due(now, {"a": "bad"} if now % 20 < 10 else {}) for now in range(3600)]
    sent = [lines for lines in sent if lines is not None]
    assert sent[:6] == [["bad"], []] * 3
    assert 14 <= len(sent) <= 18
    assert [bool(lines) for lines in sent] == [True, False] * (len(sent) // 2)


def test_a_lasting_problem_is_told_once_and_a_second_one_too():
    schedule = AlertSchedule()
    assert schedule.due(0, {"a": "9 s left"}) == ["9 s left"]
    assert schedule.due(5000, {"a": "8 s left"}) is None
    assert schedule.due(5001, {"a": "7 s left", "b": "gone"}) == ["7 s left", "gone"]
    assert schedule.due(5002, {"a": "6 s left", "c": "blip"}) is None
    assert schedule.due(5004, {}) == ["Earlier: blip"]
    assert schedule.due(5007, {}) == []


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
