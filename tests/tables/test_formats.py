"""Test the tables that arfd writes by reading them with other people's readers."""

import random
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import arff
import numpy as np
import pytest
from scipy.io.arff import loadarff

from arfd.tables import hierarchy
from arfd.tables.write_csv import guard, unguard

ASCII = ["a,b", 'say "hi"', "it's", "50%", "?", "n", "0", "two words", "{x}", "=1+1", "-", "root"]
AWKWARD = [
    *ASCII,
    "\u00e9t\u00e9",
    "\u9ce5",
    "a\\b",
    "tab\there",
    "new\nline",
    "a.b",
    "p@q",
    "xx3F",
]


def liac(path, **options):
    with Path(path).open(encoding="utf-8") as file:
        return arff.load(file, **options)


def through_weka(weka, path):
    """Return the rows as Weka reads them, by having it convert the file to its XML format."""
    weka("core.converters.XRFFSaver", "-i", path, "-o", "out.xrff")
    return [[v.text for v in row] for row in ElementTree.parse("out.xrff").iter("instance")]


def header(path):
    return [line for line in Path(path).read_text().splitlines() if line.startswith("@")]


def test_weka_and_liac_read_back_awkward_labels(arfd, song, weka):
    song("a.arf", "e", AWKWARD)
    arfd("export", "a.arf", "-o", "a.arff")
    arfd("export", "a.arf", "-o", "sparse.arff", "--sparse")
    arfd("check", "a.arff", "sparse.arff")
    dense = liac("a.arff")["data"]
    assert [row[-1] for row in dense] == AWKWARD
    assert liac("sparse.arff")["data"] == dense
    assert "\n{0 0.1,1 ?,2 0.1,4 " in Path("sparse.arff").read_text()

    weka("filters.unsupervised.instance.SparseToNonSparse", "-i", "sparse.arff", "-o", "b.arff")
    for path in ("a.arff", "b.arff"):
        rows = through_weka(weka, path)
        assert [row[-1] for row in rows] == AWKWARD
        numbers = [[np.nan if v is None else float(v) for v in row[:-1]] for row in rows]
        np.testing.assert_allclose(numbers, np.array([r[:-1] for r in dense], float), atol=1e-6)


@pytest.mark.parametrize("first", range(len(ASCII)))
def test_scipy_reads_back_ascii_labels_whichever_comes_first(arfd, song, first):
    # scipy guesses the quoting from the first row, and knows no escapes.
    names = [name for name in ASCII[first:] + ASCII[:first] if '"' not in name]
    song("a.arf", "e", names)
    arfd("export", "a.arf", "-o", "a.arff")
    rows, _ = loadarff("a.arff")
    assert [name.decode() for name in rows["class"]] == names
    assert np.isnan(rows["gap_before"][0])
    assert rows["pitch_mean"][:2] == pytest.approx([1000, 1500], rel=0.005)


@pytest.mark.parametrize("sparse", [[], ["--sparse"]])
def test_weka_reads_the_context(arfd, song, table, weka, sparse):
    metadata = {"animal": "bu 38", "class": "x", "duration": "long", "it's, 5%": "y"}
    song("a.arf", "e", "ab", **metadata)
    arfd("export", "a.arf", "-o", "a.arff", "--context", *sparse)
    arfd("check", "a.arff")
    weka("filters.unsupervised.instance.SparseToNonSparse", "-i", "a.arff", "-o", "b.arff")
    row = through_weka(weka, "b.arff")[0]
    assert row[0] == table("a.arf")[0]["id"]
    assert row[5] == "2023-11-14T22:13:20.350+0000"
    assert row[8:13] == ["bu 38", "x", "long", "y", "0.1"]


def test_comments_name_sources_and_settings_and_no_name_can_end_one(arfd, song):
    song("a\n@data.arf", "e", "abc", animal="p")
    for out in ("a.arff", "a.harff"):
        arfd("export", "a\n@data.arf", "-o", out, "--channel", "mic")
        arfd("check", out)
        comments = Path(out).read_text().partition("@RELATION")[0]
        assert "% Source: a\\n@data.arf\n" in comments
        assert '"events": "labels", "channel": "mic"' in comments


def test_csv_is_safe_in_a_spreadsheet(song, table):
    names = ["=1+1", "-", "+a", "@b", " =c", "'=d", "'e", "a,b", "f"]
    song("a.arf", "e", names, **{"=key": "=value"})
    rows = table("a.arf")
    assert [row["class"] for row in rows][:6] == [f"'{name}" for name in names[:6]]
    assert [unguard(row["class"]) for row in rows] == names
    assert (rows[0]["meta_=key"], rows[0]["animal"], rows[0]["gap_before"]) == ("'=value", "", "")
    assert rows[0]["time"] == "2023-11-14T22:13:20.350000Z"


