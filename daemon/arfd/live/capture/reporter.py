"""Send a device's status to the supervisor, and its notes and markers to its recorders."""

import os
import threading
import time

import msgspec
from msgspec.structs import replace

from arfd.live.memory.messages import (
    CaptureState,
    CaptureStatus,
    DeviceFacts,
    DeviceNote,
    Marker,
    WarningKind,
)
from arfd.live.memory.ring import Ring
from arfd.live.memory.run import Run


class Reporter:
    """Reports a device's state, warnings, facts and markers.

    Any thread may call it, but a card's callback must not. Each message is written to follow the
    device's name.
    """

    def __init__(self, run: Run, ring: Ring) -> None:
        self._ring, self._lock = ring, threading.RLock()
        self._board = run.status_log(process := f"capture.{ring.device.key}")
        self._notes, self._markers = run.device_notes(ring.device), run.markers(ring.device)
        last = run.status(process, CaptureStatus)
        self.identity = last.identity if last else ""  # of the hardware that this run has opened
        self._status = CaptureStatus(os.getpid(), "ready")
        note = self._notes.last() if self._notes else None
        facts = msgspec.msgpack.decode(note, type=DeviceNote).facts if note else DeviceFacts()
        self.facts = facts  # as the last process left them, at first
        if facts.warnings:
            self._tell("", replace(facts, warnings={}))

    def post(self, state: CaptureState, message: str = "") -> None:
        with self._lock:
            self._status = replace(self._status, state=state, message=message)
            self._post()

    def _post(self) -> None:
        self._status = replace(
            self._status,
            identity=self.identity,
            warnings=self.facts.warnings,
            serial=self._status.serial + 1,
        )
        self._board.append(msgspec.msgpack.encode(self._status))

    def warn(self, kind: WarningKind, message: str) -> None:
        """Show a problem in the status and in the files' logs. An empty message clears it."""
        with self._lock:
            old = self.facts.warnings.get(kind, "")
            if message != old:
                warnings = {k: text for k, text in self.facts.warnings.items() if k != kind}
                warnings |= {kind: message} if message else {}
                self._tell(
                    message or f"this is over: {old}", replace(self.facts, warnings=warnings)
                )
                self._post()

    def describe(self, facts: DeviceFacts, message: str = "") -> None:
        """Set the facts that entries store from now on, and add a line to the files' logs."""
        with self._lock:
            self._tell(message, replace(facts, warnings=self.facts.warnings))

    def note(self, message: str) -> None:
        """Add a line to the files' logs."""
        with self._lock:
            self._tell(message, self.facts)

    def _tell(self, message: str, facts: DeviceFacts) -> None:
        self.facts = facts
        if self._notes:
            note = DeviceNote(self._ring.head, time.time_ns(), message, facts)
            self._notes.append(msgspec.msgpack.encode(note))

    def mark(self, marker: Marker) -> None:
        assert self._markers is not None
        with self._lock:
            self._markers.append(msgspec.msgpack.encode(marker))
