"""Describe a rig's latest entries, gaps, stimuli and commands as lines of text.

This module uses no socket or clock.
"""

from collections.abc import Hashable, Mapping
from typing import Literal

import msgspec

from arfctl.replies import Message

Tone = Literal["", "warn", "bad"]

_MOST_LINES = 200
_SAME_S = 10.0  # a gap or a stimulus that recurs within this time is added to the same line


class Line(msgspec.Struct):
    time: float  # in Unix seconds
    text: str
    tone: Tone = ""


class _Tally(msgspec.Struct):
    line: Line
    last: float
    total: float = 0


class ActivityLog:
    def __init__(self) -> None:
        self.lines: list[Line] = []  # the newest first
        self._tallies: dict[Hashable, _Tally] = {}

    def add(self, line: Line) -> None:
        self.lines = [line, *self.lines[: _MOST_LINES - 1]]

    def _count(self, key: Hashable, now: float, amount: float, tone: Tone) -> _Tally:
        """Add `amount` to the line that was recently used for `key`, or to a new line."""
        self._tallies = {k: each for k, each in self._tallies.items() if now - each.last < _SAME_S}
        if key not in self._tallies or not any(self._tallies[key].line is e for e in self.lines):
            self.add(Line(now, "", tone))
            self._tallies[key] = _Tally(self.lines[0], now)
        tally = self._tallies[key]
        tally.last, tally.total = now, tally.total + amount
        return tally

    def hear(self, message: Message, now: float, rates: Mapping[str, float]) -> None:
        """Add an `entry`, `gap` or `stimulus` message to the log.

        `rates` gives each device's sampling rate.
        """
        body, kind = message.body, message.topic.partition(".")[0]
        if kind == "entry":
            state = "opened" if body["state"] == "open" else body["state"]
            self.add(Line(now, f"Entry {body['entry']} {state}"))
        elif kind == "gap":
            where = body["device"] + (f" for {body['recorder']}" if "recorder" in body else "")
            gap = self._count((kind, where, body["cause"]), now, body["lost_frames"], "bad")
            rate = rates.get(body["device"])
            size = f"{round(gap.total / rate, 3):g} s" if rate else f"{gap.total} frames"
            gap.line.text = f"Gap of {size} on {where}: {body['cause']}"
        elif body["state"] != "ended":
            text = f"{body['name']} on {body['output']}: {body['state']}"
            sound = self._count(text, now, 1, "warn" if body["state"] in ("cut", "missed") else "")
            sound.line.text = text + f", {sound.total} times" * (sound.total > 1)
