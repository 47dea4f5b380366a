"""Test reading other programs' files, and files that are being recorded."""

import itertools
import uuid

import h5py
import numpy as np
import pytest

from arfd.arf.durable.overlay import Overlay
from arfd.arf.read.reader import ArfReader
from arfd.arf.verify.check import check_file
from arfd.arf.write.store import ArfFile


def test_a_uuid_may_be_a_128_bit_integer(tmp_path):
    value = uuid.uuid4()
    with h5py.File(tmp_path / "f.arf", "w") as file:
        file.attrs["arf_version"] = "2.1"
        group = file.create_group("e")
        group.attrs["timestamp"] = [1, 2]
        wide = h5py.h5t.STD_U64LE.copy()
        wide.set_size(16)
        wide.set_precision(128)
        attr = h5py.h5a.create(group.id, b"uuid", wide, h5py.h5s.create(h5py.h5s.SCALAR))
        attr.write(np.array(value.int.to_bytes(16, "little"), "V16"), mtype=wide)
    with ArfReader(tmp_path / "f.arf") as arf:
        assert arf.entry("e").uuid == str(value)
    assert check_file(tmp_path / "f.arf")[0] == []


def test_a_reader_stays_right_while_commits_go_on(tmp_path):
    def add(number):
        group = arf.create_entry(f"e{number}", 0, {"animal": f"bird {number}"})
        group.create_channel("pcm", np.dtype("i2"), 8, {}).append(np.full(20, number, "i2"))
        arf.commit()

    with ArfFile(tmp_path / "f.arf", create=True) as arf:
        for number in range(60):
            add(number)
        with ArfReader(tmp_path / "f.arf") as reader:
            for number, name in enumerate(reader.entry_names):
                for later in range(5):
                    add(1000 + 5 * number + later)
                assert reader.entry(name).attrs["animal"] == f"bird {number}"
                assert reader.read(name, "pcm").tolist() == [number] * 20


@pytest.mark.long
def test_a_live_index_is_right_and_is_read_once(tmp_path, monkeypatch):
    def next_entry():
        """Close the last entry and open another, for one commit."""
        if names:
            arf.entry(names[-1]).column("pcm").append(np.ones(3, "i2"))
            arf.entry(names[-1]).finish()
        names.append(f"e{len(names)}")
        group = arf.create_entry(names[-1], 0, {"arfd_open": 1})
        group.create_channel("pcm", np.dtype("i2"), 8, {})

    def disturbed(view, buffer):
        if type(view) is Overlay and (reads := next(counter)) in moments:
            for _ in range(1 + reads % 30):
                next_entry()
                arf.commit()
        return real(view, buffer)

    names, real, counter, moments = [], Overlay.readinto, itertools.count(), ()
    monkeypatch.setattr(Overlay, "readinto", disturbed)
    with ArfFile(tmp_path / "f.arf", create=True) as arf:
        for _ in range(2000):
            next_entry()
        arf.commit()
        for seed in range(6):
            closed, counter = len(names) - 1, itertools.count()
            ArfReader(tmp_path / "f.arf").close()
            quiet, counter = next(counter), itertools.count()
            moments = {20 + 10 * seed, *range(400 + seed, 100 * quiet, quiet // 4)}
            with ArfReader(tmp_path / "f.arf") as reader:
                assert next(counter) < 2 * quiet
                moments, found = (), reader.entry_names
                listed = found + reader.open_entries
                assert listed == names[: len(listed)]
                assert closed <= len(found) < len(names)
                assert reader.read(found[-1], "pcm").tolist() == [1, 1, 1]
