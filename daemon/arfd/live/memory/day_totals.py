"""The daily totals of a recorder and its animals, and their sum over several runs."""

from collections import Counter
from collections.abc import Sequence

import msgspec

KEPT_DAYS = 3
KEPT_PITCHES = 200


class RuleDay(msgspec.Struct, array_like=True):
    outcomes: dict[str, int] = {}
    pitches: list[float] = []  # the latest


class AnimalDay(msgspec.Struct, array_like=True):
    sounds_by_hour: list[int] = msgspec.field(default_factory=lambda: [0] * 24)
    during_stimuli: int = 0
    last_sound: float | None = None  # in Unix seconds
    rules: dict[str, RuleDay] = {}


class DayTotals(msgspec.Struct):
    """What one recorder has done on one local day."""

    entries: int = 0
    recorded_s: float = 0.0
    listened_s: float = 0.0
    lost_s: float = 0.0
    last_entry: float | None = None  # when it began, in Unix seconds
    animals: dict[str, AnimalDay] = {}  # by name, so that a new bird inherits no song


def sum_days(days: Sequence[DayTotals]) -> DayTotals:
    """Add up the totals of several runs, which must be in chronological order."""
    names = dict.fromkeys(name for day in days for name in day.animals)
    return DayTotals(
        sum(day.entries for day in days),
        sum(day.recorded_s for day in days),
        sum(day.listened_s for day in days),
        sum(day.lost_s for day in days),
        max((day.last_entry for day in days if day.last_entry), default=None),
        {n: _sum_animal([day.animals[n] for day in days if n in day.animals]) for n in names},
    )


def _sum_animal(days: list[AnimalDay]) -> AnimalDay:
    rules: dict[str, RuleDay] = {}
    for name, rule in (item for day in days for item in day.rules.items()):
        total = rules.setdefault(name, RuleDay())
        total.outcomes = dict(Counter(total.outcomes) + Counter(rule.outcomes))
        total.pitches = [*total.pitches, *rule.pitches][-KEPT_PITCHES:]
    return AnimalDay(
        list(map(sum, zip(*(day.sounds_by_hour for day in days), strict=False))),
        sum(day.during_stimuli for day in days),
        max((day.last_sound for day in days if day.last_sound), default=None),
        rules,
    )
