"""Test that the shortcut through HDF5's headers returns either what h5py does or nothing."""

import random
import shutil

import h5py
import numpy as np
import pytest

from arfd.arf.errors import Damaged
from arfd.arf.read import headers as module
from arfd.arf.read.attrs import read_attrs, stored_attrs
from arfd.arf.read.members import describe, read_slice, stored_names
from arfd.arf.read.reader import ArfReader
from arfd.arf.verify.fingerprint import outline
from tests.fuzz.samples import recording
from tests.support.random_hdf5 import TEXT, UNUSUAL, USUAL, random_file


def agreement(path):
    """Compare every object's header with h5py, and return the share that the shortcut read."""
    paths, answered = [], 0
    with ArfReader(path) as arf:
        root = arf.visit(lambda root: root)
        root.visit(paths.append)
        for name in paths:
            node, header = root[name], arf.headers.read(name.encode())
            if header is None:
                continue
            answered += 1
            assert repr(header.attrs) == repr(read_attrs(node.id)), name
            assert header.stored_attrs == stored_attrs(node), name
            if isinstance(node, h5py.Dataset):
                assert (header.shape, repr(header.dtype)) == (node.shape, repr(node.dtype))
            elif header.links is not None:
                assert list(header.links) == stored_names(node.id)
        for name in arf.entry_names:
            quick, slow = arf.entry(name), describe(name, root[name].id)
            assert repr((quick.attrs, quick.datasets)) == repr((slow.attrs, slow.datasets))
            assert outline(root, name, True, arf.headers) == outline(root, name, True)
    return answered / max(len(paths), 1)


@pytest.mark.parametrize("libver", ["earliest", "v108", "latest"])
@pytest.mark.parametrize("seed", range(4))
def test_random_files_read_as_through_h5py(tmp_path, libver, seed):
    rng = random.Random(seed)
    random_file(tmp_path / "usual.arf", rng, USUAL, 7, libver=libver)
    assert agreement(tmp_path / "usual.arf") > 0.8
    random_file(tmp_path / "odd.arf", rng, USUAL + UNUSUAL, 14, libver=libver)
    assert 0 < agreement(tmp_path / "odd.arf") < 1
    random_file(tmp_path / "shifted.arf", rng, USUAL, 7, libver=libver, userblock_size=512)
    assert agreement(tmp_path / "shifted.arf") == 0


def test_our_own_files_take_the_shortcut_and_read_alike_without_it(tmp_path, monkeypatch):
    recording(tmp_path / "a.arf")
    assert agreement(tmp_path / "a.arf") == 1
    monkeypatch.setattr(module, "_checksum_function", lambda: None)
    assert agreement(tmp_path / "a.arf") == 0


def test_other_programs_files_read_as_through_h5py(data):
    assert max(map(agreement, (data / "arf").glob("*.arf"))) > 0.5


def test_any_damaged_byte_of_a_header_is_noticed(tmp_path):
    recording(good := tmp_path / "good.arf")
    with h5py.File(good) as root:
        starts = [h5py.h5o.get_info(root[name].id).addr for name in ("one", "one/labels")]
    for at in (start + offset for start in starts for offset in range(0, 120, 3)):
        with shutil.copy(good, tmp_path / "bad.arf").open("r+b") as file:
            file.seek(at)
            file.write(bytes([good.read_bytes()[at] ^ 4]))
        with pytest.raises(Damaged), ArfReader(tmp_path / "bad.arf", lazily=True) as arf:
            arf.entry("one")


def test_a_list_that_its_reader_changes_stays_that_entrys_own(add_entry, tmp_path):
    for name in "ab":
        add_entry("a.arf", name, {"place": [1, 2]})
    with ArfReader(tmp_path / "a.arf") as arf:
        arf.entry("a").attrs["place"].clear()
        assert arf.entry("b").attrs["place"] == [1, 2]


@pytest.mark.parametrize("span", [(0, None), (2, 4), (3, 99), (9, 12), (4, 2), (-2, None)])
def test_a_slice_is_that_of_h5py(tmp_path, span):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root["grid"], root["text"] = np.arange(12, dtype=">i2").reshape(6, 2), list("abcdef")
        root.create_dataset("arrays", (6,), np.dtype(("f4", (3,))))[:] = np.ones((6, 3))
        for node in root.values():
            assert repr(read_slice(node.id, *span)) == repr(node[slice(*span)])


@pytest.mark.parametrize("seed", range(3))
def test_a_table_with_text_and_padding_reads_as_through_h5py(tmp_path, seed):
    rng, kinds = random.Random(seed), ["u1", "i4", "f8", "S3", TEXT, TEXT, ("i2", (3,))]
    with h5py.File(tmp_path / "a.h5", "w") as root:
        for number in range(40):
            fields = [(f"f{n}", rng.choice(kinds)) for n in range(rng.randrange(1, 6))]
            rows = np.ones(2, np.dtype(fields, align=rng.random() < 0.7))
            for name in (name for name, kind in fields if kind is TEXT):
                rows[name] = [name, "é"]
            node = root.create_dataset(str(number), data=rows)
            ours = read_slice(node.id)
            assert ours.dtype.names == rows.dtype.names
            assert all(np.array_equal(ours[name], node[name]) for name in rows.dtype.names)
