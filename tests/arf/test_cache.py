"""Test that the user's cache is never stale, has a bounded size, and can be deleted."""

import os
import shutil
import time
from pathlib import Path

import pytest

from arfd.arf import cache
from arfd.arf.cache import CachedResult, prune


@pytest.fixture
def file(tmp_path, own_cache):
    (path := tmp_path / "a.arf").write_bytes(bytes(9000))
    CachedResult(path, "q").save("answer")
    assert CachedResult(path, "q").load() == "answer"
    assert CachedResult(path, "another").load() is None
    return path


def rewrite_in_place(path):
    before = path.stat()
    time.sleep(0.02)  # one step of the file's times
    with path.open("r+b") as file:
        file.seek(8000)
        file.write(b"x")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def replace_with_twin(path):
    Path(shutil.copy2(path, path.with_name("twin"))).replace(path)


def begin_recording(path):
    path.with_name("a.arf.journal").touch()


@pytest.mark.parametrize(
    "change", [rewrite_in_place, replace_with_twin, begin_recording, Path.unlink]
)
def test_no_answer_outlives_a_change_to_its_file(file, change):
    reading = CachedResult(file, "later")
    change(file)
    reading.save("from before the change")
    assert [CachedResult(file, question).load() for question in ("q", "later")] == [None, None]


def test_no_answer_outlives_an_upgrade(file, monkeypatch):
    monkeypatch.setattr(cache, "_code_version", lambda: 1)
    assert CachedResult(file, "q").load() is None


def test_a_file_that_has_only_just_changed_is_not_kept(file, monkeypatch):
    monkeypatch.setattr(cache, "_STEP_NS", 3600 * 10**9)
    CachedResult(file, "new").save("answer")
    monkeypatch.setattr(cache, "_STEP_NS", 0)
    assert CachedResult(file, "new").load() is None


def test_a_damaged_deleted_or_unwritable_cache_only_has_no_answer(file, own_cache):
    [saved] = own_cache.iterdir()
    for content in (saved.read_bytes().replace(b"answer", b"an5wer"), saved.read_bytes()[:40], b""):
        saved.write_bytes(content)
        assert CachedResult(file, "q").load() is None
    shutil.rmtree(own_cache)
    own_cache.touch()
    CachedResult(file, "q").save("answer")
    prune()
    assert CachedResult(file, "q").load() is None


def test_the_answers_used_longest_ago_go_first(file, own_cache, monkeypatch):
    for question in "abc":
        CachedResult(file, question).save(bytes(100_000))
    for saved in own_cache.iterdir():
        os.utime(saved, (1e9, 1e9))
    assert CachedResult(file, "a").load()
    monkeypatch.setattr(cache, "MOST_BYTES", 150_000)
    prune()
    assert [bool(CachedResult(file, question).load()) for question in "abc"] == [True, False, False]
