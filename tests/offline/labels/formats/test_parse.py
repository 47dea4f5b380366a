"""Test parsing label files as people and programs save them."""

import pytest

from arfd.errors import ArfdError
from arfd.offline.labels.formats.parse import read_labels
from tests.support.label_files import CSV, SAVED

WANTED = [(0.1, 0.25, "a"), (1.125, 1.5, "\u00e9 b")]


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
        (
            CSV.replace("onset,offset", "when,how long"),
            "line 1: .* neither a label nor a known header",
        ),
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
