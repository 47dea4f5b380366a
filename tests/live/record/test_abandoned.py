"""Test that a file that a recorder had to abandon counts as finished only when it really is."""

from arfd.live.memory.saved_value import Cell, SavedValue
from arfd.live.record import abandoned


def test_a_disk_that_is_unmounted_just_after_it_was_tried_keeps_its_file_on_the_list(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(abandoned, "write_error", lambda folder, mount_points: 0)
    (mount_point := tmp_path / "disk").mkdir()
    files = abandoned.AbandonedFiles(Cell(SavedValue(tmp_path / "cell", 4096), list[str]))
    files.add(path := str(mount_point / "data/a.arf"))
    files.tend([str(mount_point)], (), is_last=True)
    assert files.paths == [path]
    files.tend([], (), is_last=True)  # on a disk that is there, no journal means nothing to do
    assert files.paths == []
