"""Test freeing the rig's disk with `arfd copy --verify` and `--remove-after`."""

import itertools
import os
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import h5py
import pytest

from arfd.arf.durable import transaction
from arfd.arf.durable.lock import FileBusy
from arfd.arf.model import spec
from arfd.arf.verify import copy, update
from arfd.arf.write.store import ArfFile
from arfd.offline import backup
from arfd.support.progress import unshown
from tests.support.copying import contents, flip, mark, record

SOURCE = Path("a.arf")


def make(path, days_old=10):
    with ArfFile(path, create=True) as arf:
        record(arf, "one")
        record(arf, "two")
        mark(arf, "one", "a mark")
    age(path, days_old)


def age(path, days):
    os.utime(path, (time.time() - days * 86400,) * 2)


@pytest.fixture
def far(arfd, tmp_path):
    """Make a ten-day-old a.arf in the test's folder, and yield a folder on another file system."""
    places = Path("/dev/shm"), Path("/var/tmp")
    place = next(each for each in places if each.stat().st_dev != tmp_path.stat().st_dev)
    make(SOURCE)
    with tempfile.TemporaryDirectory(dir=place) as folder:
        yield Path(folder)


def quietly(damage, path):
    """Damage a file as a disk does, without changing its size or its modification time."""
    before = path.stat()
    damage(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def swap(old, new):
    return lambda path: path.write_bytes(path.read_bytes().replace(old, new))


def drop_marks(path):
    with h5py.File(path, "a") as root:
        del root["one/marks"]


DAMAGE = [lambda path: flip(path, "two/mic"), swap(b"a mark", b"a mar?"), drop_marks]
DAMAGE += [swap("bü38".encode(), "bü39".encode()), swap(b"Recorded two", b"Recorded 2  ")]


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_copy_is_found_and_its_source_is_kept(arfd, far, damage):
    assert arfd("copy", SOURCE, "-o", far, "--verify").out.endswith("0 unchanged, verified\n")
    quietly(damage, far / SOURCE)
    for flags in (["--verify"], ["--remove-after", "1"]):
        done = arfd("copy", SOURCE, "-o", far, *flags, status=1)
        advice = "Keep the source" if damage is DAMAGE[0] else "Keep both"  # text has no checksum
        assert f"is NOT verified. {advice}" in done.err and not done.out
    assert SOURCE.exists()


def test_a_damaged_source_is_named_and_both_are_kept(arfd, far):
    arfd("copy", SOURCE, "-o", far)
    quietly(DAMAGE[0], SOURCE)
    err = arfd("copy", SOURCE, "-o", far, "--remove-after", "1", status=1).err
    assert err.startswith('a.arf is damaged: "two"') and "Keep both" in err
    assert "Kept a.arf" in arfd("copy", SOURCE, "-o", far / "new", "--remove-after=1", status=1).err
    assert SOURCE.exists()


def test_only_closed_files_that_are_old_enough_are_removed(arfd, far):
    for name, days in (("young", 6.9), ("live", 10), ("orphan", 10), ("linked", 10)):
        make(Path(f"{name}.arf"), days)
    make(Path("guarded.arf"))
    Path("guarded.arf").chmod(0o444)
    Path("linked.arf").rename("hidden")
    Path("linked.arf").symlink_to("hidden")
    with ArfFile(Path("orphan.arf")) as arf:  # as if its journal were lost
        record(arf, "three", arfd_open=1)
    age(Path("orphan.arf"), 10)
    whole = contents(SOURCE)
    with ArfFile(Path("live.arf")):
        done = arfd("copy", ".", "-o", far, "--remove-after", "7", status=1)
    assert [line for line in done.out.splitlines() if "Removed" in line] == ["Removed a.arf."]
    for reason in ("linked.arf: it is only a link", "live.arf: live.arf is", "orphan.arf: it has"):
        assert f"Kept {reason}" in done.err
    assert "Kept guarded.arf: it is read-only" in done.err
    assert "young" not in done.err and ("is in memory" in done.err) == far.is_relative_to("/dev")
    assert len(list(Path().glob("*.arf"))) == 5 and not SOURCE.exists()
    assert contents(far / SOURCE) == whole and len(list(far.iterdir())) == 6


@pytest.mark.parametrize("holder", ["one", "/"])
def test_a_reference_that_would_not_lead_to_its_object_keeps_the_source(arfd, far, holder):
    def refer(name):
        with h5py.File(SOURCE, "a") as root:
            root[holder].attrs["stimulus"] = root[name].ref

    refer("two")
    arfd("copy", SOURCE, "-o", far, "--verify")
    with ArfFile(SOURCE) as arf:
        record(arf, "three")
    refer("three/mic")
    assert not arfd("copy", SOURCE, "-o", far, "--remove-after", "0", status=1).out
    assert "Removed" in arfd("copy", SOURCE, "-o", far / "anew", "--remove-after", "0").out


def test_a_removal_is_reported_even_if_ctrl_c_follows_it(arfd, far, monkeypatch):
    def interrupted(*arguments):
        real(*arguments)
        raise KeyboardInterrupt

    make(Path("b.arf"))
    real = backup.remove_source
    monkeypatch.setattr(backup, "remove_source", interrupted)
    assert "Removed a.arf" in arfd("copy", ".", "-o", far, "--remove-after", "1", status=130).out
    assert list(Path().iterdir()) == [Path("b.arf")]


def test_nothing_is_removed_for_a_copy_on_the_same_file_system(arfd, far):
    done = arfd("copy", SOURCE, "-o", "near", "--remove-after", "0", status=1)
    assert "same file system" in done.err and "2 new entries" in done.out
    for days in ("-1", "nan"):
        assert (
            "0 days or more"
            in arfd("copy", SOURCE, "-o", far, "--remove-after", days, status=2).err
        )
    assert SOURCE.exists()


def add_a_label(_):
    with ArfFile(SOURCE) as arf:
        arf.entry("two").set_text("label", "new")
    age(SOURCE, 10)


@pytest.mark.parametrize("meddle", [add_a_label, Path.unlink, lambda _: h5py.File(SOURCE)])
def test_a_change_or_a_reader_after_the_verifying_keeps_the_source(arfd, far, monkeypatch, meddle):
    def remove(source, target, verified):
        held.append(meddle(target))
        real(source, target, verified)

    real, held = backup.remove_source, []
    monkeypatch.setattr(backup, "remove_source", remove)
    assert "Kept a.arf" in arfd("copy", SOURCE, "-o", far, "--remove-after", "1", status=1).err
    assert SOURCE.exists()


def test_a_writer_that_waited_for_the_lock_does_not_write_to_a_removed_file(far, monkeypatch):
    monkeypatch.setattr(transaction, "lock", lambda fd, path: path.unlink())
    with pytest.raises(FileBusy):
        ArfFile(SOURCE)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("is_repeat", [False, True])
def test_a_kill_at_any_step_loses_nothing_and_the_next_run_finishes(arfd, far, is_repeat):
    """Each call to the system that writes, syncs, locks, renames or deletes is a step."""
    calls = {
        "pwrite",
        "ftruncate",
        "fdatasync",
        "fsync",
        "posix_fadvise",
        "flock",
        "rename",
        "unlink",
    }

    def run():
        backup.remove(SOURCE, target, backup.back_up(request, SOURCE, unshown).removable, print)

    def run_until(step):
        def count(_, event, function):
            if (
                event in ("c_call", "c_return")
                and function.__name__ in calls
                and next(steps) == step
            ):
                os.kill(os.getpid(), signal.SIGKILL)

        if (pid := os.fork()) == 0:
            try:
                steps = itertools.count()
                sys.setprofile(count)
                run()
            finally:
                os._exit(0)
        return os.waitpid(pid, 0)[1]

    target, kept = far / "day/a.arf", []
    request = backup.BackupRequest({SOURCE: target}, False, 1)
    if is_repeat:
        copy.copy_file(SOURCE, far / "earlier.arf")
        with ArfFile(SOURCE) as arf:
            record(arf, "three")
            mark(arf, "one", "late")
    whole, content = contents(SOURCE), SOURCE.read_bytes()
    for step in itertools.count():
        SOURCE.write_bytes(content)
        age(SOURCE, 5)
        target.parent.mkdir()
        if is_repeat:
            shutil.copy(far / "earlier.arf", target)
        status = run_until(step)
        kept.append(SOURCE.exists())
        if SOURCE.exists():
            assert status == signal.SIGKILL and SOURCE.read_bytes() == content
            run()
        assert contents(target) == whole and list(target.parent.iterdir()) == [target]
        assert not list(Path().iterdir())
        shutil.rmtree(target.parent)
        if not status:
            break
    assert kept.count(True) > 25 and kept.count(False) > 2


def test_a_live_file_is_verified_as_far_as_it_was_copied(arfd, far):
    with ArfFile(SOURCE) as arf:
        record(arf, "three", arfd_open=1)
        assert "verified" in arfd("copy", SOURCE, "-o", far, "--verify").out
        mark(arf, "one", "late")
        record(arf, "four")
        assert not backup.verify_copy(SOURCE, far / SOURCE).is_final
        quietly(DAMAGE[0], far / SOURCE)
        assert '"two"' in arfd("copy", SOURCE, "-o", far, "--verify", status=1).err


def test_a_repeat_on_a_live_file_compares_only_what_the_recorder_could_change(far, monkeypatch):
    def repeat():
        compared.clear()
        copy.copy_file(SOURCE, far / SOURCE)
        assert contents(far / SOURCE) == contents(SOURCE, locking=False)
        return sorted({int(name[4:10]) for name in compared if name.startswith("box_")})

    def add(*numbers):
        for number in numbers:
            arf.create_entry(f"box_{number:06}", 10**18, {})
            arf.set_newest(f"box_{number:06}")
        arf.commit(5)

    compared, real = set(), update.outline
    monkeypatch.setattr(update, "outline", lambda *a: compared.add(a[1]) or real(*a))
    with ArfFile(SOURCE) as arf:
        add(*range(1, 21))
        assert len(repeat()) == 20
        add(21, 22)
        assert repeat() == [20, 21, 22]
        mark(arf, "box_000019", "late")
        arf.commit(6)
        add(23)
        assert repeat() == [19, 20, 21, 22, 23]
    with ArfFile(SOURCE) as arf:  # while the rig is stopped
        arf.entry("box_000001").set_text("label", "new")
    with ArfFile(SOURCE) as arf:
        assert len(repeat()) == 23
        add(24)
        assert len(repeat()) == 24
        assert repeat() == [24]
    assert len(repeat()) == 24
    with h5py.File(SOURCE) as root:
        assert root.attrs[spec.REACH].tolist() == [0, 0]


@pytest.mark.parametrize(
    "place",
    [
        "server.invalid:/srv",
        "me@host.invalid:song",
        "nas.invalid:",
        "smb://nas.invalid/song",
        r"\\nas\song",
    ],
)
def test_another_computers_folder_is_refused_by_every_command_that_would_make_it(arfd, place):
    make(SOURCE)
    for command in (
        ["copy", SOURCE, "-o", place],
        ["extract", SOURCE, "-o", place],
        ["import", "a.wav", "-o", f"{place}/a.arf"],
        ["demo", "--out", place],
    ):
        assert "Mount the server's folder" in arfd(*command, status=2).err
    assert list(Path().iterdir()) == [SOURCE]


def test_a_local_name_can_have_a_colon(arfd, tmp_path):
    make(SOURCE)
    for place in ("2026-05-01T10:30", "in/a:b", tmp_path / "old:"):
        arfd("copy", SOURCE, "-o", place)
        assert Path(place, SOURCE).exists()
