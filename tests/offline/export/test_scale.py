"""Test exports of many files in many processes, and failures during them."""

import os
import pty
import resource
import subprocess
import sys
import tracemalloc
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile

from tests.support.harness import patched

ARFD = [sys.executable, "-m", "arfd"]


@pytest.fixture
def files(song, tmp_path):
    """Write three good files and a truncated one. Return their names and a missing file's."""
    for name in "abc":
        song(f"{name}.arf", "long", "abcde" * 50, animal=name)
        song(f"{name}.arf", "short", "ab", animal=name)
    (tmp_path / "bad.arf").write_bytes((tmp_path / "a.arf").read_bytes()[:5000])
    return ["a.arf", "bad.arf", "b.arf", "gone.arf", "c.arf"]


@pytest.mark.long
def test_processes_and_a_cluster_write_the_same_bytes_and_name_the_bad_files(
    arfd, files, monkeypatch
):
    from distributed import LocalCluster

    monkeypatch.setattr("arfd.offline.export.run._TASK_STEPS", 1)
    alone = arfd("export", *files, "-o", "alone.harff", "--jobs", "1", status=1)
    assert "756 rows" in alone.out
    assert ["bad.arf" in alone.err, "gone.arf" in alone.err, alone.err.count("\n")] == [1, 1, 2]
    arfd("check", "alone.harff")
    assert "bad.arf is damaged" in Path("alone.harff").read_text()

    arfd("export", *files, "-o", "jobs.harff", "--jobs", "2", status=1)
    assert Path("jobs.harff").read_bytes() == Path("alone.harff").read_bytes()

    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "scheduler_port": 0}
    with LocalCluster(**options, dashboard_address=None, local_directory="dask") as cluster:
        arfd("export", *files, "-o", "d.harff", "--scheduler", cluster.scheduler_address, status=1)
        assert cluster.scheduler.n_tasks >= 6
    assert Path("d.harff").read_bytes() == Path("alone.harff").read_bytes()


def test_a_malformed_scheduler_address_is_one_line(song, tmp_path):
    song("a.arf", "e", "ab")
    command = [*ARFD, "export", "a.arf", "-o", "a.csv", "--scheduler", "nonsense://127.0.0.1:1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "tcp://HOST:PORT" in done.stderr


def test_a_file_on_which_hdf5_hangs_costs_only_itself(arfd, song, monkeypatch):
    monkeypatch.setattr("arfd.arf.isolate._STUCK_CPU_S", 0.5)
    for name in "abc":
        song(f"{name}.arf", "e", "ab")
    content = Path("b.arf").read_bytes()
    first_text = content.index(b"GCOL") + 16  # the heap's walk never gets past an object of size 0
    Path("b.arf").write_bytes(content[:first_text] + bytes(16) + content[first_text + 16 :])
    result = arfd("export", "a.arf", "b.arf", "c.arf", "-o", "a.csv", status=1)
    assert result.err.startswith("b.arf is damaged")
    assert "4 rows" in result.out


def test_a_damaged_chunk_costs_only_its_own_entry(arfd):
    for name in ("one", "two"):
        soundfile.write(f"{name}.wav", np.random.default_rng(0).normal(0, 0.1, 8000), 16000)
        Path(f"{name}.txt").write_text("0.1\t0.2\ta\n")
    arfd("import", "one.wav", "two.wav", "-o", "a.arf")
    arfd("label", "a.arf", "one.txt", "two.txt")
    with h5py.File("a.arf") as root:
        at = root["one/ch1"].id.get_chunk_info(0).byte_offset
    with Path("a.arf").open("r+b") as file:
        file.seek(at + 100)
        file.write(b"damage")
    result = arfd("export", "a.arf", "-o", "a.csv", status=1)
    assert result.err.startswith('Left out 1 row of entry "one": ')
    assert ",two," in Path("a.csv").read_text()


@pytest.mark.long
def test_when_nothing_can_be_read_or_written_the_old_output_stays(arfd, song, tmp_path):
    song("a.arf", "e", "ab" * 30)
    arfd("export", "a.arf", "-o", "a.arff")
    size = Path("a.arff").stat().st_size
    Path("a.arff").write_text("old")
    assert "gone.arf" in arfd("export", "gone.arf", "-o", "a.arff", status=1).err
    for limit in (1000, size - 1):
        done = subprocess.run(
            [*ARFD, "export", "a.arf", "-o", "a.arff"],
            preexec_fn=lambda n=limit: resource.setrlimit(resource.RLIMIT_FSIZE, (n, n)),
            capture_output=True,
            text=True,
        )
        assert (done.returncode, done.stderr) == (1, "Cannot write a.arff: File too large.\n")
    assert Path("a.arff").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.arf", "a.arff"]


@pytest.mark.long
def test_memory_does_not_grow_with_the_recording(arfd, song, monkeypatch):
    monkeypatch.setattr(
        "arfd.offline.export.run.isolated", lambda work, *arguments: work(*arguments)
    )
    peaks = {}
    for count in (2, 500, 1500):  # the first run imports
        song(f"{count}.arf", "e", "a" * count)
        tracemalloc.start()
        arfd("export", f"{count}.arf", "-o", "a.csv")
        peaks[count] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peaks[1500] < 1.2 * peaks[500]


def test_a_terminal_gets_a_progress_bar(song, tmp_path):
    song("a.arf", "e", "ab")
    ours, theirs = pty.openpty()
    # A fast machine would be done before the bar is due.
    at_once = (
        patched("arfd.support.progress._QUIET_S", 0) + "from arfd.cli import main; main.main()"
    )
    command = [ARFD[0], "-c", at_once, "export", "a.arf", "-o", "a.csv"]
    shown = b""
    with subprocess.Popen(command, cwd=tmp_path, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        with suppress(OSError):  # how Linux says that the other end has closed
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert b"Writing" in shown
    assert b"%" in shown
