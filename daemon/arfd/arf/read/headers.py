"""Read an HDF5 object's attributes, shape and links directly from its header.

An entry has about 25 attributes. Through h5py each takes several calls, and together they cost more
than reading the entry's samples. Their bytes are side by side in the object's header, so one read
gives them all, ten times as fast. The layout is that of HDF5's File Format Specification, IV.A.

This is only a shortcut. It handles the usual forms, and HDF5 still decodes each type and computes
each checksum. For anything else, including damage, it gives no answer, and the caller uses h5py.
"""

import ctypes
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import starmap
from typing import Any, NamedTuple

import h5py
import numpy as np

from arfd.arf.durable.overlay import Overlay
from arfd.arf.read.attrs import StoredValue, dtype_of, plain

# The kinds of message in a header.
_SHAPE, _LINK_INFO, _TYPE, _LINK, _LAYOUT = 1, 2, 3, 6, 8
_ATTRIBUTE, _CONTINUATION, _SYMBOL_TABLE, _ATTRIBUTE_INFO = 12, 16, 17, 21
_NEEDED = {_SHAPE, _LINK_INFO, _TYPE, _LINK, _LAYOUT, _ATTRIBUTE, _SYMBOL_TABLE, _ATTRIBUTE_INFO}

_IS_SHARED, _VIRTUAL_LAYOUT = 2, 3
_NOWHERE = b"\xff" * 8
_ENCODED_TYPE = b"\x03\x00"  # before a type's message, this makes what H5Tdecode takes
_FIRST_BYTES, _MOST_BYTES, _MOST_CHUNKS = 1024, 1 << 20, 100
_MOST_KEPT = 1000
_OLD_MESSAGE, _NEW_MESSAGE = struct.Struct("<HHB3x"), struct.Struct("<BHB")
_PAIR, _ATTRIBUTE_SIZES = struct.Struct("<QQ"), struct.Struct("<BBHHH")
_TEXT_REFERENCE, _HEAP_OBJECT = struct.Struct("<IQI"), struct.Struct("<H6xQ")


class _Unusual(Exception):
    """The header has a form that this module does not handle, so HDF5 must read it."""


def _require(condition: object) -> None:
    if not condition:
        raise _Unusual


@cache
def _checksum_function() -> Callable[[bytes, int, int], int] | None:
    """Return HDF5's own checksum function, or None. It is undocumented, so it is tested first."""
    try:
        function = ctypes.PyDLL(h5py.h5.__file__).H5_checksum_lookup3
    except (AttributeError, OSError):
        return None
    function.argtypes = ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint32
    function.restype = ctypes.c_uint32
    return function if function(b"Four score and seven years ago", 30, 0) == 0x17770551 else None


def _checked(chunk: bytes) -> bytes:
    """Verify the checksum of a header's chunk, and return the chunk without it."""
    checksum, body = _checksum_function(), chunk[:-4]
    _require(checksum and checksum(body, len(body), 0) == int.from_bytes(chunk[-4:], "little"))
    return body


@lru_cache(256)
def _shape(message: bytes) -> tuple[int, ...]:
    version, rank, _, kind = message[:4]
    _require(version == 1 or (version == 2 and kind < 2))  # the third kind has no values
    return struct.unpack_from(f"<{rank}Q", message, 8 if version == 1 else 4)


