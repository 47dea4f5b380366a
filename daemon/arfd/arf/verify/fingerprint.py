"""Fingerprints of whatever an HDF5 file holds, by which a copy is held against its source."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from arfd.arf.model import spec
from arfd.arf.read.attrs import plain, read_exactly
from arfd.arf.read.members import lacking_filters

_BLOCK_BYTES = 1 << 24


@dataclass(frozen=True)
class Item:
    """A group, a dataset or a link."""

    attrs: dict[str, bytes]
    content: bytes | str
    length: int = 0
    is_samples: bool = False


Outline = dict[str, Item]  # by path; a group comes before what is in it


def outline(root: Any, path: str, read_samples: bool) -> Outline:
    """Of `path` and all below it. Reading makes HDF5 verify the checksums."""
    return dict(_walk(root, path, read_samples, ()))


def link_at(root: Any, path: str) -> Any:
    """In a live file a commit can hide a name, and only an error makes the reader try again."""
    if (link := root.get(path, getlink=True)) is None:
        raise KeyError(f'"{path}" cannot be found')
    return link


def attr_digests(node: Any) -> dict[str, bytes]:
    return {name: _digest([read_exactly(node, name)[0]]) for name in node.attrs}


def _walk(
    root: Any, path: str, read_samples: bool, parents: tuple[Any, ...]
) -> Iterator[tuple[str, Item]]:
    if not isinstance(link := link_at(root, path), h5py.HardLink):
        yield path, Item({}, repr(link))
    elif isinstance(node := root[path], h5py.Group):
        yield path, Item(attr_digests(node), "group")
        for name in () if node in parents else node:
            yield from _walk(root, f"{path}/{name}", read_samples, (*parents, node))
    elif isinstance(node, h5py.Dataset):
        attrs = attr_digests(node)
        is_samples = node.dtype.kind in "iuf" and "sampling_rate" in attrs
        if is_samples and "units" in attrs:
            is_samples = plain(node.attrs["units"]) not in spec.EVENT_UNITS
        content = _digest(_content(node, read_samples or not is_samples))
        yield path, Item(attrs, content, (node.shape or (0,))[0], is_samples)
    else:
        yield path, Item(attr_digests(node), "type")


def _content(node: Any, read: bool) -> Iterator[Any]:
    yield f"{node.shape} {node.dtype}"
    if not read or not node.size:
        return
    if lacking_filters(node.id):
        chunks: list[Any] = []
        node.id.chunk_iter(chunks.append)
        yield from (node.id.read_direct_chunk(chunk.chunk_offset)[1] for chunk in chunks)
    elif not node.shape:
        yield node[()]
    else:
        # A chunk that the index has lost reads as zeros, with no error.
        is_ours = node.fletcher32 and node.ndim == 1 and spec.FILE_FORMAT in node.file.attrs
        if is_ours and node.id.get_num_chunks() * node.chunks[0] < len(node):
            raise ValueError(f"{node.name} lacks some of its chunks")
        rows = max(_BLOCK_BYTES * len(node) // node.nbytes, 1)
        yield from (node[first : first + rows] for first in range(0, len(node), rows))


def _digest(values: Any) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    for value in values:
        if not isinstance(value, np.ndarray | np.generic):
            digest.update(repr(value).encode())
        elif value.dtype.names:
            fields: Any = value
            digest.update(_digest(fields[name] for name in value.dtype.names))
        elif value.dtype.hasobject:
            digest.update(_digest(value.flat))
        else:
            digest.update(value.tobytes())
    return digest.digest()
