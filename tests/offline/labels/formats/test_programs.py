"""Test other programs' label files, and which column is taken from them."""

import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from arfd.errors import ArfdError
from arfd.offline.labels.formats.parse import read_labels

RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\t"
ROW = "1\tSpectrogram 1\t1\t0.25\t0.5\t300.0\t"
HEAD = 'File type = "ooTextFile"\nObject class = "TextGrid"\n\n'
LONG = HEAD + (
    'xmin = 0\nxmax = 0.9\ntiers? <exists>\nsize = 1\nitem []:\n item [1]:\n class = "IntervalTier"'
    '\n name = "song"\n xmin = 0\n xmax = 0.9\n intervals: size = 2\n intervals [1]:\n xmin = 0\n'
    ' xmax = 0.25\n text = ""\n intervals [2]:\n xmin = 0.25\n xmax = 0.5\n text = "a ""b"" 3"\n'
)
SHORT = HEAD + '0\n0.9\n<exists>\n2\n"IntervalTier"\n"song"\n0\n0.9\n1\n0.25\n0.5\n"a"\n'
SHORT += '"TextTier"\n"pecks"\n0\n0.9\n1\n0.125\n"p"\n'
FILES = {
    "one.Table.1.selections.txt": (f"{RAVEN}Species\ttype\n{ROW}WREN\t\n", "WREN"),
    "one.Band.Limited.Energy.Detector.selections.txt": (f"{RAVEN}Occupancy\n{ROW}0.7\n", ""),
    "one.raven.txt": (f"{RAVEN}Annotation\tMine\tCall\n{ROW}\t0.7\tchip\n", "chip"),
    "rraven.txt": (f"{RAVEN}Begin File\tchannel\tselec\n{ROW}one.wav\t1\t1\n", ""),
    "one.BirdNET.selection.table.txt": (
        f"{RAVEN}Common Name\tSpecies Code\tConfidence\n{ROW}Tawny Owl\ttawowl1\t0.9\n",
        "Tawny Owl",
    ),
    "results.csv": (
        "Start (s),End (s),Scientific name,Common name,Confidence,File\n"
        "0.25,0.5,Strix aluco,Tawny Owl,0.9,/d/one.wav\n",
        "Tawny Owl",
    ),
    "one.BirdNET.results.txt": ("0.25\t0.5\tStrix, Owl\t0.9123\n", "Strix, Owl"),
    "kaleidoscope.csv": ("IN FILE,OFFSET,DURATION,AUTO ID\none.wav,0.25,0.25,PIPI\n", "PIPI"),
    "warbler.csv": (
        '"","sound.files","channel","selec","start","end","bottom.freq","sel.comment",'
        '"rec.comment"\n"1","one.wav",1,1,0.25,0.5,2.2,"c24",NA\n',
        "c24",
    ),
    "mine.csv": ("clip,onset,offset,what\nONE.WAV,0.25,0.5,a\n", "a"),
    "one_annotations.csv": (",name,start_seconds,stop_seconds\n0,a,0.25,0.5\n", "a"),
    "one.audacity.txt": ("0.25\t0.5\ta\n", "a"),
    "one.TextGrid": (LONG, 'a "b" 3'),
}


@pytest.mark.parametrize("name", FILES)
def test_each_programs_file_finds_its_entry_and_its_column(arfd, song, stored, name):
    song("a.arf", "one", "abcd", events=None)
    content, label = FILES[name]
    Path(name).write_text(content, "utf-16" if name.endswith("Grid") else "utf-8")
    arfd("label", "a.arf", name)
    assert stored("a.arf", "one") == [(8000, 16000, label)]


def test_the_column_is_told_and_can_be_chosen(arfd, song, stored):
    song("a.arf", "one", "abcd", events=None)
    Path("one.txt").write_text(f"{RAVEN}Species\tCall Type\n{ROW}WREN\talarm\n")
    said = arfd("label", "a.arf", "one.txt").out
    assert 'column "Call Type". --column chooses another: "Species"' in said
    assert 'mean "Species"' in arfd("label", "a.arf", "one.txt", "--column", "specis", status=1).err
    for column, name in (("species", "WREN"), ("", "")):
        arfd("label", "a.arf", "one.txt", "--column", column, "--replace")
        assert stored("a.arf", "one") == [(8000, 16000, name)]


def test_birdnets_last_window_is_cut_and_its_nocall_is_no_label(arfd, song, stored):
    head = "Start (s),End (s),Common name,Confidence\n"
    for entry, name in (("one", "Owl"), ("two", "nocall")):
        song("a.arf", entry, "abcd", events=None)
        Path(f"{entry}.csv").write_text(f"{head}0,3,{name},1.0\n")
    arfd("label", "a.arf", "one.csv", "two.csv")
    assert (stored("a.arf", "one"), stored("a.arf", "two")) == ([(0, 28800, "Owl")], [])


def test_a_textgrid_needs_one_tier_and_the_right_length(arfd, song, stored):
    song("a.arf", "one", "abcd", events=None)
    song("b.arf", "one", "abcdefg", events=None)
    Path("one.TextGrid").write_text(SHORT)
    assert '"song" or "pecks"' in arfd("label", "a.arf", "one.TextGrid", status=1).err
    arfd("label", "a.arf", "one.TextGrid", "--column", "pecks")
    assert stored("a.arf", "one") == [(4000, 4000, "p")]
    assert "0.9 s of sound" in arfd("label", "b.arf", "one.TextGrid", "--column=song", status=2).err


def test_a_textgrid_that_was_cut_or_scrambled_is_refused_or_sound(tmp_path):
    path, rng = tmp_path / "x.TextGrid", random.Random(1)
    for end in range(len(HEAD), LONG.index('"a ')):
        path.write_text(LONG[:end])
        with pytest.raises(ArfdError):
            read_labels(path)
    for _ in range(200):
        path.write_text("".join(rng.choice('"9-e! ') if rng.random() < 0.01 else c for c in LONG))
        with suppress(ArfdError):
            assert all(row.start <= row.stop < np.inf for row in read_labels(path).labels)


def test_evsonganalys_milliseconds_and_characters_are_read(arfd, song, stored):
    song("a.arf", "bird_0808.138", "abcd", events=None)
    name, times = "bird_0808.138.cbin.not.mat", {"onsets": [100, 250.5], "offsets": [200, 500]}
    savemat(name, times | {"labels": "a-"})
    arfd("label", "a.arf", name)
    assert stored("a.arf", "bird_0808.138") == [(3200, 6400, "a"), (8016, 16000, "-")]
    savemat(name, times | {"labels": "a"})
    assert "2 offsets and 1 labels" in arfd("label", "a.arf", name, status=1).err
    Path(name).write_bytes(Path(name).read_bytes()[:150])
    assert "Cannot read" in arfd("label", "a.arf", name, status=1).err
