"""Test the `feedback` table as a picture, a printed table and an export."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from arfd.arf.model.layouts import event_layout
from arfd.arf.write.store import ArfFile

MIDNIGHT = 1_777_680_000  # begins 2026-05-02 in UTC
CURVE = ("--events", "feedback", "-o", "curve.png")


@pytest.fixture(autouse=True)
def utc(zone):
    zone("UTC")


@pytest.fixture
def judged(add_entry, tmp_path):
    """Return a function that adds an entry with one rendition a second.

    Each rendition is given as (pitch, threshold, outcome).
    """

    def add(file, began, rows, animal="bu38", name="b", rule="shift"):
        mic = np.zeros(10 * len(rows), "i2"), {"sampling_rate": 10, "units": ""}
        add_entry(file, entry := f"e{began}", {"animal": animal}, mic=mic)
        with h5py.File(tmp_path / file, "a") as root:
            root[entry].attrs["timestamp"] = [began, 0]
        layout = event_layout("feedback", 10)
        table = [
            (10 * n, 10 * n + 1, rule, name, pitch, 0 * high, high, outcome)
            for n, (pitch, high, outcome) in enumerate(rows)
        ]
        with ArfFile(tmp_path / file) as store:
            store.entry(entry).events("feedback", layout).append(np.array(table, layout.dtype))

    return add


def printed(arfd, *paths):
    header, *rows = (line.split() for line in arfd("plot", *paths, *CURVE).out.splitlines()[1:])
    assert Path("curve.png").stat().st_size > 10_000
    return [dict(zip(header, row, strict=False)) for row in rows]


def test_each_local_day_has_its_counts_and_percentiles_and_a_copy_counts_once(arfd, judged):
    evening = [(3000 + n, 3050, "played" if n <= 50 else "escape") for n in range(101)]
    morning = [(3100, 3200, "catch"), (np.nan, 3200, "refractory")]
    judged("a.arf", MIDNIGHT - 101, evening + morning)
    judged("b.arf", MIDNIGHT + 99, [(np.nan, np.nan, "quota")], animal="or7", name=r"$\x$")
    shutil.copy("a.arf", "copy.arf")
    first, second, other = printed(arfd, ".")
    wanted = {"day": "2026-05-01", "renditions": "101", "played": "51", "escape": "50"}
    wanted |= {"10%": "3010.0", "50%": "3050.0", "90%": "3090.0", "range": "0-3050"}
    assert wanted.items() <= first.items()
    assert [second[key] for key in ("day", "renditions", "50%")] == ["2026-05-02", "2", "3100.0"]
    assert [other[key] for key in ("animal", "quota", "50%")] == ["or7", "1", "-"]


def test_two_rules_are_compared_by_their_shares_of_each_day(arfd, judged):
    row = [(400, np.nan, "catch")]
    for day, counts in enumerate([(6, 4, 50), (1, 3, 50)]):
        for at, (rule, number) in enumerate(zip(("ab", "ac", "shift"), counts, strict=True)):
            judged("a.arf", MIDNIGHT + 86_400 * day + 100 * at, row * number, rule=rule)
    judged("a.arf", MIDNIGHT + 2 * 86_400, row, rule="ac")
    shares = [each["share"] for each in printed(arfd, "a.arf", "--rule", "ab", "--rule", "ac")]
    assert shares == ["60.0%", "25.0%", "0.0%", "40.0%", "75.0%", "100.0%"]
    assert [each["50%"] for each in printed(arfd, "a.arf", "--rule", "ac")] == ["400.0"] * 3
    assert '"shift"' in arfd("plot", "a.arf", "--rule", "shfit", *CURVE, status=2).err


def test_the_export_has_the_tables_own_columns_and_names(judged, table):
    judged("a.arf", MIDNIGHT, [(3001.25, 3050, "catch"), (np.nan, np.nan, "missed")])
    keys = ("start", "stop", "rule", "name", "pitch", "pitch_low", "pitch_high", "outcome")
    assert [[row[key] for key in keys] for row in table("a.arf", "--events", "feedback")] == [
        ["0", "0.1", "shift", "b", "3001.25", "0", "3050", "catch"],
        ["1", "1.1", "shift", "b", "", "", "", "missed"],
    ]


def test_other_events_of_that_name_are_no_feedback_table(arfd, song, table):
    song("a.arf", "e", "ab", events="feedback")
    assert "no `feedback` table" in arfd("plot", "a.arf", *CURVE, status=1).err
    assert float(table("a.arf")[1]["pitch_median"]) == pytest.approx(1500, abs=5)
