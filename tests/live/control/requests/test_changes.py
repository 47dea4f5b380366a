"""Test that editing the configuration either keeps a request's change or reports dropping it."""

import pytest
from msgspec.structs import replace

from arfd.live.capture.kinds import load_rig
from arfd.live.control.requests.changes import Changes
from arfd.live.memory.messages import Override

RIG = """
devices.card = { kind = "simulated", channels = 2 }
channels.mic = { device = "card", input = 1 }
channels.key = { device = "card", input = 2 }
detectors.peck = { kind = "edges", channels = ["mic", "key"], level = 50 }
recorders.box = { channels = ["mic"], file = "{animal}.arf", metadata = { animal = "old" } }
recorders.trial = { channels = ["key"], file = "trial.arf", mode = "manual" }
"""


@pytest.fixture
def edit(tmp_path):
    """Return a function that edits the configuration of a rig that requests have changed.

    It returns the changes after the edit, their metadata, and the messages about what was dropped.
    """

    def load(text):
        (tmp_path / "rig.toml").write_text(text)
        return load_rig(tmp_path / "rig.toml")

    def reconcile(*replacements):
        changes, text = Changes(), RIG
        changes.reconcile(load(RIG), {})
        box, trial = changes.recorders.values()
        changes.recorders = {
            "box": replace(box, running=False, overrides={"animal": Override("new", "old")}),
            "trial": replace(trial, running=True, until_stop={"number": "7"}),
        }
        changes.detectors = {
            "peck": {"level": Override(60, 50)},
            "peck.key": {"level": Override(70, None)},
        }
        for old, new in replacements:
            text = text.replace(old, new)
        dropped, _ = changes.reconcile(rig := load(text), {})
        return changes, changes.metadata(rig), " ".join(dropped)

    return reconcile


def test_an_edit_of_something_else_drops_nothing(edit):
    assert edit(("trial.arf", "other.arf"), ('"old"', '"new"'))[2] == ""


def test_a_renamed_recorder_keeps_its_bird_and_records(edit):
    changes, metadata, said = edit(("recorders.box", "recorders.box1"), ("mic", "left"))
    assert (metadata["box1"], changes.recorders["box1"].running) == ({"animal": "new"}, True)
    assert 'set on "box": animal=new' in said and "it had been stopped" in said
    changes, metadata, _ = edit(("recorders.trial", "recorders.test"))
    assert (metadata["test"], changes.recorders["test"].running) == ({"number": "7"}, True)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('"old"', '"third"', ["animal=new"]),
        (
            'box = { channels = ["mic"]',
            'two = { channels = ["mic", "key"]',
            ["animal=new", "`stop`"],
        ),
        ('channels = ["mic"], file', 'channels = ["key"], file', ["other inputs", "animal=new"]),
        ("recorders.trial", "# ", ["number=7", "`start`"]),
        ('"manual"', '"continuous"', ["number=7"]),
        ('"old" }', '"old" }, mode = "triggered", trigger = "peck"', ["it had been stopped"]),
        ("level = 50", "level = 55", ["level=60"]),
        ('["mic", "key"]', '["mic"]', ["level=70"]),
        ("detectors.peck", "detectors.tap", ["level=60", "level=70"]),
        (
            '"edges", channels = ["mic", "key"], level = 50',
            '"sound", channels = ["key"]',
            ["level=60"],
        ),
    ],
)
def test_whatever_is_dropped_is_named(edit, old, new, named):
    said = edit((old, new))[2]
    assert [words for words in named if words not in said] == [], said
