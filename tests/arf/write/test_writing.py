"""Test direct writes, compressed chunks, and datasets that are copied from templates."""

import errno
import fcntl
import os
import subprocess

import h5py
import numpy as np
import pytest

from arfd.arf.durable.disk import Disk
from arfd.arf.model.layouts import TEXT, DatasetForm, EventLayout
from arfd.arf.write.chunks import Packer
from arfd.arf.write.growing import DatasetTemplates
from arfd.arf.write.store import ArfFile
from tests.support import rigs
from tests.support.harness import account, entries

FORM, WIDTH = DatasetForm(np.dtype("<i2"), 5001), 24
ATTRS = {"sampling_rate": 5001, "units": "", "datatype": 0}


class CountingDisk(Disk):
    """A disk that counts the bytes written directly, judging by the flag that the kernel sees.

    It can make a direct write fail halfway.
    """

    def __init__(self, failure=0):
        self.direct, self.tries, self._failure = 0, 0, failure

    def write(self, fd, data, offset):
        if fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_DIRECT:
            self.tries += 1
            if self._failure:
                super().write(fd, data[:4096], offset)
                raise OSError(self._failure, os.strerror(self._failure))
            self.direct += len(data)
        super().write(fd, data, offset)


def write(arf, blocks, form=FORM):
    packer, group = Packer(form, range(WIDTH), compiled=False), arf.create_entry("e", 0, {})
    columns = [
        group.create_channel(f"c{n:02d}", form.dtype, form.chunk, ATTRS, form.compress)
        for n in range(WIDTH)
    ]
    for number, block in enumerate(blocks):
        arf.log(0, "x" * 777 * (number % 7))  # moves the file's end, before HDF5 writes there
        with arf.appending_from(packer.buffer) as offset:
            for column, chunk in zip(columns, packer.pack([block], offset), strict=True):
                column.append_chunk(chunk, len(block))
        if number % 3 != 1:
            arf.commit()


def stored(path):
    (entry,) = entries(path)
    return np.column_stack([entry.data[name] for name in sorted(entry.data)])


def noise(chunks):
    return np.random.default_rng(0).integers(-999, 999, (chunks, FORM.chunk, WIDTH), np.int16)


def test_nearly_all_samples_skip_the_cache_also_while_the_index_grows(tmp_path):
    blocks, disk = noise(130), CountingDisk()
    with ArfFile(tmp_path / "f.arf", create=True, disk=disk) as arf:
        write(arf, blocks)
    assert np.array_equal(stored(tmp_path / "f.arf"), blocks.reshape(-1, WIDTH))
    assert disk.direct > 0.9 * blocks.nbytes


def test_a_file_system_that_refuses_direct_writes_is_asked_once_and_gets_plain_ones(tmp_path):
    blocks, disk = noise(5), CountingDisk(errno.EINVAL)
    with ArfFile(tmp_path / "f.arf", create=True, disk=disk) as arf:
        write(arf, blocks)
    assert np.array_equal(stored(tmp_path / "f.arf"), blocks.reshape(-1, WIDTH))
    assert disk.tries == 1


def test_a_direct_write_that_fails_is_never_committed(tmp_path):
    blocks, disk = noise(3), CountingDisk(errno.ENOSPC)
    with (
        pytest.raises(OSError, match="No space"),
        ArfFile(tmp_path / "f.arf", create=True, disk=disk) as arf,
    ):
        write(arf, blocks)
    assert np.array_equal(stored(tmp_path / "f.arf"), blocks[0])


@pytest.mark.parametrize("dtype", ["<i2", "<i4", "<f4"])
def test_hdf5_reads_compressed_chunks_of_any_content_and_length(tmp_path, dtype):
    rng, form = np.random.default_rng(1), DatasetForm(np.dtype(dtype), 1001, compress=True)
    raw = rng.integers(0, 256, (2500, WIDTH * form.dtype.itemsize), np.uint8)
    samples = (raw * (rng.random(raw.shape) < np.linspace(0, 1.2, raw.shape[1]))).view(dtype)
    samples[:, 0] = 0
    with ArfFile(tmp_path / "f.arf", create=True) as arf:
        write(arf, np.split(samples, [1001, 2002]), form)
    assert stored(tmp_path / "f.arf").tobytes() == samples.tobytes()


@pytest.mark.parametrize("rate", [8000, 250_000])
def test_a_compressed_recording_is_smaller_and_whole_for_every_reader(lab, need, rate):
    config = rigs.counter("speed = 0", "compression = true\nmax_entry = 7", rate=rate)
    lab.rig(config).run("--seconds", 20)
    path = lab.folder / "out.arf"
    assert list(account([path], "b", column=1).values()) == [(20 * rate, 0)]
    assert path.stat().st_size < 0.7 * 20 * rate * 4
    lab.arfd("check", path)
    command = [need("h5dump"), "-d", "/box_000002/a", "-b", "LE", "-o", lab.folder / "a.bin", path]
    subprocess.run(command, check=True, capture_output=True)
    expected = np.arange(7 * rate, 14 * rate).astype("<i2")
    assert np.array_equal(np.fromfile(lab.folder / "a.bin", "<i2"), expected)


def test_a_dataset_from_a_template_is_as_one_made_afresh(tmp_path):
    templates, changes = DatasetTemplates(), [{}, {"n": 2}, {"x": 0.25}, {}, {"n": 2.5}]
    changes += [{"t": "\u00b5V"}, {"band": (1.0, 3.0)}, {"more": 1}, {}]
    with ArfFile(tmp_path / "f.arf", create=True) as arf:
        for number, change in enumerate(changes):
            attrs = {"n": 1, "x": 0.5, "t": "", "band": (1.0, 2.0)} | change
            for name, source in ((f"copied{number}", templates), (f"made{number}", None)):
                group = arf.create_entry(name, 0, {}, source)
                group.create_channel("\u00e9", FORM.dtype, 10 + number // 8, attrs)

    def described(node):
        attrs = {key: repr(value) for key, value in node.attrs.items()}
        return node.dtype, node.shape, node.maxshape, node.chunks, node.fletcher32, attrs

    with h5py.File(tmp_path / "f.arf") as file:
        for number in range(len(changes)):
            copied, made = (file[f"{kind}{number}/\u00e9"] for kind in ("copied", "made"))
            assert described(copied) == described(made)


@pytest.mark.parametrize(
    "field", [("cut", "u1"), ("waveform", "<f4", (45,)), ("name", TEXT)], ids=lambda f: f[0]
)
def test_first_rows_that_go_in_as_a_chunk_are_read_and_appended_to(tmp_path, field):
    layout = EventLayout(np.dtype([("start", "<i8"), field]), ("samples", ""), 1000, 8000)
    rng, wanted = np.random.default_rng(0), {f"t{n}": [] for n in range(35)}
    for turn in range(3):
        with ArfFile(tmp_path / "f.arf", create=True) as arf:
            group, tables = arf.entry("e") if turn else arf.create_entry("e", 0, {}), {}
            for number, name in enumerate(wanted):
                group.events(name, layout)
                rows = tables[name] = np.zeros((number + 7 * turn) % 35, layout.dtype)
                rows["start"] = rng.integers(-(2**63), 2**63, len(rows)) * (number != 3)
                rows[field[0]] = b"x" if field[0] == "name" else number != 3
                wanted[name] += [rows, rows]
            for _ in range(2):  # the second reads the chunk back, and so verifies its checksum
                group.append_events(tables)
    with h5py.File(tmp_path / "f.arf") as file:
        for name, parts in wanted.items():
            assert np.array_equal(file["e"][name][:], np.concatenate(parts))
