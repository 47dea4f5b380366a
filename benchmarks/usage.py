"""Measure the CPU time and memory that a process uses."""

import re
import time
from pathlib import Path


def cpu_s(pid):
    """Return a process's user and system time in seconds, summed over all its threads."""
    return time.clock_gettime((~pid << 3) | 2)


def written_bytes(pid):
    """Return the number of bytes that a process has passed to the system's write calls."""
    return int(re.search(r"wchar: (\d+)", Path(f"/proc/{pid}/io").read_text())[1])


def memory_mb(pid, key="VmRSS"):
    """Return a process's resident memory in MB, without the rings.

    A library that several processes map is counted in each of them.
    """
    fields = dict(line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return (int(fields[key].split()[0]) - int(fields["RssShmem"].split()[0])) * 1024 / 1e6


def memory_alone_mb(processes):
    """Return the PSS in MB that the processes would have if no other process were running.

    The result has two parts: the processes' own memory, and their libraries'. Shared memory (the
    rings, and a JACK server's) is left out.
    """
    own, mapped = 0, {}
    for pid in processes:
        for block in re.split(r"\n(?=[0-9a-f]+-)", Path(f"/proc/{pid}/smaps").read_text()):
            head = block.partition("\n")[0].split()
            if head[1].endswith("p"):
                sizes = dict(re.findall(r"(\w+): +(\d+) kB", block))
                own += int(sizes["Anonymous"])
                part, clean = tuple(head[2:5]), int(sizes["Rss"]) - int(sizes["Anonymous"])
                mapped[part] = max(mapped.get(part, 0), clean)
    return own * 1024 / 1e6, sum(mapped.values()) * 1024 / 1e6


def pids(rig):
    found = {name: process["pid"] for name, process in rig.status()["processes"].items()}
    return {"supervisor": rig.process.pid, **found}


def steady_cpu(processes, seconds, warm_up_s=3):
    """Return the CPU seconds per second that each process uses, after a warm-up."""
    time.sleep(warm_up_s)
    before, began = {name: cpu_s(pid) for name, pid in processes.items()}, time.monotonic()
    time.sleep(seconds)
    took = time.monotonic() - began
    return {name: (cpu_s(pid) - before[name]) / took for name, pid in processes.items()}
