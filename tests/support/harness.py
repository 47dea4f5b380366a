"""Run a real daemon in a private folder, and read what it wrote with plain h5py."""

import contextlib
import importlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import zmq

from arfd.live.control.startup.rig_folder import rig_key
from arfd.support.folders import memory_folder

ROOT = Path(__file__).parents[2]
IN_MOUNT_NAMESPACE = ("unshare", "--user", "--map-root-user", "--mount")
BIN = Path(sys.executable).parent


_CUSTOMISED = """
try:
    exec({code!r}, {{}})
except Exception:
    import os, traceback
    with open({failure!r}, "a") as report:
        traceback.print_exc(file=report)
    os._exit(70)
"""


def patched(target, value):
    """Return code that sets `package.module.name` in another Python process.

    The name must exist. With a plain assignment, a test would keep passing after a rename, with
    nothing patched.
    """
    module, _, name = target.rpartition(".")
    getattr(importlib.import_module(module), name)
    return f"import {module}; {module}.{name} = {value!r}\n"


def wait_for(condition, timeout_s=60, what=""):
    """Poll `condition` until it returns a true value, and return that value. Fail on a timeout."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        time.sleep(0.03)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


class Lab:
    """A folder with private runtime and state folders, and the daemons started in it."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.runtime = Path(tempfile.mkdtemp(prefix="arfd-test-"))  # socket paths must be short
        own = ("PIPEWIRE_", "PULSE_")  # leave no way to the sound servers of whoever runs the tests
        self.env = {key: value for key, value in os.environ.items() if not key.startswith(own)} | {
            "XDG_CONFIG_HOME": str(self.folder / "config"),
            "PIPEWIRE_RUNTIME_DIR": str(self.runtime),
            "PIPEWIRE_REMOTE": f"{self.runtime}/pipewire-0",
            "PULSE_SERVER": f"unix:{self.runtime}/pulse/native",
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={self.runtime}/no-bus",
            "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={self.runtime}/no-bus",
            "XDG_RUNTIME_DIR": str(self.runtime),
            "XDG_STATE_HOME": str(self.folder / "state"),
            "TMPDIR": str(self.runtime),
            "TZ": "UTC",
            "JACK_DEFAULT_SERVER": f"arfd-none-{os.getpid()}",
        }
        self.prefix = ()  # of each command, such as one that enters a namespace
        self._rigs = []
        self._customising_failure = self.folder / "sitecustomize.failed"

    def command(self, program, *arguments, status=0, timeout_s=300):
        """Run `arfd` or `arfctl`, and check its exit status."""
        done = subprocess.run(
            [*self.prefix, BIN / program, *map(str, arguments)],
            cwd=self.folder,
            env=self.env,
            capture_output=True,
            text=True,
            timeout=timeout_s,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert status is None or done.returncode == status, done.stdout + done.stderr
        return done

    def arfd(self, *arguments, **options):
        return self.command("arfd", *arguments, **options)

    def customise(self, code):
        """Run `code` at the start of every later Python process, to imitate a disk or a clock.

        If the code raises, its process ends and the test fails. Python alone would only print the
        error.
        """
        with (self.folder / "sitecustomize.py").open("a") as script:
            script.write(_CUSTOMISED.format(code=code, failure=str(self._customising_failure)))
        self.env["PYTHONPATH"] = os.pathsep.join([str(self.folder), *sys.path[1:]])

    def rig(self, config, name="rig"):
        """Write a configuration and return its `Rig`, without starting it."""
        self._rigs.append(Rig(self, name, config))
        return self._rigs[-1]

    @staticmethod
    def stall(pid, seconds):
        os.kill(pid, signal.SIGSTOP)
        time.sleep(seconds)
        os.kill(pid, signal.SIGCONT)

    @staticmethod
    def kill(pid):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)

    def stop_daemons(self):
        for rig in self._rigs:
            rig.close()

    def close(self):
        self.stop_daemons()
        shutil.rmtree(self.runtime)
        assert not self._customising_failure.exists(), self._customising_failure.read_text()


@contextlib.contextmanager
def scratch_lab():
    """Yield a `Lab` in a temporary folder on a real disk.

    /tmp is avoided because it is often in memory. Set TMPDIR to choose another place.
    """
    folder = tempfile.gettempdir() if tempfile.gettempdir() != "/tmp" else "/var/tmp"
    with tempfile.TemporaryDirectory(dir=folder) as path, contextlib.closing(Lab(path)) as lab:
        yield lab


