"""The signal with which the supervisor wakes a child process.

A child inherits a signal mask that blocks SIGINT, SIGTERM and SIGHUP. When Ctrl-C reaches the whole
process group, the supervisor therefore still decides the order of the shutdown.
"""

import os
import signal

WAKE = signal.SIGUSR1  # a capture process stops; the others look for work at once
BLOCKED = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, WAKE)


def is_woken_within(seconds: float) -> bool:
    found = signal.sigtimedwait([WAKE], max(seconds, 0))
    # After SIGSTOP and SIGCONT, some Pythons return an unfilled result in place of None.
    return found is not None and found.si_signo == WAKE and found.si_pid == os.getppid()
