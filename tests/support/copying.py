"""Small recordings to copy, and ways to compare and damage them."""

import h5py
import numpy as np

from arfd.arf.model.layouts import event_layout
from arfd.arf.model.spec import MARKS
from arfd.arf.verify.fingerprint import OWN_ATTRS

MIC = {"sampling_rate": 8000, "datatype": 1, "units": ""}


def record(arf, name, **attrs):
    group = arf.create_entry(name, 10**18, {"animal": "bü38", **attrs})
    samples = np.random.default_rng(list(name.encode())).integers(-999, 999, 80_000, "i2")
    group.create_channel("mic", samples.dtype, 8000, MIC).append(samples)
    arf.log(10**18, f"Recorded {name}.")
    arf.commit(77)


def mark(arf, entry, name):
    layout = event_layout(MARKS, 8000)
    arf.entry(entry).events("marks", layout).append(np.array([(5, name)], layout.dtype))


def contents(path, **options):
    """Return everything in a file except the attributes that copying adds, read with plain h5py."""
    found = {}

    def add(name, node):
        keys = set(node.attrs) - set(OWN_ATTRS)
        attrs = {k: (repr(node.attrs[k]), node.attrs.get_id(k).dtype) for k in keys}
        found[name] = attrs, isinstance(node, h5py.Dataset) and repr(node[()].tolist())

    with h5py.File(path, **options) as root:
        add("/", root)
        root.visititems(add)
    return found


def flip(path, dataset):
    with h5py.File(path) as root:
        at = root[dataset].id.get_chunk_info(0).byte_offset
    with path.open("r+b") as file:
        file.seek(at + 10)
        file.write(b"damage")
