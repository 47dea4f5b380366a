"""The `sound` kind of device: a sound card or a sound server, opened through PortAudio."""

import time
from contextlib import closing
from functools import partial
from typing import Annotated

from msgspec import Meta

from arfd.config.rig import DeviceConfig
from arfd.config.schema import Count, DeviceKeys, Rate
from arfd.errors import ArfdError
from arfd.live import signals
from arfd.live.capture import mixer, portaudio
from arfd.live.capture.driver import Driver
from arfd.live.capture.intake import Intake
from arfd.live.capture.jack import JackConnections
from arfd.live.capture.mixer import Mixer
from arfd.live.capture.outputs import CardOutputs, OutBlock, report
from arfd.live.capture.pipewire import PipeWireGraph
from arfd.live.capture.rates import WrongRate
from arfd.live.capture.reporter import Reporter
from arfd.live.capture.second_clock import SeparateOutput
from arfd.live.capture.streams import BOTH, INPUT, OUTPUT, CardStream, pinned
from arfd.live.memory import levels
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.messages import DeviceFacts
from arfd.live.memory.ring import NEVER, Ring
from arfd.support.formats import Format
from arfd.support.logs import log
from arfd.support.priority import limit_real_time

_CHECK_S, _QUICK_S = 1.0, 0.1
_LONGEST_SPIN_S = 0.6  # at real-time priority, where it may starve the thread that would notice
_LAST_BLOCK_TRIES = 30
_SILENT_FRAMES = 64
_STALLED_NS = 300_000_000


class SoundCardKeys(DeviceKeys, kw_only=True):
    has_own_clock = True

    device: Annotated[str, Meta(min_length=1)]
    rate: Rate = 48000
    channels: Count | None = None
    format: Format = "int16"
    latency: Annotated[float, Meta(ge=0.001, le=1)] = 0.1


class SoundCardDriver(Driver):
    keys = SoundCardKeys

    def __init__(self, device: DeviceConfig, reporter: Reporter) -> None:
        self._device, self._reporter = device, reporter
        self._input = found = pinned(portaudio.find(device, reporter.identity), device)
        if found.source and found.identity != reporter.identity:
            log.info('Device "%s" records "%s".', device.name, found.steady_name)
        shares_stream = device.outputs and found.is_jack  # which has one clock
        self._sides = OUTPUT if device.only_plays else BOTH if shares_stream else INPUT
        if not found.is_jack:
            limit_real_time(_LONGEST_SPIN_S)
        self._stream = CardStream(found, device, self._sides)
        reporter.identity = found.identity
        self._wrong_rate = WrongRate(device.rate)
        with portaudio.hushed():
            self._mixer = Mixer(found.mixer, bool(device.outputs)) if found.mixer else None

    def deliver(self, intake: Intake, origin_ns: int) -> None:
        ring, outputs, separate = intake.ring, CardOutputs(intake.players), None
        if self._device.outputs and not self._sides.plays:
            separate = SeparateOutput(self._input, self._device, outputs, self._reporter)
        # Closing the stream could hang, so these flags disable its callback instead. A lock would
        # cost the callback more time.
        is_open, is_taking = True, False

        def take(
            data: memoryview,
            frames: int,
            arrived_ns: int,
            flagged: bool,
            counter: float | None,
            out: OutBlock | None,
        ) -> None:
            nonlocal is_taking
            is_taking = True
            try:
                if is_open:
                    on_placed = None
                    if separate:
                        on_placed = partial(separate.bridge.recorded, frames, arrived_ns)
                    elif out and ring.head < ring.limit and (told := outputs.fill(out, arrived_ns)):
                        on_placed = partial(report, told)
                    intake.take(data, frames, arrived_ns, flagged, counter, on_placed)
            finally:
                is_taking = False

        self._check_mixer()
        intake.set_buffer(self._stream.buffer_s)
        self._stream.start(take)
        try:
            if separate:
                separate.start()
            self._watch(intake)
            # Let the block that is being sampled arrive: a last mark may fall in it.
            # Also let a late block catch up, or it would count as a loss.
            stopped_ns = steady_ns()
            for _ in range(_LAST_BLOCK_TRIES):
                if (ring.pulse < stopped_ns or intake.is_holding) and ring.head < ring.limit:
                    signals.is_woken_within(0.01)
            if _is_stalled(ring) and ring.head < ring.limit:  # the supervisor counts the rest
                raise ArfdError("it stopped delivering samples.")
        finally:
            if separate:
                separate.ending.set()
            is_open = False
            while is_taking:
                time.sleep(0.001)
            intake.flush()
            if separate and separate.is_alive():
                separate.join(_QUICK_S)

    def _watch(self, intake: Intake) -> None:
        """Check the stream for faults until told to stop, or until the ring reaches its limit."""
        ring, found, checked_at = intake.ring, self._input, time.monotonic()
        pause_s = _CHECK_S if found.is_jack and ring.limit == NEVER else _QUICK_S
        with closing(JackConnections(found.name, ring.device.channels)) as jack:
            while not signals.is_woken_within(pause_s) and ring.head < ring.limit:
                if self._stream.error:
                    raise ArfdError(f"its callback failed: {self._stream.error!r}.")
                if self._stream.is_spinning():
                    raise ArfdError(f"it stopped delivering samples. {self.when_silent}")
                if time.monotonic() - checked_at >= _CHECK_S:
                    self._check_source(ring, jack)
                    self._check_mixer()
                    self._check_rate(intake)
                    checked_at = time.monotonic()

    def _check_source(self, ring: Ring, jack: JackConnections) -> None:
        found = self._input
        if _is_stalled(ring):  # do not ask JACK then: libjack crashes if its server is gone
            if found.source and not PipeWireGraph().is_fed_by(found.source):
                raise ArfdError(f'"{found.identity}" is gone.')
        elif found.is_jack and ring.device.only_plays:
            if jack.sink_is_gone(ring.device.outputs):
                raise ArfdError("its JACK sink is gone.")
        elif found.is_jack and _is_silent(ring) and jack.source_is_back_unconnected():
            raise ArfdError("its JACK source had gone, and is being connected again.")

    def _check_mixer(self) -> None:
        known = self._reporter.facts.mixer
        if (settings := self._mixer.read() if self._mixer else {}) != known:
            change = mixer.changes(known, settings)
            self._reporter.describe(DeviceFacts(mixer=settings), change)
            if change:
                log.info('Device "%s": %s', self._device.name, change)
        switch = None if self._device.only_plays else mixer.automatic_gain(settings)
        self._reporter.warn(
            "gain",
            "automatic gain control is on, so its levels cannot be compared. Switch it off: "
            f"amixer -D {self._input.mixer} cset name='{switch}' off" * bool(switch),
        )

    def _check_rate(self, intake: Intake) -> None:
        rate = self._wrong_rate.true_rate(intake.measured_rate, time.monotonic())
        self._reporter.warn(
            "rate",
            f"it runs at {rate or 0:g} Hz, but was opened at a rate of {self._device.rate:g} Hz, "
            "so pitches and durations are wrong. Does it follow an external clock? Change that "
            "clock, or the device's `rate`." * bool(rate),
        )


def _is_stalled(ring: Ring) -> bool:
    return steady_ns() - ring.pulse > _STALLED_NS


def _is_silent(ring: Ring) -> bool:
    block = levels.newest(ring, 0, _SILENT_FRAMES)[1]
    return block is not None and not block.any()
