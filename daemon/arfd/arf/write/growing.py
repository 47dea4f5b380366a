"""Create the datasets that arfd appends to."""

from collections.abc import Mapping
from typing import Any
from uuid import uuid4

import h5py
import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.layouts import DatasetForm
from arfd.arf.read.attrs import memory_type, set_attr, set_text, write_attrs

LIBVER = ("v108", "v108")
COMPACT_ATTRS = 24  # past this many, HDF5 spends some 2 kB on an index of them
UTF8_NAMES = h5py.h5p.create(h5py.h5p.LINK_CREATE)
UTF8_NAMES.set_char_encoding(h5py.h5t.CSET_UTF8)


class GrowingDataset:
    """A growing 1-D dataset, of samples or of events."""

    def __init__(self, dataset: Any, length: int | None = None) -> None:
        self.id = dataset
        self.length: int = dataset.shape[0] if length is None else length

    def put(self, index: int, rows: NDArray[Any]) -> None:
        if not len(rows):
            return
        if index + len(rows) > self.length:
            self.length = index + len(rows)
            self.id.set_extent((self.length,))
        space = self.id.get_space()
        space.select_hyperslab((index,), rows.shape)
        memory = h5py.h5s.create_simple(rows.shape)
        self.id.write(memory, space, np.ascontiguousarray(rows), memory_type(rows.dtype))

    def append(self, rows: NDArray[Any]) -> None:
        self.put(self.length, rows)

    def read(self, start: int = 0) -> NDArray[Any]:
        rows: NDArray[Any] = h5py.Dataset(self.id)[start:]
        return rows

    def append_chunk(self, chunk: NDArray[np.uint8] | bytes, frames: int) -> None:
        """Add a chunk as `chunks.py` lays it out. Only the last one may be short."""
        self.id.set_extent((self.length + frames,))
        self.id.write_direct_chunk((self.length,), chunk)
        self.length += frames

    def set_attr(self, name: str, value: float) -> None:
        set_attr(self.id, name, value)

    def set_text(self, name: str, value: str) -> None:
        set_text(self.id, name, value)


def create_dataset(
    parent: Any, name: str, form: DatasetForm, attrs: Mapping[str, Any]
) -> GrowingDataset:
    plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plist.set_chunk((form.chunk,))
    plist.set_obj_track_times(False)
    plist.set_attr_phase_change(COMPACT_ATTRS, COMPACT_ATTRS)
    if form.compress:  # `chunks.py` applies these itself, in this order
        plist.set_shuffle()
        plist.set_deflate(1)
    if not form.dtype.hasobject:  # HDF5 refuses a checksum on variable-length text
        plist.set_fletcher32()
    space = h5py.h5s.create_simple((0,), (h5py.h5s.UNLIMITED,))
    stored = h5py.h5t.py_create(form.dtype, logical=True)
    dataset = h5py.h5d.create(parent, name.encode(), stored, space, dcpl=plist, lcpl=UTF8_NAMES)
    write_attrs(dataset, attrs)
    return GrowingDataset(dataset, 0)


def _changed_numbers(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str] | None:
    """Return the keys whose values differ, or None unless only numbers have changed.

    The keys, and the type of each value, must be the same in both.
    """
    if list(old) != list(new) or list(map(type, old.values())) != list(map(type, new.values())):
        return None
    keys = [key for key, value in new.items() if value != old[key]]
    return keys if all(type(new[key]) in (int, float) for key in keys) else None


class DatasetTemplates:
    """Empty datasets kept in memory. Copying one takes a fifth of the time of creating it."""

    def __init__(self) -> None:
        name = f"/{uuid4()}"  # HDF5 looks for it, and the working folder may be on a dead share
        self._file = h5py.File(name, "w", driver="core", backing_store=False, libver=LIBVER)
        self._root = self._file["/"].id
        self._made: dict[str, tuple[DatasetForm, Mapping[str, Any]]] = {}

    def create(
        self, parent: Any, name: str, form: DatasetForm, attrs: Mapping[str, Any]
    ) -> GrowingDataset:
        """Create a dataset as `create_dataset` does, by copying a template.

        A template is reused as long as only its numeric attributes differ.
        """
        link, made = name.encode(), self._made.get(name)
        numbers = _changed_numbers(made[1], attrs) if made and made[0] == form else None
        if numbers is None:
            if self._made.pop(name, None):
                self._root.unlink(link)
            create_dataset(self._root, name, form, attrs)
            self._made[name], numbers = (form, dict(attrs)), []
        h5py.h5o.copy(self._root, link, parent, link, lcpl=UTF8_NAMES)
        dataset = GrowingDataset(h5py.h5d.open(parent, link), 0)
        for key in numbers:
            dataset.set_attr(key, attrs[key])
        return dataset
