"""Locks, mount tables, reserved cells, and what recovering a large file costs."""

import fcntl
import os
import random

import numpy as np
import pytest

from arfd.arf.durable.lock import FileBusy
from arfd.arf.model import spec
from arfd.arf.write.recover import recover_file
from arfd.arf.write.store import ArfFile, entry_name
from arfd.live.memory.saved_value import SavedValue
from arfd.support import mounts


def crash_after(path, count):
    arf = ArfFile(path, create=True)
    for number in range(1, count + 1):
        attrs = {"arfd_run": "run"} | ({spec.OPEN: 1} if number == count else {})
        group = arf.create_entry(entry_name("box", number), 0, attrs)
    channel = {"sampling_rate": 1, "arfd_device": "card", "arfd_frame": 0}
    group.create_channel("pcm", np.dtype("i2"), 8, channel).append(np.ones(8, "i2"))
    arf.set_newest(entry_name("box", count))
    arf.commit()
    arf.abort(keep_journal=True)


def test_going_on_in_a_crashed_file_reads_next_to_none_of_it(tmp_path, monkeypatch):
    crash_after(path := tmp_path / "f.arf", 5000)
    reads, real = [], os.preadv
    monkeypatch.setattr(os, "preadv", lambda *call: reads.append(call) or real(*call))
    recover_file(path)
    with ArfFile(path) as arf:
        assert (arf.last_number("box"), arf.is_open("box_005000")) == (5000, False)
    assert len(reads) < 100


def test_entries_that_another_version_added_are_not_overlooked(tmp_path):
    crash_after(path := tmp_path / "f.arf", 3)
    with ArfFile(path) as arf:
        arf.create_entry("box_000004", 0, {spec.OPEN: 1})
        assert (arf.last_number("box"), arf.last_number("other")) == (4, 0)
        assert [entry.name for entry in arf.open_entries()] == ["box_000004"]


def test_on_smb_the_lock_covers_no_byte_of_the_file_and_still_keeps_others_out(
    tmp_path, monkeypatch
):
    """There flock() is a mandatory lock on the whole range, which lockf() stands for here."""
    device = tmp_path.stat().st_dev
    table = f"36 25 {os.major(device)}:{os.minor(device)} / /nas rw shared:1 - cifs //nas/lab rw"
    (tmp_path / "mountinfo").write_text(table)
    monkeypatch.setattr(mounts, "MOUNTED", tmp_path / "mountinfo")
    with ArfFile(path := tmp_path / "f.arf", create=True) as arf:
        arf.commit()
        with path.open("rb") as other:
            fcntl.flock(other, fcntl.LOCK_SH | fcntl.LOCK_NB)
            fcntl.lockf(other, fcntl.LOCK_SH | fcntl.LOCK_NB, 1 << 50)
            with pytest.raises(BlockingIOError):
                fcntl.lockf(other, fcntl.LOCK_SH | fcntl.LOCK_NB)
        with pytest.raises(FileBusy):
            ArfFile(path)


def test_fstab_tells_which_disks_are_missing(tmp_path, monkeypatch):
    lines = ["# /old / ext4", "UUID=1 / ext4 defaults", "/swap none swap sw", ""]
    (tmp_path / "fstab").write_text("\n".join([*lines, f"UUID=2\t{tmp_path}/my\\040disk/ xfs ro"]))
    monkeypatch.setattr(mounts, "FSTAB", tmp_path / "fstab")
    (tmp_path / "data").symlink_to("my disk/birds")
    (absent,) = mounts.listed_but_absent()
    assert mounts.unmounted(tmp_path / "data/a.arf", ["/", absent]) == f"{tmp_path}/my disk"
    assert mounts.unmounted(tmp_path / "my disk 2/a.arf", ["/", absent]) is None


def test_a_saved_value_holds_the_old_value_or_the_new_wherever_its_writer_dies(
    tmp_path, monkeypatch
):
    rng, cell, real, value = random.Random(0), SavedValue(tmp_path / "cell", 64), os.pwrite, None

    def die_midway(fd, data, offset):
        real(fd, data[: rng.randrange(len(data))], offset)
        raise KeyboardInterrupt

    for _ in range(300):
        new = rng.randbytes(rng.choice([8, 40, 9000]))
        if rng.random() < 0.5:
            cell.write(value := new)
        else:
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                patch.setattr(os, "pwrite", die_midway)
                cell.write(new)
        found = SavedValue(tmp_path / "cell", 64).read()
        assert found in (value, new)
        value = found
