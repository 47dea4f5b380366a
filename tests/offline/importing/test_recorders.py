"""Test importing the start times, true sampling rates and tags that audio recorders write."""

import json
import os
import struct
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile

from arfd.support.streams import ogg_comments
from tests.support.audio_files import (
    chunk,
    comment,
    encoded,
    flac,
    guano,
    noise,
    opensoundscape,
    save,
    wav,
)

SOUND = noise()
MOTH = "Recorded at 05:15:00 03/05/2024 (UTC{}) by AudioMoth 24F3 at medium gain."


def bext(date, clock, samples=0):
    return chunk(b"bext", struct.pack("<320x10s8sQ256x", date, clock, samples))


def wamd(code, value):
    return chunk(b"wamd", struct.pack("<HI", code, len(value)) + value)


@pytest.fixture(autouse=True)
def in_new_york(zone):
    zone("EST5EDT,M3.2.0,M11.1.0")  # as a rule, which needs no zone files


@pytest.fixture
def imported(arfd):
    """Return a function that saves and imports a file.

    It returns the entry's attributes, its channel's attributes, and the command's messages.
    """

    def run(name, data, *options):
        path = save(name, data)
        os.utime(path, (1e9, 1e9))
        said = arfd("import", path, "-o", "a.arf", *options).err
        with h5py.File("a.arf") as root:
            return dict(root[path.stem].attrs), dict(root[path.stem]["ch1"].attrs), said

    return run


def start(attrs):
    return attrs["timestamp"][0] * 10**6 + attrs["timestamp"][1]


def utc(text):
    return round(datetime.fromisoformat(f"{text}Z").timestamp() * 10**6)


@pytest.mark.parametrize(
    ("tags", "origin", "clock"),
    [
        (guano("Timestamp:2024-05-03T05:15:00+02:00"), "GUANO", "03:15:00"),
        (guano("Timestamp: 2024-05-03 05:15:00.25-7:00"), "GUANO", "12:15:00.25"),
        (guano("Timestamp: 2024-05-03T05:15:00"), "GUANO", "09:15:00"),
        (guano("Timestamp: 2024-05-03T05:15:00") + comment(MOTH.format("")), "GUANO", "05:15:00"),
        (guano("Timestamp: soon") + comment(MOTH.format("+2")), "AudioMoth comment", "03:15:00"),
        (comment(MOTH.format("-3:30")), "AudioMoth comment", "08:45:00"),
        (wamd(5, b"2024-05-03 05:15:00-05:00"), "wamd", "10:15:00"),
        (bext(b"2024-05-03", b"05:15:00", 18900 * 8000 + 4000), "BWF", "09:15:00.5"),
        (bext(b"2024:05:03", b"05-15-00", 8000), "BWF", "09:15:00"),
    ],
    ids=range(9),
)
def test_tags_date_an_entry(imported, tags, origin, clock):
    attrs, _, said = imported("a.wav", wav(SOUND, after=tags))
    assert (start(attrs), attrs["arfd_time_from"]) == (utc(f"2024-05-03 {clock}"), origin)
    assert f"by {origin}" in said and "Warning" not in said


@pytest.mark.parametrize(
    ("name", "options", "clock"),
    [
        ("20240503_051500.WAV", "", "09:15:00"),
        ("20240503_051500.WAV", "--zone Europe/Berlin", "03:15:00"),
        ("S4A01234_20240503_051500.wav", "--zone -05:00", "10:15:00"),
        ("SM3_0+1_20240503$051500.wav", "--zone utc", "05:15:00"),
        ("SMU_20240503_051500_250.wav", "--zone UTC", "05:15:00.25"),
        ("20240503T051500+0200_site.wav", "--zone UTC", "03:15:00"),
        ("Swift_20240503_051500_(-0700).wav", "", "12:15:00"),
        ("T2024-05-03_05-15-00_0000001.wav", "--zone UTC", "05:15:00"),
        ("66347254.WAV", "--time 2024-05-03T05:15:00.000001Z", "05:15:00.000001"),
        ("6634725A.WAV", "", "05:12:58"),
        ("bird7_45415.18900123_5_3_5_15_0.wav", "--zone UTC", "05:15:00.123"),
        ("gy6_030524_0515.163.wav", "--time-format %d%m%y_%H%M --zone UTC", "05:15:00"),
        ("2024-05-03/051500.wav", "--time-format %Y-%m-%d/%H%M%S", "09:15:00"),
    ],
)
def test_names_and_options_date_an_entry(imported, name, options, clock):
    attrs, _, _ = imported(name, wav(SOUND), *options.split())
    assert start(attrs) == utc(f"2024-05-03 {clock}")


