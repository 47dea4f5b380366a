"""Test `arfd edit --meta`."""

import csv
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import arfd as package
from arfd.arf.write.store import ArfFile
from tests.support.copying import MIC, contents
from tests.support.harness import log_of

DAY, BEGAN = Path("bu38/day.arf"), 1_700_000_000


@pytest.fixture
def day(arfd, zone):
    """Write a day on which bu38 is listened to for 1000 s.

    The bird sings for one second at 100, 300, 500 and 700 s.
    """
    zone("UTC0")
    with ArfFile(DAY, create=True) as store:
        about = {"animal": "bu38", "protocol": "baseline"}
        for n in range(4):
            time_ns = (BEGAN + 100 + 200 * n) * 10**9
            entry = store.create_entry(f"box_{n + 1:06}", time_ns, about | {"arfd_run": "r"})
            entry.create_channel("mic", np.dtype("i2"), 8000, MIC).append(np.ones(8000, "i2"))
        store.add_listened("r", "box", about, BEGAN, BEGAN + 1000)


def summary(arfd, path=DAY):
    arfd("summary", path, "-o", "out.csv")
    with Path("out.csv").open(newline="") as file:
        return {
            r["animal"]: (int(r["entries"]), float(r["listened_s"])) for r in csv.DictReader(file)
        }


def test_a_wrong_animal_is_corrected_everywhere_and_the_old_one_is_logged(arfd, day):
    arfd("copy", DAY, "-o", "backup")
    assert summary(arfd) == {"bu38": (4, 1000)}
    out = arfd("edit", "bu38", "--meta", "Animal=bü39", "--meta", "cage=7").out
    line = 'changed animal from "bu38" to "bü39" in 4 entries: box_000001 to box_000004.'
    assert line in out and 'path still has "bu38"' in out
    assert f"Edit: {line}" in log_of(DAY) and line in arfd("info", DAY).out
    with package.open(DAY) as file:
        assert [e.metadata for e in file] == [
            {"animal": "bü39", "cage": "7", "protocol": "baseline"}
        ] * 4
    assert "4 updated" in arfd("copy", DAY, "-o", "backup", "--verify").out
    assert summary(arfd) == summary(arfd, "backup") == {"bü39": (4, 1000)}
    arfd("check", DAY)
    before = DAY.stat().st_mtime_ns
    assert "left as it is" in arfd("edit", DAY, "--meta", "animal=bü39").out
    assert DAY.stat().st_mtime_ns == before


@pytest.mark.parametrize(("numbers", "listened_s"), [((3, 4), 500), ((1,), 300), ((2, 4), 500)])
def test_chosen_entries_take_the_listening_that_follows_them(arfd, day, numbers, listened_s):
    arfd("edit", DAY, "--meta", "animal=x", *(f"--entry=box_{n:06}" for n in numbers))
    moved = len(numbers)
    assert summary(arfd) == {"x": (moved, listened_s), "bu38": (4 - moved, 1000 - listened_s)}
    arfd("edit", DAY, "--meta", "animal=bu38", *(f"--entry=box_{n:06}" for n in numbers))
    assert summary(arfd) == {"bu38": (4, 1000)}


def test_the_wait_for_a_mistyped_animals_first_bout_is_corrected_too(arfd, day):
    with ArfFile(DAY) as store:
        about = {"animal": "bu93", "arfd_run": "r"}
        store.create_entry("box_000005", (BEGAN + 1400) * 10**9, about)
        store.add_listened("r", "box", {"animal": "bu93"}, BEGAN + 1000, BEGAN + 1500)
    arfd("edit", DAY, "--meta", "animal=bu39", "--entry", "box_000005")
    assert summary(arfd) == {"bu38": (4, 1000), "bu39": (1, 500)}


def test_a_summary_with_an_older_backup_takes_the_correction_and_says_so(arfd, day):
    arfd("copy", DAY, "-o", "backup")
    os.utime("backup/day.arf", (BEGAN, BEGAN))
    arfd("edit", DAY, "--meta", "animal=x")
    first, second = arfd("summary", DAY, "backup"), arfd("summary", "backup", DAY)
    assert first == second and "different animals" in first.err
    assert summary(arfd, ".")["x"] == (4, 1000)


def test_a_file_that_is_in_use_is_named_and_the_others_are_corrected(arfd, day):
    shutil.copy(DAY, "bu38/a.arf")
    with h5py.File("bu38/a.arf"):
        done = arfd("edit", "bu38", "--meta", "animal=x", status=1)
    assert "a.arf was NOT changed" in done.err and summary(arfd) == {"x": (4, 1000)}


def test_a_day_with_no_song_is_corrected_too(arfd, zone):
    zone("UTC0")
    with ArfFile(DAY, create=True) as store:
        store.add_listened("r", "box", {"animal": "bu38"}, BEGAN, BEGAN + 60)
    assert "in the time listened" in arfd("edit", DAY, "--meta", "animal=x").out
    assert summary(arfd) == {"x": (0, 60)}


def test_another_programs_file_keeps_an_old_value_of_any_type_in_its_log(arfd, song):
    song("a.arf", "e", "ab", animal="bu38", age=[90, 3])
    out = arfd("edit", "a.arf", "--meta", "age=91", "--meta", "bird=bu39").out
    assert 'Another key still names the animal "bu38"' in out
    assert 'Edit: changed age from [90, 3] to "91" in 1 entry: e.' in log_of("a.arf")
    arfd("check", "a.arf")
    with h5py.File("a.arf", "a") as root:
        root["e"].attrs["entry_creator"] = "org.meliza.arfx/arfx-oephys 2.6"
    assert "cannot be changed" in arfd("edit", "a.arf", "--meta", "entry_creator=me", status=2).err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "Say what to change"),
        ("--meta timestamp=0", "reserved"),
        ("--meta animal", "KEY=VALUE"),
        ("--meta animal=x --entry box_000001 --entry box_9", 'no entry "box_9"'),
        ("--meta animal=x --channel mic", "go together"),
        ("--meta animal=x --probe none.json --channel mic", "none.json"),
    ],
)
def test_a_wrong_request_changes_nothing(arfd, day, words, cause):
    before = DAY.read_bytes()
    assert cause in arfd("edit", DAY, *words.split(), status=2).err
    assert DAY.read_bytes() == before


def test_a_live_file_or_a_full_disk_leaves_every_file_as_it_was(arfd, day):
    before = contents(DAY)
    with ArfFile(Path("bu38/today.arf"), create=True) as live:
        live.commit()
        assert "split --new-file" in arfd("edit", "bu38", "--meta", "animal=x", status=1).err
    limit = DAY.stat().st_size
    full = subprocess.run(
        [sys.executable, "-m", "arfd", "edit", DAY, "--meta", f"note={'x' * 4000}"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
    )
    assert (full.returncode, full.stdout) == (1, "") and "File too large" in full.stderr
    assert contents(DAY) == before
