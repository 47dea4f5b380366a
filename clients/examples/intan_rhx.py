"""A `command` device for Intan's RHX software: int16, framed. See docs/amplifiers.md.

python intan_rhx.py a-000..a-015 analog-in-1 digital-in-01

It was tested on bytes captured from RHX 3.4.0 in demo mode, and has not met real hardware.
"""

import argparse
import os
import re
import select
import socket
import struct
import sys
import time
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

MAGIC, BLOCK_FRAMES = 0x2EF07A08, 128
HIGH = 16384  # a digital line's level, where an `edges` detector finds it with no settings
KINDS = (*"abcdefgh", "analog-in", "digital-in")  # in the order in which RHX sends them
PATIENCE_S = 3
NOTCH, NOTCH_EVERY_S = "Return: NotchFilterFreqHertz ", 2

Input = tuple[str, int]  # its kind and its number


def parse_inputs(words: list[str]) -> dict[str, Input]:
    """Return the inputs that the arguments name, by RHX's name and in the order given."""
    inputs = {}
    for word in words:
        found = re.fullmatch(r"([a-z-]+)-(\d{1,3})(?:\.\.\1-(\d{1,3}))?", word.lower())
        if not found or found[1] not in KINDS:
            sys.exit(f'"{word}" is not like a-000, a-000..a-031, analog-in-1 or digital-in-01.')
        for number in range(int(found[2]), int(found[3] or found[2]) + 1):
            inputs[f"{found[1]}-{number:0{len(found[2])}}"] = (found[1], number)
    return inputs


def connect(host: str, port: int) -> socket.socket:
    try:
        return socket.create_connection((host, port), PATIENCE_S)
    except OSError as error:
        sys.exit(f"Cannot reach RHX on port {port}: {error}. Open it in Remote TCP Control.")


def ask(control: socket.socket, commands: str) -> str:
    """Send commands to RHX, and return its reply.

    Replies have no end mark, and success is silent, so a last question shows where they end.
    """
    control.sendall(f"{commands}get runmode;".encode())
    reply = ""
    while not re.search("Return: RunMode (Stop|Run|Record|Trigger)", reply):
        if not (more := control.recv(4096)):
            sys.exit("RHX closed its command port.")
        reply += more.decode(errors="replace")
    answer = reply.partition("Return: RunMode")[0]
    if answer and not answer.startswith("Return: "):
        sys.exit(f'RHX refused "{commands}": {answer}')
    return reply


def get(control: socket.socket, name: str) -> str:
    return ask(control, f"get {name};").split("Return: ")[1].split()[1]


def start(control: socket.socket, names: list[str], host: str, port: int) -> socket.socket:
    """Start streaming those inputs, and return the waveform socket. A running RHX is joined."""
    is_stopped = "RunMode Stop" in ask(control, "execute clearalldataoutputs;")
    for name in names:  # one at a time: RHX cannot read a command that comes in two pieces
        enable = f"set {name}.enabled true;" if is_stopped else ""
        ask(control, f"{enable}set {name}.tcpdataoutputenabled true;")
    ask(control, "execute connecttcpwaveformdataoutput;")
    waveforms = connect(host, port)
    while get(control, "tcpwaveformdataoutputconnectionstatus") == "Pending":
        time.sleep(0.02)
    if is_stopped:
        control.sendall(b"set runmode run;")
    return waveforms


class NotchWatch:
    """Watches RHX's notch filter, which filters the samples and can be switched during a run."""

    def __init__(self, control: socket.socket) -> None:
        self._control, self._said, self._asked_at, self._hertz = control, "", time.monotonic(), ""
        self._tell(get(control, "notchfilterfreqhertz"))

    def ask_if_due(self) -> None:
        if time.monotonic() - self._asked_at > NOTCH_EVERY_S:
            self._asked_at = time.monotonic()
            self._control.sendall(b"get notchfilterfreqhertz;")

    def hear(self, data: bytes) -> None:
        """Read what RHX says during a run. Anything but an answer about the filter is an error."""
        self._said += data.decode(errors="replace")
        while answer := re.match(rf"{NOTCH}(None|\d\d)", self._said):
            self._said = self._said[answer.end() :]
            self._tell(answer[1])
        if not NOTCH.startswith(self._said[: len(NOTCH)]):
            sys.exit(f"RHX says: {self._said}")

    def _tell(self, setting: str) -> None:
        if (hertz := "" if setting == "None" else setting) != self._hertz:
            self._hertz = hertz
            text = (
                f"RHX's {hertz} Hz notch filter is on, so the samples are not raw. Set it to None."
            )
            print("arfd warning:", text if hertz else "", file=sys.stderr, flush=True)


