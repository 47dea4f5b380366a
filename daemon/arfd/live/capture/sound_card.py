"""A device that PortAudio reaches: a card, or a sound server."""

import time
from contextlib import closing
from typing import Annotated

from msgspec import Meta

from arfd.config.rig import DeviceConfig
from arfd.config.schema import Count, DeviceKeys, Rate
from arfd.errors import ArfdError
from arfd.live import signals
from arfd.live.capture import portaudio
from arfd.live.capture.driver import Driver
from arfd.live.capture.intake import Intake
from arfd.live.capture.jack import JackConnections
from arfd.live.capture.outputs import CardOutputs, OutBlock
from arfd.live.capture.pipewire import PipeWireGraph
from arfd.live.memory import levels
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.ring import NEVER, Ring
from arfd.support.formats import Format
from arfd.support.logs import log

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

    def __init__(self, device: DeviceConfig, last_identity: str) -> None:
        chosen = portaudio.find(device, last_identity)
        self._input = found = portaudio.pinned(chosen, device)
        if found.source and found.identity != last_identity:
            log.info('Device "%s" records "%s".', device.name, found.steady_name)
        self.identity = found.identity
        self._stream = portaudio.CardStream(found, device)

    def deliver(self, intake: Intake, origin_ns: int) -> None:
        ring = intake.ring
        outputs = CardOutputs(intake.players)
        # Closing the stream could hang, so these shut its callback out. A lock costs it more.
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
                    on_placed = (
                        outputs.fill(out, arrived_ns) if out and ring.head < ring.limit else None
                    )
                    intake.take(data, frames, arrived_ns, flagged, counter, on_placed)
            finally:
                is_taking = False

        self._stream.start(take)
        try:
            self._watch(ring)
            # Let the block that is being sampled arrive: it may hold the frame of a last mark.
            stopped_ns = steady_ns()
            for _ in range(_LAST_BLOCK_TRIES):
                if ring.pulse < stopped_ns and ring.head < ring.limit:
                    signals.is_woken_within(0.01)
            if _is_stalled(ring) and ring.head < ring.limit:  # the supervisor counts the rest
                raise ArfdError("it stopped delivering samples.")
        finally:
            is_open = False
            while is_taking:
                time.sleep(0.001)
            intake.flush()

    def _watch(self, ring: Ring) -> None:
        """Until told to stop, or the limit is reached."""
        found, pause_s = self._input, 1.0 if ring.limit == NEVER else 0.1
        with closing(JackConnections(found.name, ring.device.channels)) as jack:
            while not signals.is_woken_within(pause_s) and ring.head < ring.limit:
                if self._stream.error:
                    raise ArfdError(f"its callback failed: {self._stream.error!r}.")
                if _is_stalled(ring):  # and libjack crashes with no server
                    if found.source and not PipeWireGraph().is_fed_by(found.source):
                        raise ArfdError(f'"{found.identity}" is gone.')
                elif found.is_jack and ring.device.only_plays:
                    if jack.sink_is_gone(ring.device.outputs):
                        raise ArfdError("its JACK sink is gone.")
                elif found.is_jack and _is_silent(ring) and jack.source_is_back_unconnected():
                    raise ArfdError("its JACK source had gone, and is being connected again.")


def _is_stalled(ring: Ring) -> bool:
    return steady_ns() - ring.pulse > _STALLED_NS


def _is_silent(ring: Ring) -> bool:
    block = levels.newest(ring, 0, _SILENT_FRAMES)[1]
    return block is not None and not block.any()
