"""Test that a damaged file that crashes HDF5 causes only an error message."""

import subprocess
import sys

from tests.support.harness import patched


def test_a_reader_that_crashes_or_spins_is_a_message(tmp_path):
    script = """
import ctypes, itertools, pathlib, sys
from arfd.arf import isolate
for read in (lambda _: ctypes.string_at(0), lambda _: sum(itertools.repeat(0))):
    try:
        isolate.isolated(read, pathlib.Path("f.arf"))
    except isolate.Crashed as error:
        print(error)
"""
    script = patched("arfd.arf.isolate._STUCK_CPU_S", 0.2) + script
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "f.arf is damaged: HDF5 crashes or hangs on it.\n" * 2
