"""List the members of an HDF5 group, and build an `Entry` from them.

Everything here uses HDF5's identifiers, since h5py's objects cost several times as much as the
reading itself.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import arfx_oephys, spec, sync
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry
from arfd.arf.read.attrs import dtype_of, read_attrs, read_simple_attrs, readable_as
from arfd.arf.read.headers import Header, Headers

# The attributes that give a dataset's kind, its times, and the channel that its events belong to.
_BRIEF = {"sampling_rate", "datatype", "units", "offset", spec.MEASURED_RATE, spec.DEVICE}
_BRIEF |= {spec.CHANNEL, spec.COLUMN, spec.RESIDUAL, spec.REFERENCE_DEVICE, spec.TRIALS_FROM}
_BRIEF |= {spec.CONTACT}


def stored_names(group: Any) -> list[str]:
    """Return the names of a group's hard links, in order of creation or else by name."""
    return _names(group, h5py.h5.INDEX_NAME)


def first_names(group: Any, count: int) -> list[str]:
    """Return the first `count` of `stored_names`, or [] if that would mean listing them all."""
    order = group.get_create_plist().get_link_creation_order()
    if order & h5py.h5p.CRT_ORDER_INDEXED and h5py.h5o.get_info(group).meta_size.obj.index_size:
        return _names(group, h5py.h5.INDEX_CRT_ORDER, count)
    return []


def _names(group: Any, index: int, most: int | None = None) -> list[str]:
    links: list[tuple[int, bytes]] = []

    def add(name: bytes, link: Any) -> bool | None:
        if link.type == h5py.h5l.TYPE_HARD:
            links.append((link.corder if link.corder_valid else 0, name))
        return len(links) == most or None

    # For any other order than the index's own, HDF5 first reads every link.
    group.links.iterate(add, info=True, idx_type=index, order=h5py.h5.ITER_NATIVE)
    names = []
    for _, name in sorted(links):
        with suppress(UnicodeDecodeError):
            names.append(name.decode())
    return names


def describe(name: str, group: Any, brief: bool = False) -> Entry:
    """Return the `Entry` that describes an HDF5 group.

    A `brief` description is for listings. It lacks calibration, detectors' settings and the origins
    of imports.
    """
    datasets = (_dataset(group, key, brief) for key in stored_names(group))
    attrs = read_attrs(group, _is_listed) if brief else read_attrs(group)
    return _entry(name, attrs, datasets, lambda: group)


def describe_stored(name: str, root: Any, headers: Headers, brief: bool = False) -> Entry:
    """Return at least what `describe` does, reading the headers directly where possible."""
    if (header := headers.read(name.encode())) is None:
        return describe(name, h5py.h5g.open(root.id, name.encode()), brief)
    return _describe_from(header, name, root, headers, brief)


def describe_if_entry(name: str, root: Any, headers: Headers, brief: bool) -> Entry | None:
    """Return `describe_stored` if the header alone shows that `name` is an entry, or else None."""
    try:
        header = headers.read(name.encode())
    except (KeyError, RuntimeError):  # there is no such name, or HDF5 will report the fault
        return None
    if not header or header.dtype is not None or "timestamp" not in header.attrs:
        return None
    return _describe_from(header, name, root, headers, brief)


def _describe_from(header: Header, name: str, root: Any, headers: Headers, brief: bool) -> Entry:
    path = name.encode()

    def group() -> Any:
        return h5py.h5g.open(root.id, path)

    def dataset(key: str, address: int | None) -> Dataset | None:
        if (found := headers.read(b"%s/%s" % (path, key.encode()), address)) is None:
            return _dataset(group(), key, brief)
        if found.dtype is None:
            return None
        return Dataset(key, found.shape or (), found.dtype, found.attrs)

    links = dict.fromkeys(stored_names(group())) if header.links is None else header.links
    return _entry(name, header.attrs, (dataset(*link) for link in links.items()), group)


def _dataset(group: Any, name: str, brief: bool) -> Dataset | None:
    if not isinstance(node := _member(group, name.encode()), h5py.h5d.DatasetID):
        return None
    attrs = read_simple_attrs(node, _BRIEF) if brief else read_attrs(node)
    return Dataset(name, node.shape or (), dtype_of(node.get_type().encode()), attrs)


def _entry(
    name: str, attrs: dict[str, Any], members: Iterable[Dataset | None], group: Callable[[], Any]
) -> Entry:
    datasets, pairs = {}, {}
    for dataset in filter(None, members):
        if sync.is_sync(dataset):
            rows = read_slice(h5py.h5d.open(group(), dataset.name.encode()))
            pairs[dataset.name.removeprefix(spec.SYNC_PREFIX)] = sync.sync_pairs(dataset, rows)
        else:
            datasets[dataset.name] = dataset
    if arfx_oephys.is_converted(attrs):
        datasets = arfx_oephys.corrected(attrs, datasets)
    return Entry(name, attrs, datasets, pairs)


def _is_listed(key: str) -> bool:
    return key == spec.OPEN or not key.startswith(spec.PREFIX)


def _member(group: Any, name: bytes) -> Any:
    try:
        return h5py.h5d.open(group, name)  # quicker, and nearly always right
    except (KeyError, ValueError):
        return h5py.h5o.open(group, name)


def read_slice(dataset: Any, start: int = 0, stop: int | None = None) -> NDArray[Any]:
    """Return rows of a dataset as h5py's `[start:stop]` does."""
    space = dataset.get_space()
    if not (shape := space.shape):
        raise ValueError("a dataset that should have rows is not an array")
    dtype, memory, _ = readable_as(dataset.get_type().encode())
    start, stop, _ = slice(start, stop).indices(shape[0])
    wanted = (max(stop - start, 0), *shape[1:])
    rows = np.zeros(wanted, dtype)
    if rows.size and wanted == shape:
        dataset.read(space, space, rows, memory)
    elif rows.size:
        space.select_hyperslab((start, *[0] * len(shape[1:])), wanted)
        dataset.read(h5py.h5s.create_simple(wanted), space, rows, memory)
    return rows


def lacking_filters(dataset: Any) -> list[int]:
    """Return the numbers of the dataset's compression filters that are not installed."""
    plist = dataset.get_create_plist()
    filters = (plist.get_filter(index)[0] for index in range(plist.get_nfilters()))
    return [number for number in filters if not h5py.h5z.filter_avail(number)]
