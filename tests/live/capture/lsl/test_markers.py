"""For how long markers count as unread. test_driver.py tries the same with the real liblsl."""

import numpy as np
import pytest

from arfd.live.capture.lsl.markers import Unread


@pytest.mark.parametrize(("pulls_after", "seconds"), [(0, 3), (1, 3.1), (5, 3.5), (15, 0.1)])
def test_the_first_pulls_after_a_hold_up_do_not_show_that_all_was_read(pulls_after, seconds):
    unread = Unread(0)
    for now_s in [*np.arange(1, 11) / 10, *(4 + np.arange(pulls_after) / 10)]:
        unread.note_pull(now_s)
    assert unread.seconds(4 + pulls_after / 10) == pytest.approx(seconds)
