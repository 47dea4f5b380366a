"""A `command` device for the Open Ephys GUI's Falcon Output: framed. See docs/amplifiers.md.

python open_ephys_falcon.py --step 0.195 --ttl 1

It was tested on messages built from the plugin's schema, and has met neither the GUI nor hardware.
"""

import argparse
import os
import struct
import sys
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

# The slots of the plugin's FlatBuffers table, as of July 2024.
SAMPLES, EVENT_CODES, _, CHANNELS, FRAMES, FIRST_FRAME, _, _, RATE = range(9)
HIGH = {"int16": 16384, "float32": 1}  # where an `edges` detector finds a line with no settings


class FalconMessage:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._table = self._read("<I", 0)
        self._slots = self._table - self._read("<i", self._table)

    def _read(self, code: str, at: int) -> int:
        return int(struct.unpack_from(code, self._data, at)[0])

    def _place(self, slot: int) -> int:
        """Return a field's position in the message, or 0 if it was left out because it is 0."""
        at = 4 + 2 * slot
        offset = self._read("<H", self._slots + at) if at < self._read("<H", self._slots) else 0
        return offset and self._table + offset

    def number(self, slot: int, code: str = "<I") -> int:
        return (at := self._place(slot)) and self._read(code, at)

    def vector(self, slot: int, dtype: str) -> NDArray[Any]:
        if not (at := self._place(slot)):
            return np.empty(0, dtype)
        at += self._read("<I", at)
        return np.frombuffer(self._data, dtype, self._read("<I", at), at + 4)


class LineStates:
    """Repairs the TTL codes of Falcon Output 0.2.1.

    The plugin never fills in the code of the sample before an event. That sample keeps the code
    which the previous message had at its place, and this would add pulses or cut them in two.
    """

    def __init__(self) -> None:
        self._sent: NDArray[Any] = np.zeros(0, "<u2")
        self._state, self._next_frame, self._is_faulty = 0, 0, True

    def repaired(self, first: int, codes: NDArray[Any]) -> NDArray[Any]:
        """Return the true codes of the message that begins at the frame `first`."""
        if len(codes) < 2:
            return codes
        follows, left_over = first == self._next_frame, np.zeros_like(codes)
        left_over[: len(self._sent)] = self._sent[: len(codes)]
        could_be_stale = (codes == left_over) | (not follows)
        is_change = np.diff(codes, prepend=self._state if follows else codes[0]) != 0
        true = codes.copy()
        for at in np.flatnonzero(is_change[:-1]):
            before = codes[at - 1] if at else self._state
            if at and true[at - 1] != before:  # this is the event that follows a stale code
                continue
            # A real event begins the message, or follows a stale code or another event.
            could_be_event = not at or could_be_stale[at - 1] or is_change[at - 1]
            if is_change[at + 1]:  # it lasts one sample. An empty block clears the plugin's codes
                is_stale = codes[at + 1] != before and (could_be_stale[at] or not codes[at])
            else:
                is_stale = could_be_stale[at] and not could_be_event
                if not (could_be_event or could_be_stale[at] or not codes[at - 1]):
                    self._is_faulty = False  # this version of the plugin fills every code in
            true[at] = before if is_stale else codes[at]
        self._sent, self._state, self._next_frame = codes, int(codes[-1]), first + len(codes)
        return true if self._is_faulty else codes


def require(key: str, value: object) -> None:
    """Exit unless the device's configuration has that value. arfd passes it in the environment."""
    if os.environ.get(f"ARFD_{key.upper()}", str(value)) != str(value):
        sys.exit(f"Set the device's `{key}` to {value}.")


def in_steps(samples: NDArray[Any], step: float) -> NDArray[Any]:
    """Convert samples to whole steps, and refuse if that rounds away more than float32's error."""
    exact = samples / np.float32(step)
    steps = np.rint(exact)
    if not (np.abs(exact - steps).max() < 0.05 and -32768 <= steps.min() <= steps.max() <= 32767):
        sys.exit(f"The samples are not 16-bit multiples of {step}. Leave out --step, for float32.")
    return steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=3335)
    parser.add_argument("--step", type=float, help="the channels' bit volts: gives int16")
    parser.add_argument(
        "--ttl", type=int, nargs="+", default=[], choices=range(1, 17), help="lines to add"
    )
    options = parser.parse_args()
    sample_format = "int16" if options.step else "float32"
    require("format", sample_format)
    require("framed", "true")

    source = zmq.Context().socket(zmq.SUB)
    source.subscribe(b"")
    source.connect(f"tcp://{options.host}:{options.port}")
    output = os.fdopen(1, "wb")  # unlike an unbuffered `sys.stdout`, it writes all of a block
    lines = LineStates()
    while True:
        if not source.poll(2000):
            print(f"Nothing comes from port {options.port}. Is the GUI acquiring?", file=sys.stderr)
            source.poll()
        try:
            message = FalconMessage(source.recv())
            channels, count = message.number(CHANNELS), message.number(FRAMES)
            samples = message.vector(SAMPLES, "<f4").reshape(channels, count)
            codes = message.vector(EVENT_CODES, "<u2").reshape(count)
            first, rate = message.number(FIRST_FRAME, "<Q"), message.number(RATE)
        except (struct.error, ValueError):
            sys.exit("That is no message of Falcon Output, or one of an older version.")
        require("channels", channels + len(options.ttl))
        if int(float(os.environ.get("ARFD_RATE", rate))) != rate:  # the plugin drops the fraction
            sys.exit(f"The GUI samples at {rate} Hz. Set the device's `rate` to that.")
        frames = np.empty((count, channels + len(options.ttl)), sample_format)
        is_stepped = options.step and samples.size
        frames[:, :channels] = (in_steps(samples, options.step) if is_stepped else samples).T
        codes = lines.repaired(first, codes) if options.ttl else codes
        for column, line in enumerate(options.ttl, channels):
            frames[:, column] = (codes >> (line - 1) & 1) * HIGH[sample_format]
        output.write(struct.pack("<QI", first, count) + frames.tobytes())
        output.flush()


if __name__ == "__main__":
    main()
