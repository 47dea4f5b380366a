"""Read and write HDF5 attributes as plain Python values."""

from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import h5py
import numpy as np

from arfd.arf.model.layouts import TEXT

_TEXT_BYTES = 16  # of the reference by which a file holds text of any length
_SCALAR = h5py.h5s.create(h5py.h5s.SCALAR)

StoredValue = bytes | tuple[bytes, ...]  # an attribute's bytes, or each of its texts


@cache
def _types(dtype: np.dtype[Any]) -> tuple[Any, Any]:
    return h5py.h5t.py_create(dtype, logical=True), h5py.h5t.py_create(dtype)


def memory_type(dtype: np.dtype[Any]) -> Any:
    return _types(dtype)[1]


def set_attr(target: Any, name: str, number: float) -> None:
    """Overwrite an existing attribute with a number."""
    array = np.asarray(number)
    h5py.h5a.open(target, name.encode()).write(array, mtype=memory_type(array.dtype))


def set_text(target: Any, name: str, text: str) -> None:
    """Add a text attribute, replacing any attribute of that name."""
    if h5py.h5a.exists(target, name.encode()):
        h5py.h5a.delete(target, name.encode())
    write_attrs(target, {name: text})


def write_attrs(target: Any, attrs: Mapping[str, Any]) -> None:
    """Add attributes to an HDF5 identifier, several times faster than h5py's `attrs` does."""
    for name, value in attrs.items():
        array = np.asarray(value)
        if array.dtype.kind == "U":
            array = np.asarray(value, TEXT)
        elif array.dtype.kind == "b":
            array = array.astype(np.uint8)
        stored, memory = _types(array.dtype)
        space = h5py.h5s.create_simple(array.shape) if array.ndim else _SCALAR
        h5py.h5a.create(target, name.encode(), stored, space).write(array, mtype=memory)


def plain(value: Any) -> Any:
    """Convert a value to plain Python: strings to str, numbers to int or float, arrays to lists."""
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if type(value) in (int, float):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):
        return value.encode(errors="surrogateescape").decode(errors="replace")
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.floating):  # a long double, which `tolist` leaves as it is
        return float(value)
    return value if isinstance(value, int | float) else None


def read_attrs(node: Any, wanted: Callable[[str], bool] = lambda _: True) -> dict[str, Any]:
    """Return the wanted attributes of an HDF5 identifier, in h5py's order."""
    is_ordered = node.get_create_plist().get_attr_creation_order()
    names = _names(node, h5py.h5.INDEX_CRT_ORDER if is_ordered else h5py.h5.INDEX_NAME)
    return {key: _read_attr(node, name, unwrap=False) for key, name in names if wanted(key)}


def read_simple_attrs(node: Any, keys: Container[str]) -> dict[str, Any]:
    """Return the attributes named in `keys`, a third faster than `read_attrs`.

    Their order is not kept, and a list of one value may be returned as that value.
    """
    names = _names(node, h5py.h5.INDEX_NAME)
    return {key: _read_attr(node, name, unwrap=True) for key, name in names if key in keys}


def _names(node: Any, index: int) -> list[tuple[str, bytes]]:
    names: list[bytes] = []
    h5py.h5a.iterate(node, names.append, index_type=index)
    return [(name.decode(errors="replace"), name) for name in names]


@lru_cache(256)
def dtype_of(encoded_type: bytes) -> np.dtype[Any]:
    """Return the numpy type of an encoded HDF5 type.

    The result is cached. h5py computes it each time, which is most of the cost of its `attrs`.
    """
    dtype: np.dtype[Any] = h5py.h5t.decode(encoded_type).dtype
    return dtype


@lru_cache(256)
def readable_as(encoded_type: bytes) -> tuple[np.dtype[Any], Any, int | None]:
    """Return an HDF5 type's numpy type, its memory type, and one value's size in the file.

    The size is None unless the value is a number or text.
    """
    dtype, size = dtype_of(encoded_type), None
    if dtype.kind in "iufS":
        size = h5py.h5t.decode(encoded_type).get_size()
    elif h5py.check_string_dtype(dtype):
        size = _TEXT_BYTES
    return dtype, h5py.h5t.py_create(dtype), size


