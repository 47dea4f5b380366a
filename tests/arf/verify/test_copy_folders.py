from pathlib import Path

from tests.fuzz import samples as fuzz_samples


def test_a_folder_is_copied_with_its_layout_and_not_its_own_backup(arfd):
    for box in ("box1", "box2"):
        Path("data", box).mkdir(parents=True)
        fuzz_samples.recording(Path("data", box, "day.arf"))
    assert arfd("copy", "data", "-o", "data/backup").out.count("1 new entry") == 2
    assert arfd("copy", "data", "-o", "data/backup").out.count("1 unchanged") == 2
    copies = sorted(map(str, Path("data/backup").rglob("*.arf")))
    assert copies == ["data/backup/box1/day.arf", "data/backup/box2/day.arf"]


def test_a_missing_file_does_not_stop_the_others(arfd):
    fuzz_samples.recording(Path("a.arf"))
    done = arfd("copy", "gone.arf", "a.arf", "a.arf.journal", "-o", "backup", status=1)
    assert "gone.arf" in done.err and Path("backup/a.arf").exists()


def test_a_journal_alone_is_refused(arfd):
    Path("a.arf.journal").touch()
    for command in ("copy", "extract"):
        assert "Name the ARF file" in arfd(command, "a.arf.journal", "-o", "out", status=2).err
