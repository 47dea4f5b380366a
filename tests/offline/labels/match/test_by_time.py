"""Test that a label is stored at the right entry, channel and sample, or not at all."""

import csv
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile

from arfd.arf.read.reader import ArfReader
from arfd.arf.read.tags import ChannelTag, channel_tag, parse_tag

RAVEN = "Selection\tChannel\tBegin Time (s)\tEnd Time (s)\tBegin File\tAnnotation\n"
AUDACITY = "0.25\t0.5\ta\n"


@pytest.fixture
def sites(arfd):
    """Import the entries `one` and `two`, each with two channels and 2 s long."""
    for name in ("one", "two"):
        soundfile.write(f"{name}.wav", np.zeros((16000, 2)), 8000)
    arfd("import", "one.wav", "two.wav", "-o", "a.arf")


@pytest.fixture
def days(add_entry):
    """Write the same entry in two day files.

    It has a microphone, and a probe with its own sampling rate and offset.
    """
    rng = np.random.default_rng(0)

    def channel(rate, datatype, **attrs):
        attrs |= {"units": "", "sampling_rate": rate, "datatype": datatype}
        return rng.integers(-999, 999, rate, np.int16), attrs

    for day in ("monday.arf", "tuesday.arf"):
        probe = {f"probe_00{n}": channel(30000, 2, offset=70, arfd_device="p") for n in (1, 2)}
        add_entry(day, "box_000001", mic=channel(8000, 1), **probe)


def owner(file, entry, dataset="labels"):
    with h5py.File(file) as root:
        return root[entry][dataset].attrs.get("arfd_channel")


def test_a_sequence_without_file_offsets_is_refused_unless_it_cannot_be_one(arfd, sites, stored):
    Path("all.txt").write_text(RAVEN + "1\t1\t1\t1.5\tone.wav\ta\n2\t1\t2\t2\ttwo.wav\tb\n")
    assert "File Offset" in arfd("label", "a.arf", "all.txt", status=1).err
    Path("all.txt").write_text(RAVEN + "1\t1\t1\t1.5\tone.wav\ta\n1\t1\t1\t1.5\ttwo.wav\ta\n")
    arfd("label", "a.arf", "all.txt")
    assert stored("a.arf", "one") == stored("a.arf", "two") == [(8000, 12000, "a")]


def test_rows_that_name_their_recording_go_nowhere_else(arfd, sites, stored):
    head = "files,onsets,offsets,labels\n"
    Path("all.csv").write_text(head + "one.wav,1,1.5,a\ntwo.wav,0,1,b\n")
    assert "several" in arfd("label", "a.arf", "all.csv", "--entry", "one", status=2).err
    Path("some.csv").write_text(head + "two.wav,0,1,b\n")
    assert 'entry "two"' in arfd("label", "a.arf", "some.csv", "--entry", "one", status=2).err
    Path("one.csv").write_text(head + "three.wav,0,1,b\n")
    soundfile.write("three.wav", np.zeros(100), 8000)
    assert 'no entry for "three.wav"' in arfd("label", "a.arf", "one.csv", status=1).err
    arfd("label", "a.arf", "all.csv")
    assert stored("a.arf", "one") + stored("a.arf", "two") == [(8000, 12000, "a"), (0, 8000, "b")]


def test_labels_of_renamed_audio_go_by_their_own_name(arfd, sites, days, stored):
    Path("one.txt").write_text(RAVEN + "1\t1\t1\t1.5\tZOOM0001.WAV\ta\n")
    assert '"ZOOM0001.WAV"' in arfd("label", "a.arf", "one.txt").out
    assert stored("a.arf", "one") == [(8000, 12000, "a")]
    Path("box_000001.txt").write_text(RAVEN + "1\t1\t0\t1\tmonday_box_000001_mic.wav\ta\n")
    assert "no entry for" in arfd("label", "tuesday.arf", "box_000001.txt", status=1).err