class _Form(NamedTuple):
    """Everything about an attribute except its value."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    size: int  # of the value, in bytes
    is_text: bool  # of any length, which the file keeps in a heap


_Attribute = tuple[str, Any, StoredValue]  # its name, and its value both plain and as stored


@dataclass(slots=True)
class Header:
    """The decoded header of a dataset or a group. Only a dataset has a shape and a type."""

    attrs: dict[str, Any]  # as `read_attrs` gives them
    stored_attrs: dict[str, StoredValue]  # as the function of that name gives them
    shape: tuple[int, ...] | None
    dtype: np.dtype[Any] | None
    # A small group's links, if all are hard, by creation or else by name, with their addresses.
    links: dict[str, int] | None


class Headers:
    """The headers of one open file. h5py must have no unwritten changes to it."""

    def __init__(self, file: Any, view: Overlay) -> None:
        self._root, self._read = file.id, view.read_at
        plist = file.id.get_create_plist()
        self._is_usual = plist.get_sizes() == (8, 8) and not plist.get_userblock()
        self._forms: dict[bytes, _Form] = {}
        self._same: dict[bytes, _Attribute] = {}  # most numbers repeat from entry to entry
        self._types: dict[bytes, np.dtype[Any]] = {}
        self._heaps: dict[int, dict[int, bytes]] = {}

    def read(self, path: bytes, address: int | None = None) -> Header | None:
        """Return the header of a group or dataset, or None if h5py must read it.

        Pass `address`, from the parent group's `links`, to avoid looking up the path.
        """
        if address is None:
            link = self._root.links.get_info(path)
            address = link.u if link.type == h5py.h5l.TYPE_HARD else None
        try:
            return self._decode(path, address) if self._is_usual and address else None
        except (_Unusual, struct.error, LookupError, OverflowError, TypeError, ValueError):
            return None

    def _decode(self, path: bytes, address: int) -> Header:
        shape = dtype = None
        attributes, links, is_group, has_links_here = [], [], False, False
        for kind, order, message in self._messages(path, address):
            if kind == _ATTRIBUTE:
                attributes.append(
                    (order, self._same.get(message) or self._attribute(path, message))
                )
            elif kind == _LINK:
                links.append(_link(message))
            elif kind == _SHAPE:
                shape = _shape(message)
            elif kind == _TYPE:
                dtype = self._dtype(path, message)
            elif kind == _LAYOUT:
                _require(message[0] >= 3 and message[1] != _VIRTUAL_LAYOUT)
            elif kind == _ATTRIBUTE_INFO:  # very many attributes move to a heap
                _require(message.startswith(_NOWHERE, 2 + 2 * (message[1] & 1)))
            else:  # and so do many links
                is_group, at = True, 2 + 8 * (message[1] & 1)
                has_links_here = kind == _LINK_INFO and message.startswith(_NOWHERE, at)
        _require(is_group == (shape is None) == (dtype is None))
        attributes.sort()  # by creation, or else by name
        header = Header({}, {}, shape, dtype, None)
        for _, (name, value, stored) in attributes:
            header.attrs[name], header.stored_attrs[name] = value, stored
        if has_links_here and all(link[2] for link in links):
            header.links = {name.decode(): target for _, name, target in sorted(links)}
        return header

    def _messages(self, path: bytes, address: int) -> list[tuple[int, int, bytes]]:
        """Return the kind, the creation order and the bytes of each message that is needed."""
        start = self._read(address, _FIRST_BYTES)
        if is_new := start.startswith(b"OHDR\x02"):
            flags, layout = start[5], _NEW_MESSAGE
            at = 6 + 16 * bool(flags & 32) + 4 * bool(flags & 16)
            first, is_ordered = at + (1 << (flags & 3)), bool(flags & 4)
            size = first + int.from_bytes(start[at:first], "little") + 4
        else:
            _require(start.startswith(b"\x01\x00"))
            # An old header has no checksum, so HDF5 checks the object and each attribute's form.
            h5py.h5a.exists(h5py.h5o.open(self._root, path), b"?")
            first, is_ordered, layout = 16, False, _OLD_MESSAGE
            size = first + int.from_bytes(start[8:12], "little")
        chunks, found = [(address, size)], []
        unpack, prefix = layout.unpack_from, layout.size + 2 * is_ordered
        for number, (place, size) in enumerate(chunks):
            _require(size <= _MOST_BYTES and number < _MOST_CHUNKS)
            chunk = self._read(place, size) if number or size > len(start) else start[:size]
            chunk, at = _checked(chunk) if is_new else chunk, 4 * is_new if number else first
            last = len(chunk) - prefix
            while at <= last:
                kind, size, flags = unpack(chunk, at)
                at += prefix
                if kind in _NEEDED:
                    if flags & _IS_SHARED:
                        raise _Unusual
                    order = is_ordered and chunk[at - 2] + 256 * chunk[at - 1]
                    found.append((kind, order, chunk[at : at + size]))
                elif kind == _CONTINUATION:
                    chunks.append(_PAIR.unpack_from(chunk, at))
                at += size
            _require(at <= len(chunk))
        return found

    def _attribute(self, path: bytes, message: bytes) -> _Attribute:
        version, flags, *sizes = _ATTRIBUTE_SIZES.unpack_from(message)
        if flags or not 1 <= version <= 3:
            raise _Unusual
        # The name, the type and the shape come first. Version 1 pads each to 8 bytes.
        first, rooms = 8 + (version == 3), [n + -n % 8 for n in sizes] if version == 1 else sizes
        at = first + sum(rooms)
        if (form := self._forms.get(message[:at])) is None:
            starts = first, first + rooms[0], at - rooms[2]
            parts = (message[start : start + n] for start, n in zip(starts, sizes, strict=True))
            form = self._forms[message[:at]] = self._form(path, *parts)
        name, dtype, shape, size, is_text = form
        if len(data := message[at : at + size]) < size:
            raise _Unusual
        if is_text:
            stored = tuple(starmap(self._text, _TEXT_REFERENCE.iter_unpack(data)))
            texts = [each.decode(errors="replace") for each in stored]
            return name, texts if shape else texts[0], stored
        value = np.ndarray(shape, dtype, data).tolist()
        found = name, value if dtype.kind in "biu" else plain(value), data
        if not shape:  # a list cannot be shared, since its reader may change it
            if len(self._same) > _MOST_KEPT:
                self._same.clear()
            self._same[message] = found
        return found

    def _form(self, path: bytes, name: bytes, type_: bytes, space: bytes) -> _Form:
        _require(name.find(0) == len(name) - 1)
        dtype, shape = self._dtype(path, type_), _shape(space)
        if is_text := dtype.hasobject:
            _require(h5py.check_string_dtype(dtype) and len(shape) < 2)
        else:  # the bytes must mean to numpy what they mean to HDF5
            stored = h5py.h5t.decode(_ENCODED_TYPE + type_)
            _require(dtype.kind in "biufS" and stored == h5py.h5t.py_create(dtype))
        size = math.prod(shape) * (_TEXT_REFERENCE.size if is_text else dtype.itemsize)
        return _Form(name[:-1].decode(), dtype, shape, size, is_text)

    def _dtype(self, path: bytes, message: bytes) -> np.dtype[Any]:
        if message not in self._types:
            # H5Tdecode trusts its bytes, and an old header has no checksum. HDF5 checks them first.
            h5py.h5a.iterate(h5py.h5o.open(self._root, path), lambda _: None)
            self._types[message] = dtype_of(_ENCODED_TYPE + message)
        return self._types[message]

    def _text(self, length: int, address: int, index: int) -> bytes:
        if not (length or address):
            return b""
        if index not in self._heaps.get(address, ()):  # a writer may have added it
            if len(self._heaps) > 16:
                self._heaps.clear()
            self._heaps[address] = self._heap(address)
        if len(text := self._heaps[address][index]) != length or b"\0" in text:
            raise _Unusual
        return text

    def _heap(self, address: int) -> dict[int, bytes]:
        """Return the objects in one collection of the global heap."""
        start = self._read(address, 16)
        size = int.from_bytes(start[8:], "little")
        _require(start.startswith(b"GCOL\x01") and size <= _MOST_BYTES)
        data, found, at = self._read(address, size), {}, 16
        while at + 16 <= size:
            index, length = _HEAP_OBJECT.unpack_from(data, at)
            if not index:  # the free space, which comes last
                _require(at + length == size)
                break
            found[index] = data[at + 16 : at + 16 + length]
            at += 16 + length + -length % 8
        _require(at <= size)
        return found


def _link(message: bytes) -> tuple[int, bytes, int]:
    """Return a link's creation order, name and address. The address is 0 unless it is hard."""
    flags, order = message[1], 0
    is_hard, at = not flags & 8 or message[2] == 0, 3 if flags & 8 else 2
    if flags & 4:
        order, at = int.from_bytes(message[at : at + 8], "little"), at + 8
    at += bool(flags & 16)
    first = at + (1 << (flags & 3))
    last = first + int.from_bytes(message[at:first], "little")
    return order, message[first:last], is_hard and int.from_bytes(message[last:][:8], "little")
