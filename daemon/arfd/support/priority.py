"""Real-time priority, where the user may have it."""

import os
import resource
from contextlib import suppress


def ask_for_real_time(priority: int) -> None:
    """For the calling thread, and no higher than the user's limit allows."""
    allowed = resource.getrlimit(resource.RLIMIT_RTPRIO)[0]
    if allowed and os.sched_getscheduler(0) == os.SCHED_OTHER:
        with suppress(OSError):
            chosen = os.sched_param(priority if allowed < 0 else min(allowed, priority))
            os.sched_setscheduler(0, os.SCHED_FIFO, chosen)


def limit_real_time(seconds: float) -> None:
    """Have the kernel kill this process if a real-time thread runs that long without a pause."""
    with suppress(ValueError, OSError):  # the limit is lower already
        resource.setrlimit(resource.RLIMIT_RTTIME, (round(seconds * 1e6),) * 2)
