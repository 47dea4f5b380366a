"""One life of the daemon: check, recover, run, and leave nothing behind."""

import time
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path
from uuid import uuid4

import zmq

from arfd.capture.probe import Report
from arfd.config.sockets import runtime_folder
from arfd.control import preflight, saved, status
from arfd.control.alerts import Alerts
from arfd.control.changes import Changes
from arfd.control.crew import Crew, drain
from arfd.control.home import Home, Lock
from arfd.control.supervisor import Display, Signals, Supervisor
from arfd.control.systemd import Notifier
from arfd.errors import ArfdError, UsageError
from arfd.folders import private
from arfd.logs import log
from arfd.protocol import runtime_folders
from arfd.rig import Rig
from arfd.shared.run import Plan, Run
from arfd.sockets import Binder, ipc_path

_LAST_ALERT_S = 10.0


def serve(
    rig: Rig, seconds: float | None, one_off: bool = False, display: Display | None = None
) -> dict[str, str | None]:
    """Record until stopped. Returns each recorder's last file.

    A `one_off` rig has a person waiting: it saves no state, and does not wait for a device.
    """
    signals = Signals()
    alerts = Alerts(rig.name, rig.control.on_problem, Path(rig.source).parent)
    with ExitStack() as stack:
        stack.enter_context(signals.installed())
        notifier = stack.enter_context(closing(Notifier()))
        home = stack.enter_context(Home.of(rig.source))
        _claim_sockets(rig, stack)
        leftovers = home.leftovers()
        path = saved.state_path(rig.source)
        changes = Changes() if one_off else saved.load(path, leftovers)
        had_changes = changes != Changes()
        changes.forget_replies(time.time())
        notes = changes.reconcile(rig)
        report = preflight.check(rig, changes.metadata(rig))
        if one_off and report.absent:
            raise ArfdError(" ".join(report.absent.values()))
        notes += _format_notes(rig, report)
        for note in notes:
            log.warning("%s", note)

        changes.run, changes.offset = str(uuid4()), 0
        saver = None if one_off else stack.enter_context(closing(saved.Saver(path)))
        if saver and had_changes:
            saver.save_now(changes)
        crashes = [_crash_note(run) for run in leftovers]
        unstored = [run.folder for run in leftovers if not _recover(run)]

        running = {name: each.running for name, each in changes.recorders.items()}
        metadata, tuned = changes.metadata(rig), changes.tuned(rig)
        plan = Plan(changes.run, rig, seconds, metadata, running, tuned, notes + crashes)
        crew = Crew(Run.create(home.folder / plan.uuid, plan))
        supervisor = Supervisor(crew, changes, saver, notifier, alerts)
        supervisor.past_trouble = " ".join(crashes[-1:])
        if unstored:
            supervisor.lasting_trouble = (
                "An earlier run's last samples could not be stored. They wait in memory: "
                "mend the disk, then restart the daemon before the computer."
            )
        try:
            supervisor.run(signals, display)
        except ArfdError:
            if crew.origin_ns is None:
                crew.run.remove()
            raise
        if saver and (had_changes or changes.offset):
            saver.close()
            changes.stop_manual_recorders()
            saver.save_now(changes)
        return _conclude(crew, alerts, was_asked=signals.stop)


def _claim_sockets(rig: Rig, stack: ExitStack) -> None:
    """ZeroMQ would take a live daemon's socket file from under it."""
    control = rig.control
    for address in filter(None, (control.endpoint, control.publish, control.open_ephys)):
        if (path := ipc_path(address)) is None:
            with closing(Binder(control)) as binder:
                binder.bind(zmq.XPUB, address, {}, encrypt=address != control.open_ephys)
            continue
        refusal = f"Another arfd is already running on {address}. Stop it, or rename this rig."
        try:
            if path.parent == runtime_folders()[-1] == runtime_folder():
                private(path.parent)
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.callback(Lock(path.with_name(f".{path.name}.lock"), refusal).release)
        except OSError as error:
            raise UsageError(f"Cannot listen on {address}: {error.strerror}.") from None
        if path.exists() and not path.is_socket():
            raise UsageError(f"{path} exists and is not a socket. Choose another address.")
        path.unlink(missing_ok=True)
        stack.callback(path.unlink, missing_ok=True)


def _format_notes(rig: Rig, report: Report) -> list[str]:
    return [
        f'Device "{name}" is on JACK, whose samples are exact only with format = "float32".'
        for name, found in report.chosen.items()
        if found.is_jack and rig.devices[name].format != "float32"
    ]


def _crash_note(run: Run) -> str:
    ends_ns = [ring.utc_at(ring.head) for ring in run.rings if ring.has_clock]
    when = f" at {datetime.fromtimestamp(max(ends_ns) / 1e9):%Y-%m-%d %H:%M:%S}" if ends_ns else ""
    return f"Run {run.plan.uuid} ended unexpectedly{when}; nothing was captured until this one."


def _recover(run: Run) -> bool:
    log.info("Storing what run %s left in its rings.", run.plan.uuid)
    run.save("merged", True)  # its commands are in the saved state by now
    return drain(run)


def recover_runs(home: Home, runs: list[Run]) -> None:
    """Drain dead runs without starting another."""
    path = saved.state_path(runs[0].rig.source)
    changes = saved.load(path, runs)
    if changes != Changes():
        with closing(saved.Saver(path)) as saver:
            saver.save_now(changes)
    if not all([_recover(run) for run in runs]):  # noqa: C419  (try every one)
        raise ArfdError(
            f"Some samples could not be stored, and stay in {home.folder}. "
            "Mend the disk, and try again before the computer restarts."
        )


def _conclude(crew: Crew, alerts: Alerts, was_asked: bool) -> dict[str, str | None]:
    run, statuses = crew.run, status.recorder_statuses(crew.run)
    failure = ""
    if crew.is_stored:
        for name, device in crew.devices.items():
            if device.gave_up or (device.failure and not device.ring.stored_frames):
                at_limit = device.gave_up or device.ring.head >= device.ring.limit
                failure = f'Device "{name}": {device.failure}' if at_limit and not was_asked else ""
        run.remove()
    else:
        reasons = [text for each in statuses.values() if (text := each.problems.get("write"))]
        failure = (
            f"The last samples are not stored: {reasons[0] if reasons else 'the writer failed.'}\n"
            f"They wait in memory. Run `arfd recover {run.rig.source}` before any reboot."
        )
    if failure:
        alerts.send([failure])
    alerts.finish(_LAST_ALERT_S)
    if failure:
        raise ArfdError(failure)
    return {name: each.last_file for name, each in statuses.items()}