class Rig:
    def __init__(self, lab, name, config):
        self.lab, self.name = lab, name
        self.path = lab.folder / f"{name}.toml"
        self.path.write_text(config)
        self.endpoint = f"ipc://{lab.runtime}/arfd/{name}.sock"
        self.log_path = lab.folder / f"{name}.log"
        self.home = memory_folder() / f"arfd-{os.getuid()}-{rig_key(str(self.path.resolve()))}"
        self.process = None
        self._context = zmq.Context()

    def run(self, *arguments, **options):
        """Run the daemon until it exits."""
        return self.lab.arfd("run", self.path, *arguments, **options)

    def start(self, *arguments, wait=True, prefix=()):
        """Start the daemon in the background, and by default wait until it answers."""
        with self.log_path.open("a") as log:
            command = [
                *self.lab.prefix,
                *prefix,
                BIN / "arfd",
                "run",
                self.path,
                *map(str, arguments),
            ]
            self.process = subprocess.Popen(
                command, cwd=self.lab.folder, env=self.lab.env, stderr=log, start_new_session=True
            )
        if wait:
            wait_for(self._answers, 120, "the daemon to answer")
        return self

    def _answers(self):
        assert self.process.poll() is None, self.log
        return self.send(b'{"op": "status"}', timeout_s=0.3)

    @property
    def log(self):
        return self.log_path.read_text()

    def socket(self, kind, address):
        opened = self._context.socket(kind)
        opened.linger, opened.reconnect_ivl, opened.rcvtimeo = 0, 20, 30_000
        opened.connect(address)
        return opened

    def send(self, data, timeout_s=30):
        with self.socket(zmq.REQ, self.endpoint) as asking:
            asking.send(data)
            return json.loads(asking.recv()) if asking.poll(timeout_s * 1000) else None

    def ask(self, op, **fields):
        """Send a request that must succeed, and return the reply."""
        reply = self.send(json.dumps({"op": op, **fields}).encode())
        assert reply and reply["ok"], (reply, self.log)
        return reply

    def status(self):
        return self.ask("status")

    def until(self, condition, timeout_s=60, pause_s=lambda status: 0.05):
        """Poll the status until it meets `condition`, and return that status."""
        deadline = time.monotonic() + timeout_s
        while not condition(status := self.status()):
            assert time.monotonic() < deadline, (status, self.log)
            time.sleep(pause_s(status))
        return status

    def until_problem(self, text):
        return self.until(lambda status: text in " ".join(status["problems"]))

    def record_for(self, seconds, device=None):
        """Wait until the device has advanced by `seconds`, and return the status.

        A device's frame number also advances while the device is lost.
        """
        name = device or next(iter(self.status()["devices"]))
        devices = self.until(lambda now: now["devices"][name]["state"] == "running")["devices"]
        first, rate = devices[name]["frame"], devices[name]["rate"]

        def left_s(status):
            return seconds - (status["devices"][name]["frame"] - first) / rate

        def pause_s(status):  # asking twenty times a second takes a twentieth of a core
            return min(max(left_s(status) / 4, 0.05), 0.25)

        return self.until(lambda status: left_s(status) <= 0, 60 + seconds, pause_s)

    def pid(self, process):
        found = self.until(lambda status: status["processes"][process]["pid"])
        return found["processes"][process]["pid"]

    def stop(self, number=signal.SIGTERM, status=0):
        self.process.send_signal(number)
        self.finish(status)

    def finish(self, status=0, timeout_s=300):
        assert self.process.wait(timeout_s) == status, self.log
        assert "Traceback" not in self.log, self.log

    def kill_all(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def close(self):
        if self.process and self.process.poll() is None:
            self.kill_all()
        self._context.destroy(0)
        shutil.rmtree(self.home, ignore_errors=True)


@dataclass
class Entry:
    name: str
    attrs: dict
    data: dict
    data_attrs: dict

    @property
    def frame(self):
        return int(self.attrs["arfd_frame"])

    @property
    def time(self):
        return self.attrs["timestamp"][0] + self.attrs["timestamp"][1] / 1e6


def entries(*paths):
    found = []
    for path in paths:
        with h5py.File(path) as file:
            for name, group in file.items():
                if isinstance(group, h5py.Group):
                    data = {key: dataset[:] for key, dataset in group.items()}
                    attrs = {key: dict(dataset.attrs) for key, dataset in group.items()}
                    found.append(Entry(name, dict(group.attrs), data, attrs))
    return found


def gaps(*paths):
    found = []
    for path in paths:
        with h5py.File(path) as file:
            rows = file["arfd_gaps"][:]
        for row in rows.tolist():
            values = [value.decode() if isinstance(value, bytes) else value for value in row]
            found.append(dict(zip(rows.dtype.names, values, strict=True)))
    return found


def log_of(path):
    with h5py.File(path) as file:
        return [message.decode() for message in file["arfd_log"]["message"]]


def account(paths, channel, column=0):
    """Check that each run's frames of an int16 counter are stored or counted, each just once.

    Return the numbers of frames stored and lost, by run.
    """
    pieces, device = {}, None
    for entry in entries(*paths):
        if channel in entry.data:
            samples, attrs = entry.data[channel], entry.data_attrs[channel]
            first, device = attrs["arfd_frame"], attrs["arfd_device"]
            expected = (np.arange(first, first + len(samples)) + 4099 * column).astype(np.int16)
            assert np.array_equal(samples, expected), f"{entry.name} holds wrong samples"
            pieces.setdefault(entry.attrs["arfd_run"], []).append((first, len(samples), 0))
    for gap in gaps(*paths):
        if gap["device"] == device:
            pieces.setdefault(gap["run"], []).append((gap["frame"], 0, gap["lost_frames"]))
    totals = {}
    for run, parts in pieces.items():
        end = 0
        for first, stored, lost in sorted(parts):
            assert first == end, f"frames {end} to {first} are missing or repeated: {sorted(parts)}"
            end += stored + lost
        totals[run] = (sum(part[1] for part in parts), sum(part[2] for part in parts))
    return totals
