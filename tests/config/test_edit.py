"""Test which edits reopen a device or end an entry, and the windows of `hours`."""

import time

import pytest

from arfd.config.calendar import minute_at, parse_hours
from arfd.config.edit import carry_over, differences
from arfd.errors import UsageError
from arfd.live.capture.kinds import load_rig
from tests.support.edited_rig import box, toml

CARD = {"device": "card"}
SONG = {"kind": "song", "channels": ["mic1", "mic3"]}
SPEAKER = {"device": "card", "output": 1, "folder": "."}
BASE = {"devices.card": CARD, "detectors.song": SONG} | box(1) | box(3)


def loaded(folder, tables):
    (folder / "rig.toml").write_text(toml({name: each for name, each in tables.items() if each}))
    return load_rig(folder / "rig.toml")


@pytest.mark.parametrize(
    ("edit", "reopened", "split"),
    [
        (box(2) | {"detectors.song": SONG | {"channels": ["mic2", "mic3", "mic1"]}}, [], []),
        (dict.fromkeys(box(3)) | {"detectors.song": SONG | {"channels": "mic1"}}, [], []),
        ({"detectors.song": SONG | {"threshold": 9}}, [], []),
        ({"devices.card": CARD | {"channels": 3}}, [], []),
        ({"detectors.song": SONG | {"channels": "mic1"}}, [], ["box3"]),
        ({"detectors.song": SONG | {"kind": "sound"}}, [], ["box1", "box3"]),
        (box(3, mode="manual", pre=60), [], ["box3"]),
        (box(3, hours=["06:00-10:00", "16:00-20:00"]), [], ["box3"]),
        ({"channels.mic3": {"device": "card", "input": 2}}, [], ["box3"]),
        (box(4), ["card"], ["box1", "box3"]),
        ({"outputs.speaker": SPEAKER}, ["card"], ["box1", "box3"]),
        ({"devices.card": CARD | {"format": "int24"}}, ["card"], ["box1", "box3"]),
    ],
)
def test_an_edit_disturbs_only_what_it_must(tmp_path, edit, reopened, split):
    old, edited = loaded(tmp_path, BASE), loaded(tmp_path, BASE | edit)
    new = carry_over(old, edited, 1, {"card": 100})
    found = differences(old, new, [])
    assert (found["reopened"], found["split"]) == (reopened, split)
    assert new.devices["card"].ring_frames >= edited.devices["card"].ring_frames
    assert not any(differences(new, carry_over(new, edited, 2, {"card": 200}), []).values())


def test_a_slow_detector_lengthens_only_the_rings_that_wait_for_it(tmp_path):
    short = CARD | {"buffer": 1}
    rig = loaded(tmp_path, BASE | {"devices.card": short, "devices.other": short} | box(2, "other"))
    assert rig.devices["other"].ring_s == 2 < rig.devices["card"].ring_s


@pytest.mark.parametrize("given", [["23:00-01:00", "06:00-08:00"], "6:00 - 8:00, 23:00-1:00"])
def test_hours_take_several_windows(given):
    windows = parse_hours("hours", given)
    inside = [minute_at(hour * 3600 * 10**9, windows).in_hours for hour in range(24, 48)]
    local = [time.localtime(hour * 3600).tm_hour for hour in range(24, 48)]
    assert inside == [hour in (23, 0, 6, 7) for hour in local]
    with pytest.raises(UsageError, match='hours is "noon"'):
        parse_hours("hours", ["06:00-08:00", "noon"])
