"""Telling which of the computer's disks are not mounted."""

from arfd.support import mounts


def test_fstab_tells_which_disks_are_missing(tmp_path, monkeypatch):
    lines = ["# /old / ext4", "proc /proc proc defaults", "/swap none swap sw", ""]
    (tmp_path / "fstab").write_text("\n".join([*lines, f"UUID=2\t{tmp_path}/my\\040disk/ xfs ro"]))
    monkeypatch.setattr(mounts, "FSTAB", tmp_path / "fstab")
    (tmp_path / "data").symlink_to("my disk/birds")
    (absent,) = mounts.listed_but_absent()
    assert mounts.unmounted(tmp_path / "data/a.arf", ["/", absent]) == f"{tmp_path}/my disk"
    assert mounts.unmounted(tmp_path / "my disk 2/a.arf", ["/", absent]) is None
