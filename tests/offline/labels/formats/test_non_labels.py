"""Test rows that are not labels, and files that contain no table."""

import gzip
import io
from pathlib import Path

import h5py
import numpy as np
import pytest

from arfd.offline.labels.match.entries import stems
from tests.support.audio_files import noise, save, wav

DAS = "name,start_seconds,stop_seconds"


@pytest.fixture
def label(arfd):
    arfd("import", save("pup.wav", wav(noise(16000, 3))), "-o", "a.arf")

    def run(name, data, *options, status=0):
        save(name, data if isinstance(data, bytes) else data.encode())
        said = arfd("label", "a.arf", name, *options, status=status)
        return said.out + said.err

    return run


def deepsqueak(*verdicts, heading="Accepted", file=r"C:\Detections\pup 2024-05-03 10_15 AM.mat"):
    rows = (
        f"{file},{n},USV,{v},0.9,{n / 4},{n / 4 + 0.125},0.125\n" for n, v in enumerate(verdicts)
    )
    return f"File,ID,Label,{heading},Score,Begin Time (s),End Time (s),Call Length (s)\n" + "".join(
        rows
    )


@pytest.mark.parametrize(
    "table",
    [
        deepsqueak("TRUE", "FALSE", "TRUE"),
        deepsqueak(1, 0, "", file=r"C:\Detections\pup May-03-2024  9_15 PM.mat"),
        deepsqueak("WAHR", "FALSCH", "WAHR").replace(",", ";").replace(";0.", ";0,"),
        deepsqueak("no", "yes", "no", heading="rejected"),
    ],
    ids=range(4),
)
def test_a_rejected_call_is_left_out_and_counted(label, stored, table):
    assert "Left out 1 row that the column" in label("merged_Stats.csv", table)
    assert stored("a.arf", "pup") == [(0, 1000, "USV"), (4000, 5000, "USV")]


def test_deepsqueaks_own_name_for_a_table_finds_the_entry(label, stored):
    label(
        "pup 2024-05-03 10_15 AM_Stats.csv", "Accepted,Begin Time (s),End Time (s)\n1,0,1\n0,1,2\n"
    )
    assert stored("a.arf", "pup") == [(0, 8000, "")]


def test_a_verdict_can_be_the_label_and_an_unclear_one_is_refused(label, stored):
    assert 'line 3: "maybe" under' in label("pup.csv", deepsqueak(1, "maybe"), status=1)
    assert "no row was left out" in label("pup.csv", deepsqueak("x", ""))
    label("pup.csv", deepsqueak("TRUE", "FALSE"), "--column", "Accepted", "--replace")
    assert [row[2] for row in stored("a.arf", "pup")] == ["TRUE", "FALSE"]


@pytest.mark.parametrize(
    "table",
    [
        f",{DAS}\n0,pulse,0.25,0.25\n1,sine,0.5,1.0\n2,agg,,0.0\n3,vib,,\n",
        f"{DAS},channel\nagg,NaN,0,-1\npulse,0.25,0.25,-1.0\nsine,0.5,1.0,-1.0\nvib,nan,nan,-1\n",
    ],
    ids=["predicted", "annotated"],
)
def test_the_unused_song_types_of_das_are_left_out_and_named(label, stored, table):
    assert "no times: agg, vib." in label("pup_annotations.csv", table)
    assert stored("a.arf", "pup") == [(2000, 2000, "pulse"), (4000, 8000, "sine")]


def test_das_counts_channels_from_zero(label, stored):
    assert "from 0" in label("pup.csv", f"{DAS},channel\na,0.25,0.5,1.0\nb,0.5,1,2.0\n")
    assert [stored("a.arf", "pup", f"ch{n}_labels")[0][2] for n in (2, 3)] == ["a", "b"]
    assert "the last one here is 2" in label("pup.csv", f"{DAS},channel\na,0,1,3\n", status=1)


def test_a_table_that_only_resembles_das_counts_channels_from_one(label):
    label("pup.csv", "name,start (seconds),stop (seconds),channel\na,0,1,1\nb,0,1,3\n")
    with h5py.File("a.arf") as file:
        assert list(file["pup"])[3:] == ["ch1_labels", "ch3_labels"]


@pytest.mark.parametrize("table", [f"{DAS}\na,,0.5\n", "label,onset,offset\nb,0,1\na,,\n"])
def test_any_other_missing_time_is_still_an_error(label, table):
    assert "a time is missing" in label("pup.csv", table, status=1)


@pytest.mark.parametrize(("last", "count"), [("Total,0.75,1.5", 2), ("Total,1,1.5", 3)])
def test_a_row_of_sums_is_no_label(label, stored, last, count):
    said = label("pup.csv", f"label,onset,offset\na,0.25,0.5\nb,0.5,1\n{last}\n")
    assert len(stored("a.arf", "pup")) == count and ("a total" in said) == (count == 2)


def matlab_73():
    with h5py.File(out := io.BytesIO(), "w", userblock_size=512) as file:
        file["Calls"] = 1
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + out.getvalue()[128:]


def array():
    np.save(out := io.BytesIO(), np.arange(9))
    return out.getvalue()


XML = (
    '<?xml version="1.0"?>\n<Sequences>' + '<Note a="1">0.1 0.2</Note>\n' * 9000 + "</Sequences>\n"
)


@pytest.mark.parametrize("options", [[], ["--as", "trials"]])
@pytest.mark.parametrize(
    ("name", "data", "kind"),
    [
        ("pup.xml", XML, "is XML"),
        ("pup.eaf", XML.encode("utf-16"), "is XML"),
        ("pup.svl.gz", gzip.compress(b'<sv>\n<point frame="1"/>\n</sv>'), "is XML"),
        ("pup.csv", "<!DOCTYPE html>\n<html><body>Sign in</body></html>", "a web page"),
        ("pup.jams", '{\n "annotations": [[0.1, 0.2, "a"]]\n}\n', "is JSON"),
        ("pup.txt", '[{"onset": 0.1, "offset": 0.2}]', "is JSON"),
        ("pup.yaml", "onset: 0.1\n", "is YAML"),
        ("pup.txt", "{\\rtf1\\ansi 0.1\t0.2\ta}", "a document"),
        ("pup.xls", b"\xd0\xcf\x11\xe0" + bytes(99), "a spreadsheet"),
        ("pup.aup3", b"SQLite format 3\0", "Audacity project"),
        ("pup_das.h5", b"\x89HDF\r\n\x1a\n", "is HDF5"),
        ("pup.mat", matlab_73(), "a MATLAB file"),
        ("pup.npy", array(), "a NumPy array"),
        ("other.wav", wav(noise(100)), "is audio"),
    ],
    ids=range(14),
)
def test_a_file_of_another_kind_is_called_that(label, name, data, kind, options):
    before = Path("a.arf").read_bytes()
    assert kind in label(name, data, *options, status=1)
    assert Path("a.arf").read_bytes() == before


@pytest.mark.parametrize("title", ["<bird 7>", "[day 1]", '{"bird": 7}'])
def test_a_title_in_brackets_makes_no_markup(label, stored, title):
    label("pup.csv", f"{title}\nonset,offset,label\n0.25,0.5,<a>\n")
    assert stored("a.arf", "pup") == [(2000, 4000, "<a>")]


def test_a_name_that_no_file_can_have_is_not_searched_for_endings():
    assert list(stems("pup_Stats.csv"))[-1] == "pup"
    assert list(stems(name := "pup" + "." * 100000)) == [name]