def blocks(
    waveforms: socket.socket, control: socket.socket, columns: int, notch: NotchWatch
) -> Iterator[tuple[int, NDArray[np.uint16]]]:
    """Yield each unbroken run of frames, with the number of its first frame."""
    frame = np.dtype([("number", "<u4"), ("values", "<u2", (columns,))])
    layout = np.dtype([("magic", "<u4"), ("frames", frame, BLOCK_FRAMES)])
    data, last, wrapped = b"", 0, 0
    while True:
        source = select.select([control, waveforms], [], [])[0][0]
        if not (more := source.recv(1 << 20)):
            sys.exit("RHX closed the connection.")
        if source is control:
            notch.hear(more)
            continue
        notch.ask_if_due()
        data += more
        whole = np.frombuffer(data, layout, len(data) // layout.itemsize)
        data = data[whole.nbytes :]
        for block in whole:
            numbers = block["frames"]["number"].astype(np.int64)
            breaks = np.flatnonzero(np.diff(numbers) != 1) + 1
            if block["magic"] != MAGIC or len(breaks) > BLOCK_FRAMES // 8:
                sys.exit("RHX sends other channels than were asked for. Were its outputs changed?")
            for begin, end in zip([0, *breaks], [*breaks, BLOCK_FRAMES], strict=True):
                first = int(numbers[begin])
                wrapped += last - first > 2**32 - 2**20  # any other fall is a new run
                last = int(numbers[end - 1])
                yield first + (wrapped << 32), block["frames"]["values"][begin:end]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+", help="the device's inputs, in this order")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--command-port", type=int, default=5000)
    parser.add_argument("--waveform-port", type=int, default=5001)
    options = parser.parse_args()
    inputs = parse_inputs(options.inputs)
    for key, value in (("channels", str(len(inputs))), ("format", "int16"), ("framed", "true")):
        if os.environ.get(f"ARFD_{key.upper()}", value) != value:
            sys.exit(f"Set the device's `{key}` to {value}.")

    control = connect(options.host, options.command_port)
    rate = get(control, "sampleratehertz")
    if abs(float(os.environ.get("ARFD_RATE", rate)) - float(rate)) >= 1:
        sys.exit(f"RHX samples at {rate} Hz. Set the device's `rate` to that.")
    first_line = 0 if get(control, "type") == "ControllerRecordUSB2" else 1

    # All digital lines share one word.
    places = [(KINDS.index(kind), n * (kind != "digital-in")) for kind, n in inputs.values()]
    sent = sorted(set(places))
    order = [sent.index(place) for place in places]
    lines = {at: n for at, (kind, n) in enumerate(inputs.values()) if kind == "digital-in"}

    output = os.fdopen(1, "wb")  # unlike an unbuffered `sys.stdout`, it writes all of a block
    notch = NotchWatch(control)
    waveforms = start(control, list(inputs), options.host, options.waveform_port)
    for number, values in blocks(waveforms, control, len(sent), notch):
        frames = values[:, order] ^ 0x8000  # offset binary to int16
        for at, line in lines.items():
            frames[:, at] = (values[:, order[at]] >> (line - first_line) & 1) * HIGH
        output.write(struct.pack("<QI", number, len(frames)) + frames.tobytes())
        output.flush()


if __name__ == "__main__":
    try:
        main()
    except TimeoutError:
        sys.exit("RHX does not answer. Is another program connected to it?")
