"""Test finding which of the computer's disks are not mounted."""

from arfd.support import mounts


def test_fstab_tells_which_disks_are_missing(tmp_path, monkeypatch):
    lines = ["# /old / ext4", "proc /proc proc defaults", "/swap none swap sw", ""]
    (tmp_path / "fstab").write_text("\n".join([*lines, f"UUID=2\t{tmp_path}/my\\040disk/ xfs ro"]))
    monkeypatch.setattr(mounts, "FSTAB", tmp_path / "fstab")
    (tmp_path / "data").symlink_to("my disk/birds")
    (absent,) = mounts.listed_but_absent()
    assert mounts.unmounted(tmp_path / "data/a.arf", ["/", absent]) == f"{tmp_path}/my disk"
    assert mounts.unmounted(tmp_path / "my disk 2/a.arf", ["/", absent]) is None


def test_a_folder_that_systemd_binds_onto_itself_is_no_disk(tmp_path, monkeypatch):
    for name in ("own", "bound"):
        (tmp_path / name).mkdir()
    (tmp_path / "fstab").write_text(f"LABEL=a {tmp_path}/own ext4\n/big {tmp_path}/bound none bind")
    rows = [f"{tmp_path}/own {tmp_path}/own", f"/big {tmp_path}/bound"]
    (tmp_path / "mountinfo").write_text("".join(f"9 1 8:1 {row} rw - ext4 x\n" for row in rows))
    monkeypatch.setattr(mounts, "FSTAB", tmp_path / "fstab")
    monkeypatch.setattr(mounts, "MOUNTED", tmp_path / "mountinfo")
    assert mounts.listed_but_absent() == [f"{tmp_path}/own"]
