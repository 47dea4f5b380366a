import csv
import shutil
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
import pytest

from arfd.arf.model.layouts import GAP_ROW
from arfd.arf.read.reader import ArfReader
from arfd.offline.summary.output import draw
from arfd.offline.summary.totals import Totals, periods

BERLIN, KOLKATA = "CET-1CEST,M3.5.0,M10.5.0/3", "IST-5:30"  # as rules, which need no zone files


@pytest.fixture
def night(add_entry, zone):
    """Write a recording of bu38 from 23:50 to 00:20 in Berlin, and one of another bird.

    Two devices are lost at the end of bu38's recording.
    """
    zone(BERLIN)
    began = int(datetime(2026, 5, 1, 23, 50).timestamp())
    mic = (np.zeros(18_000, "i2"), {"sampling_rate": 10, "arfd_device": "card"})
    amp = (np.zeros(36_000, "i2"), {"sampling_rate": 20, "arfd_device": "amp", "offset": 0})
    Path("data").mkdir()
    song, marks = ([1.0, 599.0, 601.0], {"units": "s"}), ([5.0], {"units": "s"})
    add_entry("data/a.arf", "e", {"animal": "bu38"}, mic=mic, amp=amp, mic_song=song, marks=marks)
    add_entry("data/b.arf", "e", {"Bird": "=1+1"}, mic=mic)
    with h5py.File("data/a.arf", "a") as root:
        root["e"].attrs["timestamp"] = [began, 0]
        gaps = [
            ("r", "card", 18_000, 300, 0, "device lost", began + 1800, 0),
            ("r", "amp", 36_000, 400, 0, "device lost", began + 1800, 0),
            ("r", "card", 19_000, 0, 0, "interrupted", began + 1900, 0),
        ]
        root["arfd_gaps"] = np.array(gaps, GAP_ROW)


def rows(arfd, *arguments, status=0):
    arfd("summary", *arguments, "-o", "out.csv", status=status)
    with Path("out.csv").open(newline="") as file:
        table = list(csv.reader(file))[1:]
    return [(a, b, *(float(n) if n else None for n in rest)) for a, b, *rest in table]


def test_time_events_and_losses_fall_in_their_own_day_and_copies_count_once(arfd, night):
    shutil.copytree("data", "data/backup")
    assert rows(arfd, "data", "--events", "song") == [
        ("'=1+1", "2023-11-14", 1800, 1, 0, 0, 0, 0, None, 0),
        ("bu38", "2026-05-01", 600, 1, 2, 0, 0, 0, None, 0),
        ("bu38", "2026-05-02", 1200, 0, 1, 3, 30, 1, None, 0),
    ]
    shown = arfd("summary", "data/a.arf", "--per", "hour")
    assert "2026-05-02 00:00  0:20:00.0" in shown.out and "over 0:00:30.0" in shown.out
    assert "'marks', 'song'" in shown.err


def test_no_sample_is_read_and_a_damaged_file_is_named(arfd, night, monkeypatch):
    read = ArfReader.read

    def only_events(self, entry, dataset, *span):
        assert dataset not in ("mic", "amp")
        return read(self, entry, dataset, *span)

    monkeypatch.setattr(ArfReader, "read", only_events)
    Path("data/b.arf").write_bytes(Path("data/b.arf").read_bytes()[:900])
    assert [row[0] for row in rows(arfd, "data", status=1)] == ["bu38", "bu38"]
    assert "b.arf is damaged" in arfd("summary", "data", "-o", "out.png", status=1).err
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert "song" in arfd("summary", "data", "--events", "snog", status=2).err


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_repeat_reads_only_changed_files_and_follows_the_zone(arfd, night, zone, own_cache):
    def again(*flags):
        """Return the rows, which must be those of an empty cache, and how many files were read."""
        before = {path: path.read_bytes() for path in own_cache.glob("*")}
        found = rows(arfd, "data", *flags)
        read = sum(before.get(path) != path.read_bytes() for path in own_cache.iterdir())
        own_cache.rename("kept")
        assert rows(arfd, "data", *flags) == found
        shutil.rmtree(own_cache)
        Path("kept").rename(own_cache)
        return found, read

    first, read = again()
    assert read == 2 and again() == (first, 0)
    arfd("edit", "data/b.arf", "--meta", "bird=x")
    assert again() == ([*first[1:], ("x", *first[0][1:])], 1)
    assert again("--per", "hour")[1] == again("--events", "song")[1] == 2
    zone(KOLKATA)
    assert [row[:3] for row in again()[0]] == [
        ("bu38", "2026-05-02", 1800),
        ("x", "2023-11-15", 1800),
    ]


def test_a_summary_from_the_cache_opens_no_file(arfd, night, own_cache, monkeypatch):
    first = rows(arfd, "data")
    monkeypatch.delattr(ArfReader, "visit")
    assert rows(arfd, "data") == first


def test_copies_that_each_lack_some_entries_count_every_entry_once(arfd, song):
    for name in "abcd":
        song("all.arf", name, "ab", animal="x")
    Path("data").mkdir()
    for kept in ("ab", "cd", "bc"):  # only the last shows that the first two belong together
        with h5py.File(shutil.copy("all.arf", f"data/{kept[::-1]}.arf"), "a") as root:
            for name in set("abcd") - set(kept):
                del root[name]
    assert rows(arfd, "data/ba.arf", "data/dc.arf", "data/cb.arf") == rows(arfd, "all.arf")


def test_a_picture_shows_an_hour_among_months(tmp_path):
    from matplotlib.image import imread

    hours = {("a", "2026-01-01 07:00"): Totals(60, 1, 5), ("b", "2026-12-01 07:00"): Totals(9, 1)}
    draw(hours, "hour", "song", tmp_path / "a.png")
    red, _, blue, _ = imread(tmp_path / "a.png").T
    assert (blue - red > 0.3).any(axis=0).mean() > 0.6  # of the rows of pixels


def test_days_and_hours_follow_the_local_clock(zone):
    zone(BERLIN)
    start = datetime(2026, 10, 24, 12).timestamp()
    days = [(name, (b - a) / 3600) for name, a, b in periods(start, start + 2 * 86400, "day")]
    assert days == [("2026-10-24", 12), ("2026-10-25", 25), ("2026-10-26", 11)]
    zone(KOLKATA)
    hours = [(name[-5:], b - a) for name, a, b in periods(0, 3600, "hour")]
    assert hours == [("05:00", 1800), ("06:00", 1800)]
