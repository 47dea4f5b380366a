"""Compute fingerprints of an HDF5 file's contents, for comparing a copy with its source."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from arfd.arf.model import spec
from arfd.arf.read.attrs import StoredValue, plain, spelt_out, stored_attrs
from arfd.arf.read.headers import Headers
from arfd.arf.read.members import lacking_filters, read_slice

_BLOCK_BYTES = 1 << 24
GROUP = "group"
# Root attributes in which a copy and its source differ by design.
OWN_ATTRS = (spec.COPIED, spec.COPIED_OPENING, spec.COMMIT, spec.REACH)


@dataclass(frozen=True)
class Item:
    """A group, a dataset or a link."""

    attrs: dict[str, StoredValue]
    content: object  # GROUP, or whatever tells a dataset or a link from another
    length: int = 0
    is_samples: bool = False


Outline = dict[str, Item]  # by path; a group comes before what is in it


def outline(root: Any, path: str, read_samples: bool, headers: Headers | None = None) -> Outline:
    """Return the items at `path` and below it. Reading makes HDF5 verify the checksums.

    The file's `headers` make this several times quicker, and do not change the result.
    """

    def walk(
        path: str, address: int | None, parents: tuple[int, ...]
    ) -> Iterator[tuple[str, Item]]:
        key = path.encode()
        if address is None:
            # In a live file a commit can hide a name. This raises then, so the reader tries again.
            if (link := root.id.links.get_info(key)).type != h5py.h5l.TYPE_HARD:
                yield path, Item({}, repr(link_at(root, path)))
                return
            address = int(link.u)
        header = headers.read(key, address) if headers else None
        if header and header.dtype is not None:
            form = header.shape, header.dtype
            yield path, _dataset(root, key, header.stored_attrs, *form, read_samples)
        elif header or isinstance(node := root[path], h5py.Group):
            yield path, Item(header.stored_attrs if header else stored_attrs(node), GROUP)
            links = (header and header.links) or dict.fromkeys(root[path])
            for name, target in () if address in parents else links.items():
                yield from walk(f"{path}/{name}", target, (*parents, address))
        elif isinstance(node, h5py.Dataset):
            form = node.shape, node.dtype
            yield path, _dataset(root, key, stored_attrs(node), *form, read_samples)
        else:
            yield path, Item(stored_attrs(node), "type")

    return dict(walk(path, None, ()))


def link_at(root: Any, path: str) -> Any:
    """Return h5py's link at `path`. Raise KeyError if it is missing, so that a reader retries."""
    if (link := root.get(path, getlink=True)) is None:
        raise KeyError(f'"{path}" cannot be found')
    return link


def root_attrs(root: Any) -> dict[str, StoredValue]:
    """Return those of the root's attributes that a copy shares with its source."""
    return {key: value for key, value in stored_attrs(root).items() if key not in OWN_ATTRS}


def root_links(root: Any) -> dict[bytes, bool]:
    """Return every name at the root, and whether it is a hard link."""
    links: dict[bytes, bool] = {}

    def add(name: bytes, link: Any) -> None:
        links[name] = link.type == h5py.h5l.TYPE_HARD

    root.id.links.iterate(add, info=True, order=h5py.h5.ITER_NATIVE)
    return links


def _dataset(
    root: Any,
    path: bytes,
    attrs: dict[str, StoredValue],
    shape: tuple[int, ...] | None,
    dtype: np.dtype[Any],
    read_samples: bool,
) -> Item:
    units = attrs.get("units", b"")
    texts = [units.split(b"\0")[0].strip()] if isinstance(units, bytes) else units
    is_events = len(texts) == 1 and plain(texts[0]) in spec.EVENT_UNITS
    is_samples = dtype.kind in "iuf" and "sampling_rate" in attrs and not is_events
    is_read = (read_samples or not is_samples) and 0 not in (shape or ())
    digest = _stored_digest(root, path, shape, dtype) if is_read and shape is not None else b""
    return Item(attrs, (shape, dtype, digest), shape[0] if shape else 0, is_samples)


def _stored_digest(root: Any, path: bytes, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    dataset, could_lack_chunks = h5py.h5d.open(root.id, path), False

    def blocks() -> Iterator[Any]:
        nonlocal could_lack_chunks
        step = max(_BLOCK_BYTES // (dtype.itemsize * math.prod(shape[1:])), 1)
        for first in range(0, shape[0], step):
            yield (rows := read_slice(dataset, first, first + step))
            could_lack_chunks = could_lack_chunks or bytes(dtype.itemsize) in rows.tobytes()

    try:
        digest = _digest(blocks() if shape else [h5py.Dataset(dataset)[()]], dataset)
    except OSError:
        if not lacking_filters(dataset):
            raise
        chunks: list[Any] = []
        dataset.chunk_iter(chunks.append)
        return _digest((dataset.read_direct_chunk(c.chunk_offset)[1] for c in chunks), dataset)
    # A chunk that the index has lost reads as zeros, with no error. Counting chunks is slow.
    if could_lack_chunks and len(shape) == 1:
        plist = dataset.get_create_plist()
        is_short = plist.get_filter_by_id(h5py.h5z.FILTER_FLETCHER32) and (
            dataset.get_num_chunks() * plist.get_chunk()[0] < shape[0]
        )
        if is_short and spec.FILE_FORMAT in root.attrs:  # another program may leave holes
            raise ValueError(f"/{plain(path)} lacks some of its chunks")
    return digest


def _digest(values: Iterable[Any], location: Any) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    for value in values:
        digest.update(spelt_out(value, location))
    return digest.digest()
