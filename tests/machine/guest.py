"""Run one boot of the guest, under qemu's software emulation and with no network."""

import json
import queue
import socket
import subprocess
import threading
import time
from contextlib import suppress
from typing import NamedTuple

PATIENCE_S = 300
KERNEL = "root=/dev/vda ro console=ttyS0 quiet systemd.wants=agent.service"
# These only shorten a boot. At a fixed address, a library is translated once for all processes.
QUICK = "norandmaps mitigations=off cryptomgr.notests audit=0 apparmor=0 init_on_alloc=0"
UNUSED = [f"modprobe@{name}" for name in ("drm", "fuse", "dm_mod", "efi_pstore", "loop")]
LOGINS = ["systemd-logind", "serial-getty@ttyS0"]


class PlayerPosition(NamedTuple):
    played: int
    guest_time: float
    heard_at: float  # by the host's monotonic clock


def wait_for(what, condition, seconds=PATIENCE_S):
    until = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < until, f"waited {seconds} s for {what}"
        time.sleep(0.25)
    return found


class Guest:
    def __init__(self, base, folder, logins, rtc):
        self.positions = []
        self._replies, self._screen, self._log = queue.Queue(), "", folder / "console.log"
        (self._console, console), (self._agent, agent) = socket.socketpair(), socket.socketpair()
        # With directsync, neither the host nor the emulated disk holds a write in a cache.
        options = f"""-accel tcg -nic none -m 1G -smp 2 -cpu Nehalem -nodefaults -display none
            -no-reboot -kernel {base}/vmlinuz -initrd {base}/initrd.img -device virtio-rng
            -drive file=disk,format=raw,if=virtio,cache=directsync -rtc base={rtc}
            -drive file=spare,format=raw,if=virtio,cache=directsync
            -chardev socket,id=console,fd={console.fileno()} -serial chardev:console
            -chardev socket,id=agent,fd={agent.fileno()}
            -device virtio-serial -device virtserialport,chardev=agent,name=agent"""
        masks = [f"systemd.mask={unit}.service" for unit in UNUSED + ([] if logins else LOGINS)]
        kernel = " ".join([KERNEL, QUICK, *masks])
        with console, agent:
            self._qemu = subprocess.Popen(
                ["qemu-system-x86_64", *options.split(), "-append", kernel],
                cwd=folder,
                pass_fds=[console.fileno(), agent.fileno()],
            )
        self._readers = [threading.Thread(target=f) for f in (self._hear_agent, self._hear_console)]
        for reader in self._readers:
            reader.start()
        self._is_up = False

    def _hear_agent(self):
        with suppress(OSError, ValueError), self._agent.makefile("rb") as lines:  # cut in mid-line
            for message in map(json.loads, lines):
                if "reply" in message:
                    self._replies.put(message["reply"])
                else:
                    position = PlayerPosition(message["played"], message["time"], time.monotonic())
                    self.positions.append(position)

    def _hear_console(self):
        with suppress(OSError), self._log.open("ab", buffering=0) as log:
            while data := self._console.recv(4096):
                log.write(data)
                self._screen += data.decode(errors="replace")

    def call(self, *words):
        """Call a function of agent.py, given its name and arguments, and return its result."""
        if not self._is_up:
            self._is_up = self._replies.get(timeout=PATIENCE_S)
        self._agent.sendall(json.dumps(words).encode() + b"\n")
        return self._replies.get(timeout=PATIENCE_S)

    def shell(self, command):
        status, output = self.call("shell", command)
        assert status == 0, f"{command}: {output}"
        return output.strip()

    def _type(self, prompt, text):
        wait_for(f"{prompt!r} on the console", lambda: prompt in self._screen, 900)
        screen, self._screen = self._screen, ""
        self._console.sendall(text.encode() + b"\n")
        return screen

    def session(self, command):
        """Log in at the console, run a command, and log out."""
        self._type("login: ", "lab")
        self._type("Password: ", "lab")
        self._type("$ ", f'{command}; echo "status=$?" $((6 * 7))done')
        screen = self._type("42done", "exit")
        assert "status=0 42done" in screen, screen
        wait_for("the logout", lambda: "login: " in self._screen)

    def shut_down(self):
        self.shell("systemd-run --quiet --no-block systemctl poweroff")
        self._qemu.wait(PATIENCE_S)

    def cut_power(self):
        """Kill the emulator, and return the time of the cut by the host's monotonic clock."""
        self._qemu.kill()
        cut_at = time.monotonic()
        self._qemu.wait()
        for reader in self._readers:
            reader.join()
        self._agent.close()
        self._console.close()
        return cut_at
