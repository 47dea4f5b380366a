"""Test ARF recordings as the source of a `file` device."""

import h5py
import numpy as np
import pytest

from arfd.errors import ArfdError
from arfd.live.capture.kinds import load_rig
from arfd.live.capture.stored import StoredEntries
from tests.support.edited_rig import toml


def ramp(first, frames, rate=8000, dtype="i2"):
    return np.arange(first, first + frames).astype(dtype), {"sampling_rate": rate, "units": ""}


def device(tmp_path, path, **inputs):
    tables = {f"channels.{name}": {"device": "card", "input": n} for name, n in inputs.items()}
    tables["devices.card"] = {"kind": "file", "path": path}
    tables["recorders.box"] = {"channels": list(inputs), "file": "out/a.arf"}
    (tmp_path / "rig.toml").write_text(toml(tables))
    return load_rig(tmp_path / "rig.toml").devices["card"]


def replayed(config, block=7):
    source, blocks = StoredEntries(config), []
    while len(samples := source.read(block)):
        blocks.append(samples)
    return np.concatenate(blocks)


@pytest.fixture
def days(add_entry, tmp_path):
    """Write two files with three entries in all. No names are in chronological order."""
    (tmp_path / "data").mkdir()
    for file, name, first in [("b", "y", 0), ("b", "x", 20), ("a", "z", 40)]:
        add_entry(f"data/{file}.arf", name, left=ramp(first, 20), right=ramp(first + 100, 20))
        with h5py.File(tmp_path / f"data/{file}.arf", "a") as root:
            root[name].attrs["timestamp"] = [1_700_000_000 + first, 0]


def test_entries_come_oldest_first_and_a_backup_adds_none(arfd, days, tmp_path):
    arfd("copy", "data/a.arf", "-o", "data/backup")
    config = device(tmp_path, "data", mic=2)
    assert (config.rate, config.format) == (8000, "int16")
    assert replayed(config)[:, 1].tolist() == list(range(100, 160))


def test_a_channel_is_found_by_its_name_whatever_its_input(days, tmp_path):
    samples = replayed(device(tmp_path, "data/a.arf", right=1, left=5))
    assert samples[0].tolist() == [140, 0, 0, 0, 40]


def test_what_cannot_be_replayed_is_refused_with_its_cause(add_entry, days, tmp_path):
    with pytest.raises(ArfdError, match='no channel "mic", but only left, right'):
        device(tmp_path, "data", right=1, mic=2)
    config = device(tmp_path, "data", left=1)
    add_entry("data/c.arf", "e", left=ramp(0, 9, rate=16_000))
    with pytest.raises(ArfdError, match=r"int16 at 8000 Hz.*int16 at 16000 Hz"):
        device(tmp_path, "data", left=1)
    add_entry("wide.arf", "e", left=ramp(0, 9, dtype="f8"))
    with pytest.raises(ArfdError, match="is float64"):
        device(tmp_path, "wide.arf", left=1)
    (tmp_path / "data/a.arf").unlink()
    add_entry("data/a.arf", "z", left=ramp(0, 9))
    with pytest.raises(ArfdError, match="has changed since"):
        replayed(config)
