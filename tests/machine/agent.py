"""The agent that runs as root in the guest, answers the host and reports a card's position.

Each line in either direction is JSON. The agent starts no part of arfd.
"""

import base64
import ctypes
import json
import re
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

import zmq

PORT = Path("/dev/virtio-ports/agent")
PLAYER = Path("/proc/asound/booth/pcm0p/sub0/status")
ANSWERED = threading.Event()


def shell(command):
    done = subprocess.run(command, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    return done.returncode, done.stdout.decode(errors="replace")


def request(path, body):
    """Send a request to the daemon, and return its reply, or None if there is none."""
    if not Path(path).exists():
        time.sleep(1)
        return None
    with zmq.Context.instance().socket(zmq.REQ) as socket:
        socket.linger = 0
        socket.connect(f"ipc://{path}")
        socket.send_json(body)
        if not socket.poll(2000):
            return None
        ANSWERED.set()
        return socket.recv_json()


def files(folder):
    return {str(path): path.stat().st_mtime_ns for path in Path(folder).glob("*.arf")}


def read(path):
    return base64.b64encode(Path(path).read_bytes()).decode()


def write(path, encoded):
    Path(path).write_bytes(base64.b64decode(encoded))


def add_switch(card, name):
    """Give a card's mixer another switch, which the kernel keeps like the driver's own."""
    alsa, handle = ctypes.CDLL("libasound.so.2"), ctypes.c_void_p()
    control = ctypes.create_string_buffer(1024)
    alsa.snd_ctl_open(ctypes.byref(handle), f"hw:{card}".encode(), 0)
    alsa.snd_ctl_elem_id_set_interface(control, 2)
    alsa.snd_ctl_elem_id_set_name(control, name.encode())
    status = alsa.snd_ctl_elem_add_boolean(handle, control, 1)
    alsa.snd_ctl_close(handle)
    return status


def report_card(send):
    """Keep sending the driver's own count of played frames, which is independent of arfd."""
    ANSWERED.wait()  # until then, the emulator's time is better spent on the boot
    while True:
        with suppress(OSError):
            before = time.time()
            status = PLAYER.read_text()
            if "RUNNING" in status and time.time() - before < 0.01:
                send({"played": int(re.search(r"hw_ptr *: (\d+)", status)[1]), "time": before})
        time.sleep(0.1)


def main():
    while not PORT.exists():
        time.sleep(0.1)
    port, lock = PORT.open("r+b", buffering=0), threading.Lock()

    def send(message):
        left = memoryview(json.dumps(message).encode() + b"\n")
        with lock:
            while left:
                left = left[port.write(left[:32768]) :]

    threading.Thread(target=report_card, args=[send], daemon=True).start()
    send({"reply": "ready"})
    calls = {call.__name__: call for call in (shell, request, files, read, write, add_switch)}
    for line in port:
        name, *arguments = json.loads(line)
        send({"reply": calls[name](*arguments)})


if __name__ == "__main__":
    main()
