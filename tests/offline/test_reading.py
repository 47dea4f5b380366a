import re
import shutil
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pytest

import arfd as package
from tests.support.harness import ROOT

COUNTER = """
devices.d = { kind = "simulated", signal = "counter", rate = 8000 }
channels.c = { device = "d", input = 1 }
recorders.box = { channels = ["c"], file = "out.arf" }
"""


def test_importing_the_package_loads_nothing_else():
    code = "import sys; before = set(sys.modules); import arfd; print(*set(sys.modules) - before)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert set(loaded) - {"__future__"} == {"arfd"}


@pytest.mark.long
def test_the_manuals_example_runs(lab, capsys, monkeypatch):
    lab.rig("""
        devices.d = { kind = "simulated", signal = "song", rate = 32000, speed = 0 }
        channels.mic = { device = "d", input = 1 }
        detectors.song = { kind = "sound", channels = ["mic"] }
        recorders.box1 = { channels = "mic", file = "day.arf", metadata.animal = "bu38" }
    """).run("--seconds", 10)
    monkeypatch.chdir(lab.folder)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/reading.md").read_text(), re.S)[1], {})
    first, last = capsys.readouterr().out.splitlines()
    name, *_, animal, syllables, loudness = first.split()
    assert (name, animal, last) == ("box1_000001", "bu38", "0 gaps")
    assert int(syllables) > 3 and float(loudness) > 100


def test_samples_are_indexed_like_an_array_and_read_by_time(add_entry, tmp_path):
    samples = np.arange(-5000, 5000, dtype=">i2")
    scaled = {"sampling_rate": 1000, "arfd_scale": 0.5, "arfd_scale_units": "uV"}
    late = {"sampling_rate": 500, "offset": 1000, "units": "mV"}
    add_entry("a.arf", "e", {"animal": "b1"}, a=(samples, scaled), b=(samples.reshape(-1, 2), late))
    with package.open(tmp_path / "a.arf") as file:
        entry = file["e"]
        assert entry.time == datetime(2023, 11, 14, 22, 13, 20, 250_000, UTC)
        assert (entry.duration, entry.metadata) == (12, {"animal": "b1"})
        a, b = entry.channels["a"], entry.channels["b_002"]
        assert (len(a), a.rate, a.units, b.units, a[:3].dtype) == (10_000, 1000, "uV", "mV", "i2")
        rng = np.random.default_rng(0)
        for start, stop, step in rng.integers(-12_000, 12_000, (100, 3)).tolist():
            part = slice(start, stop, step % 7 - 3 or None)
            assert np.array_equal(a[part], samples[part])
            assert np.array_equal(b[part], samples[1::2][part])
        assert (a[0], a[-1]) == (-5000, 4999)
        with pytest.raises(IndexError):
            a[10_000]
        assert np.array_equal(a.read(0.5, 0.6), samples[500:600] / 2)
        assert np.array_equal(a.read(9.9, 99), samples[9900:] / 2)
        assert np.array_equal(b.read(2.5, 2.6), samples[1::2][250:300])
        assert len(b.read(0, 1)) == 0 and len(b.read()) == 5000
        with pytest.raises(KeyError, match="Did you mean"):
            file["ee"]
    with pytest.raises(ValueError, match="closed"):
        a[:10]


def test_events_come_in_seconds_and_in_order_with_their_other_fields(add_entry, tmp_path):
    fields = [("start", "i8"), ("stop", "f8"), ("name", "S9"), ("shape", "f4", 2)]
    rows = np.array([(300, 0.4, "é".encode(), (1, 2)), (100, 0.2, b"a", (3, 4))], fields)
    units = {"units": ["samples", "s", "", ""], "sampling_rate": 1000, "offset": 1000}
    add_entry("a.arf", "e", x=(rows, units), spikes=([0.5, 0.25], {"units": "s"}))
    events = package.open(tmp_path / "a.arf")["e"].events
    assert list(events) == ["x", "spikes"]
    assert events["x"][["start", "stop", "name"]].tolist() == [(1.1, 1.2, "a"), (1.3, 1.4, "é")]
    assert events["x"]["shape"].tolist() == [[3, 4], [1, 2]]
    assert events["spikes"].tolist() == [(0.25, 0.25), (0.5, 0.5)]


def test_entries_come_by_time_but_recorded_ones_as_they_were_recorded(add_entry, tmp_path):
    for path, attrs in (("a.arf", {}), ("b.arf", {"arfd_run": "r"})):
        for name, seconds in (("x", 30), ("y", 10), ("z", 20)):
            add_entry(path, name, attrs)
            with h5py.File(tmp_path / path, "a") as root:
                root[name].attrs["timestamp"] = [seconds, 0]
    assert [entry.name for entry in package.open(tmp_path / "a.arf")] == ["y", "z", "x"]
    assert [entry.name for entry in package.open(tmp_path / "b.arf")] == ["x", "y", "z"]


def test_other_programs_files_read_as_with_h5py(data):
    channels = tables = 0
    for path in (data / "arf").glob("*.arf"):
        with package.open(path) as file, h5py.File(path) as root:
            for entry in file:
                for name in entry.channels.keys() & root[entry.name].keys():
                    assert np.array_equal(entry.channels[name][:], root[entry.name][name][:])
                    channels += 1
                for name, rows in entry.events.items():
                    assert len(rows) == len(root[entry.name][name])
                    assert (rows["start"] <= entry.duration).all()
                    tables += 1
    assert channels > 5 and tables > 5


def test_a_live_file_is_read_with_its_open_entry_apart(lab):
    rig = lab.rig(COUNTER).start()
    rig.record_for(0.5)
    split = rig.ask("split")["frame"]
    rig.record_for(2.5)
    rig.until(lambda status: status["recorders"]["box"]["lag"] < 1)
    with package.open(lab.folder / "out.arf") as file:
        with pytest.warns(UserWarning, match="box_000002"):
            (closed,) = file
        (growing,) = file.unfinished
        rig.record_for(1.5)
        samples = np.concatenate([closed.channels["c"][:], growing.channels["c"][:]])
    assert len(samples) > split and np.array_equal(samples, np.arange(len(samples)).astype("i2"))


def test_a_crashed_file_is_read_and_left_as_it_was(tmp_path):
    files = [Path(shutil.copy(each, tmp_path)) for each in (ROOT / "tests/released/1").glob("cr*")]
    before = [each.read_bytes() for each in files]
    with package.open(tmp_path / "crashed.arf") as file:
        (entry,) = file.unfinished
        assert all(len(channel[:]) == len(channel) > 0 for channel in entry.channels.values())
    assert [each.read_bytes() for each in files] == before
    assert len(list(tmp_path.iterdir())) == 2
