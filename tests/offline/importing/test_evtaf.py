"""Test importing EvTAF's .cbin and .rec files, in the forms that its versions write."""

import os
import random
import shutil
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import evfuncs
import h5py
import numpy as np
import pytest
import soundfile
from scipy.io import savemat

import arfd as library
from arfd.errors import UsageError
from arfd.support.evtaf import read_rec
from tests.support.audio_files import evtaf, noise, save

NAME = "bird/bk7_030524_051501.12.cbin"
SOUND = noise(80000, 2)  # ten seconds
MINUTE = datetime(2024, 5, 3, 5, 15, tzinfo=UTC)


@pytest.fixture
def take(arfd):
    def run(*options, source="bird", status=0):
        return arfd("import", source, "-o", "a.arf", "--zone", "UTC", *options, status=status).err

    return run


def start_s():
    with library.open("a.arf") as file:
        return (file[0].time - MINUTE).total_seconds()


@pytest.mark.parametrize("rate", ["8000", "8.0000000e+003"])
def test_every_channel_equals_what_evfuncs_reads(arfd, take, rate):
    path = evtaf(NAME, SOUND, ADFREQ=rate, **{"T Before": "2.0000000000E+0"})
    save("bird/bk7_030524_051501.12X.rec", b"a simulation's, with no samples")
    assert take() == "Dated 1 entry by .rec.\n"
    with h5py.File("a.arf") as file:
        entry = file["bk7_030524_051501.12"]
        assert list(entry) == ["ch1", "ch2"] and entry.attrs["arfd_rec_t before"][:3] == "2.0"
        for column in range(2):
            samples, hz = evfuncs.load_cbin(path, column)
            np.testing.assert_array_equal(entry[f"ch{column + 1}"], samples)
            assert entry[f"ch{column + 1}"].attrs["sampling_rate"] == hz
    assert (
        "1 already there" in arfd("import", path.with_suffix(".rec"), "-o", "a.arf", "--zone=Z").out
    )
    arfd("check", "a.arf")


@pytest.mark.parametrize(
    ("name", "created", "options", "seconds", "notice"),
    [
        ("b_030524_051501.1", "Fri, May 03, 2024, 05:15:09.25", [], -0.75, ""),
        ("b_030524_0515.1", "Fri, May 03, 2024, 05:16:04", [], 54, ""),
        ("renamed", "Fri, May 3, 2024, 5:15:20 AM", [], 10, ""),
        ("b_030524_051530.1", "Fri, May 03, 2024, 05:15:30", [], 28, ""),
        ("b_030524_051530.1", "Fr, Mai 03, 2024, 05:15:38", [], 28, "no time that can be read"),
        ("b_030524_051530.1", "Fri, May 03, 2024, 06:15:38", [], 3628, "its name says"),
        ("b_030524_051530.1", "Fri, May 03, 2024, 06:15:38", ["--time=name"], 28, ""),
    ],
)
def test_file_created_is_the_end_and_the_name_is_the_sounds_onset(
    take, name, created, options, seconds, notice
):
    evtaf(f"bird/{name}.cbin", SOUND, created)
    *notices, _ = take(*options).splitlines()
    assert start_s() == seconds
    assert len(notices) == bool(notice) and notice in "".join(notices)


@pytest.mark.parametrize(
    ("line", "fields", "row"),
    [
        ("2.500000E+3 msec: FB", {}, ("EvTAF", "template", "played")),
        (
            "2.500000E+3 msec: catch",
            {"Output Sound File": r"C:\s\wn.wav"},
            ("wn.wav", "template", "catch"),
        ),
        ("2.500000E+31.486697E+6 msec: catch", {}, ("EvTAF", "template", "catch")),
        (
            "2,500000E+3 msec: FB # TrigPulse 1 : Templ = 1",
            {},
            ("TrigPulse 1", "template 1", "played"),
        ),
        (
            r" 2.5e+003 msec : FB # E:\catch\wn.wav : Templ = 0",
            {},
            ("wn.wav", "template 0", "played"),
        ),
        ("2.500000E+3 msec: FB", {"Catch Song": 1}, ("EvTAF", "template", "catch")),
        ("2.5E+3 msec: tutor.wav", {}, ("tutor.wav", "template", "played")),
        ("2.5", {"Catch": 0}, ("EvTAF", "template", "played")),
    ],
)
def test_feedback_and_catch_times_become_the_feedback_table(take, table, line, fields, row):
    evtaf(NAME, SOUND, lines=[line], **fields)
    take()
    (found,) = table("a.arf", "--events", "feedback")
    assert (found["start"], found["rule"], found["name"], found["outcome"]) == ("2.5", *row)


