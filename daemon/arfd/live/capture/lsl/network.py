"""The only module that uses pylsl. Loading pylsl starts threads that search the network."""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.errors import ArfdError, escaped
from arfd.live.capture.lsl.choice import Lost, Stream
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.messages import StreamChannel
from arfd.support import logs

_BUFFER_S = 60  # how much liblsl buffers for a reader that is held up
SEARCH_S = 1.5  # until every stream has had time to answer
CORRECTION_S = 5.0  # the wait for an outlet's clock. liblsl tries every 2 s, and fails under load

_FORMATS = ("undefined", "float32", "double64", "string", "int32", "int16", "int8", "int64")
_MARKER_BUFFER = 1000  # in hundreds
_CONNECT_S = 2.0
_LONGEST_TEXT = 100
_PREFIXES = {"nano": "n", "micro": "u", "milli": "m", "": ""}
_UNITS = {f"{word}volt": f"{letter}V" for word, letter in _PREFIXES.items()}
_UNITS |= {"\u00b5v": "uV", "\u03bcv": "uV"}


@cache
def _library() -> Any:
    # liblsl logs each step to descriptor 2. Discard that, and give our own log a new descriptor.
    sys.stderr = os.fdopen(os.dup(2), "w", buffering=1, errors="backslashreplace")
    logs.start()
    with open(os.devnull, "w") as null:  # noqa: PTH123
        os.dup2(null.fileno(), 2)
    try:
        import pylsl
    except (RuntimeError, OSError):
        raise ArfdError(
            "pylsl cannot load liblsl. Install that, and name its file in PYLSL_LIB."
        ) from None
    return pylsl


class Network:
    """Finds the LSL streams on the network. One that has ended stays listed for five seconds."""

    def __init__(self) -> None:
        self._resolver, self._began_at = _library().ContinuousResolver(), time.monotonic()
        self._lost: set[str] = set()

    @property
    def has_searched(self) -> bool:
        return time.monotonic() - self._began_at > SEARCH_S

    def streams(self) -> list[Stream]:
        """Return the streams, leaving out any lost stream that another of its name has replaced."""
        found = [
            Stream(
                *(info.name(), info.source_id(), info.hostname(), info.uid()),
                *(
                    info.nominal_srate(),
                    info.channel_count(),
                    _FORMATS[info.channel_format()],
                    info,
                ),
            )
            for info in self._resolver.results()
        ]
        gone = self._lost = self._lost & {each.uid for each in found}
        alive = {each.name for each in found if each.uid not in gone}
        return [each for each in found if each.uid not in gone or each.name not in alive]

    def note_lost(self, stream: Stream) -> None:
        self._lost = self._lost | {stream.uid}


class Inlet:
    """A connection to one stream. Every method raises Lost once the connection is lost."""

    def __init__(self, network: Network, stream: Stream) -> None:
        self._network, self.stream = network, stream
        buffer = _BUFFER_S if stream.rate else _MARKER_BUFFER
        # liblsl's own recovery is silent, and fails if the stream has changed its shape.
        self._inlet = _library().StreamInlet(stream.handle, buffer, recover=False, as_numpy=True)
        with self._noticing_loss():
            self._inlet.open_stream(_CONNECT_S)

    @contextmanager
    def _noticing_loss(self) -> Iterator[None]:
        errors = _library().util
        try:
            yield
        except (errors.LostError, errors.TimeoutError):
            self._network.note_lost(self.stream)
            raise Lost(self.stream) from None

    def pull(self, most: int, wait_s: float = 0.0) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """Return the samples that have arrived, and their stamps by the outlet's clock."""
        with self._noticing_loss():
            samples, stamps = self._inlet.pull_chunk(
                wait_s, most, min_samples=1 if wait_s else None
            )
        return samples, stamps

    def to_steady_s(self) -> float | None:
        """Return the seconds to add to a stamp to get steady time, or None if not yet known."""
        library = _library()
        with self._noticing_loss(), suppress(library.util.TimeoutError):
            correction_s: float = self._inlet.time_correction(0)
            readings = ((steady_ns(), library.local_clock(), steady_ns()) for _ in range(2))
            _, local_s = min((end - at, (at + end) / 2e9 - local) for at, local, end in readings)
            return correction_s + float(local_s)
        return None

    def channels(self) -> list[StreamChannel]:
        """Return the stream's description of each channel, or an empty list if any is missing."""
        with self._noticing_loss():
            info = self._inlet.info(_CONNECT_S)
        found: list[StreamChannel] = []
        node = info.desc().child("channels").child("channel")
        while not node.empty() and len(found) <= self.stream.channels:
            label, unit, factor = (
                escaped(node.child_value(key).strip())[:_LONGEST_TEXT]
                for key in ("label", "unit", "scaling_factor")
            )
            found.append(described(label, unit, factor))
            node = node.next_sibling("channel")
        return found if len(found) == self.stream.channels else []


def described(label: str, unit: str, factor: str) -> StreamChannel:
    """Return a channel's description, with volts spelt as arfd's other commands spell them.

    The unit is left out if its scaling factor is not a usable number.
    """
    with suppress(ValueError):
        if (scale := float(factor or 1)) and math.isfinite(scale):
            return StreamChannel(label, _UNITS.get(unit.lower().removesuffix("s"), unit), scale)
    return StreamChannel(label)
