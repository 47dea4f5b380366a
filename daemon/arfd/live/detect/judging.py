"""Decide how a feedback rule responds to one rendition. Uses no ring, log or clock."""

import hashlib
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from arfd.config.playback import MOST_AFTER
from arfd.config.schema import RuleSettings, as_list
from arfd.features.timing import BOUT_GAP_S
from arfd.live.memory.playback import Verdict


class Event(NamedTuple):
    """An event that a detector has reported to a rule, in frames of the detector's device."""

    name: str
    onset: int
    decided: int  # the frame at which the detector decided
    # The rule may ignore the event if its speaker plays at the start of this range. Without a
    # `pitch_window`, it measures the pitch just before the stop.
    heard: range
    over_frames: int = 0  # how long the event had been over by then
    runs_on: bool = False  # it follows, with no pause, a syllable that has no name yet
    is_late: bool = False  # a syllable that had no early call, and was named only at its end


class Bout:
    """The recent syllables and early calls on one channel."""

    def __init__(self, rate: float) -> None:
        self._longest_gap = BOUT_GAP_S * rate
        self._syllables: deque[tuple[int, int, str]] = deque(maxlen=2 * MOST_AFTER)
        self.called_at: dict[str, int] = {}  # the frame of each name's last early call

    def add(self, start: int, stop: int, name: str) -> None:
        self._syllables.append((start, stop, name))

    def ends_in(self, names: Sequence[str], onset: int) -> bool:
        """Return whether `names` are the last syllables before `onset`, all in the same bout."""
        earlier = [each for each in self._syllables if each[0] < onset]
        for wanted in reversed(names):
            if not earlier:
                return False
            start, stop, name = earlier.pop()
            if name != wanted or onset - stop > self._longest_gap:
                return False
            onset = start
        return True


def is_target(settings: RuleSettings, event: Event, bout: Bout) -> bool:
    """Return whether the rule applies to an event, given its name and the syllables before it."""
    if settings.name not in (None, event.name) or (event.is_late and not settings.pitch_window):
        return False
    after = as_list(settings.after)
    return not after or (not event.runs_on and bout.ends_in(after, event.onset))


def verdict(settings: RuleSettings, pitch: float, is_resting: bool, plays_today: int) -> Verdict:
    """Return `played` if the rendition gets a trial, or else why it does not."""
    is_outside = settings.pitch is not None and not settings.pitch[0] <= pitch <= settings.pitch[1]
    if is_outside and not (is_resting and math.isnan(pitch)):
        return "escape"
    if is_resting:
        return "refractory"
    return "quota" if settings.quota is not None and plays_today >= settings.quota else "played"


def draw(settings: RuleSettings, rule: str, frame: int) -> tuple[str, bool]:
    """Return a trial's sound, and whether it is a catch trial.

    A hash replaces a random number, so that a replay draws the same trials every time.
    """
    digest, sounds = hashlib.sha256(f"{rule} {frame}".encode()).digest(), as_list(settings.sound)
    is_catch = int.from_bytes(digest[:6]) < settings.catch * 2**48
    return sounds[int.from_bytes(digest[6:12]) % len(sounds)], is_catch
