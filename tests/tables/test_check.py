import json
from itertools import islice

import pytest

from arfd.tables.check import check_table
from tests.fuzz import tables as fuzz_tables

ARFF, HARFF = (fuzz_tables.SAMPLES[kind][0] for kind in ("arff", "harff"))
BAGS = r"""@relation bouts
@attribute bout relational {2}
  @attribute id real
  % a bout's syllables
  @attribute name {p,q}
  @attribute notes relational
@attribute hz real
  @end notes
@END Bout
@attribute id real
@attribute class {x,y}
@data
"1,p,'5\\n6'\n2,q,?",1,x
?,2,y
'',3,y
{0 "{1 p},{3}",2 y}
"""


@pytest.fixture
def check(tmp_path):
    def run(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return check_table(tmp_path / name)

    return run


def test_other_peoples_files_have_the_counts_that_weka_finds(data):
    for name, want in json.loads((data / "arff/expected.json").read_text()).items():
        problems, summary = check_table(data / "arff" / name)
        assert not problems
        counts = 'relation "{relation}", {attributes} attributes, {rows} rows, {missing} missing'
        assert summary.startswith(counts.format(**want))
        if "edges" in want:
            assert f" {want['edges']} parent/child pairs" in summary
        elif want["weight_sum"] != want["rows"]:
            assert summary.endswith(f"total weight {want['weight_sum']:g}")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_sound_files_pass_with_any_line_ends(check, end):
    assert check("a.arff", ARFF.replace("\n", end)) == (
        [],
        'relation "two birds", 5 attributes, 3 rows, 3 missing, total weight 4.5',
    )
    for name, pack in (("a.harff", bytes), ("a.harff.zip", fuzz_tables.zipped)):
        assert check(name, pack(HARFF.replace("\n", end).encode())) == (
            [],
            'relation "two birds", 4 attributes, 2 rows, 1 missing, 5 parent/child pairs',
        )


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("% birds", "birds", "line 1: expected @relation"),
        ("% birds", "\ufeff% birds", "line 1: learners refuse a byte-order mark"),
        ("'two birds'", "two birds", "line 2: @relation takes one name"),
        ("'a b' real", "a b real", 'line 4: "b real" is not a type'),
        ("'a b'", "id", 'line 4: the attribute "id" is declared twice'),
        ("yyyyMMdd", "yyyyQ", 'line 6: the date format has the unknown letter "Q"'),
        ("{a,", "{a,a,", "line 7: a nominal value is listed twice"),
        ("@data\n", "", "line 9: expected @attribute or @data"),
        ("1e-5", "nan", 'line 10: attribute "a b": "nan" is not a number'),
        ("1e-5", "1,5", "line 10: 6 values for 5 attributes"),
        ("1e-5", "", "line 10: 4 values for 5 attributes"),
        ("20240229", "20230229", 'line 10: attribute "day": "20230229" is not a real date'),
        ("00+0000", "00", 'line 10: attribute "seen"'),
        ("29,a", "29,A", 'line 10: attribute "class": "A" is not among'),
        ("29,a", "29,'a", "line 10: the quote at column"),
        ("{2.5}", "{x}", 'line 11: the weight "x"'),
        ("{0 z,1 -3", "{1 -3,0 z", "line 12: index 0 follows 1"),
        ("-3,4", "-3,5", 'line 12: "5" is not an index from 0 to 4'),
    ],
)
def test_an_arff_fault_is_found_on_its_line(check, old, new, problem):
    assert check("a.arff", ARFF.replace(old, new))[0][0].startswith(problem)


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("% birds", "", "line 1: the pipeline refuses a blank line before"),
        ("id string", "id numeric", "line 3: the first attribute must be the ID"),
        ("unique\n", "unique\n\n", "line 4: the pipeline refuses a blank line after the ID"),
        ("x numeric", "x\tnumeric", "line 4: HARFF allows no tab"),
        ("x numeric", "x real", "line 4: a feature must be numeric or {values}"),
        ('"a box"', "x", 'line 5: the attribute "x" is declared twice'),
        ("HIERARCHICAL", "hierarchical", "line 6: write exactly"),
        ("CLASS", "class", "line 6: write exactly"),
        (", root/q, q/r, p/r", "", "line 6: the hierarchy needs at least 3"),
        ("root/q", "s/q", 'line 6: the label "s" cannot be reached'),
        ("p/r", "r/q", "line 6: the hierarchy has a cycle"),
        ("p/r", "q/r", 'line 6: the pair "q/r" is repeated'),
        ("p/p.a", "p/p_a", 'line 6: "p/p_a" is not parent/child'),
        ("p@p.a", "p", 'line 6: no row has "p.a"'),
        ("-0.25", "1e-05", 'line 8: attribute "x": "1e-05" is not a plain number'),
        (", u,", ', "u",', 'line 8: attribute "a box"'),
        ("p@q@r", "q@r", 'line 9: "r" is listed without its parent "p"'),
        ("p@q@r", "p@q@r@s", 'line 9: the label "s" is not in the hierarchy'),
        ("p@q@r", "root@p@q@r", "line 9: root cannot be combined with labels"),
        ("p@q@r", "p@ q@r", "line 9: there must be no space between @ and a label"),
        ("p@q@r", "?", "line 9: a label is missing"),
        ("{u, v}", "{}", "line 5: a nominal feature needs at least one value"),
        ('"a box"', '"x"', 'line 5: the attribute "x" is declared twice'),
        ("?, v", "?, ?", "line 9: every feature is missing"),
        ("q@r\n", "q@r\n\n", "line 10: the pipeline refuses a blank line after @DATA"),
        ("q@r\n", "q@r\n2, 1, u, p\n", 'line 10: the ID "2" is used twice'),
        (
            "q@r\n",
            "q@r\n3, 1, u, root\n",
            "line 10: an unlabelled (root) row is among labelled rows",
        ),
    ],
)
def test_a_harff_fault_is_found_on_its_line(check, old, new, problem):
    assert check("a.harff", HARFF.replace(old, new))[0][0].startswith(problem)


