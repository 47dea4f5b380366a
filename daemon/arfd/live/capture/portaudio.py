"""The one module that knows PortAudio.

Loading it freezes the list of devices, and a dead JACK server makes its calls hang. So it is only
ever loaded in a process that can be replaced, and which ends with `leave` and then `os._exit`.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from arfd.config.rig import DeviceConfig
from arfd.errors import ArfdError, UsageError
from arfd.live.capture.naming import Absent, Input, alsa_card, choose, names_source
from arfd.live.capture.outputs import OutBlock
from arfd.live.capture.pipewire import PipeWireGraph, pin
from arfd.live.memory.clock import steady_ns
from arfd.support.priority import ask_for_real_time

Take = Callable[[memoryview, int, int, bool, float | None, OutBlock | None], None]

_COMMON_RATES = (8000, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 192000, 250000, 384000)
_INVALID_RATE, _INVALID_FORMAT, _INVALID_CHANNELS = -9997, -9994, -9998
_JACK_CONNECT_BLOCKS = 2
_LEAVE_S = 1.5
_LONGEST_DELAY_S = 3.0
_PRIORITY = 50  # JACK sets its own thread's; PortAudio leaves ALSA's at the normal one
_TRIAL_S = 5.0
_STREAMS: list[object] = []  # keeps each callback alive until the process exits


@contextmanager
def _hushed() -> Iterator[None]:
    """ALSA and JACK print a line for each thing that they try and do not find."""
    sys.stderr.flush()
    saved, null = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(null)


@cache
def _library() -> Any:
    os.environ.setdefault("JACK_NO_START_SERVER", "1")
    try:
        with _hushed():
            import sounddevice
    except OSError:
        raise ArfdError(
            "The PortAudio library is missing. Install it: sudo apt install libportaudio2"
        ) from None
    except Exception as error:  # its own PortAudioError, which there is no way to import
        raise Absent(f"PortAudio could not start: {error}.") from None
    return sounddevice


def leave() -> None:
    """Close everything, but wait only so long. A JACK server stalls on a client that vanishes."""
    if library := sys.modules.get("sounddevice"):
        closing = threading.Thread(target=library._terminate, daemon=True)
        with _hushed():
            closing.start()
            closing.join(_LEAVE_S)


def _devices() -> list[Input]:
    library = _library()
    apis = library.query_hostapis()
    return [
        Input(
            index,
            found["name"],
            apis[found["hostapi"]]["name"],
            found["max_input_channels"],
            found["default_samplerate"],
            index == library.default.device[0],
            *alsa_card(found["name"]),
            outputs=found.get("max_output_channels", 0),
        )
        for index, found in enumerate(library.query_devices())
    ]


def outputs() -> list[Input]:
    return [item for item in _devices() if item.outputs > 0]


def inputs() -> list[Input]:
    listed = [item for item in _devices() if item.channels > 0]
    if virtual := [item for item in listed if item.is_virtual]:
        with suppress(Absent):  # a card does not depend on PipeWire's health
            graph = PipeWireGraph()
            listed += [source for item in virtual for source in graph.sources(item)]
    return listed


def find(device: DeviceConfig, identity: str = "") -> Input:
    if identity.endswith(" JACK"):
        # As it starts, PortAudio opens each ALSA card, and loads 19 MB of plugins for good.
        os.environ["ALSA_CONFIG_PATH"] = str(Path(__file__).with_name("no_devices.asoundrc"))
    if device.only_plays:
        return choose(device.settings["device"], outputs(), identity, "Outputs")
    return choose(device.settings["device"], inputs(), identity)


def pinned(found: Input, device: DeviceConfig) -> Input:
    """Tie this process to one of PipeWire's sources, if the device leads there.

    Only a trial shows where it leads: ALSA's names mean whatever its configuration says.
    """
    if device.only_plays or not (found.source or (found.is_virtual and PipeWireGraph().objects)):
        return found
    is_named = names_source(device.settings["device"])
    pin(found.source, is_named)
    delivered = threading.Event()
    trial = CardStream(found, replace(device, outputs=0))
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


def _refusal(found: Input, device: DeviceConfig, rate: float) -> Any:
    library = _library()
    try:
        with _hushed():
            if not device.only_plays:
                library.check_input_settings(
                    found.index, device.channels, device.format, None, rate
                )
            if device.outputs:
                library.check_output_settings(found.index, device.outputs, "float32", None, rate)
    except library.PortAudioError as error:
        return error
    return None


def check(found: Input, device: DeviceConfig) -> None:
    """Raise if the card cannot do what the configuration asks."""
    name = f'"{found.steady_name}"'
    is_mixed = found.source and not names_source(device.settings["device"])  # to any count
    if device.channels > found.channels and not (is_mixed or device.only_plays):
        raise UsageError(f"channels is {device.channels}, but {name} has {found.channels}.")
    if device.outputs and found.source:
        raise UsageError(
            f"{name} is one of PipeWire's sources, and its outputs could be another card's. "
            "Name the card itself, or give the outputs a device of their own."
        )
    if device.outputs > found.outputs:
        error_type = UsageError if found.outputs or found.is_jack else Absent
        raise error_type(f"output {device.outputs} is in use, but {name} has {found.outputs} free.")
    if (error := _refusal(found, device, device.rate)) is None:
        return
    code = error.args[1] if len(error.args) > 1 else None
    if code == _INVALID_RATE:
        rates = sorted({*_COMMON_RATES, found.rate})
        good = ", ".join(f"{r:g}" for r in rates if _refusal(found, device, r) is None)
        raise UsageError(f"{name} refuses a rate of {device.rate:g} Hz. Use one of: {good}.")
    if code in (_INVALID_FORMAT, _INVALID_CHANNELS):
        raise UsageError(
            f"{name} refuses {device.channels} channels of {device.format}. Try others."
        )
    raise Absent(f"{name} cannot be opened: {error.args[0]}. Is another program using it?")


def widen_int24(data: memoryview) -> memoryview:
    """Packed 24-bit samples, right-justified in 32 bits."""
    wide = np.zeros((len(data) // 3, 4), np.uint8)
    wide[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
    return memoryview(wide.view("<i4") >> 8).cast("B")


class CardStream:
    """Once started, calls `take` with each block. After an exception there, `error` holds it."""

    def __init__(self, found: Input, device: DeviceConfig) -> None:
        check(found, device)
        library = _library()
        self.error: BaseException | None = None
        self._rate = device.rate
        self._is_jack, self._is_packed = found.is_jack, device.format == "int24"
        # JACK's ports are connected one by one, and until then they deliver zeros.
        self._to_skip = _JACK_CONNECT_BLOCKS if found.is_jack else 0
        self._first = True
        self._device, self._follows_hole, self._is_flagged = device, False, False
        # On ALSA, PortAudio copies the last of an odd number of outputs to the one after it.
        self._outputs = min(
            device.outputs + device.outputs % 2 * (not found.is_jack), found.outputs
        )
        options = {"device": found.index, "samplerate": device.rate, "blocksize": 0}
        options |= {"latency": device.settings["latency"], "dither_off": True}
        with self._opening(found):
            if not device.outputs:
                self._stream = library.RawInputStream(
                    channels=device.channels,
                    dtype=device.format,
                    callback=self._callback,
                    **options,
                )
            elif device.only_plays:
                self._stream = library.RawOutputStream(
                    channels=self._outputs, dtype="float32", callback=self._on_output, **options
                )
            else:
                channels, formats = (device.channels, self._outputs), (device.format, "float32")
                self._stream = library.RawStream(
                    channels=channels, dtype=formats, callback=self._on_both, **options
                )
        self._found = found
        _STREAMS.append(self)
        # PortAudio settles for a nearby rate without a word.
        if abs(self._stream.samplerate / device.rate - 1) > 0.001:
            raise UsageError(
                f'"{found.name}" runs at {self._stream.samplerate:g} Hz. Set that rate.'
            )

    @contextmanager
    def _opening(self, found: Input) -> Iterator[None]:
        try:
            with _hushed():
                yield
        except _library().PortAudioError as error:
            raise Absent(f'"{found.steady_name}" cannot be opened: {error.args[0]}.') from None

    def start(self, take: Take) -> None:
        self._take = take
        with self._opening(self._found):
            self._stream.start()

    def close(self) -> None:
        with _hushed():
            self._stream.stop()
            self._stream.close()

    def _on_both(self, heard: Any, to_play: Any, frames: int, times: Any, status: Any) -> None:
        self._callback(heard, frames, times, status, to_play)

    def _on_output(self, to_play: Any, frames: int, times: Any, status: Any) -> None:
        self._callback(None, frames, times, status, to_play)

    def _callback(
        self, heard: Any, frames: int, times: Any, status: Any, to_play: Any = None
    ) -> None:
        arrived_ns = steady_ns()
        try:
            out, flagged = None, status.input_overflow or self._is_flagged
            self._is_flagged = False
            if to_play is not None:
                out = self._out_block(to_play, frames, times, status)
                # ALSA restarts both directions after an xrun in either, but flags only that one.
                flagged |= status.output_underflow
            if self._first:
                self._first = False
                ask_for_real_time(_PRIORITY)
            if self._to_skip:
                self._to_skip -= 1
            elif out and status.input_underflow:  # PortAudio made these zeros up
                self._follows_hole, self._is_flagged = True, flagged
            elif frames and self.error is None:
                if heard is None:
                    data = memoryview(bytes(frames * self._device.frame_bytes))
                else:
                    data = widen_int24(memoryview(heard)) if self._is_packed else memoryview(heard)
                counter = None
                if self._is_jack:
                    at_s = times.outputBufferDacTime if heard is None else times.inputBufferAdcTime
                    counter = at_s * self._rate
                self._take(data, frames, arrived_ns, flagged, counter, out)
        except BaseException as error:  # PortAudio would end the stream in silence
            self.error = error

    def _out_block(self, buffer: Any, frames: int, times: Any, status: Any) -> OutBlock:
        samples = np.frombuffer(buffer, np.float32).reshape(frames, self._outputs)
        samples.fill(0)
        began_s = times.inputBufferAdcTime
        if self._device.only_plays:  # its ring's blocks are dated as if they had just been sampled
            began_s = times.currentTime - frames / self._rate
        delay_s = max(times.outputBufferDacTime - began_s, frames / self._rate)
        if not times.outputBufferDacTime or delay_s > _LONGEST_DELAY_S:
            delay_s = 2 * self._device.settings["latency"]  # this driver gives no times
        follows_hole = self._follows_hole or status.output_underflow or status.input_overflow
        self._follows_hole = False
        return OutBlock(samples, follows_hole, round(delay_s * self._rate))
