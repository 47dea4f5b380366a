"""Add up what one recorder does on each local day, for the status."""

import math
from collections.abc import Iterable

from arfd.config.calendar import minute_at
from arfd.live.memory.day_totals import KEPT_DAYS, KEPT_PITCHES, AnimalDay, DayTotals, RuleDay
from arfd.live.memory.playback import Rendition
from arfd.live.memory.ring import NEVER, Ring
from arfd.live.record.decide.state import Annotation

_KEPT_ANIMALS = 8  # in one box on one day
_EARLY_S = 0.01  # by which a detector can put a sound's onset before that of its stimulus


class DayCounter:
    """Keeps a recorder's daily totals.

    The totals are in the recorder's checkpoint, so a new writer counts nothing twice.
    """

    def __init__(self, days: dict[str, DayTotals], primary: Ring) -> None:
        self._days, self._primary = days, primary
        self._stimuli: dict[Annotation, None] = {}  # sounds during these may still be counted

    def _day_of(self, frame: int) -> DayTotals:
        date = minute_at(self._primary.utc_at(frame), None).date
        if date not in self._days:
            for old in list(self._days)[: 1 - KEPT_DAYS]:
                del self._days[old]
            self._days[date] = DayTotals()
        return self._days[date]

    def _animal_day(self, animal: str, frame: int) -> AnimalDay:
        animals = self._day_of(frame).animals
        if animal not in animals:
            for old in list(animals)[: 1 - _KEPT_ANIMALS]:
                del animals[old]
            animals[animal] = AnimalDay()
        return animals[animal]

    def follow_stimuli(self, stimuli: Iterable[Annotation], counted_to: float) -> None:
        """Note the planner's stimuli, and forget those that ended before the frame `counted_to`.

        They are kept here because the planner drops a stimulus before the sounds of that time are
        stored.
        """
        ended = (each for each in self._stimuli if (each.stop or 0) > counted_to)
        self._stimuli = dict.fromkeys((*ended, *stimuli))

    def add_sounds(self, animal: str, onsets: Iterable[int]) -> None:
        """Count the sounds that begin at the frames `onsets`."""
        early = _EARLY_S * self._primary.device.rate
        sounded = [each for each in self._stimuli if not each.played or each.played.has_sounded]
        for onset in onsets:
            day, utc_ns = self._animal_day(animal, onset), self._primary.utc_at(onset)
            if any(each.start - early <= onset < (each.stop or NEVER) for each in sounded):
                day.during_stimuli += 1
            else:
                day.sounds_by_hour[minute_at(utc_ns, None).hour] += 1
                day.last_sound = max(utc_ns / 1e9, day.last_sound or 0)

    def add_rendition(self, animal: str, row: Rendition) -> None:
        rule = self._animal_day(animal, row.start).rules.setdefault(row.rule, RuleDay())
        rule.outcomes[row.outcome] = rule.outcomes.get(row.outcome, 0) + 1
        if math.isfinite(row.pitch):
            rule.pitches = [*rule.pitches, round(row.pitch, 1)][-KEPT_PITCHES:]

    def add_entry(self, start: int) -> None:
        day = self._day_of(start)
        day.entries, day.last_entry = day.entries + 1, self._primary.utc_at(start) / 1e9

    def remove_entry(self, start: int) -> None:
        day = self._day_of(start)
        day.entries = max(day.entries - 1, 0)

    def add_frames(self, start: int, recorded: int = 0, listened: int = 0, lost: int = 0) -> None:
        """Count frames on the day of `start`. A negative `recorded` subtracts frames."""
        day, rate = self._day_of(start), self._primary.device.rate
        day.recorded_s = max(day.recorded_s + recorded / rate, 0)
        day.listened_s += listened / rate
        day.lost_s += lost / rate
