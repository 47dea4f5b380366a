"""Test storing label files and predictions with `arfd label`."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import arf
import h5py
import numpy as np
import pytest
import soundfile

from tests.support.harness import ROOT
from tests.support.label_files import CSV, RAVEN, SAVED


def predict(rows, names, path="predicted.csv"):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        pairs = zip([row["id"] for row in rows], names, strict=False)
        csv.writer(file).writerows([("ID", "Label"), *pairs])
    return path


def test_labels_go_to_the_entry_of_their_stem_and_the_reference_library_reads_them(
    arfd, song, stored
):
    for name in ("one", "Two.5", "three"):
        song("a.arf", name, "abcdefghij", events=None)
    Path("one.csv").write_text(CSV)
    Path("two.5.Table.1.selections.txt").write_text(SAVED["raven"])
    Path("other.csv").write_text("onset_sample;offset_sample;label\n36.000;48.000;z\n3200;8000;y\n")
    assert "4 labels in 2 entries" in arfd("label", "a.arf", "one.csv", *Path().glob("two*")).out
    assert "--entry" in arfd("label", "a.arf", "other.csv", status=2).err
    arfd("label", "a.arf", "other.csv", "--entry", "three")
    assert stored("a.arf", "one") == [(3200, 8000, "a"), (36000, 48000, "\u00e9 b")]
    assert stored("a.arf", "Two.5") == stored("a.arf", "one")
    assert stored("a.arf", "three") == [(3200, 8000, "y"), (36000, 48000, "z")]
    with arf.open_file("a.arf", "r") as root:
        assert arf.is_marked_pointproc(root["one/labels"])
        assert root["one/labels"].attrs["datatype"] == arf.DataTypes.COMPONENTL
    arfd("check", "a.arf")


def test_one_bad_file_or_labels_in_the_way_change_nothing(arfd, song, stored, tmp_path):
    song("a.arf", "new", "abcdefghij", events=None)
    song("a.arf", "old", "abcdefghij")
    before = Path("a.arf").read_bytes()
    Path("new.csv").write_text(CSV)
    Path("old.csv").write_text("onset,offset,label\n100,250,a\n")
    assert "onset_ms" in arfd("label", "a.arf", "new.csv", "old.csv", "--replace", status=1).err
    Path("old.csv").write_text(CSV)
    assert "--replace" in arfd("label", "a.arf", "new.csv", "old.csv", status=1).err
    assert Path("a.arf").read_bytes() == before
    assert len(list(tmp_path.iterdir())) == 3
    arfd("label", "a.arf", "new.csv", "old.csv", "--replace")
    assert stored("a.arf", "old") == stored("a.arf", "new")


def test_an_empty_file_erases_nothing(arfd, song, stored):
    song("a.arf", "one", "ab")
    song("a.arf", "two", "ab")
    Path("one.txt").write_text("\n")
    Path("two.txt").write_text("onset,offset,label\n")
    assert "is empty" in arfd("label", "a.arf", "one.txt", "--replace", status=1).err
    assert "Left out one.txt" in arfd("label", "a.arf", "one.txt", "two.txt", "--replace").out
    assert (len(stored("a.arf", "one")), stored("a.arf", "two")) == (2, [])


def test_ravens_sequences_of_files_and_its_channels_are_followed(arfd, stored):
    for name in ("one", "two"):
        soundfile.write(f"{name}.wav", np.zeros((8000, 2)), 8000)
    arfd("import", "one.wav", "two.wav", "-o", "a.arf")
    Path("all.txt").write_text(
        RAVEN + "Begin Path\tFile Offset (s)\tAnnotation\n"
        "1\tS\t2\t0.5\t0.75\t0\tC:\\x\\one.wav\t0.5\ta\n"
        "2\tS\t1\t1.25\t1.5\t0\tC:\\x\\two.wav\t0.25\tb\n"
        "3\tS\t2\t1.5\t2\t0\tC:\\x\\two.wav\t0.5\tc\n"
    )
    arfd("label", "a.arf", "all.txt")
    assert stored("a.arf", "one") == [(4000, 6000, "a")]
    assert stored("a.arf", "two", "ch1_labels") == [(2000, 4000, "b")]
    assert stored("a.arf", "two", "ch2_labels") == [(4000, 8000, "c")]
    arfd("export", "a.arf", "-o", "a.csv")
    with Path("a.csv").open() as file:
        assert [row["channel"] for row in csv.DictReader(file)] == ["ch2", "ch1", "ch2"]


def test_predictions_name_a_detectors_events(arfd, song, stored, table):
    song("a.arf", "e", "abc", events=None)
    song("b.arf", "f", "ab", events=None)
    arfd("detect", "a.arf", "b.arf", "--kind", "sound", "--set", "level=500")
    rows, found = table("a.arf", "b.arf"), stored("a.arf", "e", "mic_sound")
    said = arfd("label", "a.arf", predict(rows[::-1], ["v", "w", "x", "", "z"])).out
    assert "2 rows of entries that are not in this file" in said
    assert "1 row with no label" in said
    assert stored("a.arf", "e") == [(*found[0][:2], "z"), (*found[2][:2], "x")]
    assert stored("a.arf", "e", "mic_sound") == found
    assert [row["pitch_mean"] for row in table("a.arf")] == [rows[i]["pitch_mean"] for i in (0, 2)]
    arfd("check", "a.arf")

    rows[3]["id"] += "0"
    assert "line 2" in arfd("label", "b.arf", predict(rows[3:], "vw"), status=1).err
    assert "exported from" in arfd("label", "b.arf", predict(rows[:1], "v"), status=1).err
    assert "Keep one" in arfd("label", "b.arf", predict(rows[4:] * 2, "vw"), status=1).err


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    ["a.csv", "a.csv --classes animal,name", "a.arff --context", "a.arff --context --sparse",
     "a.harff", "a.harff.zip --classes name"],
)  # fmt: skip
def test_every_export_gives_its_labels_back_unchanged(arfd, song, stored, table, options):
    names = ["?", "n", "0", "=1", "a,b", "\u00e9", "p.q", "x@y", "xx3F", "'", "root", "p@p.q"]
    song("a.arf", "e", names, animal="p")
    before = stored("a.arf", "e")
    arfd("export", "a.arf", "-o", *options.split())
    arfd("label", "a.arf", predict(table("a.arf"), "k" * len(names)), "--replace")
    assert "--replace" in arfd("label", "a.arf", options.split()[0], status=1).err
    arfd("label", "a.arf", options.split()[0], "--replace")
    assert stored("a.arf", "e") == before


def test_a_harff_class_in_a_table_of_ids_is_decoded(arfd, song, stored, table):
    song("a.arf", "e", "abcde", animal="bu 38")
    classes = ["buxx2038@buxx2038.xx3F", "buxx2038.n", "xx6E", "v1.2", "x30"]
    arfd("label", "a.arf", predict(table("a.arf"), classes), "--replace")
    assert [row[2] for row in stored("a.arf", "e")] == ["?", "n", "n", "v1.2", "x30"]


def test_renaming_another_programs_label_keeps_all_else(arfd, data, stored, table):
    shutil.copyfile(data / "arf/pyarf-2.0.0_py27.arf", "a.arf")
    uuid = np.bytes_("0e0e0e0e-1111-4222-8333-444455556666")
    with h5py.File("a.arf", "r+") as root:
        root["song/labels"].attrs["uuid"] = uuid
    before, rows = stored("a.arf", "song"), table("a.arf")
    name = "far longer than sixteen bytes"
    arfd("label", "a.arf", predict(rows[1:2], [name]), "--replace")
    assert stored("a.arf", "song") == [before[0], (name, *before[1][1:]), *before[2:]]
    assert [row["id"] for row in table("a.arf")] == [row["id"] for row in rows]
    with h5py.File("a.arf") as root:
        assert "sampling_rate" not in root["song/labels"].attrs
        assert root["song/labels"].attrs["uuid"] == uuid


@pytest.mark.long
def test_spikes_keep_their_features_when_they_get_names(arfd, data, table):
    source = data / "spikes/starling_st11_A8_1"
    for file in ("a.arf", "b.arf"):
        arfd("import", f"{source}.wav", "-o", file, "--datatype", "extrac_raw")
    arfd("detect", "a.arf", "--kind", "spikes", "--set", "threshold=10", "--set", "polarity=both")
    rows = table("a.arf")
    arfd("label", "a.arf", predict(rows, ["unit 1"] * len(rows)))
    named = table("a.arf")
    assert [(r["snr"], r["class"]) for r in named] == [(r["snr"], "unit 1") for r in rows]

    arfd("label", "b.arf", f"{source}.csv")
    assert [row["polarity"] for row in table("b.arf")] == ["1"] * 18


def test_an_entrys_label_becomes_its_class(arfd, song, table):
    song("a.arf", "one", "ab", animal="p")
    song("a.arf", "two", "ab", animal="p")
    rows = table("a.arf", "--per", "entry")
    arfd("label", "a.arf", predict(rows, ["song", "noise"]))
    assert "--replace" in arfd("label", "a.arf", predict(rows, ["call"]), status=1).err
    arfd("label", "a.arf", "predicted.csv", "--replace")
    assert [row["class"] for row in table("a.arf", "--per", "entry")] == ["call", "noise"]


@pytest.mark.parametrize("metadata", [{}, {"animal": "b", "duration": "2 h", "room": "4"}])
def test_wekas_predictions_go_back_as_the_manual_says(song, stored, need, tmp_path, metadata):
    need("/usr/share/java/weka.jar")
    song("monday.arf", "e", "abcdefghijkl" * 3, **metadata)
    song("tuesday.arf", "f", "????", events="song", **metadata)
    page = (ROOT / "docs/labels.md").read_text()
    commands = page.split("With Weka")[1].split("```")[1].removeprefix("sh")
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=env, check=True)
    assert [row[2] for row in stored("tuesday.arf", "f")] == list("abcd")
