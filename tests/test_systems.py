"""Test other operating systems, imitated by hiding what they lack. No Mac or Windows is used."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support.harness import is_alive, wait_for
from tests.support.pages import Viewer

MAC = """
import ctypes, fcntl, mmap, os, resource, select, signal, socket, sys, sysconfig, time
sysconfig.get_config_vars()  # they are found by the real name
for module, starts in {
    os: "fdatasync posix_fadvise POSIX_FADV posix_fallocate O_DIRECT O_TMPFILE O_PATH O_NOATIME "
    "sched_getaffinity sched_setaffinity sched_getscheduler sched_setscheduler sched_param "
    "pidfd_ eventfd memfd_ pipe2 splice copy_file_range getxattr setxattr listxattr getrandom",
    fcntl: "F_OFD F_SETPIPE F_GETPIPE",
    mmap: "MADV_HUGEPAGE MAP_POPULATE",
    resource: "prlimit RLIMIT_RT RLIMIT_NICE",
    select: "epoll",
    signal: "pidfd_ sigtimedwait",
    socket: "SO_PEERCRED",
    time: "CLOCK_BOOTTIME",
}.items():
    for name in dir(module):
        if name.startswith(tuple(starts.split())) and name != "O_DIRECTORY":
            delattr(module, name)
real = ctypes.CDLL.__getattr__
ctypes.CDLL.__getattr__ = lambda self, name: real(self, name.replace("prctl", "absent"))

def hide(event, arguments):
    if event in ("open", "os.listdir", "os.scandir") and str(arguments[0]).startswith("/proc/"):
        raise FileNotFoundError(2, "No such file or directory", str(arguments[0]))

sys.addaudithook(hide)
readlink = os.readlink
os.readlink = lambda path, **options: readlink(str(path).replace("/proc/", "/absent/"), **options)
# Only for arfd, since the libraries here were built for Linux.
import arfd.support.system, types
arfd.support.system.sys = types.SimpleNamespace(platform="darwin")
"""
WINDOWS = """
import sys
for name in ("fcntl", "resource", "termios", "pwd", "grp"):
    sys.modules[name] = None
import os
del os.fork, os.getuid, os.pread, os.preadv, os.O_NONBLOCK
sys.platform = "win32"
"""


def python(lab, code):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=lab.folder, env=lab.env, capture_output=True, text=True)


@pytest.mark.long
def test_the_commands_for_stored_files_need_none_of_linuxs_own_calls(lab, song, monkeypatch):
    song("a.arf", "e", "abcabc" * 4, animal="bu38")
    lab.customise(MAC)
    for command in (
        "info a.arf",
        "summary . -o summary.png",
        "detect a.arf --kind sound",
        "export a.arf -o a.csv",
        "export a.arf -o a.nwb --meta age=P90D --meta sex=M --meta species=zebra_finch",
        "plot a.arf -o a.png",
        "extract a.arf -o out --events labels",
        "extract a.arf -o whole",
        "import whole -o b.arf",
        "group a.arf --groups 3 --events labels",
        "label a.arf a.csv --replace",
        "edit a.arf --meta animal=bu39",
        "copy a.arf -o backup --verify",
        "edit a.arf --meta animal=bu40",
        "copy a.arf -o backup --verify",
        "recover a.arf",
        "check .",
    ):
        lab.arfd(*(word.replace("_finch", " finch") for word in command.split()))
    read = (
        "import arfd; e = arfd.open('backup/a.arf')[0]; print(e.metadata, e.channels['mic'][3201])"
    )
    assert python(lab, read).stdout == "{'animal': 'bu40'} 1560\n"
    monkeypatch.setenv("PYTHONPATH", lab.env["PYTHONPATH"])
    with Viewer(lab.folder / "a.arf") as viewer:
        assert viewer.ask("names", file=viewer.ask("files")[0]["key"])["names"] == ["e"]


def test_on_a_mac_recording_is_refused_in_one_line(lab):
    lab.customise(MAC)
    (lab.folder / "rig.toml").touch()
    for command in (
        "run rig.toml",
        "run rig.toml --check",
        "recover rig.toml",
        "demo",
        "record a.arf",
    ):
        said = lab.arfd(*command.split(), status=1).stderr
        assert "needs Linux" in said and said.count("\n") == 1


def test_on_a_mac_a_worker_does_not_outlive_its_command(lab):
    lab.customise(MAC)
    script = """
import os, pathlib, time
from arfd.arf.isolate import isolated
isolated(lambda _: print(os.getpid(), flush=True) or time.sleep(300), pathlib.Path())
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], env=lab.env, stdout=subprocess.PIPE
    ) as command:
        worker = int(command.stdout.readline())
        os.kill(command.pid, signal.SIGKILL)
    wait_for(lambda: not is_alive(worker))


def test_on_windows_one_line_points_to_wsl(lab):
    lab.customise("import pathlib, subprocess, difflib, shutil\n" + WINDOWS)
    for command in ("info a.arf", "export a.arf -o a.csv", "run rig.toml"):
        said = lab.arfd(*command.split(), status=1).stderr
        assert "WSL" in said and said.count("\n") == 1
    for call in ("arfd.open('a.arf')", "import arfd.spikeinterface"):
        assert "WSL" in python(lab, f"import arfd; {call}").stderr.splitlines()[-1]
