"""Test which stream may replace the one that a run has used."""

import pytest

from arfd.config.rig import DeviceConfig
from arfd.live.capture.lsl.choice import Claim, Stream, choose
from arfd.live.capture.naming import Absent

DEVICE = DeviceConfig("eeg", "lsl", 500, 2, "int16", settings={"stream": "amp", "source_id": None})


def stream(source_id, host, uid):
    return Stream("amp", source_id, host, uid, 500, 2, "int16")


OURS = stream("id", "rig", "1")


@pytest.mark.parametrize(
    ("twin", "left"),
    [
        (stream("id", "rig", "2"), stream("id", "rig", "2")),
        (stream("id", "far", "2"), stream("id", "far", "3")),
        (stream("own", "rig", "2"), stream("own", "rig", "3")),
        (stream("own", "rig", "2"), stream("new", "far", "3")),
    ],
)
def test_a_twin_is_never_taken_and_our_own_restart_always(twin, left):
    claim = Claim(OURS.identity)
    claim.note_twins([twin])
    assert choose(DEVICE, [twin, OURS], claim) == OURS
    with pytest.raises(Absent, match="is another"):
        choose(DEVICE, [left], claim)
    for again in (stream("id", "rig", "9"), stream("made up", "rig", "9")):
        assert choose(DEVICE, [again], claim) == again
