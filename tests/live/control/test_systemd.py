"""Test what the daemon sends to systemd and journald, and the units that start it."""

import os
import signal
import socket
import subprocess
import time

import pytest

from tests.support import rigs
from tests.support.harness import ROOT, is_alive, patched, wait_for


@pytest.mark.long
def test_systemd_hears_of_readiness_progress_and_stopping(lab):
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    listener.bind(str(lab.runtime / "notify"))
    listener.settimeout(120)
    lab.env["NOTIFY_SOCKET"] = listener.getsockname()
    rig = lab.rig(rigs.counter()).start(wait=False)
    assert listener.recv(999) == b"READY=1"
    assert rig.status()["devices"]["card"]["state"] == "running"
    while listener.recv(999) != b"WATCHDOG=1":
        pass

    def heard_until(end):
        heard = []
        listener.settimeout(0.05)
        while not end():
            try:
                heard.append(listener.recv(999))
            except TimeoutError:
                continue
        return heard

    # With no progress there is no sign of life, until the writer has been replaced.
    writer = rig.pid("writer")
    os.kill(writer, signal.SIGSTOP)
    heard_until(lambda since=time.monotonic(): time.monotonic() > since + 1.5)  # noqa: B008
    assert b"WATCHDOG=1" not in heard_until(lambda: not is_alive(writer))
    rig.process.terminate()
    assert b"STOPPING=1" in heard_until(lambda: rig.process.poll() is not None)
    rig.finish()


def test_logs_suit_journald(lab):
    rig = lab.rig(rigs.counter())
    rig.log_path.touch()
    found = rig.log_path.stat()
    lab.env["JOURNAL_STREAM"] = f"{found.st_dev}:{found.st_ino}"
    rig.start().stop()
    assert rig.log.startswith('<6>Rig "rig" is running.')


@pytest.mark.parametrize("kind", ["system", "user"])
def test_the_units_verify(lab, need, kind):
    unit = lab.folder / "arfd@rig.service"
    unit.write_text((ROOT / "systemd" / kind / "arfd@.service").read_text())
    command = [need("systemd-analyze"), f"--{kind}", "verify", unit]
    done = subprocess.run(command, env=lab.env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "arfd@" not in done.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_locks_against_suspending_end_with_the_daemon(lab, usb, number):
    """`tests.machine awake` tries the real logind. Here each program only runs its command."""
    programs = [lab.folder / name for name in ("systemd-inhibit", "gnome-session-inhibit")]
    for program in programs:
        program.write_text('#!/bin/bash\necho $$ "$@" > "$0.said"\n"${@: -1}"\n')
        program.chmod(0o755)
    lab.env["PATH"] = f"{lab.folder}:{lab.env['PATH']}"
    usb.add()
    rig = lab.rig(rigs.card("usb", 2)).start()
    files = [program.with_suffix(".said") for program in programs]
    said = wait_for(lambda: all(f.exists() and f.stat().st_size for f in files) and files)
    logind, gnome = (file.read_text().split() for file in said)
    assert "--what=sleep:handle-lid-switch" in logind and "suspend" in gnome
    rig.record_for(1)
    assert is_alive(logind[0]) and is_alive(gnome[0])
    rig.process.send_signal(number)
    wait_for(lambda: not (is_alive(logind[0]) or is_alive(gnome[0])))


@pytest.mark.parametrize(
    ("said", "warnings"),
    [("Failed to inhibit: Access denied", 1), ("Failed to connect to bus: Permission denied", 0)],
)
def test_only_a_refused_lock_is_told_of_and_only_once(lab, usb, said, warnings):
    (program := lab.folder / "systemd-inhibit").write_text(f"#!/bin/sh\necho {said} >&2\nexit 1\n")
    program.chmod(0o755)
    lab.env["PATH"] = f"{lab.folder}:{lab.env['PATH']}"
    lab.customise(patched("arfd.live.control.awake._RETRY_S", 0.1))
    usb.add()
    rig = lab.rig(rigs.card("usb", 2)).start()
    assert "suspending" not in str(rig.record_for(3)["problems"])
    assert str(rig.ask("history")).count("from suspending") == warnings
