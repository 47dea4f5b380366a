"""Test that commands accept folders, and that one bad file or folder does not stop the rest."""

import os
from pathlib import Path

import h5py
import pytest

from arfd.arf.write.store import ArfFile
from arfd.offline.detect import run


@pytest.fixture
def colony(arfd, song):
    for box in ("box1", "box2", "box3"):
        Path("data", box).mkdir(parents=True)
        for entry in "ef":
            song(f"data/{box}/{box}.arf", entry, "abc", animal=box)


COMMANDS = {
    "info": ([], ".arf: ARF", 1),
    "check": ([], "ok, 2 entries", 1),
    "copy": (["-o", "backup"], "2 new entries", 1),
    "detect": (["--kind", "sound"], "6 events", 1),
    "summary": ([], "0:00:01.4", 1),
    "export": (["-o", "a.csv"], "12 rows", 0.5),
}


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("fault", ["folder", "file", "empty"])
def test_what_cannot_be_read_is_named_and_the_rest_is_done(
    arfd, colony, monkeypatch, command, fault
):
    def scandir(path="."):  # root may read any folder
        if str(path).endswith("data/box2"):
            raise PermissionError(13, "Permission denied", str(path))
        return real(path)

    real, (flags, sign, each) = os.scandir, COMMANDS[command]
    if fault == "folder":
        monkeypatch.setattr(os, "scandir", scandir)
    elif fault == "file":
        Path("data/box2/box2.arf").write_text("notes")
    else:
        Path("data/box2/box2.arf").unlink()
    folders = sorted(Path("data").iterdir()) if fault == "empty" else ["data"]
    done = arfd(command, *folders, *flags, status=1)
    assert done.out.count(sign) == 2 * each and "data/box2" in done.err


def test_detect_goes_on_past_a_folders_files_that_are_in_use(arfd, colony):
    with h5py.File("data/box2/box2.arf"), ArfFile(Path("data/live.arf"), create=True) as live:
        live.commit()
        assert not arfd("detect", "data/box1", live.path, "--kind", "sound", status=1).out
        done = arfd("detect", "data", "--kind", "sound", status=1)
    assert done.out.splitlines() == [
        f"data/box{n}/box{n}.arf: 6 events in 2 entries" for n in (1, 3)
    ]
    assert (
        "box2/box2.arf is open in another program" in done.err and "live.arf is being" in done.err
    )


@pytest.mark.parametrize("cores", [1, 3])
def test_one_file_in_many_parts_gives_what_it_does_whole(arfd, song, stored, monkeypatch, cores):
    for number in range(7):
        song("a.arf", f"e{number}", "abcdefg"[: number + 1])
    arfd("detect", "a.arf", "--kind", "sound", "--name", "whole")
    arfd("export", "a.arf", "-o", "whole.csv")
    monkeypatch.setattr("arfd.arf.parallel.usable_cores", lambda: cores)
    monkeypatch.setattr(run, "_TASK_JOBS", 2)
    monkeypatch.setattr(run, "_MESSAGE_BYTES", 1)
    monkeypatch.setattr("arfd.offline.export.run._TASK_STEPS", 2)
    assert "28 events" in arfd("detect", "a.arf", "--kind", "sound", "--name", "parts").out
    for entry in (f"e{number}" for number in range(7)):
        assert stored("a.arf", entry, "mic_parts") == stored("a.arf", entry, "mic_whole")
    arfd("export", "a.arf", "-o", "parts.csv")
    assert Path("parts.csv").read_bytes() == Path("whole.csv").read_bytes()
    with h5py.File("a.arf", "a") as root:
        root["e6"].attrs["uuid"] = root["e0"].attrs["uuid"]
    assert arfd("check", "a.arf", status=1).out == "a.arf: e6: has the same uuid as e0\n"
