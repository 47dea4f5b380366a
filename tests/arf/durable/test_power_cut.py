"""Record every write and sync of the file layer, and simulate a power cut after each."""

import os
import random
import shutil

import h5py
import numpy as np
import pytest

from arfd.arf.durable import direct, journal
from arfd.arf.durable.disk import Disk
from arfd.arf.durable.transaction import JournalledFile
from arfd.arf.model.layouts import DatasetForm
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.chunks import Packer
from arfd.arf.write.growing import DatasetTemplates
from arfd.arf.write.recover import recover_file
from arfd.arf.write.store import ArfFile

CHUNK = 4200  # holds a whole page, wherever it begins


@pytest.fixture(autouse=True)
def small_direct_writes(monkeypatch):
    monkeypatch.setattr(direct, "_LEAST_BYTES", 1)


class WatchedDisk(Disk):
    """A disk that works on real files in one folder, and keeps a list of its steps."""

    def __init__(self, folder):
        self.start = {path.name: path.read_bytes() for path in folder.iterdir()}
        self.steps, self.direct_writes = [], 0
        self._files = {name: name for name in self.start}  # a file's identity, by its name now
        self._open = {}

    def open(self, path, flags, mode=0o666):
        if path.name not in self._files:
            self._files[path.name] = len(self.steps)
            self.steps.append(("name", {path.name: self._files[path.name]}))
        fd = super().open(path, flags, mode)
        self._open[fd] = self._files[path.name]
        return fd

    def write(self, fd, data, offset):
        self.steps.append(("write", self._open[fd], offset, bytes(data)))
        super().write(fd, data, offset)

    def write_direct(self, fd, pages, offset):
        self.direct_writes += 1
        super().write_direct(fd, pages, offset)

    def truncate(self, fd, size):
        self.steps.append(("truncate", self._open[fd], size))
        super().truncate(fd, size)

    def sync(self, fd):
        self.steps.append(("sync", self._open[fd]))

    def rename(self, source, target):
        self._files[target.name] = self._files.pop(source.name)
        self.steps.append(("name", {source.name: None, target.name: self._files[target.name]}))
        super().rename(source, target)

    def remove(self, path):
        self._files.pop(path.name, None)
        self.steps.append(("name", {path.name: None}))
        super().remove(path)

    def sync_folder(self, folder):
        self.steps.append(("sync", "."))

    def after_cut(self, count, rng, keep, folder):
        """Fill `folder` with what a disk may contain if the power failed after `count` steps."""
        contents = {name: bytearray(data) for name, data in self.start.items()}
        names = {name: name for name in self.start}
        unsynced = {}

        def do(kind, *step):
            if kind == "name":
                return names.update(step[0])
            data = contents.setdefault(step[0], bytearray())
            data.extend(bytes(max(step[1] - len(data), 0)))
            if kind == "write":
                data[step[1] : step[1] + len(step[2])] = step[2]
            else:
                del data[step[1] :]

        for step in self.steps[:count]:
            if step[0] == "sync":
                for waiting in unsynced.pop(step[1], ()):
                    do(*waiting)
            else:
                unsynced.setdefault("." if step[0] == "name" else step[1], []).append(step)
        for owner, steps in unsynced.items():
            steps = [step for step in steps if rng.random() < keep]
            if 0 < keep < 1 and owner != ".":
                rng.shuffle(steps)
            for step in steps:
                if step[0] == "write" and keep < 1 and rng.random() < 0.4:  # torn
                    low, high = sorted(rng.randint(0, len(step[3])) for _ in range(2))
                    step = ("write", step[1], step[2] + low, step[3][low:high])
                do(*step)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        for name, identity in names.items():
            if identity is not None:
                (folder / name).write_bytes(contents.get(identity, b""))


def record(path, disk):
    """Write a file in two sessions, and compress some of its entries.

    Return, for each commit, the number of steps so far and the chunks by entry.
    """
    commits, chunks, templates = [], {}, DatasetTemplates()
    for life in range(2):
        arf = ArfFile(path, create=True, disk=disk)
        for number in range(3):
            name = f"e{life}{number}"
            form = DatasetForm(np.dtype("<i2"), CHUNK, compress=number == 1)
            packer = Packer(form, [0], compiled=False)
            group = arf.create_entry(name, 0, {"arfd_run": "run", "arfd_open": 1}, templates)
            attrs = {"sampling_rate": 1, "arfd_device": "card", "arfd_frame": 0}
            column = group.create_channel("pcm", form.dtype, CHUNK, attrs, form.compress)
            for index in range(2):
                block = np.arange(index * CHUNK, (index + 1) * CHUNK, dtype="<i2")[:, None]
                with arf.appending_from(packer.buffer) as offset:
                    column.append_chunk(*packer.pack([block], offset), CHUNK)
                chunks[name] = index + 1
                arf.log(0, f"{name} {index}")
                arf.commit(len(commits))
                commits.append((len(disk.steps), dict(chunks)))
            group.finish()
        arf.close()
    return commits