@pytest.mark.parametrize("channel", ["0", "mic1"])
def test_an_only_channel_may_have_another_name(arfd, stored, channel):
    soundfile.write("x.wav", np.zeros(8000), 8000)
    arfd("import", "x.wav", "-o", "a.arf")
    Path("x.csv").write_text(f"onset,offset,name,type,channel\n0,1,a,s,{channel}\n1,1,,s,{channel}")
    assert 'to mean "ch1"' in arfd("label", "a.arf", "x.csv").out
    assert stored("a.arf", "x") == [(0, 8000, "a"), (8000, 8000, "")]


@pytest.mark.parametrize("channels", [("1", "2"), ("ch1", "CH2"), ("left", "R")])
def test_a_column_of_channels_is_followed(arfd, sites, stored, channels):
    Path("one.csv").write_text("channel,onset,offset,label\n{},0,1,a\n{},1,2,b\n".format(*channels))
    assert "was asked for" in arfd("label", "a.arf", "one.csv", "--channel", "ch2", status=1).err
    arfd("label", "a.arf", "one.csv")
    assert stored("a.arf", "one", "ch1_labels") == [(0, 8000, "a")]
    assert stored("a.arf", "one", "ch2_labels") == [(8000, 16000, "b")]
    Path("two.csv").write_text("channel,onset,offset,label\n0,0,1,a\n1,0,1,a\n")
    assert "from 1 to 2" in arfd("label", "a.arf", "two.csv", status=1).err


def test_labelling_one_channel_leaves_anothers_labels(arfd, sites, table):
    Path("one.txt").write_text(AUDACITY)
    arfd("label", "a.arf", "one.txt")
    Path("one.txt").write_text("1\t2\tb\n")
    arfd("label", "a.arf", "one.txt", "--channel", "ch2", "--replace")
    assert [(row["channel"], row["class"]) for row in table("a.arf")] == [
        ("ch1", "a"),
        ("ch2", "b"),
    ]
    assert [row["class"] for row in table("a.arf", "--channel", "ch2")] == ["b"]
    assert "--replace" in arfd("label", "a.arf", "one.txt", "--channel", "ch2", status=1).err


def test_a_sorters_samples_are_the_probes(arfd, days, stored, table):
    Path("box_000001.csv").write_text("sample,label\n6000,a\n")
    assert "--channel" in arfd("label", "monday.arf", "box_000001.csv", status=2).err
    Path("box_000001.csv").write_text("spike_sample,cluster_id\n6000,7\n")
    assert '"probe_001"' in arfd("label", "monday.arf", "box_000001.csv").out
    assert float(table("monday.arf")[0]["start"]) == pytest.approx(6070 / 30000)
    Path("box_000001.csv").write_text("sample,unit,channel\n6000,7,2\n")
    arfd("label", "tuesday.arf", "box_000001.csv")
    assert stored("tuesday.arf", "box_000001") == [(6000, 6000, "7")]
    assert owner("tuesday.arf", "box_000001") == "probe_002"


def test_a_tag_ties_labels_to_their_day_channel_and_samples(arfd, days, stored):
    with ArfReader(Path("monday.arf")) as arf:
        entry = arf.entry("box_000001")
    tag = channel_tag(entry, entry.channels[2])
    name = f"monday_box_000001_probe_002_{tag}.Table.1.selections.txt"
    assert parse_tag(name) == ChannelTag(entry.uuid.replace("-", "")[:12], 3)
    Path(name).write_text("Selection\tChannel\tBegin Time (s)\tEnd Time (s)\n1\t1\t0.25\t0.5\n")
    for option in ((), ("--entry", "box_000001")):
        assert "not in tuesday.arf" in arfd("label", "tuesday.arf", name, *option, status=2).err
    Path("monday.arf").rename("renamed.arf")
    arfd("label", "renamed.arf", name)
    assert stored("renamed.arf", "box_000001") == [(7500, 15000, "")]
    assert owner("renamed.arf", "box_000001") == "probe_002"


