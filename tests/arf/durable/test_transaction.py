"""Compare the journalled file with a model of its bytes."""

import errno

import numpy as np
import pytest

from arfd.arf.durable.direct import PAGE_BYTES, aligned_buffer
from arfd.arf.durable.disk import Disk
from arfd.arf.durable.transaction import JournalledFile


class FillingDisk(Disk):
    room = 1 << 40

    def write(self, fd, data, offset):
        if offset + len(data) > self.room:
            raise OSError(errno.ENOSPC, "full")
        super().write(fd, data, offset)


@pytest.mark.parametrize("seed", range(20))
def test_writes_of_any_size_and_order_read_back_even_once_the_disk_is_full(tmp_path, seed):
    rng, disk, path = np.random.default_rng(seed), FillingDisk(), tmp_path / "f"
    raw, buffer = JournalledFile(path, disk), aligned_buffer(300_000)
    model, committed, full_at = bytearray(), b"", rng.integers(100, 200)

    def put(offset, data):
        raw.seek(offset)
        raw.write(data)
        model.extend(bytes(max(offset - len(model), 0)))
        model[offset : offset + len(data)] = data

    for step in range(200):
        count, kind = int(rng.choice([7, 3000, 90_000])), rng.integers(8)
        offset = max(len(model) - int(rng.choice([-500, 0, 5, 4000, 100_000, 500_000])), 0)
        if step == full_at:
            disk.room = len(model) + 100_000
        if kind < 4 or not model:
            put(offset, memoryview(rng.bytes(count)))
        elif kind == 4:
            buffer[:], at = rng.bytes(len(buffer)), len(model) % PAGE_BYTES
            with raw.writing_from(buffer, len(model)):
                for start in range(at, at + 3 * count, count):
                    put(len(model), buffer[start : start + count])
                    if rng.random() < 0.2:
                        put(offset, memoryview(rng.bytes(9)))
        elif kind == 5 and step < full_at:
            raw.commit()
            assert path.read_bytes() == (committed := bytes(model))
        else:
            raw.seek(offset)
            assert raw.read(count) == model[offset : offset + count].ljust(count, b"\0")
    raw.seek(0)
    assert raw.read(len(model)) == model
    raw.abort()
    assert path.read_bytes() == committed
