"""What a release stored opens in every later one. Never change the files in released/."""

import shutil
from pathlib import Path

import numpy as np

from arfd.control.home import rig_key
from harness import entries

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
