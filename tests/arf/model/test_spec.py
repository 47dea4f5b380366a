"""Test that arfd's own names in a file, and its kinds of event, are each declared in one place."""

import ast
import re
from typing import get_args

import h5py
import numpy as np
import pytest

from arfd.arf.model import spec
from arfd.arf.model.layouts import event_layout
from arfd.arf.write.store import ArfFile
from arfd.live.record.decide.actions import Table
from tests.support.harness import ROOT

RELEASED = {
    "marks": (1000, "start:i8:samples name:O:"),
    "stimuli": (2001, "start:i8:samples stop:i8:samples name:O: cut:u1:"),
    "labels": (2002, "start:i8:samples stop:i8:samples name:O:"),
    "played": (
        2000,
        "start:i8:samples stop:i8:samples name:O: output:O: gain:f8:dB exact:u1: outcome:O: "
        "rule:O: pitch:f8:Hz hash:O: seed:i8:",
    ),
    "feedback": (
        2000,
        "start:i8:samples stop:i8:samples rule:O: name:O: pitch:f8:Hz pitch_low:f8:Hz "
        "pitch_high:f8:Hz outcome:O:",
    ),
}


def test_only_the_spec_spells_out_a_name_that_arfd_adds():
    spelling = {
        path.name
        for path in (ROOT / "daemon").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and re.fullmatch(r"(b')?arfd_\w+'?", str(node.value))
    }
    assert spelling == {"spec.py"}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_kind_keeps_its_fields(name):
    layout = event_layout(name, 8000)
    fields = zip(layout.dtype.names, layout.units, strict=True)
    found = " ".join(f"{key}:{layout.dtype[key].str[1:]}:{unit}" for key, unit in fields)
    assert (layout.datatype, found) == RELEASED[name]


def test_no_new_kind_takes_a_name_from_a_released_rigs_channels():
    assert sorted(spec.RESERVED_NAMES) == ["labels", "marks", "played", "stimuli"]


def test_every_table_that_a_recorder_stores_is_a_declared_kind():
    assert set(get_args(Table)) <= spec.EVENT_KINDS.keys()


@pytest.mark.parametrize("name", spec.EVENT_KINDS)
def test_a_declared_kind_is_valid_arf_and_is_exported_and_copied(name, song, arfd, table, tmp_path):
    song("a.arf", "e", "ab", events="found")
    layout = event_layout(name, 32000)
    rows = np.zeros(1, layout.dtype)
    for key in layout.dtype.names:
        rows[key] = "x" if layout.dtype[key].hasobject else 8 * (key == "stop")
    with ArfFile(tmp_path / "a.arf") as file:
        file.entry("e").events(name, layout).append(rows)
    arfd("check", "a.arf")
    assert [row["class"] for row in table("a.arf", "--events", name)] == ["x"]
    assert [row["class"] for row in table("a.arf")] == (["x"] if name == "labels" else ["a", "b"])
    arfd("copy", "a.arf", "-o", "backup")
    with h5py.File(tmp_path / "a.arf", "r+") as file:
        file["e"][name].resize((0,))
    arfd("copy", "a.arf", "-o", "backup", status=int(spec.EVENT_KINDS[name].only_grows))