def test_arfxs_names_are_known_and_its_audio_tells_the_day(arfd, days, stored):
    arfx = Path(sys.executable).with_name("python"), "-c", "from arfx.core import arfx; arfx()"
    subprocess.run([*arfx, "-x", "-f", "monday.arf"], check=True)
    name = "box_000001_probe_002.txt"
    Path(name).write_text(AUDACITY)
    assert "other samples" in arfd("label", "tuesday.arf", name, status=2).err
    arfd("label", "monday.arf", name)
    assert stored("monday.arf", "box_000001") == [(7500, 15000, "a")]
    dated = Path(name).rename(f"monday_{name}")
    arfd("label", "tuesday.arf", dated, status=2)
    arfd("label", "monday.arf", dated, "--replace")


def test_an_export_without_its_ids_still_knows_its_day(arfd, days, stored, table):
    Path("box_000001.txt").write_text(AUDACITY)
    arfd("label", "monday.arf", "box_000001.txt", "--channel", "probe_002")
    with h5py.File("tuesday.arf", "r+") as root:
        root["box_000001"].attrs["timestamp"] += [86400, 0]
    rows = table("monday.arf")
    for extra in ("time", "file"):
        with Path("t.csv").open("w") as file:
            keys = dict.fromkeys(("file", "entry", "channel", extra, "start", "stop", "class"))
            writer = csv.DictWriter(file, keys, extrasaction="ignore")
            writer.writeheader()
            writer.writerows(rows)
        assert "another recording" in arfd("label", "tuesday.arf", "t.csv", status=2).err
        arfd("label", "monday.arf", "t.csv", "--replace")
        assert stored("monday.arf", "box_000001") == [(7500, 15000, "a")]


def test_files_of_one_name_are_told_apart_by_their_folders(arfd, song, stored, tmp_path):
    for entry, folder in (("x", "north"), ("south_x", "south")):
        source = {"arfd_source": "x.wav", "arfd_source_path": f"/card/{folder}/x.wav"}
        song("a.arf", entry, "abcd", events=None, **source)
        Path(folder).mkdir()
        Path(folder, "x.txt").write_text(f"0\t0.5\t{folder}\n")
    arfd("label", "a.arf", "south/x.txt", "north/x.txt")
    assert [stored("a.arf", e)[0][2] for e in ("x", "south_x")] == ["north", "south"]
    Path("x.txt").write_text(AUDACITY)
    assert '"x" or "south_x"' in arfd("label", "a.arf", "x.txt", "--replace", status=2).err
    arfd("label", "a.arf", "x.txt", "--entry", "south_x", "--replace")


def test_seconds_in_slowed_audio_are_scaled_and_samples_are_not(arfd, song, stored):
    song("a.arf", "bat", "abcd", events=None, arfd_time_expansion=10)
    Path("bat.txt").write_text("2.5\t5\ta\n")
    Path("bat.csv").write_text("onset_sample,offset_sample,label\n100,200,b\n")
    assert "by 10" in arfd("label", "a.arf", "bat.txt", "bat.csv").out
    assert stored("a.arf", "bat") == [(100, 200, "b"), (8000, 16000, "a")]


def test_labels_of_another_file_with_the_imported_ones_name_are_refused(arfd, song, tmp_path):
    for day in ("monday", "tuesday"):
        Path(day).mkdir()
        Path(day, "x.wav").write_text(day)
        Path(day, "x.txt").write_text(AUDACITY)
    source = {"arfd_source": "x.wav", "arfd_source_path": str(tmp_path / "monday/x.wav")}
    song("a.arf", "site_x", "abcd", events=None, **source)
    Path("all.csv").write_text("file,onset,offset\ntuesday/x.wav,0,0.5\n")
    for labels in ("tuesday/x.txt", "all.csv"):
        assert "not the file that was imported" in arfd("label", "a.arf", labels, status=2).err
    arfd("label", "a.arf", "monday/x.txt")
