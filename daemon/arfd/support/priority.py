"""Set scheduling priority: real-time for a rig, and low for work on stored files."""

import os
import resource
from contextlib import suppress

# Such a process gets a tenth of a core that another wants. With less, an hourly backup could
# starve behind an analysis.
_NICENESS = 10
_MOST_CORES = 8  # more processes would only take memory, and wait for the disk


def give_way() -> None:
    """Lower this process's priority permanently, so that a running rig gets the time it needs."""
    with suppress(OSError):
        if os.getpriority(os.PRIO_PROCESS, 0) < _NICENESS:
            os.setpriority(os.PRIO_PROCESS, 0, _NICENESS)


def usable_cores() -> int:
    """Return how many processes a command runs at once. `taskset` can lower that."""
    has_affinity = hasattr(os, "sched_getaffinity")
    return min(len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1, _MOST_CORES)


def ask_for_real_time(priority: int) -> None:
    """Request real-time priority for the calling thread, no higher than the user's limit."""
    allowed = resource.getrlimit(resource.RLIMIT_RTPRIO)[0]
    if allowed and os.sched_getscheduler(0) == os.SCHED_OTHER:
        with suppress(OSError):
            chosen = os.sched_param(priority if allowed < 0 else min(allowed, priority))
            os.sched_setscheduler(0, os.SCHED_FIFO, chosen)


def limit_real_time(seconds: float) -> None:
    """Have the kernel kill this process if a real-time thread runs that long without a pause."""
    with suppress(ValueError, OSError):  # the limit is lower already
        resource.setrlimit(resource.RLIMIT_RTTIME, (round(seconds * 1e6),) * 2)
