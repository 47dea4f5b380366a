"""Open a sound card's streams, and turn PortAudio's callbacks into blocks of frames."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from arfd.config.rig import DeviceConfig
from arfd.errors import UsageError
from arfd.live.capture import portaudio
from arfd.live.capture.naming import Absent, Input, names_source
from arfd.live.capture.outputs import OutBlock
from arfd.live.capture.pipewire import PipeWireGraph, pin
from arfd.live.memory.clock import steady_ns
from arfd.support.formats import widen_int24
from arfd.support.priority import ask_for_real_time

Take = Callable[[memoryview, int, int, bool, float | None, OutBlock | None], None]

_JACK_CONNECT_BLOCKS = 2
_LONGEST_DELAY_S = 3.0
_PRIORITY = 50  # JACK sets its own thread's; PortAudio leaves ALSA's at the normal one
_SPINNING_CPU_S = 0.15
_TRIAL_S = 5.0
_OPEN_STREAMS: set[object] = set()  # keeps each callback alive for as long as it may be called


class Sides(NamedTuple):
    """The directions that one stream serves."""

    records: bool
    plays: bool


INPUT, OUTPUT, BOTH = Sides(True, False), Sides(False, True), Sides(True, True)


class CardStream:
    """One PortAudio stream which, once started, calls `take` with each block.

    If `take` raises an exception, it is kept in `error`. A stream that only plays gives blocks of
    zeros, timestamped as if they had just been sampled.
    """

    def __init__(self, found: Input, device: DeviceConfig, sides: Sides) -> None:
        self._found, self._device = found, device
        self._inputs = portaudio.inputs_to_open(found, device) if sides.records else 0
        self._outputs = portaudio.outputs_to_open(found, device) if sides.plays else 0
        self.error: BaseException | None = None
        self.blocks = 0
        self._cpu_clock: int | None = None  # of the callback's thread
        self._seen_blocks, self._seen_cpu_s = 0, 0.0
        self._rate, self._is_jack = device.rate, found.is_jack
        self._is_packed = device.format == "int24"
        # JACK's ports are connected one by one, and until then they deliver zeros.
        self._to_skip = _JACK_CONNECT_BLOCKS if found.is_jack else 0
        callback: Callable[..., None] = self._callback
        if sides.plays:
            callback = self._on_both if sides.records else self._on_output
        self._stream = portaudio.open_stream(found, device, self._inputs, self._outputs, callback)
        _OPEN_STREAMS.add(self)
        self._least_delay_s = self._stream.latency if sides == OUTPUT and not found.is_jack else 0
        # A card's blocks are in its own buffer. A sound server's are copies, which cannot change.
        is_in_place = sides == INPUT and not (found.is_jack or found.is_virtual)
        self.buffer_s: float = self._stream.latency if is_in_place else math.inf
        # PortAudio silently accepts a nearby rate.
        if abs((rate := self._stream.samplerate) / device.rate - 1) > 0.001:
            self.close()
            raise UsageError(f'"{found.name}" runs at {rate:g} Hz. Set that rate.')

    def start(self, take: Take) -> None:
        self._take = take
        with portaudio.opening(self._found):
            self._stream.start()

    def start_playing(self, fill: Callable[[OutBlock, int], None]) -> None:
        """Start a stream whose only use is its output. `fill` also gets each block's time."""
        self.start(
            lambda _data, _frames, at_ns, _flag, _count, out: fill(out, at_ns) if out else None
        )

    def is_spinning(self) -> bool:
        """Return whether the callback's thread is using CPU time without delivering blocks.

        After a card is unplugged, PortAudio's thread polls it in a busy loop, and never calls the
        callback.
        """
        if self._cpu_clock is None or self._is_jack:
            return False
        try:
            cpu_s = time.clock_gettime(self._cpu_clock)
        except OSError:  # the thread has ended
            return False
        if self.blocks != self._seen_blocks:
            self._seen_blocks, self._seen_cpu_s = self.blocks, cpu_s
        return cpu_s - self._seen_cpu_s > _SPINNING_CPU_S

    def close(self) -> None:
        with portaudio.hushed():
            self._stream.abort()
            self._stream.close()
        _OPEN_STREAMS.discard(self)

    def _on_both(self, heard: Any, to_play: Any, frames: int, times: Any, status: Any) -> None:
        self._callback(heard, frames, times, status, to_play)

    def _on_output(self, to_play: Any, frames: int, times: Any, status: Any) -> None:
        self._callback(None, frames, times, status, to_play)

    def _callback(
        self, heard: Any, frames: int, times: Any, status: Any, to_play: Any = None
    ) -> None:
        if self.buffer_s < math.inf:  # before reading the clock, which then shows a late copy
            heard = bytes(heard)
        arrived_ns = steady_ns()
        try:
            out, flagged = None, status.input_overflow
            if to_play is not None:
                flagged |= status.output_underflow
                out = self._out_block(to_play, frames, times, flagged)
            if not self.blocks:
                ask_for_real_time(_PRIORITY)
                self._cpu_clock = time.pthread_getcpuclockid(threading.get_ident())
            self.blocks += 1
            if self.blocks > self._to_skip and frames and self.error is None:
                counter = None
                if self._is_jack:
                    at_s = times.outputBufferDacTime if heard is None else times.inputBufferAdcTime
                    counter = at_s * self._rate
                self._take(self._samples(heard, frames), frames, arrived_ns, flagged, counter, out)
        except BaseException as error:  # PortAudio would end the stream without reporting it
            self.error = error

    def _samples(self, heard: Any, frames: int) -> memoryview:
        if heard is None:
            return memoryview(bytes(frames * self._device.frame_bytes))
        data = memoryview(heard)
        if self._inputs > self._device.channels:
            samples = np.frombuffer(data, np.uint8).reshape(frames, self._inputs, -1)
            data = memoryview(samples[:, : self._device.channels].tobytes())
        return widen_int24(data) if self._is_packed else data

    def _out_block(self, buffer: Any, frames: int, times: Any, follows_hole: bool) -> OutBlock:
        samples = np.frombuffer(buffer, np.float32).reshape(frames, self._outputs)
        samples.fill(0)
        block_s = frames / self._rate
        began_s = times.inputBufferAdcTime if self._inputs else times.currentTime - block_s
        delay_s = times.outputBufferDacTime - began_s
        if not times.outputBufferDacTime or delay_s > _LONGEST_DELAY_S:  # it gives no times
            delay_s = 0 if self._least_delay_s else 2 * self._device.settings["latency"]
        delay_s = max(delay_s, block_s + self._least_delay_s)
        return OutBlock(samples, follows_hole, round(delay_s * self._rate))


def pinned(found: Input, device: DeviceConfig) -> Input:
    """Tie this process to the PipeWire source behind a device, if any, and return the input.

    Only opening the device shows which source it leads to, because ALSA's names mean whatever its
    configuration says.
    """
    if device.only_plays or not (found.source or (found.is_virtual and PipeWireGraph().objects)):
        return found
    is_named = names_source(device.settings["device"])
    pin(found.source, is_named)
    delivered = threading.Event()
    trial = CardStream(found, device, INPUT)
    trial.start(lambda *_: delivered.set())
    if not delivered.wait(_TRIAL_S):
        raise Absent(f'"{found.steady_name}" delivers no samples. Is its card plugged in?')
    graph = PipeWireGraph()
    trial.close()
    if found.source and not graph.is_fed_by(found.source):
        raise Absent(f'"{found.name}" does not lead to PipeWire\'s source "{found.source}".')
    if is_named and not graph.is_in_order(device.channels):
        raise UsageError(
            f'PipeWire would reorder the channels of "{found.steady_name}". Use the device '
            '"pipewire", and give the card the Pro Audio profile in the sound settings.'
        )
    found = graph.narrowed(found)
    pin(found.source, is_named)
    return found
