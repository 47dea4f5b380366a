"""A rig's history: what went wrong and when, and what the rig recorded each day.

The history survives restarts. It also keeps the microphones' noise floors, the verdict on the
computer's clock, and how often the feedback rules have played. The time between two runs is
included as a problem of the rig.

This module uses no clock or file.
"""

from collections import Counter
from collections.abc import Container, Iterable, Mapping

import msgspec

from arfd import protocol
from arfd.config.rig import name_in
from arfd.live.control.problems import Problem
from arfd.live.control.unset_clock import ClockVerdict
from arfd.live.memory.day_totals import KEPT_DAYS, DayTotals, sum_days
from arfd.live.memory.floors import Floors
from arfd.live.memory.playback import DayPlays

FORMAT = 1
DOWN = "down"  # the kind of the time between two runs

_MOST_EPISODES = 1000
_MOST_CHARACTERS = 600
_RETURNS_S = 2.0  # a problem that is back this soon had not ended


class Episode(msgspec.Struct, array_like=True):
    """One problem, from its start to its end."""

    start: float
    stop: float | None
    subject: str
    kind: str
    message: str
    identity: str = ""


class RunDay(msgspec.Struct, array_like=True):
    """A recorder's totals for one day, in one run."""

    run: str  # empty for the sum of runs that are over
    key: str  # the recorder's, in that run
    date: str
    totals: DayTotals

    @property
    def recorder(self) -> str:
        return name_in(self.key)


class History(msgspec.Struct):
    episodes: list[Episode] = []
    days: list[RunDay] = []
    alive_at: float = 0.0  # when the daemon was last known to run
    on_problem: list[str] = []  # the last one used, for a start that cannot read its configuration
    changes: int = 0  # counts up, to show which of two copies is newer
    format: int = FORMAT
    floors: Floors = {}
    clock: ClockVerdict | None = None
    plays: list[DayPlays] = []  # for the feedback rules' quotas

    def update(self, now: float, problems: Iterable[Problem]) -> bool:
        """Begin an episode for each new problem, and end those of problems that are over.

        Return whether any episode changed.
        """
        self.alive_at, new = now, {problem.identity: problem for problem in problems}
        is_changed = False
        for episode in reversed(self.episodes):
            if episode.stop is None and new.pop(episode.identity, None) is None:
                episode.stop, is_changed = max(now, episode.start), True
            elif episode.stop and 0 <= now - episode.stop < _RETURNS_S and episode.identity in new:
                episode.stop, is_changed = None, True
                del new[episode.identity]
        for problem in new.values():
            self.add(problem, problem.since or now, None)
        return is_changed or bool(new)

    def add(self, problem: Problem, start: float, stop: float | None) -> None:
        """Add an episode. If there are too many, drop the oldest of the commonest problem."""
        message = problem.message[:_MOST_CHARACTERS].encode(errors="replace").decode()
        identity = problem.identity if stop is None else ""
        self.episodes.append(Episode(start, stop, problem.subject, problem.kind, message, identity))
        ended = [each for each in self.episodes if each.stop is not None]
        if len(ended) > _MOST_EPISODES:
            ((commonest, _),) = Counter((e.subject, e.kind) for e in ended).most_common(1)
            self.episodes.remove(next(e for e in ended if (e.subject, e.kind) == commonest))

    def begin(self, problem: Problem, start: float) -> None:
        """Begin an episode unless the problem has one open, and end any other of its kind."""
        for episode in self.episodes:
            if episode.stop is None and episode.identity == problem.identity:
                return
            if episode.stop is None and episode.kind == problem.kind:
                episode.stop = max(start, episode.start)
        self.add(problem, start, None)

    def has(self, subject: str, start: float) -> bool:
        """Return whether an episode of that subject begins at exactly `start`."""
        return any((each.subject, each.start) == (subject, start) for each in self.episodes)

    @property
    def is_down(self) -> bool:
        return any(each.kind == DOWN and each.stop is None for each in self.episodes)

    def go_down(self, rig: str, since: float, why: str) -> None:
        """End every open episode, and begin one for the time that the daemon is not running."""
        for episode in self.episodes:
            episode.stop = max(since, episode.start) if episode.stop is None else episode.stop
        self.add(Problem(rig, DOWN, f"The daemon was not running: {why}."), since, None)

    def since(self, earliest: float) -> list[protocol.PastProblem]:
        """Return the episodes that had not ended before `earliest`, the oldest first."""
        return [
            {
                "start": each.start,
                "stop": each.stop,
                "subject": each.subject,
                "message": each.message,
            }
            for each in sorted(self.episodes, key=lambda each: each.start)
            if each.stop is None or each.stop >= earliest
        ]

    def count(self, run: str, days: Mapping[str, Mapping[str, DayTotals]]) -> None:
        """Store a run's newest totals, which are given by recorder key and then by date."""
        known = {(each.run, each.key, each.date): each for each in self.days}
        for key, by_date in days.items():
            for date, totals in by_date.items():
                known[run, key, date] = RunDay(run, key, date, totals)
        latest = list(dict.fromkeys(each.date for each in known.values()))[-KEPT_DAYS:]
        kept = set(latest).union(*days.values())
        self.days = [each for each in known.values() if each.date in kept]

    def sum_up_runs(self, unfinished: Container[str]) -> None:
        """Merge the totals of all runs except the `unfinished`, so that they do not pile up."""
        groups: dict[tuple[str, str, str], list[DayTotals]] = {}
        for each in self.days:
            whose = (each.run, each.key) if each.run in unfinished else ("", each.recorder)
            groups.setdefault((*whose, each.date), []).append(each.totals)
        self.days = [RunDay(*whose, sum_days(totals)) for whose, totals in groups.items()]

    def day_of(self, recorder: str, date: str) -> DayTotals:
        return sum_days([e.totals for e in self.days if (e.recorder, e.date) == (recorder, date)])

    def last_sound(self, recorder: str, animal: str) -> float | None:
        """Return the Unix time of an animal's last sound on any of the days that are kept."""
        days = (each.totals.animals.get(animal) for each in self.days if each.recorder == recorder)
        return max((day.last_sound for day in days if day and day.last_sound), default=None)