def test_any_path_maps_to_its_own_legal_label_and_back():
    rng = random.Random(1)
    pieces = [
        "x",
        "xx",
        "3F",
        "FF",
        "78",
        "n",
        "0",
        "root",
        ".",
        "?",
        "\u00e9",
        "'",
        "=",
        " ",
        "id",
    ]
    for _ in range(5000):
        path = tuple(
            "".join(rng.choices(pieces, k=rng.randrange(5))) for _ in range(rng.randint(1, 3))
        )
        label = hierarchy.encode(path, {"id"})
        assert re.fullmatch(r"[A-Za-z0-9.]+", label)
        assert label.split(".")[0] not in ("root", "n", "0", "id")
        assert hierarchy.decode(label) == path
        assert unguard(guard(path[0])) == path[0]


def test_harff_avoids_all_that_misleads_the_pipeline(arfd, song):
    song("a.arf", "one", AWKWARD, animal="n", **{"class size": "1, 2%"})
    song("a.arf", "two", "n0", animal="duration")
    arfd("export", "a.arf", "-o", "a.harff", "--context")
    arfd("check", "a.harff")
    text = Path("a.harff").read_text("ascii")
    assert not re.search(r"\t|\n\n|[0-9]e-[0-9]+,|(?i:@ATTRIBUTE class(?! HIER))", text)
    assert re.search(r",-?0\.0000[0-9]+,", text)  # a value that would have had an exponent
    rows = [line.split(",") for line in text.partition("@DATA\n")[2].splitlines()]
    assert rows[-2][-1] == "xx64uration@xx64uration.n"
    paths = [hierarchy.decode(row[-1].split("@")[1]) for row in rows]
    assert paths == [("n", name) for name in AWKWARD] + [("duration", "n"), ("duration", "0")]


def test_a_zip_holds_the_same_table(arfd, song):
    song("a.arf", "e", "abc", animal="p")
    arfd("export", "a.arf", "-o", "a.harff")
    arfd("export", "a.arf", "-o", "a.harff.zip")
    with zipfile.ZipFile("a.harff.zip") as archive:
        assert archive.namelist() == ["a.harff"]
        assert archive.read("a.harff") == Path("a.harff").read_bytes()


@pytest.mark.parametrize("context", [[], ["--context"]])
@pytest.mark.parametrize(("end", "unknown"), [("harff", "root"), ("arff", "?")])
def test_an_unlabelled_set_has_its_baselines_header(arfd, song, end, unknown, context):
    song("a.arf", "e", "abc", animal="p", box="1")
    song("b.arf", "f", "zz", events="song")
    arfd("export", "a.arf", "-o", f"a.{end}", *context)
    arfd("export", "b.arf", "-o", f"b.{end}", "--like", f"a.{end}")
    arfd("check", f"b.{end}")
    assert header(f"b.{end}") == header(f"a.{end}")
    ours, theirs = (
        [line.split(",") for line in Path(f"{name}.{end}").read_text().splitlines()[-rows:]]
        for name, rows in (("b", 2), ("a", 3))
    )
    assert [row[-1] for row in ours] == [unknown, unknown]
    assert ours[1][-80:-1] == theirs[1][-80:-1]


def test_a_baseline_of_other_features_is_refused(arfd, song):
    song("a.arf", "e", "abc", animal="p")
    arfd("export", "a.arf", "-o", "a.harff")
    like = ("export", "a.arf", "--like", "a.harff", "-o")
    assert "gap_before" in arfd(*like, "b.harff", "--per", "entry", status=2).err
    assert "also an input" in arfd(*like, "a.harff", status=2).err
    assert not Path("b.harff").exists()


def test_data_that_makes_no_legal_harff_says_what_to_change(arfd, song):
    song("few.arf", "e", "aa", animal="p")
    song("nameless.arf", "f", "abc")
    out = ("-o", "a.harff")
    assert "3 parent/child pairs" in arfd("export", "few.arf", *out, status=1).err
    assert "--classes name" in arfd("export", "nameless.arf", *out, status=2).err
    assert '"f" of nameless.arf' in arfd("export", "few.arf", "nameless.arf", *out, status=1).err
    assert not Path("a.harff").exists()
    arfd("export", "few.arf", "nameless.arf", *out, "--classes", "name")
    arfd("check", "a.harff")


def test_weka_learns_a_real_birds_syllables_from_the_default_export(arfd, data, weka):
    sounds = sorted((data / "song").glob("Bird0*.wav"))
    arfd("import", *sounds, "-o", "a.arf")
    arfd("label", "a.arf", *(sound.with_suffix(".csv") for sound in sounds))
    arfd("export", "a.arf", "-o", "a.arff")
    output = weka("classifiers.trees.RandomForest", "-I", "100", "-x", "10", "-t", "a.arff")
    assert float(re.findall(r"Correctly Classified.* ([0-9.]+) +%", output)[-1]) > 97.2
