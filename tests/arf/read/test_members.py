"""Test reading entries through HDF5's identifiers, and without listing the other entries."""

import h5py
import numpy as np
import pytest

import arfd
from arfd.arf.model import spec
from arfd.arf.read.attrs import plain, read_attrs, read_simple_attrs
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.store import ArfFile
from arfd.offline.extract.request import ExtractRequest
from arfd.offline.extract.run import extract
from arfd.support.progress import unshown

VALUES = {
    "z": 3,
    "one": [3],
    "square": [[1.5]],
    "text": "\xe9",
    "texts": ["a"],
    "two": np.array([1, 2], "i4"),
    "fixed": np.bytes_("abc"),
    "none": np.zeros(0),
    "null": h5py.Empty("f8"),
    "null text": h5py.Empty(h5py.string_dtype()),
    "flag": True,
    "big": np.array(7, ">i2"),
    "row": np.array((1, 2.5), "i2,f8"),
}


@pytest.mark.parametrize("track_order", [False, True])
def test_attributes_have_the_values_and_the_order_that_h5py_gives(tmp_path, track_order):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        group = root.create_group("g", track_order=track_order)
        group.attrs.update(VALUES)
        group.attrs.create("array type", np.arange(2), dtype=np.dtype(("i8", (2,))))
        expected = [(key, plain(value)) for key, value in group.attrs.items()]
        assert list(read_attrs(group.id).items()) == expected
        assert read_attrs(group.id, "one".__eq__) == {"one": [3]}
        unwrapped = {"one": 3, "square": 1.5, "texts": "a"}
        assert read_simple_attrs(group.id, dict(expected)) == dict(expected) | unwrapped


@pytest.mark.parametrize("number", [0, 3, 40, 300])
@pytest.mark.parametrize("options", [{}, {"track_order": True}, {"libver": "latest"}])
def test_the_first_entry_is_the_first_of_the_list(tmp_path, number, options):
    with h5py.File(tmp_path / "a.arf", "w", **options) as root:
        root.attrs["arf_version"] = "2.1"
        for n in range(number):
            if n == 40 == number - 260:
                del root["e300"]
            root[f"table{n}"] = [1]
            if n >= 35 or number != 40:
                root.create_group(f"e{number - n}").attrs["timestamp"] = [n, 0]
    with ArfReader(tmp_path / "a.arf", lazily=True) as arf:
        assert arf.first_entry() == next(iter(arf.entry_names), None)


def test_one_entry_of_a_live_file_is_read_without_listing_the_others(tmp_path, monkeypatch):
    store = ArfFile(path := tmp_path / "a.arf", create=True)
    for n in range(20):
        entry = store.create_entry(f"box_{n}", n * 10**9, {spec.OPEN: 1} if n == 19 else {})
        channel = entry.create_channel("mic", np.dtype("i2"), 8, {"sampling_rate": 8000})
        channel.append(np.ones(8, "i2"))
    store.commit()
    store.abort(keep_journal=True)
    monkeypatch.delattr(ArfReader, "root_names")

    with arfd.open(path) as file:
        assert [name in file for name in ("box_7", "box_19", "box", 7)] == [1, 1, 0, 0]
        assert len(file["box_7"].channels["mic"]) == 8
    with ArfReader(path, lazily=True) as arf:
        assert arf.first_entry() == "box_0"
    request = ExtractRequest(tmp_path / "out", ["box_7"], (), None, "wav")
    assert len(extract([path], request, unshown).files) == 1


def test_a_group_or_a_type_within_an_entry_is_no_dataset(tmp_path):
    with h5py.File(tmp_path / "a.arf", "w") as root:
        (entry := root.create_group("e")).attrs["timestamp"] = [1, 0]
        entry["type"], entry["samples"] = np.dtype("i2"), [1]
        entry.create_group("group")
    with ArfReader(tmp_path / "a.arf") as arf:
        assert list(arf.entry("e").datasets) == ["samples"]
