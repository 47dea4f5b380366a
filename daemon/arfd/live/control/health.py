"""Report the rig's problems to the log, the history, the alerts and systemd."""

import time

from arfd.live.control.alerts import Alerts
from arfd.live.control.history_file import HistoryFile
from arfd.live.control.problems import Problem
from arfd.live.control.systemd import Notifier
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.messages import LINGER_S, Announcement
from arfd.live.memory.run import Run
from arfd.support.logs import log

RESTART = "restart"  # a kind of problem that the history already records as downtime

_PAUSE_S = 2.5  # between two reports, which come at least twice a second
_SAVE_EVERY_S = 0.4


class Health:
    def __init__(self, run: Run, file: HistoryFile, alerts: Alerts, notifier: Notifier) -> None:
        self._rig, self._file, self._alerts, self._notifier = run.rig.name, file, alerts, notifier
        self.history = file.history
        self._known: dict[str, Problem] | None = None
        self._reported_ns: int | None = None
        self._reported_at = time.time()
        self._saved_at = 0.0
        self._saving_failure = ""

    @property
    def warned_since(self) -> float:
        """The Unix time from which a recorder's warning still counts as a problem.

        It is always before the last report, so no warning expires unreported.
        """
        return min(time.time() - LINGER_S, self._reported_at - 1)

    def with_own(self, problems: list[Problem]) -> list[Problem]:
        return problems + self._alerts.problems(time.monotonic(), has_others=bool(problems))

    def note(self, problem: Problem, seconds: float = 0.0) -> None:
        """Add a problem to the history that lasted `seconds` and has just ended."""
        now = time.time()
        self.history.add(problem, now - seconds, now)
        self._file.save()

    def report(self, run: Run, problems: list[Problem], is_stopping: bool) -> None:
        self._notice_pause()
        found, known = {each.identity: each for each in problems}, self._known or {}
        if is_stopping:  # a device that has ended has not recovered
            found = known | found
        if self._known is None or found.keys() != known.keys():
            for identity in [each for each in found if each not in known]:
                log.warning("%s", found[identity].message)
            if known and not found:
                log.info("Healthy again.")
            messages = (each.message for each in found.values())
            self._notifier.send(f"STATUS={' '.join(messages) or 'Healthy'}")
        if found != self._known:
            texts = [each.message for each in found.values()]
            body = {"rig": self._rig, "healthy": not found, "problems": texts}
            run.post("supervisor", Announcement("health", body))
            run.wakeup.send()
        self._known, self._reported_at = found, time.time()
        self._alerts.command = self.history.on_problem = run.rig.control.on_problem
        self._alerts.update(time.monotonic(), list(found.values()))
        self._keep(run, [each for each in found.values() if each.kind != RESTART])

    def _notice_pause(self) -> None:
        last_ns, self._reported_ns = self._reported_ns, steady_ns()
        if last_ns and (paused_s := (self._reported_ns - last_ns) / 1e9) > _PAUSE_S:
            message = (
                f"The daemon was held up for {paused_s:.0f} s. It was stopped, as by Ctrl-Z, or "
                "the computer was asleep or overloaded."
            )
            log.warning("%s", message)
            self.note(Problem(self._rig, "pause", message), paused_s)

    def _keep(self, run: Run, problems: list[Problem]) -> None:
        is_changed = self.history.update(self._reported_at, problems)
        if is_changed or time.monotonic() - self._saved_at > _SAVE_EVERY_S:
            self._saved_at = time.monotonic()
            self.history.floors = run.floors.get() or {}
            self.history.plays = run.plays.get() or []
            self._file.save(run, is_urgent=is_changed)
        # A rig with a read-only home records as well as any, so this does not make it unhealthy.
        if (failure := self._file.failure) != self._saving_failure:
            self._saving_failure = failure
            if failure:
                log.warning("%s", failure)
                self.note(Problem(self._rig, "history", failure))
