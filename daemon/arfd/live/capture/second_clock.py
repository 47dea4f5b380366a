"""Play a card's output through its own stream, separate from the input's stream.

Many USB cards have separate clocks for input and output. If both share one stream, PortAudio drops
input with no flag, and a late output restarts the input too. Except on JACK, the output therefore
has its own stream, and what it plays is placed among the recorded frames by time.
"""

import threading
from collections import deque
from typing import NamedTuple

from arfd.config.rig import DeviceConfig
from arfd.errors import ArfdError
from arfd.live.capture.naming import Input
from arfd.live.capture.outputs import CardOutputs, OutBlock, Reports, report
from arfd.live.capture.reporter import Reporter
from arfd.live.capture.streams import OUTPUT, CardStream
from arfd.live.memory.clock import ClockFit

_SLIP_S = 0.001  # less is left alone, so that a card with one clock keeps one delay
_WATCH_S, _STALLED_TURNS, _RETRY_TURNS = 0.1, 15, 20
_UNPLUGGED_TURNS = 2  # by then the input has failed too, if the whole card is gone


class _SentBlock(NamedTuple):
    frames: int
    arrived_ns: int
    follows_break: bool
    reports: Reports


class _StreamClock:
    """A fit of one stream's clock that finds the rate within a second.

    The fit that timestamps the entries takes longer.
    """

    def __init__(self, rate: float) -> None:
        self.fit = ClockFit(rate, bucket_s=0.1, buckets=300, worst_error=0.9)
        self.next_frame: int | None = None

    def add(self, first: int, frames: int, arrived_ns: int) -> bool:
        """Take a block, and return whether it follows a break."""
        if is_new := first != self.next_frame:
            self.fit.restart(first + frames, arrived_ns)
        self.next_frame = first + frames
        self.fit.add(self.next_frame, arrived_ns)
        return is_new


class ClockBridge:
    """Finds the input frame that corresponds to each output block. It uses no clock or card.

    The result is the frame at which an input block would have begun, had it arrived at the same
    moment.
    """

    def __init__(self, rate: float) -> None:
        self._input, self._output = _StreamClock(rate), _StreamClock(rate)
        self._waiting: deque[_SentBlock] = deque()
        self._least_slip = max(_SLIP_S * rate, 2)
        self._sent = self._slip = 0
        self._offset: int | None = None

    def sent(self, frames: int, arrived_ns: int, follows_break: bool, reports: Reports) -> None:
        """Take a block from the output's thread. An empty block is placed where the last ended."""
        self._waiting.append(_SentBlock(frames, arrived_ns, follows_break, reports))

    def recorded(self, frames: int, arrived_ns: int, first: int) -> None:
        """Take a block from the input's thread, and report what was played meanwhile."""
        if self._input.add(first, frames, arrived_ns):
            self._offset = None
        while self._waiting:
            self._place(self._waiting.popleft())

    def _place(self, block: _SentBlock) -> None:
        heard, played = self._input.fit, self._output.fit
        if not block.frames:
            now = self._input.next_frame or 0
            return report(
                block.reports,
                now if self._offset is None else self._sent + self._offset,
                self._slip,
            )
        if block.follows_break:
            self._output.next_frame = self._offset = None
        self._output.add(self._sent, block.frames, block.arrived_ns)
        stop = self._sent + block.frames
        offset = round(heard.frame_at(played.steady_at(stop))) - stop
        if self._offset is None:
            self._offset = offset
        elif abs(offset - self._offset) > self._least_slip:
            self._slip, self._offset = self._slip + offset - self._offset, offset
        report(block.reports, self._sent + self._offset, self._slip, heard.rate / played.rate)
        self._sent = stop


class SeparateOutput(threading.Thread):
    """A thread that keeps the output's stream open if it can. Its failures never stop the input."""

    def __init__(
        self, found: Input, device: DeviceConfig, outputs: CardOutputs, reporter: Reporter
    ) -> None:
        super().__init__(daemon=True)
        self._found, self._device, self._outputs, self._reporter = found, device, outputs, reporter
        self.bridge = ClockBridge(device.rate)
        self.ending = threading.Event()
        self._is_new = True

    def run(self) -> None:
        while not self.ending.is_set():
            try:
                self._play()
            except ArfdError as error:
                for turn in range(_RETRY_TURNS):
                    if reports := self._outputs.drop_all():
                        self.bridge.sent(0, 0, False, reports)
                    if self.ending.wait(_WATCH_S):
                        return
                    if turn == _UNPLUGGED_TURNS:
                        self._reporter.warn("output", f"it records, but cannot play: {error}")

    def _play(self) -> None:
        stream, self._is_new = CardStream(self._found, self._device, OUTPUT), True
        try:
            stream.start_playing(self._fill)
            blocks = idle_turns = 0
            while not self.ending.wait(_WATCH_S):
                idle_turns, blocks = (idle_turns + 1) * (stream.blocks == blocks), stream.blocks
                if stream.error:
                    raise ArfdError(f"its callback failed: {stream.error!r}.")
                if idle_turns >= _STALLED_TURNS or stream.is_spinning():
                    raise ArfdError("its output has stopped taking samples.")
                if not idle_turns:
                    self._reporter.warn("output", "")
        finally:
            if not self.ending.is_set():
                stream.close()

    def _fill(self, out: OutBlock, arrived_ns: int) -> None:
        if not self.ending.is_set():
            reports = self._outputs.fill(out, arrived_ns)
            self.bridge.sent(
                len(out.samples), arrived_ns, out.follows_hole or self._is_new, reports
            )
            self._is_new = False
