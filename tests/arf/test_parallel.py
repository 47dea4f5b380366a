"""Test spreading work over several processes."""

import ctypes
import os
import time
from functools import partial
from pathlib import Path

import pytest

from arfd.arf.errors import Crashed
from arfd.arf.parallel import FileTask, each_file, in_parallel
from arfd.arf.write.store import ArfFile
from arfd.errors import UsageError
from tests.support.harness import is_alive, wait_for


def test_tasks_run_together_at_a_low_priority_and_report_in_order(tmp_path):
    def work(path):
        path.touch()
        if path.name == "0":  # it ends after the others
            wait_for((tmp_path / "3").exists)
        return path.name, os.nice(0) >= 10

    before = os.nice(0)
    found = in_parallel((FileTask(work, tmp_path / str(n)) for n in range(4)), 2)
    assert list(found) == [(name, True) for name in "0123"]
    assert os.nice(0) == before


def test_a_failure_of_any_kind_costs_only_its_own_file():
    def refuse():
        raise UsageError("No.")

    works = [
        partial(ctypes.string_at, 0),
        refuse,
        Path("/no/such").read_text,
        partial(bytes, 10**6),
    ]
    shown = []
    paths = [Path(str(n)) for n in range(4)]
    crash, refusal, missing, large = each_file(
        lambda path, _: works[int(path.name)](), paths, lambda *step: shown.append(step)
    )
    assert isinstance(crash, Crashed) and isinstance(refusal, UsageError)
    assert (str(missing), large) == ("/no/such: No such file or directory.", bytes(10**6))
    assert shown == [("", 1, 4)]


def test_a_slow_task_holds_back_only_so_many_results(tmp_path):
    taken = []

    def work(path):
        path.touch()
        if path.name == "0":
            wait_for((tmp_path / "7").exists)

    tasks = (taken.append(n) or FileTask(work, tmp_path / str(n)) for n in range(1000))
    next(found := in_parallel(tasks, 2))
    found.close()
    assert len(taken) == 8


def test_an_interruption_ends_every_process_and_leaves_no_journal(tmp_path):
    pids, paths = [], [tmp_path / f"{n}.arf" for n in range(5)]
    for path in paths:
        ArfFile(path, create=True).close()

    def work(path, tell):
        ArfFile(path)  # as if the interruption came just before its `with`
        tell(os.getpid())
        time.sleep(300)

    def listen(pid):
        pids.append(pid)
        if len(pids) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(in_parallel((FileTask(work, path, [listen], path) for path in paths), 3))
    assert len(pids) == 3 and not any(map(is_alive, pids))
    assert sorted(tmp_path.iterdir()) == paths
