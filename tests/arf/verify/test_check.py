"""Test `arfd info` and `arfd check` on other programs' files and on damaged files."""

import json

import h5py
import numpy as np
import pytest
import soundfile

from tests.support.harness import entries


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
