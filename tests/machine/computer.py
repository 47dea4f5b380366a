"""Manage the guest over many boots, with arfd installed as the manual says."""

import base64
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from tests.machine import image
from tests.machine.guest import Guest, wait_for
from tests.machine.numbered import RATE, read_run, signal

CONFIG = """
devices.card = {{ device = "card={card} dev=1", rate = {rate}, latency = 0.5 }}
channels.mic = {{ device = "card", input = "1-2" }}
recorders.box.channels = ["mic"]
recorders.box.file = "{card}.arf"
recorders.box.compression = false
"""
AGENT = """[Unit]
DefaultDependencies=no
After=local-fs.target
[Service]
ExecStart=/opt/arfd/bin/python /opt/agent.py
StandardError=journal+console
"""
PLAYER = f"""[Unit]
StartLimitIntervalSec=0
[Service]
ExecStart=aplay -q --fatal-errors -D hw:%i,0 -f S16_LE -c 2 -r {RATE} -B 4000000 /opt/signal
Restart=on-failure
RestartSec=1
[Install]
WantedBy=multi-user.target
"""
CARDS = "options snd-aloop enable=1,1 id=booth,desk pcm_substreams=1,1\n"


class GuestRig(NamedTuple):
    name: str  # also of its card
    systemctl: str
    folder: str
    sockets: str

    @property
    def unit(self):
        return f"arfd@{self.name}"


AS_USER = "setpriv --reuid=lab --regid=lab --init-groups env XDG_RUNTIME_DIR=/run/user/1000"
SYSTEM = GuestRig("booth", "systemctl", "/srv/arfd", "/run/arfd")
USER = GuestRig("desk", f"{AS_USER} systemctl --user", "/home/lab/arfd", "/run/user/1000/arfd")


def say(text):
    print(time.strftime("%H:%M:%S"), text, flush=True)


def manual(heading, wheel=None):
    """Return the commands under a heading of docs/service.md, adapted for the guest.

    They do not create the virtual environment, which exists already, and install no extras.
    """
    page = (image.CHECKOUT / "docs/service.md").read_text()
    commands = re.search(rf"## {heading}\n.*?```sh\n(.*?)```", page, re.DOTALL)[1]
    commands = re.sub(r"(sudo )?python3 -m venv \S+ && ", "", commands)
    commands, count = re.subn(r'pip install "\S+"', f"pip install -q --no-index {wheel}", commands)
    assert count == bool(wheel), f"no pip command under {heading!r}"
    return commands


class Machine:
    """The guest's disk over many boots, and what the checks do to it."""

    def __init__(self, base, folder):
        self.base, self.folder, self.guest, self._fetched = base, folder, None, {}
        built = image.build_wheel(folder)
        wheel = f"/opt/{built.name}"
        texts = {
            "/opt/agent.py": Path(__file__).with_name("agent.py").read_text(),
            "/etc/systemd/system/agent.service": AGENT,
            "/etc/systemd/system/player@.service": PLAYER,
            "/etc/modprobe.d/cards.conf": CARDS,
            "/etc/modules-load.d/cards.conf": "snd-aloop\n",
            "/opt/system.sh": manual("A system service", wheel),
            "/opt/user.sh": manual("A user service", wheel).replace("@booth", "@desk"),
            "/opt/disk.sh": manual("Another disk"),
            **{f"/opt/{c}.toml": CONFIG.format(card=c, rate=RATE) for c in ("booth", "desk")},
        }
        files = {path: text.encode() for path, text in texts.items()}
        files |= {wheel: built.read_bytes(), "/opt/signal": signal()}
        image.make_disk(base, folder, files)

    def boot(self, logins=True, rtc="utc"):
        self.guest = Guest(self.base, self.folder, logins, rtc)

    def install(self, rigs):
        self.boot()
        self.guest.shell("systemctl enable --now " + " ".join(f"player@{r.name}" for r in rigs))
        steps = {
            SYSTEM: "cp /opt/booth.toml . && bash -e /opt/system.sh",
            USER: "cp /opt/desk.toml arfd && bash -e /opt/user.sh",
        }
        self.guest.session(" && ".join(steps[rig] for rig in rigs))
        self.recording(SYSTEM)

    def reboot(self, **options):
        self.guest.shut_down()
        self.guest.cut_power()
        self.boot(**options)

    def show(self, rig):
        names = "ActiveState,MainPID,NRestarts,WatchdogTimestampMonotonic"
        status, text = self.guest.call("shell", f"{rig.systemctl} show -p {names} {rig.unit}")
        return {} if status else dict(line.split("=") for line in text.splitlines())

    def ask(self, rig, op="status", **fields):
        return self.guest.call("request", f"{rig.sockets}/{rig.name}.sock", {"op": op, **fields})

    def recording(self, rig):
        """Wait until the rig records from its card, and return its status."""

        def status():
            found = self.ask(rig)
            state = found and (
                found["devices"]["card"]["state"],
                found["recorders"]["box"]["state"],
            )
            return state == ("running", "recording") and found

        return wait_for(f"{rig.unit} to record", status)

    def ready(self, rig):
        """Wait until the rig records, and return its status.

        The daemon must also answer as soon as systemd reports it as active.
        """
        wait_for(f"{rig.unit} to start", lambda: self.show(rig).get("ActiveState") == "active")
        assert self.ask(rig), f"{rig.unit} is active, but does not answer"
        return self.recording(rig)

    def reload(self, rig, compression):
        """Set the `compression` key, and return the exit status of `systemctl reload`."""
        line = f"recorders.box.compression = {compression}"
        self.guest.shell(f"sed -i '/compression/c {line}' {rig.folder}/{rig.name}.toml && sync")
        return self.guest.call("shell", f"{rig.systemctl} reload {rig.unit}")[0]

    def problems(self, rig):
        return " ".join((self.ask(rig) or {"problems": ["no answer"]})["problems"])

    def copy_in(self, path, data):
        self.guest.call("write", path, base64.b64encode(data).decode())

    def copy_out(self, path):
        (copy := self.folder / Path(path).name).write_bytes(
            base64.b64decode(self.guest.call("read", path))
        )
        return copy

    def fetch(self, rig, again=False):
        """Make the rig start a new file, and return the paths of local copies of the closed files.

        A file is copied only if it has changed, or if `again` is true.
        """
        old = self.recording(rig)["recorders"]["box"]["file"]
        assert self.ask(rig, "split", new_file=True)["ok"]
        wait_for("a new file", lambda: self.recording(rig)["recorders"]["box"]["file"] != old)
        live = self.recording(rig)["recorders"]["box"]["file"]
        found = self.guest.call("files", rig.folder)
        assert found.pop(live, True) and old in found
        for path, changed in found.items():
            if again or self._fetched.get(path) != changed:
                self.copy_out(path)
                self._fetched[path] = changed
        return [self.folder / Path(path).name for path in found]

    def check(self, paths):
        """Run this checkout's `arfd check` on the files, outside the guest, where it is faster."""
        site = self.folder / "site"
        command = [sys.executable, site / "bin/arfd", "check", *paths]
        env = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    def stored(self, rig, *runs):
        paths = self.fetch(rig)
        self.check(paths)
        return [read_run(paths, run) for run in runs]
