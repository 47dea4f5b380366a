"""Test that the viewer's list comes from the cache the second time, and is never stale."""

import json
import time

import pytest

from arfd.arf.read.reader import ArfReader
from arfd.arf.write.store import ArfFile
from arfd.offline.view.listing import list_rows
from arfd.offline.view.requests import RowsRequest

NAMES = [f"box_{n:06}" for n in range(3)]


def rows(path, *requests):
    with ArfReader(path, lazily=True) as arf:
        found = [row for each in requests for row in list_rows(arf, RowsRequest("", *each))]
    return [json.loads(bytes(row)) for row in found]


@pytest.fixture
def path(tmp_path, own_cache):
    with ArfFile(tmp_path / "a.arf", create=True) as store:
        for n, name in enumerate(NAMES):
            store.create_entry(name, (100 + n) * 10**9, {"bird": "b1"})
        store.add_gap("run", "card", range(5), True, "overflow", 103 * 10**9)
    return store.path


def test_a_second_search_reads_no_entry_until_the_file_changes(path, monkeypatch):
    first = rows(path, (NAMES[:2], None, NAMES[2]), (NAMES[2:], NAMES[1], None))
    with monkeypatch.context() as patch:
        patch.delattr(ArfReader, "entry")
        assert rows(path, (NAMES, None, None)) == first
    time.sleep(0.02)  # one step of the file's times, which `own_cache` does not wait for
    with ArfFile(path) as store:
        store.entry(NAMES[0]).set_text("bird", "b2")
    assert rows(path, (NAMES, None, None))[0]["metadata"] == [["bird", "b2"]]


def test_rows_for_a_page_that_knows_an_earlier_state_are_not_kept(path):
    assert rows(path, (NAMES[:2], None, None), (NAMES[2:], NAMES[1], None))[1]["gaps"]
    assert [len(row["gaps"]) for row in rows(path, (NAMES, None, None))] == [0, 0, 1]