def test_mtime_is_the_last_resort_and_warns(imported):
    attrs, _, said = imported("bird_030524_0515.wav", wav(SOUND))
    assert start(attrs) == 10**15 - 500_000
    assert "Warning" in said and "mtime" in said


def test_a_name_that_contradicts_the_tags_is_reported_and_can_be_chosen(imported):
    data = wav(SOUND, comment(MOTH.format("")))
    assert "--time name" in imported("20240503_053000.wav", data)[2]
    attrs, _, said = imported("20240503_054500.wav", data, "--time", "name")
    assert start(attrs) == utc("2024-05-03 09:45:00") and "--zone" in said
    attrs, _, said = imported("a.wav", data, "--time", "mtime")
    assert start(attrs) == 10**15 - 500_000 and "Warning" not in said


OLD, PARENT = MOTH.format(""), "20240503_051500"


@pytest.mark.parametrize(
    ("name", "tags", "clock", "notice"),
    [
        ("a", opensoundscape(OLD, "2024-05-03T06:15:00.5+00:00"), "06:15:00.5", ""),
        (PARENT, opensoundscape(OLD, "2024-05-03T06:15:00+00:00"), "06:15:00", "its name says"),
        (f"{PARENT}_1.0s_1.5s", opensoundscape(OLD, "2024-05-03T05:15:01+00:00"), "05:15:01", ""),
        (f"{PARENT}_0.0s_0.5s", opensoundscape(""), "05:15:00", ""),
        (f"0.91_1_{PARENT}_12.0s_12.5s", b"", "05:15:12", ""),
        (f"{PARENT}_12s_12.5s", comment(OLD), "05:15:12", ""),
        (f"{PARENT}_{PARENT[:-1]}1", b"", "05:15:00", ""),
        (PARENT, opensoundscape(""), "05:15:00", "no time of its own"),
        (f"{PARENT}_12.0s_15.0s", b"", "05:15:00", "from 12.0 to 15.0 s"),
        ("site_12s_12.5s", comment(OLD), "05:15:00", "cut from a longer file"),
        ("a", guano("Timestamp: 2024-05-03T05:15:00", "Length: 60"), "05:15:00", "lasts 60 s"),
        ("a", bext(b"2024-05-03", b"05:15:00", 21600 * 8000), "05:15:00", "2024-05-03 06:00:00"),
        ("a", bext(b"2024-05-03", b"05:15:00"), "05:15:00", ""),
        (f"{PARENT}_cut_20240503_060000", b"", "05:15:00", "but also 2024-05-03 06:00:00"),
    ],
    ids=range(14),
)
def test_a_clip_has_its_own_time_or_a_notice_of_the_doubt(imported, name, tags, clock, notice):
    attrs, _, said = imported(f"{name}.wav", wav(SOUND, after=tags), "--zone", "UTC")
    assert start(attrs) == utc(f"2024-05-03 {clock}")
    assert len(said.splitlines()) == 1 + bool(notice) and notice in said


@pytest.mark.parametrize(
    ("name", "options", "advice"),
    [
        ("20241103_013000.wav", "", "--zone UTC-04:00 or --zone UTC-05:00"),
        ("20240310_023000.wav", "", "never came"),
        ("a.wav", "--time name", "--time-format"),
        ("a.wav", "--time yesterday", "2024-05-03T05:15:00"),
        ("a.wav", "--time-format %Y%m%d", "does not fit"),
        ("a.wav", "--time-format %H%M", "year, month and day"),
        ("a.wav", "--zone Europe/Berln", "Europe/Berlin"),
        ("a.wav", "--prefix a/b", "--prefix"),
    ],
)
def test_an_unclear_time_is_refused_with_what_settles_it(arfd, tmp_path, name, options, advice):
    save(name, wav(SOUND))
    assert advice in arfd("import", name, "-o", "a.arf", *options.split(), status=2).err
    assert not (tmp_path / "a.arf").exists()


@pytest.mark.parametrize("form", ["wav", "flac"])
def test_our_own_guano_restores_the_entry(imported, form):
    metadata = {"animal": "bü38", "a: b|c": 'x: "y"\n\\n ', "none": "", "kept": "old"}
    lines = [f"arfd|Meta|{key}: {json.dumps(value)}" for key, value in metadata.items()]
    lines += ["Timestamp: 2024-05-03T05:15:00.123456+05:30", "arfd|UUID: 12-ab", "Serial: S4"]
    lines += ['arfd|Meta|uuid: "x"']
    tagged = flac(SOUND, "GUANO=" + "\n".join(lines))
    data = wav(SOUND, after=guano(*lines)) if form == "wav" else tagged
    attrs, _, said = imported(f"a.{form}", data, "--meta", "kept=new")
    assert start(attrs) == utc("2024-05-02 23:45:00.123456")
    assert {key: attrs[key] for key in metadata} == metadata | {"kept": "new"}
    assert (attrs["arfd_source_uuid"], attrs["arfd_guano_Serial"]) == ("12-ab", "S4")
    assert (attrs["arfd_source"], attrs["arfd_source_path"][0]) == (f"a.{form}", "/")
    assert len(attrs["uuid"]) == 36 and "reserved" in said


