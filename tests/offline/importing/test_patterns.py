"""Test importing an archive into day files, using a recorder's file pattern."""

import os
from pathlib import Path

import numpy as np
import pytest

import arfd as library
from arfd.arf.write.store import ArfFile
from tests.support import ephys_files
from tests.support.audio_files import guano, noise, save, wav

DAYS = "data/{animal}/{date}.arf"


@pytest.fixture
def take(arfd):
    names = ["b_20240503_070000", "a_20240503_235959", "a_20240504_000001", "c_20240610_120000"]
    for seed, name in enumerate(names):
        save(f"old/{name}.wav", wav(noise(16000, seed=seed)))

    def run(out=DAYS, *options, status=0):
        options = options or ("--meta=animal=bu38", "--zone=Europe/Berlin")
        return arfd("import", "old", "-o", out, *options, status=status)

    return run


def stored():
    found = {}
    for path in sorted(Path().rglob("*.arf")):
        with library.open(path) as file:
            found[str(path)] = [entry.name[0] for entry in file]
    return found


THREE_DAYS = {
    "data/bu38/2024-05-03.arf": ["b", "a"],
    "data/bu38/2024-05-04.arf": ["a"],
    "data/bu38/2024-06-10.arf": ["c"],
}


def test_each_recording_goes_to_the_local_day_of_its_start(arfd, take):
    assert take().out.splitlines()[0] == "data/bu38/2024-05-03.arf: added 2 entries"
    assert stored() == THREE_DAYS
    arfd("check", *THREE_DAYS)


def test_a_repeat_adds_only_what_is_new_and_leaves_the_other_days_untouched(take):
    take()
    before = {name: Path(name).stat().st_mtime_ns for name in THREE_DAYS}
    save("old/d_20240504_090000.wav", wav(noise(100)))
    assert "2024-05-04.arf: added 1 entry, 1 already there" in take().out
    changed = [name for name in before if Path(name).stat().st_mtime_ns != before[name]]
    assert changed == ["data/bu38/2024-05-04.arf"]


def test_another_zone_stores_nothing_twice_on_the_next_day(take):
    save("old/z_20240701_230000Z.wav", wav(noise(100)))
    take()
    first = stored()
    assert "its time would differ" in take(DAYS, "--meta=animal=bu38", "--zone=UTC").err
    assert stored() == first and first["data/bu38/2024-07-02.arf"] == ["z"]


def test_a_recording_whose_time_moves_by_years_is_not_stored_again(arfd):
    path = save("x/undated.wav", wav(noise(100)))
    arfd("import", "x", "-o", "{date}.arf")
    first = stored()
    os.utime(path, (1e9, 1e9))
    assert "1 already there" in arfd("import", "x", "-o", "{date}.arf").out
    assert "would differ" in arfd("import", "x", "-o", "{date}.arf", "--time=2010-01-01").err
    assert stored() == first


def test_a_damaged_file_of_another_day_stops_nothing(take):
    save("data/bu38/2024-05-02.arf", b"junk")
    assert "2024-05-02.arf cannot be read" in take().err
    Path("data/bu38/2024-05-02.arf").unlink()
    assert stored() == THREE_DAYS


def test_the_archives_labels_go_to_their_days(arfd, take):
    take()
    labels = [
        save(f"old/{n}.txt", b"0.1\t0.2\ta\n")
        for n in ("a_20240504_000001", "b_20240503_070000", "z")
    ]
    assert "z.txt matches no file in data" in arfd("label", "data", *labels, status=2).err
    assert arfd("label", "data", *labels[:2]).out.splitlines() == [
        f"data/bu38/2024-05-0{day}.arf: stored 1 label in 1 entry" for day in (3, 4)
    ]
    take(DAYS, "--meta=animal=twin", "--zone=UTC")
    assert "matches both" in arfd("label", "data", labels[0], status=2).err


def test_time_is_that_of_a_files_first_entry_and_starts_no_file(take):
    for _ in range(2):
        take("[x]/{date}_{time}.arf")
        assert stored() == {
            "[x]/2024-05-03_070000.arf": ["b", "a"],
            "[x]/2024-05-04_000001.arf": ["a"],
            "[x]/2024-06-10_120000.arf": ["c"],
        }


def test_tags_name_the_animal_and_a_value_stays_one_name(arfd, zone, monkeypatch, tmp_path):
    zone("UTC")
    monkeypatch.setenv("HOME", str(tmp_path))
    for name, animal in {"a": "or7", "b": "../up"}.items():
        tags = guano("Timestamp: 2024-05-03T05:15:00Z", f'arfd|Meta|animal: "{animal}"')
        save(f"old/{name}.wav", wav(noise(100), after=tags))
    assert "this computer's midnight" in arfd("import", "old", "-o", f"~/{DAYS}").err
    assert stored() == {"data/%2E.%2Fup/2024-05-03.arf": ["b"], "data/or7/2024-05-03.arf": ["a"]}


def test_a_recordings_stretches_go_to_their_own_days(arfd):
    ephys_files.rhd("x_240503_235950.rhd", np.r_[0:128, 400000:400128])
    arfd("import", "x_240503_235950.rhd", "-o", "{date}.arf", "--zone=UTC")
    assert stored() == {"2024-05-03.arf": ["x"], "2024-05-04.arf": ["x"]}


@pytest.mark.parametrize(
    ("out", "message"),
    [("{bird}/{date}.arf", "--meta"), ("{date.arf", "unmatched"), ("{date}.wav", "End it in .arf")],
)
def test_a_wrong_pattern_makes_nothing(take, out, message):
    assert message in take(out, status=2).err
    assert [path.name for path in Path().iterdir()] == ["old"]


def test_braces_can_be_plain(take):
    Path("{1-2}").mkdir()
    take("{1-2}/a.arf")
    take("{{b}}.arf")
    assert list(stored()) == ["{1-2}/a.arf", "{b}.arf"]


def test_a_name_that_is_taken_on_a_later_day_stops_it_before_the_first(arfd, take):
    other = save("c_20240610_120000.wav", wav(noise(10)))
    arfd("import", other, "-o", DAYS, "--meta=animal=bu38")
    assert "nothing was imported" in take(status=1).err
    assert list(stored()) == ["data/bu38/2024-06-10.arf"]


def test_a_day_that_is_being_recorded_stops_it_and_a_repeat_goes_on(take):
    os.truncate("old/b_20240503_070000.wav", 1000)
    with ArfFile(Path("data/bu38/2024-05-04.arf"), create=True) as recording:
        recording.commit()
        said = take(status=1).err
    assert "being recorded" in said and "1 file was finished" in said
    assert "the length in its header is too long" in said
    take()
    assert stored() == THREE_DAYS
