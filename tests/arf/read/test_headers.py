"""The shortcut through HDF5's headers gives what h5py does, or nothing."""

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

TEXT = h5py.string_dtype()
USUAL = [3, -2.5, np.nan, "é", "", ["a", "", "bc"], [[1, 2]], np.bytes_("ab"), np.float32(0.1)]
USUAL += [np.array(7, ">i2"), np.zeros(0), True, "x" * 5000, np.array([b"a", b"bc"]), np.uint8(9)]
UNUSUAL = [h5py.Empty("f8"), np.array((1, 2.5), "i2,f8"), np.array([["a"]], TEXT), 1j]
TYPES = ["i2", ">f4", "S3", TEXT, [("start", "i8"), ("name", TEXT), ("wave", "f4", (3,))]]


def agreement(path):
    """Hold every object's header against h5py. Return the share that the shortcut read."""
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


def random_file(path, rng, values, most_attrs, **options):
    def decorate(node):
        for number in rng.sample(range(100), rng.randrange(most_attrs)):
            node.attrs[rng.choice(["k", "ü", "long" * 9]) + str(number)] = rng.choice(values)
        if node.attrs and rng.random() < 0.3:
            del node.attrs[rng.choice(list(node.attrs))]

    with h5py.File(path, "w", **options) as root:
        root.attrs["arf_version"] = "2.1"
        for entry in range(6):
            ordered = {"track_order": rng.random() < 0.5}
            group = root.create_group(f"e{entry}", **ordered)
            group.attrs["timestamp"] = [entry, 0]
            for name in rng.sample("abcdéfghijkl", rng.randrange(12)):
                shape = rng.choice([(), (0,), (5,), (4, 2)])
                timed = {"track_times": rng.random() < 0.5}
                decorate(group.create_dataset(name, shape, rng.choice(TYPES), **ordered, **timed))
            if entry == 3:
                group["soft"], group["type"] = h5py.SoftLink("/e0"), np.dtype("i2")
                group.create_dataset("shared", (2,), group["type"])
                group.create_group("inner")
            decorate(group)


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