def id3(version, encoding, text):
    content = bytes([encoding]) + text
    frame = b"TXXX" + len(content).to_bytes(4) + bytes(2) + content
    size = bytes([0, 0, len(frame) >> 7, len(frame) & 127])
    return b"ID3" + bytes([version, 0, 0]) + size + frame + encoded(SOUND, "MP3")


@pytest.mark.parametrize("form", ["flac", "ogg", "utf-8.mp3", "utf-16.mp3"])
def test_a_comment_survives_a_conversion_that_renames_it(imported, form):
    text = "description\0" + MOTH.format("+2")
    data = {
        "flac": flac(SOUND, text.replace("\0", "=")),
        "utf-8.mp3": id3(4, 3, text.encode()),
        "utf-16.mp3": id3(3, 1, text.encode("utf-16")),
    }.get(form)
    if form == "ogg":  # libsndfile writes the tag, but does not know the one that converters use
        with soundfile.SoundFile("a.ogg", "w", 8000, 1) as file:
            file.comment = MOTH.format("+2")
            file.write(SOUND)
        with Path("a.ogg").open("rb") as file:
            assert MOTH.format("+2").encode() in ogg_comments(file.fileno())[:300]
        data = Path("a.ogg").read_bytes()
    attrs, _, _ = imported(f"a.{form}", data)
    assert start(attrs) == utc("2024-05-03 03:15:00")
    assert "24F3" in attrs["arfd_tag_comment" if form == "ogg" else "arfd_tag_description"]


@pytest.mark.parametrize(
    ("tags", "rate"),
    [
        (guano("TE: 10", "Samplerate: 250000"), 250000),
        (guano("TE: 10"), 250000),
        (wamd(15, b"\x0a\0"), 250000),
        (guano("Samplerate: 250000", "Length: 0.016"), 250000),
        (guano("TE: 10", "Samplerate: 25000", "Length: 0.16"), 25000),
        (guano("Samplerate: 48000", "Length: 0.16"), 25000),
    ],
    ids=range(6),
)
def test_time_expansion_is_undone_unless_a_converter_did_that(imported, tags, rate):
    attrs, channel, said = imported("bat.wav", wav(SOUND, after=tags, rate=25000))
    assert (channel["sampling_rate"], attrs.get("arfd_time_expansion", 1)) == (rate, rate / 25000)
    assert f"{rate:,} Hz" in said


def marker(blocks):
    block = np.zeros((256, 1), np.int16)
    block[:32, 0] = [1 if blocks >> bit & 1 else -1 for bit in range(32)]
    return block


@pytest.mark.parametrize(
    ("name", "tags"),
    [("051500T.WAV", b""), ("a.wav", comment(MOTH.format("") + " Amplitude threshold was 4%."))],
    ids=["name", "comment"],
)
def test_a_triggered_audiomoth_gets_its_true_length(arfd, table, stored, name, tags):
    call = noise(16000) // 300
    call[8000:9600, 0] += (8000 * np.sin(np.arange(1600))).astype(np.int16)
    save(name, wav(np.concatenate([call, marker(1875), call, marker(2)]), tags, rate=16000))
    assert "30.032 s" in arfd("import", name, "-o", "a.arf").err
    entry, quiet = name[:-4], np.zeros((480000, 1))
    with h5py.File("a.arf") as root:
        assert np.array_equal(root[entry]["ch1"], np.vstack([call, quiet, call, quiet[:512]])[:, 0])
    assert stored("a.arf", entry, "arfd_skipped") == [(16000, 496000), (512000, 512512)]
    arfd("check", "a.arf")
    assert "no events" in arfd("export", "a.arf", "-o", "a.csv", status=2).err
    arfd("detect", "a.arf", "--kind", "sound")
    assert [float(row["start"]) for row in table("a.arf")] == pytest.approx([0.5, 31.5], abs=0.01)


def test_other_recorders_are_not_expanded_nor_is_a_damaged_count(arfd):
    save("a.wav", wav(marker(9)))
    assert "skipped" not in arfd("import", "a.wav", "-o", "a.arf").err
    save("051500T.WAV", wav(marker(1 << 30)))
    assert "damaged" in arfd("import", "051500T.WAV", "-o", "a.arf", status=1).err
