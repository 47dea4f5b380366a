"""`arfd info`, `check` and `import`, and the chunks that the writer lays out itself."""

import itertools
import json
import subprocess
import sys
import uuid

import h5py
import numpy as np
import pytest
import soundfile

from arfd.arf.durable.overlay import Overlay
from arfd.arf.model.layouts import DatasetForm
from arfd.arf.read.reader import ArfReader
from arfd.arf.verify.check import problems
from arfd.arf.write.chunks import Packer
from arfd.arf.write.store import ArfFile
from tests.support.harness import entries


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


def test_info_reads_other_programs_files(arfd, data):
    paths = sorted((data / "arf").glob("*.arf"))
    assert len(paths) == 4
    for path in paths:
        found = json.loads(arfd("info", path, "--json").out)["entries"]
        truth = {entry.name: entry for entry in entries(path)}
        assert {entry["name"] for entry in found} == truth.keys()
        for entry in found:
            lengths = {c["name"]: c["frames"] for c in entry["channels"]}
            lengths |= {e["name"]: e["count"] for e in entry["events"]}
            assert lengths == {name: len(rows) for name, rows in truth[entry["name"]].data.items()}
        assert found[0]["name"] in arfd("info", path).out


def test_check_names_where_other_programs_depart_from_the_specification(arfd, data):
    jill = arfd("check", data / "arf/jill-2.1.3_cpparf-2.5.1.arf", status=1).out
    assert "jrecord_0000: uuid takes 37 bytes, not 36" in jill
    assert "jrecord_0001/trig_in: units must be an array" in jill
    assert (
        "song/pcm: has no units" in arfd("check", data / "arf/pyarf-2.0.0_py27.arf", status=1).out
    )
    arfd("check", data / "arf/pyarf-2.2.0_py27.arf", data / "arf/pyarf-2.6.7_py3.arf")


@pytest.fixture
def imported(arfd, tmp_path):
    samples = np.random.default_rng(0).integers(-999, 999, (20000, 2), np.int16)
    soundfile.write(tmp_path / "bout 1.wav", samples, 8000)
    arfd("import", "bout 1.wav", "-o", "f.arf", "--datatype", "EXTRAC_HP", "--meta", "a=b=c")
    return tmp_path / "f.arf", samples


def test_import_stores_each_channel_and_adds_all_files_or_none(arfd, tmp_path, imported):
    path, samples = imported
    (entry,) = entries(path)
    assert (entry.name, entry.attrs["a"], entry.data_attrs["ch2"]["datatype"]) == (
        "bout 1",
        "b=c",
        2,
    )
    assert np.array_equal(np.stack([entry.data["ch1"], entry.data["ch2"]], 1), samples)
    before = path.read_bytes()
    soundfile.write(tmp_path / "good.wav", samples, 8000)
    (tmp_path / "bad.wav").write_text("not audio")
    assert "bad.wav as audio" in arfd("import", "good.wav", "bad.wav", "-o", path, status=1).err
    assert "already has" in arfd("import", "good.wav", "bout 1.wav", "-o", path, status=1).err
    assert "not an ARF file" in arfd("import", "good.wav", "-o", "bad.wav", status=1).err
    assert path.read_bytes() == before
    assert (tmp_path / "bad.wav").read_text() == "not audio"
    assert not list(tmp_path.glob("*.journal"))


def test_check_catches_a_flipped_bit(arfd, imported):
    path, _ = imported
    arfd("check", path)
    with h5py.File(path) as file:
        at = file["bout 1/ch2"].id.get_chunk_info(1).byte_offset + 1234
    data = bytearray(path.read_bytes())
    data[at] ^= 4
    path.write_bytes(data)
    assert "bout 1/ch2: damaged" in arfd("check", path, status=1).out


