"""Test each kind of bad input that `tests/fuzz/files.py` or a library's manual revealed."""

import hashlib
import json
import os
import struct
from importlib.metadata import version
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import arfd as package
from arfd.detectors.syllable_model import decode_model
from arfd.errors import ArfdError
from arfd.offline.view import requests
from tests.fuzz import samples as fuzz_samples
from tests.support import ephys_files as ephys
from tests.support.audio_files import noise, save, wav
from tests.support.pages import Viewer


@pytest.fixture
def refused(arfd):
    """Return a function that runs a command that must be refused, and returns the cause.

    It checks that the cause is one line, and that the file is unchanged.
    """
    fuzz_samples.recording(path := Path("a.arf"))
    before = path.read_bytes()

    def run(*arguments, status=1):
        cause, *advice = arfd(*arguments, status=status).err.splitlines()
        assert cause.isprintable() and len(cause) <= 2000
        assert len(advice) == (arguments[0] == "import")
        assert path.read_bytes() == before
        return cause

    return run


def patch(name, old, new):
    data = Path(name).read_bytes()
    assert old in data
    save(name, data.replace(old, new, 1))


def test_a_message_shows_control_characters_and_has_a_limit():
    assert str(ArfdError("a\x1b[2J\udc85\nb")) == "a\\x1b[2J\\udc85\nb"
    text = str(ArfdError(f"{'x' * 9000} is wrong."))
    assert len(text) < 2000 and text.endswith("is wrong.")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (struct.pack("<II", 9, 16), struct.pack("<II", 0, 16)),  # a type on which scipy crashes
        (struct.pack("<4I", 5, 8, 1, 3), struct.pack("<4I", 5, 8, 1, 2**30)),  # 8 GB of cells
    ],
)
def test_a_damaged_notmat_is_blamed_and_not_the_recording(refused, old, new):
    names = np.array(["a", "b", "c"], object)
    savemat("one.not.mat", {"labels": names, "onsets": [1.0, 5], "offsets": [2.0, 7]})
    patch("one.not.mat", old, new)
    cause = refused("label", "a.arf", "one.not.mat")
    assert "one.not.mat" in cause and "a.arf" not in cause


@pytest.fixture
def phy(refused):
    Path("phy").mkdir()
    np.save("phy/spike_times.npy", [5, 90])
    np.save("phy/spike_clusters.npy", [0, 1])
    return lambda: refused("label", "a.arf", "phy", "--replace", status=2)


def test_a_sortings_broken_arrays_are_refused(phy):
    patch("phy/spike_times.npy", b"), }", b"    ")
    assert "Cannot read phy/spike_times.npy" in phy()
    np.save("phy/spike_times.npy", [5, np.inf])
    assert "whole numbers" in phy()


def test_a_sortings_broken_texts_are_refused(phy):
    save("phy/params.py", b"sample_rate = 1" + b"0" * 400)
    assert "was sorted at" in phy()
    save("phy/cluster_info.tsv", b'cluster_id\tch\n"' + b"0\t1\n" * 50_000)
    assert "unclosed quote" in phy()


def test_a_sortings_absurd_numbers_count_as_unknown(arfd, phy):
    save("phy/cluster_info.tsv", b"cluster_id\tch\n0\t" + b"9" * 30 + b"\n" + b"9" * 5000 + b"\t1")
    assert "for want of a channel" in arfd("label", "a.arf", "phy", "--replace").out


def test_audio_beside_labels_may_have_any_name(arfd, refused):
    folder = Path(os.fsdecode(b"M\xfcller"))
    save(folder / "one.wav", wav(noise()))
    labels = save(folder / "one.txt", b"0.1\t0.2\ta\n")
    assert "holds other samples" in refused("label", "a.arf", labels, "--replace", status=2)
    save("x.raw", bytes(100))
    save("one.csv", b"onset,offset,label,file\n0.1,0.2,a,x.raw\n")
    assert "stored 1 label" in arfd("label", "a.arf", "one.csv", "--replace").out


def test_whatever_neo_raises_on_a_header_is_damage(refused):
    ephys.rhd("x.rhd", np.arange(128))
    patch("x.rhd", struct.pack("<hh", 3, 0), b"\0\0\x80\x7f")
    assert "x.rhd is damaged" in refused("import", "x.rhd", "-o", "a.arf")


def test_a_header_that_counts_billions_of_samples_costs_only_those_that_are_there(arfd):
    ephys.abf1("x.abf", [ephys.words(50, 2)] * 2, [0, 2000], 0, [])
    patch("x.abf", struct.pack("<hi", 5, 200), struct.pack("<hi", 5, 2**31 - 1))
    assert "cut short" in arfd("import", "x.abf", "-o", "a.arf").err


def test_sample_numbers_that_all_jump_do_not_give_an_entry_each(arfd):
    ephys.rhd("x.rhd", np.arange(256) * 256)
    done = arfd("import", "x.rhd", "-o", "a.arf")
    assert "make no sense" in done.err and "added 2 entries" in done.out


def test_endless_nesting_is_refused():
    data = b"arfd syllable model\n\x81\xa1x" + b"\x91" * 100_000
    with pytest.raises(ArfdError, match="is damaged"):
        decode_model(data + hashlib.sha256(data).digest())
    with pytest.raises(ArfdError, match="recursion"):
        requests.decode(b'{"x":' + b"[" * 100_000, requests.FileRequest)
    assert requests.decode(json.dumps({"file": "a"}).encode(), requests.FileRequest).file == "a"


def test_samples_that_hdf5_cannot_reach_are_not_read_as_zeros(refused):
    with h5py.File("source.h5", "w") as root:
        root["x"] = np.ones(100, "i2")
    with h5py.File("b.arf", "w") as root:
        (entry := root.create_group("e")).attrs["timestamp"] = [1, 0]
        layout = h5py.VirtualLayout((100,), "i2")
        layout[:] = h5py.VirtualSource("source.h5", "x", (100,))
        entry.create_virtual_dataset("virtual", layout)
        packed = entry.create_dataset(
            "zstd", (9,), "i2", compression=32015, allow_unknown_filter=True
        )
        packed.id.write_direct_chunk((0,), b"abc")
        entry["tdt"] = np.ones(100, "i2")
        for dataset in entry.values():
            dataset.attrs["sampling_rate"] = 97656.25
    with package.open("b.arf") as file:
        channels = file["e"].channels
        for name, cause in {"virtual": "in other files", "zstd": "filter 32015"}.items():
            with pytest.raises(ArfdError, match=cause):
                channels[name][:]
        with pytest.raises(ValueError, match="copy"):
            np.asarray(channels["tdt"], copy=False)
    flac = "--channel", "tdt", "--format", "flac"
    assert "cannot hold the rate" in refused("extract", "b.arf", "-o", "out", *flac, status=2)


def test_the_package_states_its_version_as_older_spikeinterface_needs():
    assert package.__version__ == version("arfd")
    assert not hasattr(package, "version")


def test_the_viewer_refuses_an_endless_request_and_goes_on(refused):
    with Viewer("a.arf") as viewer:
        assert "too many" in viewer.ask("save", 400, file="x" * (64 << 20))["error"]
        assert viewer.ask("names", file=viewer.key("a.arf"))["names"] == ["one"]
