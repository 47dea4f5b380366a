"""Test the reply to `status`: its keys and values, and that its parts agree with each other."""

import numpy as np
import soundfile

from tests.support import rigs

EVERYTHING = """
devices.card = { kind = "simulated", signal = "pulses", rate = 8000, channels = 2 }
devices.amp = { kind = "simulated", signal = "pulses", rate = 4000, channels = 1 }
channels.line = { device = "card", input = 1 }
channels.key = { device = "card", input = 2 }
channels.far = { device = "amp", input = 1 }
detectors.clock = { kind = "edges", channels = ["line", "far"], sync = true }
detectors.peck = { kind = "edges", channels = ["key"] }
outputs.speaker = { device = "card", output = 1, folder = "sounds", gain = -6 }
feedback.reward = { detector = "peck", output = "speaker", sound = "click", catch = 1 }
[recorders.box]
channels = ["line", "key", "far"]
file = "out.arf"
metadata = { animal = "bu38" }
"""


def is_settled(status):
    is_aligned = status["sync"][0]["residual"] is not None
    return status["healthy"] and is_aligned and status["recorders"]["box"]["entry"]


def assert_matches(found, expected, path="status"):
    """Assert that `found` matches `expected`, at every level of nesting.

    A type in `expected` stands for any value of that type. 1 does not match 1.0 or True.
    """
    assert type(found) is (expected if isinstance(expected, type) else type(expected)), path
    if isinstance(expected, list):
        found, expected = dict(enumerate(found)), dict(enumerate(expected))
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), path
        for key, value in expected.items():
            assert_matches(found[key], value, f"{path}.{key}")
    elif not isinstance(expected, type):
        assert found == expected, path


def test_the_status_has_every_released_key_and_no_other(lab):
    (lab.folder / "sounds").mkdir()
    soundfile.write(lab.folder / "sounds/click.wav", np.full(80, 0.1), 8000)
    rig = lab.rig(EVERYTHING).start()
    rig.ask("begin", name="tone")
    rig.ask("tune", detector="peck", channel="key", settings={"level": 100})
    status = rig.until(is_settled)
    process = {"pid": int, "restarts": 0}
    device = {"state": "running", "frame": int, "lost_frames": 0, "format": "int16"}
    edges = {"kind": "edges", "settings": {"polarity": "positive"}, "lag": float}
    expected = {
        "ok": True,
        "protocol": 1,
        "rig": "rig",
        "run": str,
        "healthy": True,
        "problems": [],
        "publish": f"ipc://{lab.runtime}/arfd/rig.pub",
        "processes": dict.fromkeys(
            ["writer", "detect", "play", "capture.card", "capture.amp"], process
        ),
        "devices": {
            "card": device | {"rate": 8000.0, "measured_rate": 8000.0, "channels": ["line", "key"]},
            "amp": device | {"rate": 4000.0, "measured_rate": 4000.0, "channels": ["far"]},
        },
        "detectors": {
            "clock": edges
            | {"channels": ["line", "far"], "channel_settings": {}, "channel_in_force": {}},
            "peck": edges
            | {
                "channels": ["key"],
                "channel_settings": {"key": {"level": 100}},
                "channel_in_force": {"key": {"polarity": "positive", "level": 100.0}},
            },
        },
        "recorders": {
            "box": {
                "state": "recording",
                "mode": "continuous",
                "file": str(lab.folder / "out.arf"),
                "entry": "box_000001",
                "lag": float,
                "free_bytes": int,
                "seconds_left": int,
                "channels": ["line", "key", "far"],
                "metadata": {"animal": "bu38"},
                "stimuli": ["tone"],
                "outputs": ["speaker"],
                "today": {
                    "entries": 1,
                    "recorded_s": float,
                    "listened_s": float,
                    "lost_s": 0.0,
                    "last_entry": float,
                    "animal": "bu38",
                    "song": None,
                    "feedback": {"reward": {"outcomes": dict, "pitches": []}},
                },
                "problems": list,
            }
        },
        "sync": [
            {
                "detector": "clock",
                "device": "amp",
                "reference": "card",
                "state": "aligned",
                "pairs": int,
                "residual": float,
                "clock_error": float,
            }
        ],
        "outputs": {
            "speaker": {
                "device": "card",
                "playing": None,
                "waiting": 0,
                "done": 0,
                "incomplete": [],
                "delay": 0.0,
                "exact": False,
                "gain": -6.0,
                "sounds": ["click"],
            }
        },
        "feedback": {
            "reward": {
                "detector": "peck",
                "channel": "key",
                "output": "speaker",
                "settings": {
                    "sound": "click",
                    "name": None,
                    "after": None,
                    "pitch": None,
                    "pitch_window": None,
                    "pitch_band": None,
                    "gain": 0.0,
                    "catch": 1.0,
                    "refractory": 0.1,
                    "deadline": 0.1,
                    "quota": None,
                    "hours": None,
                },
                "state": "on",
                "played_today": 0,
            }
        },
    }
    assert_matches(status, expected)


# In the supervisor, every other reading of the writer's status finds that the recorder has failed.
FLICKERING = """
import itertools, sys
if "run" in sys.orig_argv:
    from msgspec.structs import replace
    from arfd.live.memory.run import Run
    real, readings = Run.status, itertools.count()
    def status(run, process, kind):
        found = real(run, process, kind)
        if process == "writer" and found and next(readings) % 2:
            failed = replace(found.recorders["box"], state="failed", problems={"write": "no."})
            return replace(found, recorders={"box": failed})
        return found
    Run.status = status
"""


def test_a_reply_never_has_a_failure_without_its_problem_or_the_reverse(lab):
    lab.customise(FLICKERING)
    rig = lab.rig(rigs.counter()).start()
    rig.until(lambda status: status["recorders"]["box"]["entry"])
    replies = [rig.status() for _ in range(20)]
    seen = {
        (r["recorders"]["box"]["state"], 'Recorder "box": no.' in r["problems"]) for r in replies
    }
    assert seen == {("recording", False), ("failed", True)}
