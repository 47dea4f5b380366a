"""Test that what a release stored opens in every later one. Never change the files in released/."""

import json
import lzma
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from msgspec import msgpack

import arfd
from arfd.arf.read.reader import ArfReader
from arfd.live.control.startup.rig_folder import rig_key
from arfd.live.memory.saved_value import SavedValue
from arfd.offline.view.groups import list_groups
from arfd.spikeinterface import read_arf
from tests.support import rigs
from tests.support.harness import account, entries

FORMAT_1, FORMAT_2, FORMAT_3 = (Path(__file__).parent / "released" / number for number in "123")


def test_format_1_is_recovered_and_added_to_with_its_saved_state(lab):
    """The file was cut off with its last commit half applied."""
    for name in ("crashed.arf", "crashed.arf.journal"):
        shutil.copy(FORMAT_1 / name, lab.folder)
    rig = lab.rig((FORMAT_1 / "rig.toml").read_text())
    (lab.folder / "state/arfd").mkdir(parents=True)
    shutil.copy(FORMAT_1 / "rig.state", lab.folder / f"state/arfd/{rig_key(str(rig.path))}.state")
    rig.run("--seconds", 0.5)
    lab.arfd("check", "crashed.arf")
    *old, new = entries(lab.folder / "crashed.arf")
    line = np.concatenate([entry.data["line"] for entry in old])
    assert np.array_equal(line > 0, np.arange(4009) % 1000 // 100 == 5)
    assert [len(entry.data["line_ttl"]) for entry in old] == [1, 2, 1]
    assert old[0].data["marks"].tolist() == [(250, b"peck")]
    assert (new.name, new.attrs["animal"]) == ("box_000004", "new")
    assert new.data_attrs["line_ttl"]["arfd_level"] == 100


def moved(value, folder):
    """Return packed state with its paths changed to point into `folder`."""
    if isinstance(value, bytes):
        return msgpack.encode(moved(msgpack.decode(value), folder))
    if isinstance(value, dict):
        return {key: moved(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [moved(item, folder) for item in value]
    return re.sub(r"/tmp/arfd-format-\d", str(folder), value) if isinstance(value, str) else value


def crashed_rig(lab, release):
    """Return a rig with a release's crashed run in shared memory, as if started in this folder."""
    # Python 3.11.2 has no tar filters, and a small system has no xz.
    (lab.folder / "run.tar").write_bytes(lzma.decompress((release / "run.tar.xz").read_bytes()))
    lab.command("/bin/tar", "-xf", "run.tar")
    rig, run = lab.rig((lab.folder / "rig.toml").read_text()), lab.folder / "run"
    for path in (*run.glob("plan*"), *run.glob("*.checkpoint")):
        path.write_bytes(moved(path.read_bytes(), lab.folder))
    for cell in (SavedValue(path, 0) for path in run.glob("*.checkpoint.cell")):
        if data := cell.read():
            cell.write(moved(data, lab.folder))
    rig.home.mkdir(0o700)
    (run / "bell").unlink(missing_ok=True)
    lab.command("/bin/cp", "-r", run, rig.home)  # which keeps the cells sparse
    os.mkfifo(rig.home / "run/bell")
    return rig


def test_the_rings_of_a_format_1_run_are_stored_with_its_last_orders(lab):
    """Every process was killed, with a mark and a `set` that the writer had not read."""
    lab.arfd("recover", crashed_rig(lab, FORMAT_1).path)
    assert list(account([lab.folder / "out.arf"], "a").values()) == [(326, 0)]
    *_, before, after = found = entries(lab.folder / "out.arf")
    assert before.data["marks"].tolist() == [(279 - before.frame, b"peck")]
    assert (after.frame, after.attrs["trial"]) == (282, "2")
    assert all(entry.data["stimuli"]["name"].tolist() == [b"tone"] for entry in found)


@pytest.mark.long
def test_a_format_2_run_is_stored_under_each_of_its_plans_and_its_state_goes_on(lab):
    """Every process was killed, while the writer had yet to read a reload and what surrounds it."""
    rig = crashed_rig(lab, FORMAT_2)
    lab.arfd("recover", rig.path)
    lab.arfd("check", "out.arf", "pair.arf", "added.arf")
    ((frames, lost),) = account([lab.folder / "out.arf"], "a").values()
    assert (frames, lost) == (20129, 0)
    before, after = entries(lab.folder / "out.arf")
    assert before.data["marks"].tolist() == [(7651, b"peck")]
    assert (after.frame, after.attrs["trial"]) == (8581, "2")
    assert [e.data["played"]["gain"].tolist()[-1] for e in (before, after)] == [0, -6]
    (added,) = entries(lab.folder / "added.arf")
    assert np.array_equal(added.data["b"], np.arange(8581, frames) + 4099)
    assert added.data_attrs["b_wraps"]["arfd_level"] == 100
    pair = entries(lab.folder / "pair.arf")
    assert [entry.attrs.get("animal") for entry in pair] == [None, "new"]
    assert all(len(entry.data["arfd_sync_q"]) > 5 for entry in pair)

    state = lab.folder / f"state/arfd/{rig_key(str(rig.path))}.state"
    state.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(lab.folder / "rig.state", state)
    rig.run("--seconds", 0.3)
    assert entries(lab.folder / "pair.arf")[2].attrs["animal"] == "new"
    assert entries(lab.folder / "added.arf")[1].data_attrs["b_wraps"]["arfd_level"] == 100


@pytest.mark.long
def test_a_format_3_run_is_stored_with_its_renditions_and_its_history_is_kept(lab):
    """Every process was killed, while the writer had yet to read a mark and a reload."""
    rig = crashed_rig(lab, FORMAT_3)
    state = lab.folder / f"state/arfd/{rig_key(str(rig.path))}"
    state.parent.mkdir(parents=True)
    for ending in ("state", "history"):
        shutil.copy(lab.folder / f"rig.{ending}", f"{state}.{ending}")
    lab.arfd("recover", rig.path)
    lab.arfd("check", "out.arf", "keys.arf", "added.arf")
    ((frames, lost),) = account([lab.folder / "out.arf"], "a").values()
    assert (frames, lost) == (15254, 0)
    before, after = entries(lab.folder / "out.arf")
    assert before.data["marks"].tolist() == [(12735, b"peck")]
    assert (after.frame, after.attrs["trial"]) == (13275, "2")
    (added,) = entries(lab.folder / "added.arf")
    assert np.array_equal(added.data["b"], np.arange(13275, frames) + 4099)
    outcomes = np.concatenate([e.data["feedback"] for e in entries(lab.folder / "keys.arf")])
    assert outcomes["outcome"].tolist() == [b"played"] * 3 + [b"quota"] * 12  # a pulse a second

    assert rig.start().status()["recorders"]["keys"]["metadata"] == {"animal": "or7"}
    first = rig.ask("history", hours=1e6)["history"][0]
    assert (round(first["start"]), round(first["stop"])) == (1798878629, 1798878634)
    assert first["message"].startswith("The writer process was killed")
    rig.stop()


def test_a_file_of_the_third_release_keeps_its_edit_trials_groups_probe_and_backup(lab):
    (lab.folder / "backup").mkdir()
    shutil.copy(FORMAT_3 / "day.arf", lab.folder)
    shutil.copy(FORMAT_3 / "copy.arf", lab.folder / "backup/day.arf")
    with arfd.open(lab.folder / "day.arf") as file:
        (entry,) = file
        assert entry.metadata == {"animal": "bu38"}
        assert entry.events["trials"][["start", "choice", "tone_hz"]].tolist() == [
            (0.5, "left", 4000),
            (2, "right", 1000),
        ]
        assert "".join(entry.events["labels"]["name"]) == "abcdabcdab"
    with ArfReader(lab.folder / "day.arf", lazily=True) as arf:
        (grouped,) = json.loads(bytes(list_groups(arf, None)))
    assert grouped["groups"] == {"g04": "a", "g03": "b", "g01": "c", "g02": "d"}
    assert grouped["own_names"] == [None] * 10
    recording = read_arf(lab.folder / "day.arf")
    assert recording.get_channel_locations().tolist() == [[0, 20], [0, 0]]
    assert lab.arfd("summary", "day.arf").stdout.split()[-1] == "0:00:03.0"
    assert "1 unchanged, verified" in lab.arfd("copy", "day.arf", "-o", "backup", "--verify").stdout


@pytest.mark.parametrize(
    ("name", "labels"),
    [("labelled", [(0.1, "\u00e4")]), ("sorted", [(0.3, "3"), (0.7, "5"), (1.9, "3")])],
)
def test_labels_and_sorted_units_of_the_second_release_are_read(name, labels):
    with arfd.open(FORMAT_2 / f"{name}.arf") as file:
        (entry,) = file
        assert np.array_equal(entry.channels["mic"][:], np.arange(2000))
        (rows,) = entry.events.values()
        assert rows[["start", "name"]].tolist() == labels


@pytest.mark.long
def test_a_model_of_the_second_release_names_its_bird(lab):
    """It was trained on 40 s of the simulated song at this rate."""
    shutil.copy(FORMAT_2 / "bird.model", lab.folder)
    detector = 'detectors.names = { kind = "syllables", model = "bird.model", channels = ["a"] }'
    config = rigs.counter("speed = 0", rate=16000).replace('"counter"', '"song"')
    lab.rig(detector + config).run("--seconds", 16)
    (entry,) = entries(lab.folder / "out.arf")
    assert b"".join(entry.data["a_names"]["name"]) == b"abcd" * 6


@pytest.mark.parametrize("keeps_journal", [True, False])
def test_an_interrupted_file_is_still_recovered_after_an_import(lab, keeps_journal):
    """The first releases removed its journal, and left its entry open."""
    for name in ("crashed.arf", "crashed.arf.journal"):
        shutil.copy(FORMAT_1 / name, lab.folder)
    soundfile.write(lab.folder / "new.wav", np.zeros(80), 8000)
    lab.arfd("import", "new.wav", "-o", "crashed.arf")
    assert (lab.folder / "crashed.arf.journal").exists()
    if not keeps_journal:
        (lab.folder / "crashed.arf.journal").unlink()
    assert "recovered" in lab.arfd("recover", "crashed.arf").stdout
    found = entries(lab.folder / "crashed.arf")
    assert ["arfd_open" in entry.attrs for entry in found] == [False] * 4
    assert "nothing to recover" in lab.arfd("recover", "crashed.arf").stdout
    assert "unknown" in lab.arfd("summary", "crashed.arf").stdout.splitlines()[1].split()[-1]
