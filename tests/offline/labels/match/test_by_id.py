"""Test that arfd's own tables are read back exactly, with only the edits that were made to them."""

import csv
import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest


def save(rows):
    with Path("edited.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return "edited.csv"


def names(rows):
    return [row[2] for row in rows]


@pytest.mark.long
@pytest.mark.parametrize("key", ["label", "Label", "predicted", "Name", "class", "stop", "inst"])
def test_metadata_is_never_taken_for_the_labels(arfd, song, stored, table, key):
    song("a.arf", "e", ["a", "3:b", " c"], **{key: "directed"})
    rows = table("a.arf")
    arfd("export", "a.arf", "--context", "-o", "a.arff")
    rows[0]["class"] = "z"
    arfd("label", "a.arf", save([{k.upper(): v for k, v in rows[0].items()}]), "--replace")
    assert names(stored("a.arf", "e"))[0] == "z"
    assert 'column "class"' in arfd("label", "a.arf", save(rows), "--replace").out
    assert names(stored("a.arf", "e")) == ["z", "3:b", " c"]
    arfd("label", "a.arf", "a.arff", "--replace")
    assert names(stored("a.arf", "e")) == ["a", "3:b", " c"]


def test_the_name_or_the_class_may_be_edited_but_not_both(arfd, song, stored, table):
    song("a.arf", "e", "abc", animal="p")
    rows = table("a.arf", "--classes", "animal,name")
    rows[0]["name"], rows[1]["class"] = "y", "p.z"
    rows[2] |= {"name": "v", "class": "p.w"}
    assert '"w" and "v"' in arfd("label", "a.arf", save(rows), "--replace", status=1).err
    arfd("label", "a.arf", save(rows[:2]), "--replace")
    assert names(stored("a.arf", "e")) == ["y", "z", "c"]


def test_a_class_of_other_fields_is_no_label(arfd, song, stored):
    song("a.arf", "e", "abc", animal="p")
    for out, classes in (("a.csv", "animal"), ("a.harff", "name,animal"), ("a.arff", "animal")):
        arfd("export", "a.arf", "--context", "--classes", classes, "-o", out)
        arfd("label", "a.arf", out, "--replace", status=int(out == "a.arff"))
        assert names(stored("a.arf", "e")) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("key", "out"), [("label", "a.arff"), ("mood", "a.arff"), ("mood", "a.harff")]
)
def test_an_edited_class_of_metadata_labels_the_entries(arfd, song, key, out):
    for entry, value in (("one", "calm"), ("two", "loud"), ("three", "shy"), ("four", "calm")):
        song("a.arf", entry, "ab", **{key: value})
    arfd("export", "a.arf", "--context", "--per", "entry", "--classes", key, "-o", out)
    arfd("label", "a.arf", out, status=int(key != "label"))
    head, rows = Path(out).read_text().split("@DATA")
    Path(out).write_text(f"{head}@DATA{rows.replace('calm', 'loud', 1)}")
    arfd("label", "a.arf", out, "--replace")
    with h5py.File("a.arf") as root:
        assert [root[entry].attrs["label"] for entry in ("one", "two")] == ["loud", "loud"]


def test_a_name_may_be_typed_where_some_labels_have_none(arfd, song, stored, table):
    song("a.arf", "e", ["a", "", ""])
    rows = table("a.arf")
    rows[0]["name"], rows[1]["name"] = "y", "z"
    arfd("label", "a.arf", save(rows), "--replace")
    assert names(stored("a.arf", "e")) == ["y", "z", ""]


@pytest.mark.parametrize("metadata", [{}, {"animal": "p"}])
def test_an_entry_gets_only_the_label_that_was_typed(arfd, song, table, metadata):
    for entry in ("one", "two"):
        song("a.arf", entry, "ab", **metadata)
    rows = table("a.arf", "--per", "entry")
    assert "0 labels" in arfd("label", "a.arf", save(rows)).out
    for column, name in (("class", "song"), ("label", "call")):
        rows[0][column] = name
        arfd("label", "a.arf", save(rows), "--replace")
        with h5py.File("a.arf") as root:
            assert [root[entry].attrs.get("label") for entry in ("one", "two")] == [name, None]
        rows = table("a.arf", "--per", "entry")


def test_only_the_named_ones_of_a_detectors_events_become_labels(arfd, song, stored, table):
    song("a.arf", "e", "abc", events=None)
    arfd("detect", "a.arf", "--kind", "sound", "--set", "level=500")
    rows = table("a.arf")
    rows[1] |= {"class": "b", "stop": "0.45"}
    assert "2 rows with no label" in arfd("label", "a.arf", save(rows)).out
    assert stored("a.arf", "e") == [(stored("a.arf", "e", "mic_sound")[1][0], 14400, "b")]


