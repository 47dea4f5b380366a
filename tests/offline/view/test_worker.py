"""Test the process that does the viewer's work on files."""

import time
from contextlib import closing

import pytest

from arfd.offline.view.worker import FileWorker
from tests.support.harness import ROOT


class Pause:
    """An object that takes longer to unpickle than the worker's timer takes to fire."""

    def __reduce__(self):
        return time.sleep, (1.5,)


def long_reply(_, size):
    return Pause(), bytes(size)


@pytest.mark.long
def test_a_long_reply_to_a_slow_server_comes_whole_from_an_unbuffered_python(
    song, tmp_path, monkeypatch
):
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    song("a.arf", "e", "ab")
    with closing(FileWorker()) as worker:
        assert worker.call(long_reply, tmp_path / "a.arf", 1 << 20) == (None, bytes(1 << 20))
