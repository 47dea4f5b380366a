"""Test continuing in a file that already has entries."""

import os

import numpy as np

from arfd.arf.model import spec
from arfd.arf.write.recover import recover_file
from arfd.arf.write.store import ArfFile, entry_name


def crash_after(path, count):
    arf = ArfFile(path, create=True)
    for number in range(1, count + 1):
        attrs = {"arfd_run": "run"} | ({spec.OPEN: 1} if number == count else {})
        group = arf.create_entry(entry_name("box", number), 0, attrs)
    channel = {"sampling_rate": 1, "arfd_device": "card", "arfd_frame": 0}
    group.create_channel("pcm", np.dtype("i2"), 8, channel).append(np.ones(8, "i2"))
    arf.set_newest(entry_name("box", count))
    arf.commit()
    arf.abort(keep_journal=True)


def test_going_on_in_a_crashed_file_reads_next_to_none_of_it(tmp_path, monkeypatch):
    crash_after(path := tmp_path / "f.arf", 5000)
    reads, real = [], os.preadv
    monkeypatch.setattr(os, "preadv", lambda *call: reads.append(call) or real(*call))
    recover_file(path)
    with ArfFile(path) as arf:
        assert (arf.last_number("box"), arf.is_open("box_005000")) == (5000, False)
    assert len(reads) < 100


def test_entries_that_another_version_added_are_not_overlooked(tmp_path):
    crash_after(path := tmp_path / "f.arf", 3)
    with ArfFile(path) as arf:
        arf.create_entry("box_000004", 0, {spec.OPEN: 1})
        assert (arf.last_number("box"), arf.last_number("other")) == (4, 0)
        assert [entry.name for entry in arf.open_entries()] == ["box_000004"]