def _stored_bytes(attr: Any) -> int:
    try:
        return int(attr.get_storage_size())
    except RuntimeError:  # h5py takes a size of 0 for an error
        return 0


def _read_attr(node: Any, name: bytes, unwrap: bool) -> Any:
    attr = h5py.h5a.open(node, name)
    stored = attr.get_type()
    try:
        dtype, memory, size = readable_as(stored.encode())
        # h5py does not check that the array is large enough.
        if (shape := () if unwrap and _stored_bytes(attr) == size else attr.shape) is None:
            return None
        attr.read(value := np.zeros(shape, dtype), mtype=memory)
        return plain(value)
    except (TypeError, ValueError):
        # numpy has no 128-bit integer, which ARF allows for a UUID.
        if not isinstance(stored, h5py.h5t.TypeIntegerID) or attr.shape not in ((), (1,)):
            return None
        raw = np.zeros(attr.shape, f"V{stored.get_size()}")
        attr.read(raw, mtype=stored)
        little = stored.get_order() == h5py.h5t.ORDER_LE
        return int.from_bytes(raw.tobytes(), "little" if little else "big")


def read_exactly(node: Any, name: str) -> tuple[Any, Any]:
    """Return an attribute's value, unconverted where HDF5 allows, and its type in memory."""
    return _exact(node.attrs.get_id(name))


def _exact(attr: Any) -> tuple[Any, Any]:
    memory = attr.get_type()
    dtype = np.dtype(f"V{memory.get_size()}")
    with suppress(TypeError, ValueError):  # a type that numpy lacks
        if (readable := readable_as(memory.encode()))[0].hasobject:
            dtype, memory, _ = readable
    if (shape := attr.shape) is None:
        return None, memory
    value = np.zeros(shape, dtype)
    attr.read(value, mtype=memory)
    return value, memory


def spelt_out(value: Any, location: Any) -> bytes:
    """Return bytes that distinguish a value of any type from other values.

    A reference is an address, which means nothing in another file, so its target's path is used.
    """
    if isinstance(value, bytes):
        return value
    if isinstance(value, h5py.Reference):
        with suppress(KeyError, OSError, RuntimeError, ValueError):
            if value and (path := h5py.h5r.get_name(value, location)):
                return b"to " + bytes(path)
        return b"to nothing"
    if not isinstance(value, np.ndarray | np.generic):
        return repr(value).encode()
    array: Any = value
    if array.dtype.names:  # by field, since the padding between them holds anything
        parts = [spelt_out(array[name], location) for name in array.dtype.names]
    elif array.dtype.hasobject:
        parts = [spelt_out(each, location) for each in array.flat]
    else:
        return bytes(array.tobytes())
    return b"".join(len(part).to_bytes(8) + part for part in parts)


def stored_attrs(node: Any) -> dict[str, StoredValue]:
    """Return an h5py object's attributes in a form that shows any difference between values."""

    def stored(value: Any) -> StoredValue:
        if value is None or not value.dtype.hasobject:
            return () if value is None else value.tobytes()
        return tuple(spelt_out(each, target) for each in value.flat)

    target = node["/"].id if isinstance(node, h5py.File) else node.id
    names = _names(target, h5py.h5.INDEX_NAME)
    return {key: stored(_exact(h5py.h5a.open(target, name))[0]) for key, name in names}


def copy_attr(source: Any, target: Any, name: str) -> None:
    """Copy an attribute with its exact HDF5 type, since ARF has rules about types."""
    attr, (value, memory) = source.attrs.get_id(name), read_exactly(source, name)
    if name in target.attrs:
        del target.attrs[name]
    made = h5py.h5a.create(target.id, attr.name, attr.get_type().copy(), attr.get_space())
    if value is not None:
        made.write(value, mtype=memory)
