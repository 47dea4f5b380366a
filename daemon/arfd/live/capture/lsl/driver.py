"""The `lsl` kind of device: its keys, and waiting for its stream."""

import time
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta

from arfd.config.rig import DeviceConfig
from arfd.config.schema import Count, DeviceKeys, Rate
from arfd.errors import ArfdError, UsageError, missing_extra, shown
from arfd.live import signals
from arfd.live.capture.command.reader import CATCHING_UP_S
from arfd.live.capture.driver import Driver
from arfd.live.capture.intake import Intake
from arfd.live.capture.lsl import choice, markers
from arfd.live.capture.lsl.network import Inlet, Network
from arfd.live.capture.lsl.reader import PULL_S, StreamReader
from arfd.live.capture.naming import Absent
from arfd.live.capture.rates import WrongRate
from arfd.live.capture.reporter import Reporter
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.messages import DeviceFacts, StreamChannel

_RETRY_S, _CHECK_S = 0.1, 1.0
_LAST_SAMPLES_S = 0.5

Name = Annotated[str, Meta(min_length=1)]


class LslKeys(DeviceKeys, kw_only=True):
    has_own_clock = True

    stream: Name
    source_id: Name | None = None
    markers: Annotated[list[Name], Meta(max_length=32)] | Name = []  # noqa: RUF012
    rate: Rate
    channels: Count
    format: Literal["int16", "int32", "float32"] = "float32"
    timeout: Annotated[float, Meta(ge=0.1, le=600)] = 5.0

    def resolve(self, folder: Path, inputs: Mapping[str, int]) -> dict[str, Any]:
        names = [self.markers] if isinstance(self.markers, str) else self.markers
        return super().resolve(folder, inputs) | {"markers": list(dict.fromkeys(names))}


class LslDriver(Driver):
    """Records an LSL stream.

    The process keeps running when the stream is lost, so that markers are still stored.
    """

    keys = LslKeys
    when_silent = "Check its stream's program, and the network."
    when_lossy = "Its timestamps jumped. Is its program or the network overloaded?"

    @staticmethod
    def check(device: DeviceConfig) -> None:
        where = f"devices.{device.name}"
        if device.outputs:
            raise UsageError(f"{where} is a stream, and cannot play. Put outputs on a sound card.")
        if find_spec("pylsl") is None:
            raise UsageError(missing_extra(where, "pylsl", "lsl"))

    def __init__(self, device: DeviceConfig, reporter: Reporter) -> None:
        self._device, self._reporter, self._network = device, reporter, Network()
        self._claim = choice.Claim(reporter.identity)
        self._wrong_rate = WrongRate(device.rate)
        self._is_stopping = False

    def deliver(self, intake: Intake, origin_ns: int) -> None:
        ring = intake.ring
        ring.release()  # until samples come, the supervisor counts those that are missed
        with markers.listening(self._device.markers, self._network, self._reporter):
            while True:
                try:
                    return self._record(intake, Inlet(self._network, self._choose()))
                except ArfdError as error:
                    if self._network.has_searched:
                        self._reporter.post("waiting", str(error))
                    if self._is_stopped_within(_RETRY_S) or ring.head >= ring.limit:
                        raise

    def _is_stopped_within(self, seconds: float) -> bool:
        self._is_stopping = self._is_stopping or signals.is_woken_within(seconds)
        return self._is_stopping

    def _choose(self) -> choice.Stream:
        return choice.choose(self._device, self._network.streams(), self._claim)

    def _record(self, intake: Intake, inlet: Inlet) -> None:
        ring, channels = intake.ring, inlet.channels()
        reader, is_chosen = StreamReader(inlet, intake, self._reporter), False
        checked_at = time.monotonic()
        try:
            while ring.head < ring.limit and not self._is_stopped_within(reader.pause_s):
                if not is_chosen and self._network.has_searched:  # so that a twin has answered too
                    if self._choose() != inlet.stream:
                        raise choice.Lost(inlet.stream)
                    self._adopt(inlet.stream, channels)
                    is_chosen = True
                reader.turn(may_store=is_chosen)
                if is_chosen and time.monotonic() - checked_at > _CHECK_S:
                    checked_at = time.monotonic()
                    self._check_streams(inlet.stream, reader)
                    self._check_rate(intake)
            if ring.head < ring.limit or not reader.is_delivering:
                self._finish(reader)
        finally:
            reader.let_go()

    def _adopt(self, stream: choice.Stream, channels: list[StreamChannel]) -> None:
        self._reporter.identity = self._claim.identity = stream.identity
        told = {"name": stream.name, "source_id": stream.source_id, "host": stream.host}
        rounded = " Its double64 values are rounded to float32." * (stream.format == "double64")
        self._reporter.describe(
            DeviceFacts(stream=told | {"format": stream.format}, channels=channels),
            f"it records the stream {shown(stream.name)} on {shown(stream.host)}, whose source_id "
            f"is {shown(stream.source_id)}.{rounded}",
        )

    def _check_streams(self, ours: choice.Stream, reader: StreamReader) -> None:
        found = choice.named(self._device, self._network.streams())
        twins = [each for each in found if each != ours]
        if reader.silent_s > (self._device.timeout or 0) and (twins or ours not in found):
            self._network.note_lost(ours)
            raise choice.Lost(ours)
        if reader.silent_s < _CHECK_S:
            self._claim.note_twins(twins)
        self._reporter.warn(
            "twin",
            f"another stream is now named {shown(ours.name)} too. The first is still recorded, "
            "but the next start would be refused. Set `source_id`." * bool(twins),
        )

    def _check_rate(self, intake: Intake) -> None:
        rate = self._wrong_rate.true_rate(intake.measured_rate, time.monotonic())
        self._reporter.warn(
            "rate",
            f"its timestamps show a rate of {rate or 0:g} Hz, but its stream declares "
            f"{self._device.rate:g} Hz. Check the program that sends it." * bool(rate),
        )

    def _finish(self, reader: StreamReader) -> None:
        """Store the samples up to the moment of the stop, since a last mark may fall in them."""
        stopped_s = steady_ns() / 1e9
        while reader.is_delivering and reader.reached_s < stopped_s:
            patience_s = CATCHING_UP_S if reader.is_behind else _LAST_SAMPLES_S
            if steady_ns() / 1e9 - stopped_s > patience_s:
                break
            time.sleep(PULL_S)
            reader.turn(may_store=True)
        if not reader.is_delivering or reader.silent_s > (self._device.timeout or 0) / 2:
            raise Absent("its stream was not delivering samples.")  # the supervisor counts the rest
