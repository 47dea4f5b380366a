"""Test files on which HDF5 hangs or crashes, and files that the system refuses to read."""

import ctypes
import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from arfd.arf.durable.transaction import FileBusy
from arfd.arf.errors import Crashed, Unreadable
from arfd.arf.isolate import isolated
from arfd.arf.read.reader import ArfReader, sniff
from arfd.arf.write.store import ArfFile
from arfd.errors import ArfdError

COMMANDS = [
    "info a.arf",
    "check a.arf",
    "export a.arf -o a.csv",
    "label a.arf e.txt --replace",
    "detect a.arf --kind sound",
    "plot a.arf -o a.png",
    "copy a.arf -o backup",
    "export a.arf -o a.nwb --meta animal=r1 --meta species=rat --meta sex=F --meta age=9d",
]


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def recording(arfd, song):
    song("a.arf", "e", "ab")
    Path("e.txt").write_text("0.1\t0.2\ta\n")
    soundfile.write("new.wav", np.zeros(8000), 8000)


@pytest.mark.long
@pytest.mark.parametrize("command", COMMANDS)
def test_a_hang_is_one_line_and_changes_nothing(arfd, monkeypatch, command):
    monkeypatch.setattr("arfd.arf.isolate._STUCK_CPU_S", 0.5)
    content = bytearray(Path("a.arf").read_bytes())
    first_text = content.index(b"GCOL") + 16  # the heap's walk never gets past an object of size 0
    content[first_text : first_text + 16] = bytes(16)
    Path("a.arf").write_bytes(content)
    before = snapshot()
    result = arfd(*command.split(), status=1)
    assert result.err == "a.arf is damaged: HDF5 crashes or hangs on it.\n"
    assert snapshot() == before


@pytest.mark.parametrize("command", [*COMMANDS[3:5], "import new.wav -o a.arf"])
def test_a_crash_while_writing_leaves_the_file_as_it_was(arfd, monkeypatch, command):
    def crash(self):
        self.create_entry("more", 0, {}).create_channel("c", np.dtype("i2"), 99999, {}).append(
            np.ones(99999, "i2")
        )
        assert self.path.stat().st_size > len(before[Path("a.arf")])
        ctypes.string_at(0)

    before = snapshot()
    monkeypatch.setattr(ArfFile, "close", crash)
    assert "a.arf is damaged" in arfd(*command.split(), status=1).err
    assert snapshot() == before


def test_a_close_that_fails_leaves_no_journal(arfd, monkeypatch):
    def fail(self):
        raise OSError("File close failed")

    before = snapshot()
    monkeypatch.setattr(ArfFile, "close", fail)
    arfd("label", "a.arf", "e.txt", "--replace", status=1)
    assert snapshot() == before


def test_a_crash_while_measuring_costs_only_that_file(arfd, song, monkeypatch):
    def read(self, entry, dataset, *span):
        rows = real(self, entry, dataset, *span)
        return ctypes.string_at(0) if (self.path.name, dataset) == ("b.arf", "mic") else rows

    real = ArfReader.read
    monkeypatch.setattr(ArfReader, "read", read)
    for name in "bc":
        song(f"{name}.arf", "e", "ab")
    result = arfd("export", "a.arf", "b.arf", "c.arf", "-o", "a.csv", status=1)
    assert "b.arf is damaged" in result.err and "4 rows" in result.out


def test_neither_a_refusal_nor_a_kill_is_taken_for_damage():
    with ArfFile(Path("a.arf")), pytest.raises(FileBusy) as busy:
        isolated(ArfFile, Path("a.arf"))
    assert str(busy.value) == str(FileBusy(Path("a.arf")))
    with pytest.raises(ArfdError, match="was killed") as killed:
        isolated(lambda _: os.kill(os.getpid(), signal.SIGKILL), Path("a.arf"))
    assert not isinstance(killed.value, Crashed)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_journal_that_cannot_be_read_is_named(need, command):
    Path("a.arf.journal").touch(0)
    words = [sys.executable, "-m", "arfd", *command.split()]
    if os.geteuid() == 0:  # who could read it anyway
        words[:0] = need("setpriv"), "--bounding-set=-dac_override,-dac_read_search"
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 1
    message = done.stderr
    assert "a.arf.journal: Permission denied" in message and "damaged" not in message


@pytest.mark.parametrize("good_reads", range(0, 12, 3))
def test_a_refused_read_is_not_damage(monkeypatch, good_reads):
    def locked(*arguments):
        if next(reads, None) is None:
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        return real(*arguments)

    real, reads = os.preadv, iter(range(good_reads))
    monkeypatch.setattr(os, "preadv", locked)
    with pytest.raises(Unreadable, match="Permission denied"), ArfReader(Path("a.arf")) as arf:
        arf.read(arf.entry("e").name, "mic")
    with pytest.raises(Unreadable, match="Permission denied"):
        sniff(Path("a.arf"))
