"""Test races of a marker stream that test_driver.py cannot cause at will with the real liblsl."""

from types import SimpleNamespace

import numpy as np
import pytest

from arfd.errors import ArfdError
from arfd.live.capture.lsl.choice import Stream
from arfd.live.capture.lsl.markers import Unread, _Listener


@pytest.mark.parametrize(("pulls_after", "seconds"), [(0, 3), (1, 3.1), (5, 3.5), (15, 0.1)])
def test_the_first_pulls_after_a_hold_up_do_not_show_that_all_was_read(pulls_after, seconds):
    unread = Unread(0)
    for now_s in [*np.arange(1, 11) / 10, *(4 + np.arange(pulls_after) / 10)]:
        unread.note_pull(now_s)
    assert unread.seconds(4 + pulls_after / 10) == pytest.approx(seconds)


def test_a_marker_from_a_stream_that_turns_out_to_have_a_twin_is_never_stored():
    twins = [Stream("task", name, "rig", name, 0, 1, "string") for name in "ab"]
    network, stored = SimpleNamespace(has_searched=False, streams=lambda: twins), []

    def pull(most, wait_s):
        network.has_searched = True
        return [["whose?"]], [1.0]

    reporter = SimpleNamespace(mark=stored.append, note=print)
    listener = _Listener("task", network, reporter, print)
    with pytest.raises(ArfdError, match="2 LSL streams"):
        listener._listen(SimpleNamespace(stream=twins[0], pull=pull, to_steady_s=lambda: None))
    listener.store(None)  # as at a stop
    assert not stored
