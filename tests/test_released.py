"""What a release stored opens in every later one. Never change the files in released/."""

import os
import shutil
from pathlib import Path

import numpy as np
from msgspec import msgpack

from arfd.live.control.rig_folder import rig_key
from harness import account, entries

FORMAT_1 = Path(__file__).parent / "released/1"


def test_format_1_is_recovered_and_added_to_with_its_saved_state(lab):
    """The file was cut off with its last commit half applied."""
    for name in ("crashed.arf", "crashed.arf.journal"):
        shutil.copy(FORMAT_1 / name, lab.folder)
    rig = lab.rig((FORMAT_1 / "rig.toml").read_text())
    (lab.folder / "state/arfd").mkdir(parents=True)
    shutil.copy(FORMAT_1 / "rig.state", lab.folder / f"state/arfd/{rig_key(str(rig.path))}.state")
    rig.run("--seconds", 0.5)
    lab.arfd("check", "crashed.arf")
    *old, new = entries(lab.folder / "crashed.arf")
    line = np.concatenate([entry.data["line"] for entry in old])
    assert np.array_equal(line > 0, np.arange(4009) % 1000 // 100 == 5)
    assert [len(entry.data["line_ttl"]) for entry in old] == [1, 2, 1]
    assert old[0].data["marks"].tolist() == [(250, b"peck")]
    assert (new.name, new.attrs["animal"]) == ("box_000004", "new")
    assert new.data_attrs["line_ttl"]["arfd_level"] == 100


def moved(value, folder):
    """Packed state, with its paths leading into another folder."""
    if isinstance(value, bytes):
        return msgpack.encode(moved(msgpack.decode(value), folder))
    if isinstance(value, dict):
        return {key: moved(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [moved(item, folder) for item in value]
    return value.replace("/tmp/arfd-format-1", str(folder)) if isinstance(value, str) else value


def test_the_rings_of_a_format_1_run_are_stored_with_its_last_orders(lab):
    """Every process was killed, with a mark and a `set` that the writer had not read."""
    lab.command("/bin/tar", "-xf", FORMAT_1 / "run.tar.xz")  # Python 3.11.2 has no tar filters
    rig = lab.rig((lab.folder / "rig.toml").read_text())
    for path in (lab.folder / "run/plan", lab.folder / "run/box.checkpoint"):
        path.write_bytes(moved(path.read_bytes(), lab.folder))
    rig.home.mkdir(0o700)
    (lab.folder / "run/bell").unlink()
    os.mkfifo(Path(shutil.move(lab.folder / "run", rig.home)) / "bell")
    lab.arfd("recover", rig.path)
    assert list(account([lab.folder / "out.arf"], "a").values()) == [(326, 0)]
    *_, before, after = found = entries(lab.folder / "out.arf")
    assert before.data["marks"].tolist() == [(279 - before.frame, b"peck")]
    assert (after.frame, after.attrs["trial"]) == (282, "2")
    assert all(entry.data["stimuli"]["name"].tolist() == [b"tone"] for entry in found)
