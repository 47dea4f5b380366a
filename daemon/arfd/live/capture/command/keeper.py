"""Run a device's program, and ensure that neither it nor its children outlive the daemon.

    python -I -S keeper.py PROGRAM ARGUMENT...

A capture process can be killed at any instant, and the kernel would then end only its direct child.
The keeper therefore runs between the capture process and the program, in a session of its own, and
adopts the program's orphans.

The keeper's standard input is a socket to the capture process. A byte on that socket asks the
program to stop. When the socket closes, the keeper kills everything. The program's exit status is
sent back on the socket as a number.

The keeper imports nothing from arfd, so it starts at once and stays small.
"""

import ctypes
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def adopt_orphans() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)


def kill_descendants() -> None:
    """Kill all descendants of this process.

    Each pass kills the direct children. This process then adopts their children for the next pass.
    """
    while True:
        killed = []
        for folder in Path("/proc").glob("[0-9]*"):
            with suppress(OSError, IndexError):
                if (
                    int((folder / "stat").read_bytes().rpartition(b")")[2].split()[1])
                    == os.getpid()
                ):
                    os.kill(int(folder.name), signal.SIGKILL)
                    killed.append(int(folder.name))
        if not killed:
            return
        for pid in killed:
            with suppress(ChildProcessError):
                os.waitpid(pid, 0)


def _prepare_program() -> None:
    """Reset the program's signals as a shell would, and make it die when the keeper does."""
    for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _obey(group: int, stopping: threading.Event, leaving: threading.Lock) -> None:
    with suppress(OSError):
        while os.read(0, 1):
            stopping.set()
            with suppress(OSError):
                os.killpg(group, signal.SIGTERM)
                os.killpg(group, signal.SIGCONT)
    _leave(leaving)


def _leave(leaving: threading.Lock) -> None:
    with leaving:
        kill_descendants()
        os._exit(0)


def main(command: list[str]) -> None:
    adopt_orphans()
    try:
        program = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, process_group=0, preexec_fn=_prepare_program
        )
    except OSError as error:
        sys.exit(f"{error.strerror}. If it is a script, check its #! line.")
    stopping, leaving = threading.Event(), threading.Lock()
    threading.Thread(target=_obey, args=(program.pid, stopping, leaving)).start()
    with suppress(OSError):  # no child is left, or no capture process
        while (ended := os.wait())[0] != program.pid:
            pass
        os.write(0, b"%d" % os.waitstatus_to_exitcode(ended[1]))
        while stopping.is_set():  # what a wrapper started may still be tidying up
            os.wait()
    _leave(leaving)


if __name__ == "__main__":
    main(sys.argv[1:])
