"""Test that long commands show their progress, and only at a terminal."""

import os
import pty
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest


def read_all(screen):
    shown = b""
    with suppress(OSError):  # how Linux says that the other end has closed
        while piece := os.read(screen, 4096):
            shown += piece
    os.close(screen)
    return shown.decode()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    ("command", "stage"),
    [
        ("check a.arf", "Checking a.arf"),
        ("check a.arff", "Reading a.arff"),
        ("info a.arf --json", "Reading a.arf"),
        ("plot a.arf -o a.png", "Drawing e"),
        ("export a.arf -o a.nwb --meta species=rat --meta sex=F --meta age=9d", "Writing"),
    ],
)
def test_only_a_terminal_gets_progress(arfd, song, monkeypatch, command, stage):
    song("a.arf", "e", "ab", animal="r1")
    Path("a.arff").write_text("@relation r\n@attribute s string\n@data\n" + f"{'x' * 999}\n" * 99)
    monkeypatch.setattr("arfd.support.progress._QUIET_S", -1)
    monkeypatch.setenv("TERM", "xterm")
    piped = arfd(*command.split())
    assert piped.err == ""

    screen, terminal = pty.openpty()
    with ThreadPoolExecutor() as pool:
        shown = pool.submit(read_all, screen)
        with os.fdopen(terminal, "w", encoding="utf-8") as stderr, monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stderr)
            assert arfd(*command.split()).out == piped.out
    assert stage in shown.result() and "%" in shown.result()