def test_a_day_of_feedback_can_be_counted(arfd, take, zone):
    zone("UTC")
    evtaf(NAME, SOUND, lines=["3E+3 msec: FB", "4E+3 msec: catch", "5E+3 msec: FB", "soon"])
    assert "1 line of feedback in" in take("--meta", "animal=bk7")
    said = arfd("plot", "a.arf", "--events", "feedback", "-o", "a.png").out
    assert "bk7 EvTAF template 2024-05-03 3 2 1" in " ".join(said.split())


def test_a_cut_file_keeps_its_whole_frames_and_its_start(take, stored):
    os.truncate(evtaf(NAME, SOUND, lines=["3E+3 msec: FB"]), 4002)
    said = take()
    assert "Took the 1,000 whole samples" in said and "feedback after the last sample" in said
    with h5py.File("a.arf") as file:
        np.testing.assert_array_equal(file["bk7_030524_051501.12/ch2"], SOUND[:1000, 1])
    assert start_s() == -0.75


@pytest.mark.parametrize(
    ("name", "rec", "message"),
    [
        ("b.cbin", None, "has no .rec beside it"),
        ("run_g0_t0.imec0.ap.cbin", None, "mtsdecomp"),
        ("b.cbin.not.mat", None, "holds labels"),
        ("b.cbin", "Chans = 1", "no sampling rate"),
        ("b.cbin", "ADFREQ = 8000\nChans = 0", "no number of channels"),
    ],
)
def test_a_cbin_that_cannot_be_read_says_why(take, name, rec, message):
    path = save(name, bytes(100))
    if rec:
        path.with_suffix(".rec").write_text(rec)
    assert message in take(source=name, status=1)


def test_a_real_song_is_labelled_by_its_not_mat_and_exported(arfd, take, table, data):
    song = data / "song/gy6or6_baseline_230312_0809-141"
    samples, rate = soundfile.read(f"{song}.wav", dtype="int16", always_2d=True)
    path = evtaf("bird/gy6or6_230312_0809.141.cbin", samples, ADFREQ=rate)
    shutil.move(path.with_suffix(".rec"), path.with_suffix(".REC"))
    rows = np.genfromtxt(f"{song}.csv", dtype="f8,f8,U1", delimiter=",", skip_header=1)
    times = {"onsets": rows["f0"] * 1000, "offsets": rows["f1"] * 1000}
    savemat(f"{path}.not.mat", times | {"labels": "".join(rows["f2"])})
    take()
    arfd("label", "a.arf", f"{path}.not.mat")
    assert [row["class"] for row in table("a.arf")] == rows["f2"].tolist()


@pytest.mark.parametrize("seed", range(5))
def test_a_damaged_rec_is_read_or_refused(tmp_path, seed):
    rng = random.Random(seed)
    path = evtaf(tmp_path / NAME, SOUND, lines=["2.5E+31.4E+6 msec: FB # a : Templ = 1"])
    sound, read = path.with_suffix(".rec").read_bytes(), 0
    for _ in range(200):
        at = rng.randrange(len(sound))
        junk = rng.choice([b"", b"9" * 40, b"E+999", b"\n", b"-", b"\xff\0"])
        Path(tmp_path / "x.rec").write_bytes(sound[:at] + junk + sound[at + rng.randrange(3) :])
        with suppress(UsageError):
            rec, read = read_rec(tmp_path / "x.rec"), read + 1
            assert 1 <= rec.rate <= 1e7 and all(0 <= t.seconds < 1e6 for t in rec.triggers)
    assert read > 100


def test_a_detector_cannot_take_the_name_of_the_feedback_table(arfd, take):
    evtaf(NAME, SOUND, lines=["3E+3 msec: FB"])
    take()
    assert (
        "has that name" in arfd("detect", "a.arf", "--kind=sound", "--name=feedback", status=2).err
    )
