"""Damage HDF5's headers, and compare the shortcut through them with h5py.

python -m tests.fuzz.headers [SECONDS=60] [SEED=0]
"""

import random
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import h5py
from numpy.lib.recfunctions import repack_fields

from arfd.arf.errors import Crashed
from arfd.arf.isolate import isolated, limit_memory
from arfd.arf.read.members import describe
from arfd.arf.read.reader import ArfReader
from arfd.errors import ArfdError
from tests.support.random_hdf5 import USUAL, random_file


def gist(entry):
    """Describe an entry for comparison, ignoring the padding between a table's fields."""
    tables = ((d, repack_fields(d.dtype)) for d in entry.datasets.values())
    return repr((entry.attrs, [(d.name, d.shape, dtype, d.attrs) for d, dtype in tables]))


def compare(name, path):
    """Read an entry with and without the shortcut, and return whether each read or refused it.

    The shortcut may differ only by being stricter.
    """
    limit_memory(1 << 30)
    found = []
    for read in (ArfReader.entry, lambda arf, _: arf.visit(lambda r: describe(name, r[name].id))):
        try:
            with ArfReader(path, lazily=True) as arf:
                entry = read(arf, name)
                found.append(gist(entry))
        except ArfdError:
            found.append(None)
    assert found[0] in (None, found[1]), [str(each)[:2000] for each in found]
    return " and ".join("read" if each else "refused" for each in found)


def main(folder, seconds=60, seed=0):
    rng, outcomes, end = random.Random(seed), Counter(), time.monotonic() + seconds
    path = folder / "a.arf"
    while time.monotonic() < end:
        random_file(path, rng, USUAL, 7, libver=rng.choice(["earliest", "earliest", "latest"]))
        with h5py.File(path) as root:
            group = root[name := rng.choice(list(root))]
            nodes = [group, *(group[key] for key in group if key != "soft")]
            infos = [h5py.h5o.get_info(node.id) for node in nodes]
        good = path.read_bytes()
        places = [(info.addr, info.hdr.space.total) for info in infos] + [(good.find(b"GCOL"), 200)]
        for _ in range(50):
            data, (first, size) = bytearray(good), rng.choice(places)
            for _ in range(rng.choice([1, 1, 3])):
                data[(first + rng.randrange(size)) % len(data)] ^= rng.choice([1, 2, 8, 128, 255])
            path.write_bytes(data)
            try:
                outcomes[isolated(partial(compare, name), path)] += 1
            except Crashed:
                outcomes["HDF5 crashed"] += 1
    print("By the shortcut and by h5py:", dict(outcomes))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *map(int, sys.argv[1:]))
