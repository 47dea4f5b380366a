"""Write HDF5 files with entries of many forms, as other programs may write them."""

import h5py
import numpy as np

TEXT = h5py.string_dtype()
USUAL = [3, -2.5, np.nan, "é", "", ["a", "", "bc"], [[1, 2]], np.bytes_("ab"), np.float32(0.1)]
USUAL += [np.array(7, ">i2"), np.zeros(0), True, "x" * 5000, np.array([b"a", b"bc"]), np.uint8(9)]
UNUSUAL = [h5py.Empty("f8"), np.array((1, 2.5), "i2,f8"), np.array([["a"]], TEXT), 1j]
TYPES = ["i2", ">f4", "S3", TEXT, [("start", "i8"), ("name", TEXT), ("wave", "f4", (3,))]]


def random_file(path, rng, values, most_attrs, **options):
    def decorate(node):
        for number in rng.sample(range(100), rng.randrange(most_attrs)):
            node.attrs[rng.choice(["k", "ü", "long" * 9]) + str(number)] = rng.choice(values)
        if node.attrs and rng.random() < 0.3:
            del node.attrs[rng.choice(list(node.attrs))]

    with h5py.File(path, "w", **options) as root:
        root.attrs["arf_version"] = "2.1"
        for entry in range(6):
            ordered = {"track_order": rng.random() < 0.5}
            group = root.create_group(f"e{entry}", **ordered)
            for name in rng.sample("abcdéfghijkl", rng.randrange(12)):
                shape = rng.choice([(), (0,), (5,), (4, 2)])
                timed = {"track_times": rng.random() < 0.5}
                decorate(group.create_dataset(name, shape, rng.choice(TYPES), **ordered, **timed))
            if entry == 3:
                group["soft"], group["type"] = h5py.SoftLink("/e0"), np.dtype("i2")
                group.create_dataset("shared", (2,), group["type"])
                group.create_group("inner")
            decorate(group)
            group.attrs["timestamp"] = [entry, 0]