def test_a_harff_file_needs_rows(check):
    assert "no rows" in check("a.harff", HARFF.partition("@DATA")[0] + "@DATA\n")[0][0]


@pytest.mark.parametrize(
    ("old", "new", "trap"),
    [
        ("q", "0", 'the label "0"'),
        ("q", "n", 'the top-level label "n"'),
        ("p.a", "a", 'first label, "a", is not top-level'),
        ("x numeric", "classy numeric", 'such as "classy"'),
        ("x numeric", "q numeric", 'such as "q"'),
    ],
)
def test_legal_harff_that_misleads_the_learner_passes_with_a_note(check, old, new, trap):
    problems, summary = check("a.harff", HARFF.replace(old, new))
    assert not problems and summary.endswith(trap)


@pytest.mark.parametrize(
    ("kind", "value"),
    [("real", "1"), ("string", "x"), ("{2,q}", "2"), ("date", "?"), ("date yyyy", "2024")],
)
def test_an_attribute_of_any_type_may_have_a_weight(check, kind, value):
    text = f"@relation r\n@attribute a {kind} {{0.5}}\n@data\n{value}\n"
    problems, summary = check("a.arff", text)
    assert not problems and summary.endswith(" missing, 1 of the attributes weighted")
    for weight in ("{x}", "{1,2}", "{0.5", "{}"):
        assert "weight is one number" in check("a.arff", text.replace("{0.5}", weight))[0][0]


def test_relational_attributes_are_read_as_weka_reads_them(check, weka, tmp_path):
    assert check("a.arff", BAGS) == (
        [],
        'relation "bouts", 3 attributes, 4 rows, 1 missing, 1 of the attributes weighted',
    )
    assert "Num Instances:  4\nNum Attributes: 3\n" in weka("core.Instances", tmp_path / "a.arff")


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("2,q", "2,z", 'line 13: attribute "bout": its row 2: attribute "name": "z" is not among'),
        ("2,q", "2", 'line 13: attribute "bout": its row 2: 2 values for 3 attributes'),
        ("6'", "x'", 'line 13: attribute "bout": its row 1: attribute "notes": its row 2: '),
        ("@END Bout", "@data", 'line 9: expected @attribute, or @end and the name "bout"'),
        ("@end notes", "@end bout", 'line 8: expected @attribute, or @end and the name "notes"'),
        ("@attribute hz real\n", "", 'line 7: the relational attribute "notes" has no attributes'),
        ("name {", "id {", 'line 5: the attribute "id" is declared twice'),
        ("@attribute hz real\n", "@attribute a relational\n" * 99, "line 25: relational attr"),
    ],
)
def test_a_fault_within_a_relational_attribute_is_found(check, old, new, problem):
    assert check("a.arff", BAGS.replace(old, new))[0][0].startswith(problem)


def test_a_relational_value_is_neither_stored_as_a_label_nor_exported(arfd, song, table, tmp_path):
    song("a.arf", "e", "a")
    head = "@relation r\n@attribute id string\n@attribute b relational\n@attribute x real\n@end b\n"
    (tmp_path / "a.arff").write_text(f"{head}@data\n{table('a.arf', '--context')[0]['id']},'1'\n")
    assert "is relational" in arfd("label", "a.arf", "a.arff", "--replace", status=1).err
    (tmp_path / "a.arff").write_text(f"{head}@attribute class {{a}}\n@data\n")
    assert '"b"' in arfd("export", "a.arf", "--like", "a.arff", "-o", "b.arff", status=2).err


def test_files_that_are_not_utf8_text_are_named_as_such(check):
    assert "UTF-16" in check("a.arff", ARFF.encode("utf-16"))[0][0]
    assert not check("a.arff", ARFF.replace("% b", "% \u00e9").encode("cp1252"))[0]
    assert "not UTF-8" in check("a.arff", ARFF.replace("'y", "'\u00e9").encode("cp1252"))[0][0]
    assert "cannot be read" in check("a.harff.zip", HARFF)[0][0]
    assert check("a.arff", "")[0] == ["line 1: the file ends without @relation"]


@pytest.mark.parametrize("kind", fuzz_tables.SAMPLES)
def test_a_mutated_file_is_accepted_or_refused_with_a_message(tmp_path, kind):
    cases = islice(fuzz_tables.cases(kind, seed=0), 300)
    assert {fuzz_tables.attempt(tmp_path, *case) for case in cases} == {True, False}
