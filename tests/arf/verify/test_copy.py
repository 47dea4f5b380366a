"""Test `arfd copy`."""

import itertools
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from arfd.arf.model import spec
from arfd.arf.verify import copy, update
from arfd.arf.write.store import ArfFile
from tests.support.copying import contents, flip, mark, record

SOURCE, COPY = Path("a.arf"), Path("backup/a.arf")


@pytest.fixture
def backup(arfd):
    with ArfFile(SOURCE, create=True) as arf:
        record(arf, "one")
        record(arf, "two", **{f"key{n}": "text" for n in range(40)})
    return lambda status=0: arfd("copy", SOURCE, "-o", "backup", status=status)


def test_a_live_files_closed_entries_are_copied_and_the_rest_follows(arfd, backup):
    with ArfFile(SOURCE) as arf:
        record(arf, "three", arfd_open=1)
        arf.add_gap("run", "card", range(5, 9), True, "device lost", 10**18)
        arf.commit(78)
        out = arfd("copy", SOURCE, "a.arf.journal", "-o", "backup").out
        assert "2 new entries" in out and 'open entry "three"' in out
        with h5py.File(COPY) as root:
            assert list(root) == [spec.GAPS, spec.LOG, "one", "two"]
            assert (len(root[spec.GAPS]), len(root[spec.LOG])) == (1, 3)
            assert not root.attrs.get(spec.COMMIT)
        arf.entry("three").finish()
        arf.add_gap("run", "card", range(9, 20), True, "device lost", 10**18)
        mark(arf, "two", "late")
    assert "1 new entry, 1 updated, 1 unchanged" in backup().out
    assert contents(COPY) == contents(SOURCE)
    assert list(COPY.parent.iterdir()) == [COPY]
    arfd("check", COPY)


def test_a_repeat_copies_changes_and_no_old_samples(arfd, backup):
    backup()
    with h5py.File(COPY) as root:
        assert root.attrs[spec.COMMIT] == 0
    first = COPY.stat()
    assert "0 new entries, 0 updated, 2 unchanged" in backup().out
    assert COPY.stat().st_mtime_ns == first.st_mtime_ns
    for name in "ab":  # the second has the same length and shape
        Path("one.txt").write_text(f"0.1\t0.2\t{name}\n")
        arfd("label", SOURCE, "one.txt", "--replace")
        with ArfFile(SOURCE) as arf:
            arf.entry("two").set_text("label", name)
        assert "2 updated" in backup().out
        assert contents(COPY) == contents(SOURCE)
    assert COPY.stat().st_size < first.st_size + 50_000
    assert COPY.stat().st_ino == first.st_ino


@pytest.mark.parametrize("by_objects", [False, True])
def test_other_programs_files_are_copied_whole(arfd, data, by_objects):
    for path in (data / "arf").glob("*.arf"):
        shutil.copyfile(path, path.name)
        if by_objects:
            Path(f"{path.name}.journal").touch()
        for _ in range(2):
            arfd("copy", path.name, "-o", "backup")
        assert contents(f"backup/{path.name}") == contents(path)


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_whatever_hdf5_can_hold_is_copied(arfd, libver):
    for name in ("first", "second"):
        with h5py.File(SOURCE, "a", libver=libver, track_order=True) as root:
            root.attrs.update({"arf_version": "2.1", name: ["x", "yy"], "none": h5py.Empty("f")})
            group = root.create_group(name, track_order=True)
            group.attrs.update({f"key{n}": "text" for n in range(20)})
            group.create_dataset("in/deep", data=np.eye(9), compression="gzip", maxshape=(None, 9))
            group["scalar"], group["soft"] = "text", h5py.SoftLink("/nowhere")
            root[f"{name}_link"] = h5py.SoftLink(f"/{name}")
        arfd("copy", SOURCE, "-o", "backup")
    with h5py.File(COPY) as root:
        assert (root["second_link/scalar"][()], root.attrs["second"][1]) == (b"text", "yy")
        assert np.array_equal(root["second/in/deep"], np.eye(9))
        assert root["second"].attrs["key19"] == "text"
        assert root["second"].get("soft", getlink=True).path == "/nowhere"


@pytest.mark.parametrize("change", ["entry", "mark", "label", "relabel"])
def test_an_older_source_is_refused(backup, change):
    with ArfFile(SOURCE) as arf:
        mark(arf, "one", "first")
        arf.entry("one").set_text("label", "old")
    os.utime(SOURCE, (1e9, 1e9))
    shutil.copy2(SOURCE, "older")
    with ArfFile(SOURCE) as arf:
        if change == "entry":
            record(arf, "three")
        elif change == "mark":
            mark(arf, "one", "second")
        else:
            arf.entry("two" if change == "label" else "one").set_text("label", "new")
    backup()
    good = COPY.read_bytes()
    (shutil.copy2 if change == "relabel" else shutil.copyfile)("older", SOURCE)
    assert "was not copied over it" in backup(status=1).err
    assert COPY.read_bytes() == good


