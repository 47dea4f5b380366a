"""Test the lock that keeps two writers out of one file."""

import fcntl
import os

import pytest

from arfd.arf.durable.lock import FileBusy
from arfd.arf.write.store import ArfFile
from arfd.support import mounts


def test_on_smb_the_lock_covers_no_byte_of_the_file_and_still_keeps_others_out(
    tmp_path, monkeypatch
):
    """On SMB, flock() is a mandatory lock on the whole file. Here lockf() stands in for it."""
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