def test_check_catches_a_chunk_that_the_index_has_lost(arfd, imported):
    path, _ = imported
    data = bytearray(path.read_bytes())
    data[data.rindex(b"TREE") + 6] -= 1  # how many chunks the node lists; HDF5 does not checksum it
    path.write_bytes(data)
    assert "damaged" in arfd("check", path, status=1).out


def test_a_reader_that_crashes_or_spins_is_a_message(tmp_path):
    script = """
import ctypes, itertools, pathlib, sys
from arfd.arf import isolate
isolate._STUCK_CPU_S = 0.2
for read in (lambda _: ctypes.string_at(0), lambda _: sum(itertools.repeat(0))):
    try:
        isolate.isolated(read, pathlib.Path("f.arf"))
    except isolate.Crashed as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "f.arf is damaged: HDF5 crashes or hangs on it.\n" * 2


def test_a_uuid_may_be_a_128_bit_integer(tmp_path):
    value = uuid.uuid4()
    with h5py.File(tmp_path / "f.arf", "w") as file:
        file.attrs["arf_version"] = "2.1"
        group = file.create_group("e")
        group.attrs["timestamp"] = [1, 2]
        wide = h5py.h5t.STD_U64LE.copy()
        wide.set_size(16)
        wide.set_precision(128)
        attr = h5py.h5a.create(group.id, b"uuid", wide, h5py.h5s.create(h5py.h5s.SCALAR))
        attr.write(np.array(value.int.to_bytes(16, "little"), "V16"), mtype=wide)
    with ArfReader(tmp_path / "f.arf") as arf:
        assert arf.entry("e").uuid == str(value)
        assert list(problems(arf)) == []


def test_a_reader_stays_right_while_commits_go_on(tmp_path):
    def add(number):
        group = arf.create_entry(f"e{number}", 0, {"animal": f"bird {number}"})
        group.create_channel("pcm", np.dtype("i2"), 8, {}).append(np.full(20, number, "i2"))
        arf.commit()

    with ArfFile(tmp_path / "f.arf", create=True) as arf:
        for number in range(60):
            add(number)
        with ArfReader(tmp_path / "f.arf") as reader:
            for number, name in enumerate(reader.entry_names):
                for later in range(5):
                    add(1000 + 5 * number + later)
                assert reader.entry(name).attrs["animal"] == f"bird {number}"
                assert reader.read(name, "pcm").tolist() == [number] * 20


def test_a_live_index_is_right_and_is_read_once(tmp_path, monkeypatch):
    def next_entry():
        """One commit closes an entry and opens another."""
        if names:
            arf.entry(names[-1]).column("pcm").append(np.ones(3, "i2"))
            arf.entry(names[-1]).finish()
        names.append(f"e{len(names)}")
        group = arf.create_entry(names[-1], 0, {"arfd_open": 1})
        group.create_channel("pcm", np.dtype("i2"), 8, {})

    def disturbed(view, buffer):
        if type(view) is Overlay and (reads := next(counter)) in moments:
            for _ in range(1 + reads % 30):
                next_entry()
                arf.commit()
        return real(view, buffer)

    names, real, counter, moments = [], Overlay.readinto, itertools.count(), ()
    monkeypatch.setattr(Overlay, "readinto", disturbed)
    with ArfFile(tmp_path / "f.arf", create=True) as arf:
        for _ in range(2000):
            next_entry()
        arf.commit()
        for seed in range(6):
            closed, counter = len(names) - 1, itertools.count()
            ArfReader(tmp_path / "f.arf").close()
            quiet, counter = next(counter), itertools.count()
            moments = {20 + 10 * seed, *range(400 + seed, 100 * quiet, quiet // 4)}
            with ArfReader(tmp_path / "f.arf") as reader:
                assert next(counter) < 2 * quiet
                moments, found = (), reader.entry_names
                listed = found + reader.open_entries
                assert listed == names[: len(listed)]
                assert closed <= len(found) < len(names)
                assert reader.read(found[-1], "pcm").tolist() == [1, 1, 1]
