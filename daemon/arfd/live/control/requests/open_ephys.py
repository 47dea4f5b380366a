"""Translate the text commands of Open Ephys's Network Events plugin into arfd's requests."""

import re
from collections.abc import Callable
from pathlib import Path

from arfd import protocol
from arfd.live.control.requests.handler import RequestHandler
from arfd.live.control.requests.refusal import Refusal
from arfd.support.logs import log

_KEY = re.compile(r"(?<!\S)(\w+)=")
_TTL = re.compile(r"ttl\s+line=(\d{1,9})\s+state=(\d{1,9})", re.IGNORECASE)
_NOT_HANDLED = "NotHandled"


def _pairs(text: str) -> protocol.Metadata:
    """Read `key=value` pairs. A value runs up to the next key, and so can contain spaces."""
    _, *parts = _KEY.split(text)
    return {key: value.rstrip() for key, value in zip(parts[::2], parts[1::2], strict=True)}


class OpenEphys:
    def __init__(self, handler: RequestHandler, folder_of: Callable[[str], Path]) -> None:
        self._handler, self._folder_of = handler, folder_of

    def answer(self, data: bytes) -> bytes:
        text = data[:4096].decode(errors="replace").replace("\0", "").strip()
        try:
            return self._answer(text).encode(errors="replace") if text else _NOT_HANDLED.encode()
        except Refusal as refusal:  # this protocol has no way to say why
            log.warning("Open Ephys command %r was refused: %s", text[:80], refusal.message)
            return _NOT_HANDLED.encode()

    def _answer(self, text: str) -> str:
        handler, names = self._handler, self._handler.rig.control.open_ephys_recorders
        word, rest = [*text.split(None, 1), ""][:2]
        recording = all(handler.changes.recorders[name].running for name in names)
        match word.lower():
            case "startacquisition":
                return "StartedAcquisition"
            case "stopacquisition":  # as in Open Ephys, this also ends a recording
                handler.decide(protocol.Stop(recorder=names))
                return "StoppedAcquisition"
            case "isacquiring":
                return "1"
            case "isrecording":
                return str(int(recording))
            case "getrecordingpath":
                return str(self._folder_of(names[0]))
            case "startrecord" if recording:
                return _NOT_HANDLED
            case "startrecord":
                handler.decide(protocol.Start(_pairs(rest), recorder=names))
                return "StartedRecording"
            case "stoprecord":
                handler.decide(protocol.Stop(recorder=names))
                return "StoppedRecording"
        handler.decide(protocol.Mark(text, recorder=names))
        if ttl := _TTL.fullmatch(text):
            return f"TTLHandled: Line={ttl[1]} State={ttl[2]}"
        if rest and word.lower() == "start":
            handler.decide(protocol.Begin(rest, recorder=names))
        elif rest and word.lower() == "stop":
            handler.decide(protocol.End(rest, recorder=names))
        return _NOT_HANDLED
