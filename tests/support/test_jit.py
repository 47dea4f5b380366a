import errno
import os
import subprocess
import sys

import pytest

from arfd.support import jit

KERNEL = "from arfd.support.jit import kernel\n{}\n@kernel\ndef value():\n    return {}\n"


@pytest.mark.long
def test_a_cached_kernel_follows_a_change_in_one_that_it_calls(tmp_path):
    (tmp_path / "outer.py").write_text(KERNEL.format("import inner", "inner.value()"))
    for value in ("1", "22"):
        (tmp_path / "inner.py").write_text(KERNEL.format("", value))
        command = [sys.executable, "-c", "import outer; print(outer.value())"]
        env = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        assert subprocess.check_output(command, cwd=tmp_path, env=env, text=True).strip() == value
    assert len(list(tmp_path.glob("arfd/*/*/outer*.nbi"))) == 2


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that compiles or loads a kernel afresh, as a new process would.

    The function returns how many versions of the kernel it had to compile.
    """
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def doubled(number):
        return number * 2

    def start():
        kernel = jit._cached_dispatcher(doubled)
        assert (kernel(2**60 + 1), kernel(0.25)) == (2**61 + 2, 0.5)
        return sum(kernel.stats.cache_misses.values())

    return start


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "*.nb?"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_cache_that_a_power_cut_left_short_is_made_again(tmp_path, start, pattern, share):
    assert start() == 2
    for path in tmp_path.rglob(pattern):
        os.truncate(path, int(share * path.stat().st_size))
    assert (start(), start()) == (2, 0)


def test_a_kernel_for_other_types_is_never_taken_from_the_cache(tmp_path, start):
    start()
    contents = {path: path.read_bytes() for path in tmp_path.rglob("*.nbc")}
    for path, other in zip(contents, reversed(contents.values()), strict=True):
        path.write_bytes(other)
    assert (start(), start()) == (2, 0)


@pytest.mark.parametrize("call", ["mkdir", "replace"])
def test_kernels_run_when_the_caches_disk_is_full(start, monkeypatch, call):
    def refuse(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, call, refuse)
    assert (start(), start()) == (2, 2)
