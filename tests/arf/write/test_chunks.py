"""Test that the chunks that arfd lays out itself are the same as HDF5 would write."""

import h5py
import numpy as np
import pytest

from arfd.arf.model.layouts import DatasetForm
from arfd.arf.write.chunks import Packer

pytestmark = pytest.mark.xdist_group("chunks")  # so that each kernel is compiled once


@pytest.mark.parametrize("dtype", ["<i2", "<i4", "<f4"])
@pytest.mark.parametrize("seed", range(12))
def test_packed_chunks_are_the_bytes_that_hdf5_writes(tmp_path, dtype, seed):
    rng = np.random.default_rng(seed)
    width, chunk = int(rng.choice([1, 3, 16, 70])), int(rng.choice([1, 7, 256, 1000, 40001]))
    raw = rng.integers(0, 256, (chunk, width * np.dtype(dtype).itemsize), np.uint8)
    block = raw.view(dtype)
    block[:, 0] = 0 if seed % 2 else np.frombuffer(b"\xff" * 4, dtype)[0]  # both sums that are zero
    columns = rng.permutation(width) if seed % 3 == 0 else np.arange(seed % 2 * (width > 1), width)
    frames = chunk if seed % 4 else int(rng.integers(1, chunk + 1))
    seam = int(rng.integers(0, frames + 1))
    options = {"chunks": (chunk,), "maxshape": (None,), "fletcher32": True}
    with h5py.File(tmp_path / "f.h5", "w") as file:
        theirs = [file.create_dataset(str(c), data=block[:frames, c], **options) for c in columns]
        file.flush()
        for compiled in (False, True):
            packer = Packer(DatasetForm(np.dtype(dtype), chunk), columns.tolist(), compiled)
            packer.pack([block])
            packed = packer.pack([block[:seam], block[seam:frames]], int(rng.integers(1 << 20)))
            for row, dataset in zip(packed, theirs, strict=True):
                assert row.tobytes() == dataset.id.read_direct_chunk((0,))[1]
