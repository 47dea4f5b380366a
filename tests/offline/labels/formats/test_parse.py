"""Label files as people and programs save them."""

import pytest

from arfd.errors import ArfdError
from arfd.offline.labels.formats.parse import read_labels

WANTED = [(0.1, 0.25, "a"), (1.125, 1.5, "\u00e9 b")]
CSV = "onset,offset,label\n0.1,0.25,a\n1.125,1.5,\u00e9 b\n"
RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\t"
SAVED = {
    "audacity": "0.100000\t0.250000\ta\n\\\t500.0\t8000.0\n1.125000\t1.500000\t\u00e9 b\n",
    "audacity in german": "0,100000\t0,250000\ta\n1,125000\t1,500000\t\u00e9 b\n",
    "spaces": "0.1  0.25  a\n1.125 1.5   \u00e9 b\n",
    "raven": RAVEN
    + "Peak Amp (U)\tWho\n1\tWaveform 1\t1\t0.1\t0.25\t0\t7\ta\n1\tSpectrogram 1\t1\t0.1\t0.25\t0\t"
    "\ta\n2\tSpectrogram 1\t1\t1.125\t1.5\t0\t\t\u00e9 b\n",
    "no header": CSV.partition("\n")[2],
    "excel": 'sep=;\r\nBird 7;;\r\n;;\r\n"Label";Onset (s);OFFSET (S);\r\na;0,1;0,25;\r\n;;\r\n'
    '"\u00e9 b";1,125;1,5;\r\n',
    "quoted decimal commas": 'onset,offset,label\n"0,1","0,25",a\n"1,125","1,5",\u00e9 b\n',
    "pandas": ",startTime,endTime,notes,name\n0,1e-1,0.25,x,a\n1,1.125,1.5,,\u00e9 b\n",
    "r": '"onset" "offset" "label"\n0.1 0.25 "a"\n1.125 1.5 "\u00e9 b"\n',
    "milliseconds": "onset_ms, duration_ms, syllable\n100, 150, a\n1125, 375, \u00e9 b\n",
    "clock": "# notes\nStart,End,Type\n0:00.1,0:00.25,a\n00:00:01.125,0:01.5,\u00e9 b\n",
    "both units": "onset_sample,offset_sample,onset_s,offset_s,label\n1,2,0.1,0.25,a\n"
    "3,4,1.125,1.5,\u00e9 b\n",
    "pasted together": CSV.replace("a\n1", "a\nonset,offset,label\n1"),
    "decomposed accent": CSV.replace("\u00e9", "e\u0301"),
    "units in cells": CSV.replace("0.1,", "100ms,").replace("1.5", "\uff11.5 s"),
    "old mac": CSV.replace("\n", "\r"),
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le")},
}


@pytest.fixture
def parse(tmp_path):
    def run(content):
        path = tmp_path / "x.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [(label.start, label.stop, label.name) for label in read_labels(path).labels]

    return run


@pytest.mark.parametrize("name", SAVED)
def test_however_it_was_saved_a_file_says_the_same(parse, name):
    assert parse(SAVED[name]) == WANTED


def test_audacitys_labels_are_taken_literally(parse):
    text = '1\t1\t\n2\t3\t"a\n4\t5\tb, c; d"\n6\t7\t#8\n'
    assert parse(text) == [(1, 1, ""), (2, 3, '"a'), (4, 5, 'b, c; d"'), (6, 7, "#8")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.encode("cp1252"), "line 3: the label is in an old code page"),
        (CSV.replace("0.25", "x"), 'line 2: "x" is not a time'),
        (CSV.replace("0.25", "nan"), 'line 2: "nan" is not a time'),
        (CSV.replace("0.25", ""), "line 2: a time is missing"),
        (CSV.replace("0.25", "0.05"), "line 2: the label ends"),
        (CSV.replace("0.1,0.25", "0,1,0,25"), "line 2: 5 cells"),
        (CSV.replace("1.125", '"1,125"'), 'line 3: "1,125" may be a fraction or thousands'),
        (CSV.replace(",a", ',"a'), "line 2: a quote is never closed"),
        (CSV.replace("onset,offset", "when,how long"), "line 1: .* no known header"),
        ("onset,offset,bird,song\n1,2,p,a\n", 'line 1: the label may be "bird" or "song"'),
        ("onset,offset,label,Label\n1,2,a,b\n", 'line 1: two columns are headed "label"'),
        ("0.1\t0.x\ta\n1\t2\tb\n", "line 1: "),
        ("0.1\t0.x\n1\t2\tb\n", "line 1: "),
        ("onset_ms;offset_ms\n1,250;1,500\n", "line 2: .* may be a fraction or thousands"),
        ("onset_ms;offset_ms\n900;1.500\n", "line 2: .* may be a fraction or thousands"),
        ("#DIV/0!\t0.5\ta\n1\t2\tb\n", "line 1: "),
        (CSV + "#REF!,#REF!,c\n", 'line 4: "#REF!" is not a time'),
        ("Dear diary\n", "line 1: no labels were found"),
        (b"PK\x03\x04", "Save it from the spreadsheet as CSV"),
    ],
)
def test_what_is_wrong_or_doubtful_is_refused_with_its_line(parse, content, message):
    with pytest.raises(ArfdError, match=message):
        parse(content)
