"""Test the advice and warnings that a new user gets."""

import shutil
from pathlib import Path

import pytest
import soundfile

from arfd.arf.read.find import arf_files
from arfd.errors import suggest
from arfd.live.control import supervisor
from tests.support.edited_rig import box, counter, toml

TWO_RECORDERS = """
[devices.card]
kind = "simulated"
rate = 8000
channels = 1
[channels.mic]
device = "card"
input = 1
[outputs.speaker]
device = "card"
output = 1
folder = "sounds"
[recorders.one]
channels = ["mic"]
file = "one.arf"
[recorders.two]
channels = ["mic"]
file = "two.arf"
"""


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        ("songA", '"song_A"'),
        ("song", '"song_A", "song_B" or "song_C"'),
        ("extracellular", '"extrac_lf", "extrac_raw" or "extrac_hp"'),
    ],
)
def test_a_suggestion_names_the_nearest_or_all_that_are_as_near(word, meant):
    known = ["song_A", "song_B", "song_C", "extrac_hp", "extrac_lf", "extrac_raw", "acoustic"]
    assert suggest(word, known) == f"Did you mean {meant}?"


def test_a_check_shows_who_stores_each_output_and_warns_if_nobody_does(arfd):
    Path("sounds").mkdir()
    soundfile.write("sounds/a.wav", [0.1] * 80, 8000)
    Path("rig.toml").write_text(TWO_RECORDERS)
    assert 'No recorder stores what "speaker"' in arfd("run", "rig.toml", "--check").err
    Path("rig.toml").write_text(TWO_RECORDERS + 'outputs = ["speaker"]')
    said = arfd("run", "rig.toml", "--check")
    assert "one.arf\n    outputs: none" in said.out and "two.arf\n    outputs: speaker" in said.out
    assert "No recorder" not in said.err


def test_a_slow_start_is_explained_once(monkeypatch):
    lines, notice = [], supervisor.SlowStartNotice(100)
    monkeypatch.setattr(supervisor.log, "info", lambda text, *values: lines.append(text % values))
    for now, number in ((101, 0), (105, 1), (130, 1)):
        notice.log_if_due(now, has_detectors=True)
        assert len(lines) == number
    assert "first start compiles" in lines[0]


def test_crashed_files_are_not_passed_as_checked_and_are_recovered_together(lab):
    for name in ("a", "b"):
        for ending in (".arf", ".arf.journal"):
            crashed = Path(__file__).parent / f"released/1/crashed{ending}"
            shutil.copy(crashed, lab.folder / f"{name}{ending}")
    assert "1 unfinished entry was NOT checked" in lab.arfd("check", "a.arf").stdout
    said = lab.arfd("recover", "a.arf", "absent.arf", "b.arf", status=1)
    assert said.stdout == "a.arf: recovered\nb.arf: recovered\n" and "absent.arf" in said.stderr


def test_a_box_whose_microphone_its_detector_lacks_is_pointed_out(lab):
    tables = {"devices.card": counter(8000), "detectors.d": {"kind": "edges", "channels": ["mic1"]}}
    tables |= box(1, mode="triggered", trigger="d") | box(2, mode="triggered", trigger="d")
    told = lab.rig(toml(tables)).run("--check").stderr
    assert told.count("is triggered by") == 1
    assert '"box2" is triggered by the channels of box1' in told


def test_a_folders_files_come_in_the_order_of_their_recording(tmp_path):
    names = ["2026-05-01.arf", "2026-05-01-2.arf", "2026-05-01-10.arf", "2026-05-02.arf"]
    for name in names:
        (tmp_path / name).touch()
    assert [path.name for path in arf_files([tmp_path])] == names