def test_edited_times_are_taken_and_rounded_ones_are_not(arfd, song, stored, table):
    song("a.arf", "e", "abc", events=None)
    Path("e.csv").write_text("onset_sample,offset_sample,label\n101,3301,a\n6407,9011,b\n")
    arfd("label", "a.arf", "e.csv")
    rows = table("a.arf")
    rows = [row | {key: round(float(row[key]), 3) for key in ("start", "stop")} for row in rows]
    assert "edited" not in arfd("label", "a.arf", save(rows)).out
    rows[1]["stop"] = 9
    assert "outside the entry" in arfd("label", "a.arf", save(rows), status=1).err
    rows[1]["stop"] = 0.25
    assert "--replace" in arfd("label", "a.arf", save(rows), status=1).err
    arfd("label", "a.arf", "edited.csv", "--replace")
    assert stored("a.arf", "e") == [(101, 3301, "a"), (6407, 8000, "b")]


@pytest.mark.parametrize(("classes", "both"), [("animal,name", "p@p.a@p.b"), ("name", "a@b")])
def test_labels_with_the_same_times_are_one_harff_example(arfd, song, stored, classes, both):
    song("a.arf", "e", "ab", events=None, animal="p")
    Path("e.txt").write_text("0.1\t0.2\ta\n0.1\t0.2\tb\n0.3\t0.4\tc\n")
    arfd("label", "a.arf", "e.txt")
    before = stored("a.arf", "e")
    arfd("export", "a.arf", "--classes", classes, "-o", "a.harff")
    arfd("check", "a.harff")
    first, _ = Path("a.harff").read_text().split("@DATA\n")[1].splitlines()
    assert first.split(",")[-1] == both
    assert first.split(",")[3] == "0.1"  # the gap after it
    arfd("label", "a.arf", "a.harff")
    assert stored("a.arf", "e") == before
    Path("e.txt").write_text("0.1\t0.2\tx\n0.3\t0.4\ty\n0.3\t0.4\tz\n")
    arfd("label", "a.arf", "e.txt", "--replace")
    arfd("label", "a.arf", "a.harff", "--replace")
    assert stored("a.arf", "e") == before


def test_an_entry_can_have_several_classes(arfd, song, table):
    song("a.arf", "one", "a", animal="p", label="song + noise")
    song("a.arf", "two", "a", animal="p", label="call")
    arfd("export", "a.arf", "--per", "entry", "-o", "a.harff")
    text = Path("a.harff").read_text()
    assert ",p@p.song@p.noise\n" in text
    Path("a.harff").write_text(text.replace(",p@p.call", ",p@p.call@p.song"))
    arfd("label", "a.arf", "a.harff", "--replace")
    assert [r["class"] for r in table("a.arf", "--per", "entry")] == ["song + noise", "call + song"]


def test_the_pipelines_confidences_name_events(arfd, song, stored, table):
    song("a.arf", "e", "????", events="song", animal="q")
    ids = [row["id"] for row in table("a.arf")]
    sure = ["1.0,0.9,1.0E-4", "1.0,0.8,0.7", "0.6,0.2,0.4", "0.0,0.0,0.0"]
    lines = ["Example ID/Confidence for a label,p,p.a,p.xx3F"]
    lines += map(",".join, zip(ids, sure, strict=True))
    Path("Confidences.csv.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    said = arfd("label", "a.arf", "Confidences.csv.gz").out
    assert "1 row had no confidence over 0.5" in said
    assert "1 row with no label" in said
    found = [(start, name) for start, _, name in stored("a.arf", "e")]
    assert found == [(3200, "a"), (9600, "a"), (9600, "?"), (16000, "?")]


def test_an_edited_stop_is_stored_in_its_own_units(arfd, song, stored, table):
    song("a.arf", "e", "a", events=None)
    with h5py.File("a.arf", "r+") as root:
        rows = np.array([(3200, 0.2, "a")], [("start", "i8"), ("stop", "f8"), ("name", "S1")])
        attrs = root["e"].create_dataset("labels", data=rows).attrs
        attrs.update(units=["samples", "s", ""], sampling_rate=32000, datatype=2002)
    arfd("label", "a.arf", save([table("a.arf")[0] | {"stop": 0.25}]), "--replace")
    assert stored("a.arf", "e") == [(3200, 0.25, "a")]
