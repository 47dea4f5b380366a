"""Recover what earlier runs of a rig left behind, and report a start that fails."""

import time
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from arfd.config.load import on_problem_in, source_of
from arfd.errors import ArfdError
from arfd.live.control import unset_clock
from arfd.live.control.alerts import Alerts
from arfd.live.control.history_file import HistoryFile, history_path
from arfd.live.control.leftovers import note_crash, recover_runs
from arfd.live.control.problems import Problem
from arfd.live.control.requests import saved
from arfd.live.control.startup.rig_folder import AlreadyRunning, RigFolder
from arfd.live.memory.run import Run

_DRAIN_PATIENCE_S = 10.0  # for one disk, while the others' recorders wait to start


@dataclass
class Past:
    file: HistoryFile
    troubles: list[str]  # sentences
    unstored: list[Run]


def take_up_past(rig_folder: RigFolder, name: str, source: str | None, stack: ExitStack) -> Past:
    """Read the rig's history, and store the samples that any dead run has left.

    With no `source`, the rig keeps no history. `stack` closes the history's file.
    """
    dead = rig_folder.leftovers()
    file = HistoryFile(history_path(saved.state_path(source)) if source else None, dead)
    stack.enter_context(closing(file))
    file.history.clock = unset_clock.judge(file.history.alive_at, file.history.clock)
    troubles = note_crash(file.history, name, dead)
    unstored = recover_runs(dead, _DRAIN_PATIENCE_S, file)
    file.history.sum_up_runs({run.setup.uuid for run in unstored})
    return Past(file, troubles, unstored)


def tell_failed_start(
    name: str, source: str, error: Exception, alerts: Alerts, past: Past | None
) -> None:
    problem = Problem(name, "start", f"It cannot start: {error}")
    if past and past.file.history.alive_at:  # else it has never run, and its name may be a typo
        past.file.history.begin(problem, time.time())
        past.file.save()
    alerts.send_seldom(problem, saved.state_path(source).with_suffix(".alerted"))


def tell_of_mistake(config: Path, error: Exception) -> None:
    """Send an alert that a configuration cannot be read. Still store what any dead run has left."""
    name, source = config.stem, str(source_of(config))
    with suppress(AlreadyRunning), RigFolder.of(source) as rig_folder, ExitStack() as stack:
        command, past = on_problem_in(config), None
        with suppress(ArfdError, OSError):
            past = take_up_past(rig_folder, name, source, stack)
            command = command or past.file.history.on_problem
        tell_failed_start(name, source, error, Alerts(name, command, config.parent), past)
