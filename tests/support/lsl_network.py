"""A private network for liblsl, and outlets in it.

liblsl sends multicast to the whole site, also if its configuration is bad. So it is only ever
loaded in a network namespace that has nothing but loopback.
"""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path
from select import select

import numpy as np

SETTINGS = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
[lab]
KnownPeers = {127.0.0.1}
[tuning]
TimeUpdateInterval = 0.4
"""  # on a busy machine, about half of liblsl's tries at comparing two clocks fail
WRAP = 1 << 15
_PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
_ELSEWHERE = ["unshare", "--uts", "--time", "--monotonic", "1000", "--fork", "--kill-child"]


class Outlet:
    def __init__(self, process):
        self.process = process
        self.began = self._answer()  # the Unix time of sample 0

    def _answer(self):
        return json.loads(self.process.stdout.readline())

    def tell(self, op, *arguments):
        print(json.dumps([op, *arguments]), file=self.process.stdin, flush=True)
        return self._answer()

    def stop(self):
        self.process.kill()
        self.process.communicate()


class LslNetwork:
    def __init__(self, lab):
        self._lab, self._outlets = lab, []
        holder = ["unshare", "--net", "sh", "-c", "ip link set lo up && echo up && exec cat"]
        self._holder = subprocess.Popen(holder, **_PIPES)
        assert self._holder.stdout.readline() == "up\n"
        (lab.runtime / "lsl.cfg").write_text(SETTINGS)
        lab.env["LSLAPICFG"] = str(lab.runtime / "lsl.cfg")
        lab.prefix = ("nsenter", f"--net=/proc/{self._holder.pid}/ns/net")

    def outlet(self, name="amp", elsewhere=False, **options):
        """Start `_send` in a new process with the given options, and return its `Outlet`.

        With `elsewhere`, the process has a different host name and clock.
        """
        options |= {"name": name, "host": "far" * elsewhere}
        command = [*self._lab.prefix, *_ELSEWHERE * elsewhere, sys.executable, __file__]
        process = subprocess.Popen(
            [*command, json.dumps(options)], env=self._lab.env, stderr=subprocess.DEVNULL, **_PIPES
        )
        self._outlets.append(Outlet(process))
        return self._outlets[-1]

    def markers(self, name="task", **options):
        return self.outlet(name, **{"rate": 0, "channels": 1, "sample_format": "string"} | options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._lab.stop_daemons()
        for outlet in self._outlets:
            if outlet.process.returncode is None:
                outlet.stop()
        self._holder.communicate()


def _send(
    name,
    host,
    source_id=None,
    rate=1000,
    channels=4,
    sample_format="int16",
    chunk=10,
    late_s=0.0,
    stamps="counted",
    units=(),
):
    """Run an LSL outlet, and obey the commands that arrive on standard input.

    Channel k counts the samples, starting at k. `stamps` is "counted", "pushed" or "unix".
    """
    assert "\n" not in Path("/proc/self/net/route").read_text().strip(), "this network has a route"
    if host:
        socket.sethostname(host)
    import pylsl

    source_id = f"made up at {time.time()}" if source_id is None else source_id
    info = pylsl.StreamInfo(name, "EEG", channels, rate, sample_format, source_id)
    listed = info.desc().append_child("channels")
    for number, fields in enumerate(units, 1):
        node = listed.append_child("channel").append_child_value("label", f"Cz{number}")
        for key, value in fields.items():
            node.append_child_value(key, value)
    outlet, began, sent, is_paused = pylsl.StreamOutlet(info), pylsl.local_clock(), 0, False
    to_unix = time.time() - pylsl.local_clock()
    print(began + to_unix, flush=True)
    while True:
        due = began + (sent + chunk - 1) / rate + late_s if rate else pylsl.local_clock() + 1
        if select([sys.stdin], [], [], max(due - pylsl.local_clock(), 0))[0]:
            op, *arguments = json.loads(sys.stdin.readline())
            answer = sent
            if op == "skip":
                sent += arguments[0]
            elif op == "pause":
                is_paused = arguments[0]
            else:  # a marker, so many seconds ago
                assert outlet.wait_for_consumers(30)
                outlet.push_sample(arguments[0], stamp := pylsl.local_clock() - arguments[1])
                answer = stamp + to_unix
            print(answer, flush=True)
        elif rate:
            last = began + (sent + chunk - 1) / rate
            block = (np.arange(sent, sent + chunk)[:, None] + np.arange(channels)) % WRAP
            stamp = {"counted": last, "pushed": 0.0, "unix": last + to_unix}[stamps]
            if not is_paused:
                outlet.push_chunk(block.astype(sample_format.replace("double", "float")), stamp)
            sent += chunk


if __name__ == "__main__":
    _send(**json.loads(sys.argv[1]))