def chunks_in(path):
    if not path.exists():
        return {}
    with h5py.File(path) as file:
        found = {name: file[name]["pcm"][:] for name in file if name.startswith("e")}
        assert not any("arfd_open" in file[name].attrs for name in found)
        lines = [line for line in file["arfd_log"]["message"] if line.startswith(b"e")]
    assert all(np.array_equal(samples, np.arange(len(samples))) for samples in found.values())
    chunks = {name: len(samples) // CHUNK for name, samples in found.items()}
    assert len(lines) == sum(chunks.values())
    return chunks


@pytest.mark.long
@pytest.mark.parametrize(("seed", "keep"), list(enumerate([0, 1, 0.5, 0.5, 0.8])))
def test_a_power_cut_at_any_step_leaves_a_whole_commit(tmp_path, seed, keep):
    rng, live, cut, again = random.Random(seed), *(tmp_path / name for name in "abc")
    live.mkdir()
    disk = WatchedDisk(live)
    commits = record(live / "f.arf", disk)
    states = [{}, *(chunks for _, chunks in commits)]
    assert len(disk.steps) > 150 and disk.direct_writes == 4
    for count in range(len(disk.steps) + 1):
        done = sum(steps <= count for steps, _ in commits)
        disk.after_cut(count, rng, keep, cut)
        recovery = WatchedDisk(cut)
        recover_file(cut / "f.arf", recovery)
        found = chunks_in(cut / "f.arf")
        assert found in states[done : done + 2], count
        assert not list(cut.glob("*.journal"))
        # And the power fails again during the recovery: at every step of some, else at one.
        steps = range(len(recovery.steps) + 1)
        for second in steps if count % 23 == 0 else [rng.choice(steps)]:
            recovery.after_cut(second, rng, keep, again)
            recover_file(again / "f.arf", WatchedDisk(again))
            assert chunks_in(again / "f.arf") == found, (count, second)


def crashed_mid_commit(folder):
    """Make a file that lacks the patches in its journal, as after a crash during a commit.

    Return its path, and the chunks by entry as of that commit.
    """
    folder.mkdir()
    disk = WatchedDisk(folder)
    commits = record(folder / "f.arf", disk)
    last_sync = max(n for n in range(commits[2][0]) if disk.steps[n][0] == "sync")
    disk.after_cut(last_sync + 1, random.Random(0), 0, folder)
    return folder / "f.arf", commits[2][1]


def test_a_reader_sees_the_journals_commit_without_changing_the_file(tmp_path):
    path, _ = crashed_mid_commit(tmp_path / "a")
    before = path.read_bytes()
    with ArfReader(path) as arf:
        assert (arf.entry_names, arf.open_entries) == (["e00"], ["e01"])
    assert path.read_bytes() == before


def test_a_journal_of_an_older_state_or_another_file_is_ignored(tmp_path):
    path, chunks = crashed_mid_commit(tmp_path / "a")
    stale = journal.journal_path(path).read_bytes()
    recover_file(path)
    assert chunks_in(path) == chunks
    other = tmp_path / "other.arf"
    record(other, WatchedDisk(tmp_path / "a"))
    for target in (path, other):
        before = target.read_bytes()
        journal.journal_path(target).write_bytes(stale)
        recover_file(target)
        assert target.read_bytes() == before


def test_no_damage_to_a_journal_gets_it_applied(tmp_path):
    path, _ = crashed_mid_commit(tmp_path / "a")
    whole, rng = journal.journal_path(path).read_bytes(), random.Random(1)
    length = journal.HEADER_BYTES + int.from_bytes(whole[16:24], "little")
    with path.open("rb") as file:
        assert journal.pending(whole, file.fileno())
        for _ in range(500):
            damaged, at = bytearray(whole), rng.randrange(16, length)
            damaged[at] ^= 1 << rng.randrange(8)
            assert journal.pending(bytes(damaged), file.fileno()) == []
            assert journal.pending(whole[:at], file.fileno()) == []


@pytest.mark.parametrize("seed", range(20))
def test_the_file_object_behaves_like_a_file(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "f"
    path.write_bytes(committed := rng.randbytes(200))
    file, model = JournalledFile(path, WatchedDisk(tmp_path)), bytearray(committed)
    for _ in range(200):
        at, data = rng.randrange(len(model) + 20), rng.randbytes(rng.randint(1, 60))
        file.seek(at)
        if rng.random() < 0.5:
            file.write(memoryview(data))
            model[len(model) :] = bytes(max(at - len(model), 0))
            model[at : at + len(data)] = data
        else:
            assert file.read(len(data)) == bytes(model[at : at + len(data)]).ljust(len(data), b"\0")
        if rng.random() < 0.05:
            file.commit()
            committed = bytes(model)
    file.abort()
    assert path.read_bytes() == committed
    assert os.listdir(tmp_path) == ["f"]  # noqa: PTH208
