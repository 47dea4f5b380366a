"""Test the subject's details, invalid requests, and failures during an NWB export."""

import resource
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from arfd.offline.nwb import spellings

META = ["--meta", "species=canary", "--meta", "sex=f", "--meta", "age=2y"]


def names():
    return sorted(path.name for path in Path().iterdir())


def test_one_message_lists_every_detail_that_is_wanting(arfd, add_entry):
    vm = np.ones(9), {"units": "mV", "sampling_rate": 10, "datatype": 5}
    add_entry("a.arf", "e", {"Species": "mouse", "age": "120", "weight": "14"}, vm=vm)
    lines = arfd("export", "a.arf", "-o", "a.nwb", "--meta", "sex=?", status=2).err.splitlines()[1:]
    wanting = ["animal", "sex", "age", "weight", "cell", "location"]
    assert [line.split()[0] for line in lines] == wanting
    assert all(f"--meta {key}=" in line for key, line in zip(wanting, lines, strict=True))
    assert names() == ["a.arf"]


@pytest.mark.long
def test_meta_mends_and_overrides_the_entries_and_says_so(song, exported):
    song("a.arf", "e", "a", bird="bu/38", sex="F", age="adult", weight="heavy", dob="2020-02-01")
    subject = exported("a.arf", subject_id="bu38", age="", weight="").subject
    assert (subject.subject_id, subject.sex, subject.age) == ("bu38", "M", None)
    assert str(subject.date_of_birth.date()) == "2020-02-01"
    assert exported.result.err == 'The entries have sex "F"; took "male" instead.\n'


@pytest.mark.parametrize(
    ("read", "cases"),
    [
        (spellings.age, {"120 dph": "P120D", "P60": "P60D", "p1y6m": "P1Y6M", "120": None}),
        (spellings.age, {">90 days": "P90D/", "3-4 months old": "P3M/P4M", "P90D/": "P90D/"}),
        (spellings.age, {"3m": None, "P": None, "9-3 d": None, "-1d": None, "adult": None}),
        (spellings.species, {"Zebra_Finch": "Taeniopygia guttata", "mus musculus": "Mus musculus"}),
        (spellings.species, {"Lonchura striata domestica": "Lonchura striata", "finch": None}),
        (spellings.species, {"Song sparrow": None, "Tyto alba": "Tyto alba", "Fruit bat": None}),
        (spellings.sex, {"Female": "F", "m": "M", "both": None}),
        (spellings.day, {"2026/01/31": "2026-01-31", "01/02/2026": None}),
        (spellings.weight, {"14.5g": "14.5 g", "2 KG": "2 kg", "14": None}),
    ],
)
def test_what_people_type_is_taken_only_if_it_is_clear(read, cases):
    assert {typed: read(typed) for typed in cases} == cases


def test_files_of_different_animals_are_refused_whatever_meta_says(arfd, song):
    song("a.arf", "e", "a", animal="bu38")
    song("b.arf", "e", "a", bird="or7")
    song("c.arf", "e", "a")
    both = arfd("export", "a.arf", "b.arf", "-o", "x.nwb", *META, "--meta", "animal=z", status=2)
    assert '"bu38" in a.arf, "or7" in b.arf' in both.err
    unnamed = arfd("export", "a.arf", "c.arf", "-o", "x.nwb", *META, status=2)
    assert "animal is missing from entries of c.arf" in unnamed.err


def test_options_of_the_other_format_are_refused(arfd, song):
    song("a.arf", "e", "a")
    refused = arfd("export", "a.arf", "-o", "a.NWB", "--per", "event", "--sparse", status=2)
    assert "Leave out --per, --sparse." in refused.err
    assert "--meta is for NWB" in arfd("export", "a.arf", "-o", "a.csv", *META, status=2).err


def test_a_missing_extra_gets_the_line_that_installs_it(arfd, song, monkeypatch):
    song("a.arf", "e", "a")
    monkeypatch.setitem(sys.modules, "pynwb", None)
    assert "pip install 'arfd[nwb]'" in arfd("export", "a.arf", "-o", "a.nwb", status=1).err


@pytest.mark.long
@pytest.mark.parametrize("fault", ["damage", 20_000, 900_000])
def test_a_failure_half_way_leaves_the_older_file(arfd, song, fault):
    song("a.arf", "e", "a", animal="x")
    with h5py.File("a.arf", "a") as root:
        noise = np.random.default_rng(0).random(200_000)
        long = root["e"].create_dataset("long", data=noise, chunks=(50_000,), fletcher32=True)
        long.attrs.update(root["e/mic"].attrs)
        if fault == "damage":
            long.id.write_direct_chunk((150_000,), b"x" * 400_004)
    Path("a.nwb").write_text("older")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        if fault != "damage":
            resource.setrlimit(resource.RLIMIT_FSIZE, (fault, limits[1]))
        said = arfd("export", "a.arf", "-o", "a.nwb", *META, status=1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert said.startswith("a.arf is damaged" if fault == "damage" else "Cannot write a.nwb: File")
    assert (names(), Path("a.nwb").read_text()) == (["a.arf", "a.nwb"], "older")
