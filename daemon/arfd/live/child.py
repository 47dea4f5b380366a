"""The entry point of every child: python -m arfd.live.child FOLDER NAME PARENT_PID."""

import ctypes
import fcntl
import os
import signal
import sys
from pathlib import Path

_PR_SET_PDEATHSIG = 1


def main(folder: str, name: str, parent: str) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != int(parent):
        return
    # A predecessor that was killed inside a disk write may live on until that returns.
    lock = os.open(f"{folder}/{name}.lock", os.O_RDWR | os.O_CREAT, 0o600)
    fcntl.flock(lock, fcntl.LOCK_EX)

    from arfd.live.memory.run import Run
    from arfd.support import jit, logs

    logs.start()
    run = Run(Path(folder))
    if name != "check":
        jit.hide_linalg()
    if name in run.writers:
        from arfd.live.record.process import write

        write(run, name)
    elif name == "detect":
        from arfd.live.detect.process import detect

        detect(run)
    elif name == "check":
        from arfd.live.control.reload.check import check

        check(run)
    elif name == "play":
        from arfd.live.play.process import play

        play(run)
    else:
        from arfd.live.capture.process import capture

        capture(run, name.removeprefix("capture."))


if __name__ == "__main__":
    main(*sys.argv[1:])
    # Skip the exit handlers: PortAudio's can hang, and the others only take time.
    os._exit(0)
