"""Distinguish ARF from other HDF5 files, and entries from the other groups that ARF allows."""

from collections.abc import Iterator
from typing import Any

import h5py

# By an attribute or a member of the root.
_FORMATS = {
    "nwb_version": "an NWB file",
    "#refs#": "a MATLAB file",
    "_NCProperties": "a netCDF file",
    "kwik_version": "a Kwik file",
    "keras_version": "a Keras model",
}


def why_not_arf(root: Any) -> str | None:
    """Return why an HDF5 file is not ARF, or None if it is.

    Most programs store an `arf_version`, but the specification requires only entries.
    """
    if "arf_version" in root.attrs:
        return None
    for name, kind in _FORMATS.items():
        if name in root.attrs or root.id.links.exists(name.encode()):
            return f"it is {kind}"
    for node in _members(root.id):
        if h5py.h5a.exists(node, b"MATLAB_class"):
            return "it is a MATLAB file"
        stamped = isinstance(node, h5py.h5g.GroupID) and h5py.h5a.exists(node, b"timestamp")
        if stamped and (
            h5py.h5a.exists(node, b"uuid") or h5py.h5a.open(node, b"timestamp").shape == (2,)
        ):
            return None
    return "it has neither an arf_version nor a group with an entry's timestamp"


def is_entry(group: Any) -> bool:
    """Return whether a group, given as an HDF5 identifier, is an entry.

    A group that lacks an entry's attributes still counts as an entry if it contains ARF data.
    """
    return _has_any(group, b"timestamp", b"uuid") or any(
        _has_any(node, b"sampling_rate", b"datatype") for node in _members(group)
    )


def _has_any(node: Any, *attrs: bytes) -> bool:
    return any(h5py.h5a.exists(node, name) for name in attrs)


def _members(group: Any) -> Iterator[Any]:
    for name in group:
        if group.links.get_info(name).type == h5py.h5l.TYPE_HARD:
            yield h5py.h5o.open(group, name)