def test_nothing_else_of_that_name_is_overwritten(arfd, backup):
    backup()
    good, old = COPY.read_bytes(), SOURCE.stat()
    SOURCE.unlink()
    with ArfFile(SOURCE, create=True) as arf:  # only the UUIDs differ
        record(arf, "one")
        record(arf, "two", **{f"key{n}": "text" for n in range(40)})
    os.utime(SOURCE, ns=(old.st_atime_ns, old.st_mtime_ns))
    assert "different recording" in backup(status=1).err
    assert "have the same name" in arfd("copy", SOURCE, COPY, "-o", "third", status=2).err
    assert "onto itself" in arfd("copy", COPY, "-o", "backup/../backup", status=2).err
    assert COPY.read_bytes() == good
    COPY.write_text("notes")
    assert "not an ARF file" in backup(status=1).err
    assert COPY.read_text() == "notes"


def test_damage_is_named_and_never_copied(arfd, backup):
    backup()
    with ArfFile(SOURCE) as arf:
        record(arf, "three")
        record(arf, "four")
    flip(SOURCE, "one/mic")
    flip(SOURCE, "three/mic")
    for _ in range(2):
        assert backup(status=1).err.startswith('Left out "three": a.arf is damaged')
    assert "ok, 3 entries" in arfd("check", COPY).out
    assert arfd("copy", SOURCE, "-o", "fresh", status=1).err.count("Left out") == 2
    assert "ok, 2 entries" in arfd("check", "fresh/a.arf").out


def test_text_that_has_turned_invalid_is_not_copied(arfd, backup):
    with ArfFile(SOURCE) as arf:
        mark(arf, "one", "first")
    backup()
    SOURCE.write_bytes(SOURCE.read_bytes().replace(b"samples", b"sample?"))
    assert 'Left out "one"' in backup(status=1).err
    arfd("check", COPY)


@pytest.mark.parametrize("is_repeat", [False, True])
def test_a_disk_that_returns_other_bytes_is_found_out(backup, monkeypatch, is_repeat):
    def write(fd, data, offset):
        return real(fd, bytes(len(data)) if len(data) > 10_000 else data, offset)

    if is_repeat:
        backup()
        with ArfFile(SOURCE) as arf:
            record(arf, "three")
    before, real = {path: path.read_bytes() for path in Path().glob("backup/*")}, os.pwrite
    monkeypatch.setattr(os, "pwrite", write)
    assert "did not read back" in backup(status=1).err
    assert {path: path.read_bytes() for path in Path().glob("backup/*")} == before


def test_an_interrupted_copy_leaves_the_earlier_one_good(arfd, backup):
    backup()
    good = contents(COPY)
    with ArfFile(SOURCE) as arf:
        record(arf, "three")
    limit = COPY.stat().st_size + 100_000
    full = subprocess.run(
        [sys.executable, "-m", "arfd", "copy", SOURCE, "-o", "backup"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
    )
    assert (full.returncode, full.stderr) == (1, f"Cannot write {COPY}: File too large.\n")
    assert contents(COPY) == good
    if (pid := os.fork()) == 0:
        try:
            copy.JournalledFile.drop_cache = lambda raw: os.kill(os.getpid(), signal.SIGKILL)
            copy.copy_file(SOURCE, COPY)
        finally:
            os._exit(0)
    assert os.waitpid(pid, 0)[1] == signal.SIGKILL
    assert contents(COPY) == good
    assert "1 new entry" in backup().out
    assert contents(COPY) == contents(SOURCE)
    assert list(COPY.parent.iterdir()) == [COPY]
    assert COPY.stat().st_size < SOURCE.stat().st_size + 50_000


@pytest.mark.long
def test_commits_during_a_repeat_are_not_taken_for_changes(arfd, monkeypatch):
    def add(count):
        for _ in range(count):
            arf.create_entry(f"e{next(numbers)}", 0, {})
        arf.commit()

    def disturbed(root, path, *how):
        if path.endswith("7"):
            add(3)
        return real(root, path, *how)

    numbers, real = itertools.count(), update.outline
    with ArfFile(SOURCE, create=True) as arf:
        add(600)
        copy.copy_file(SOURCE, COPY)
        monkeypatch.setattr(update, "outline", disturbed)
        assert copy.copy_file(SOURCE, COPY) == copy.Copied(unchanged=600)
