"""One life of the daemon: check, recover, run, and leave nothing behind."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path
from uuid import uuid4

import zmq

from arfd.config.rig import Rig
from arfd.config.sockets import runtime_folder
from arfd.errors import ArfdError, UsageError
from arfd.live.control.alerts import Alerts
from arfd.live.control.children.processes import ChildProcesses, drain
from arfd.live.control.requests import saved, status
from arfd.live.control.requests.changes import Changes
from arfd.live.control.startup import disks, preflight
from arfd.live.control.startup.rig_folder import Lock, RigFolder
from arfd.live.control.startup.sounds import load_sounds
from arfd.live.control.supervisor import Display, Signals, Supervisor
from arfd.live.control.systemd import Notifier
from arfd.live.memory.messages import CaptureStatus
from arfd.live.memory.run import Run
from arfd.live.memory.setup import RunSetup
from arfd.live.sockets import Binder, ipc_path
from arfd.protocol import runtime_folders
from arfd.support.folders import private
from arfd.support.logs import log

_LAST_ALERT_S = 10.0
_DRAIN_PATIENCE_S = 10.0  # for one disk, while the others' recorders wait to start


def serve(
    load: Callable[[], Rig],
    seconds: float | None,
    one_off: bool = False,
    display: Display | None = None,
    config: Path | None = None,
) -> dict[str, str | None]:
    """Record until stopped. Returns each recorder's last file.

    A `one_off` rig has a person waiting: it saves no state, and does not wait for a device.
    `config` is the file that a reload reads.
    """
    signals, past_trouble = Signals(), ""
    with signals.installed(), closing(Notifier()) as notifier:
        while True:
            rig = load()
            alerts = Alerts(rig.name, rig.control.on_problem, Path(rig.source).parent)
            with RigFolder.of(rig.source) as rig_folder, ExitStack() as stack:
                try:
                    _claim_sockets(rig, stack)
                    supervisor = _prepare(rig, rig_folder, seconds, one_off, past_trouble, config)
                except (ArfdError, OSError) as error:
                    stamp = saved.state_path(rig.source).with_suffix(".alerted")
                    alerts.send_seldom([f"It cannot start: {error}"], stamp)
                    alerts.finish(_LAST_ALERT_S)
                    raise
                with closing(supervisor):
                    supervisor.run(signals, notifier, alerts, display)
                files = _conclude(supervisor.processes, alerts, was_asked=signals.stop)
            if signals.stop or not supervisor.processes.was_deleted:
                return files
            past_trouble = (
                "The rings were deleted, as happens at a logout, so recording paused for a new "
                "run to start. Run arfd as a service, or use `loginctl enable-linger`."
            )


def _prepare(
    rig: Rig,
    rig_folder: RigFolder,
    seconds: float | None,
    one_off: bool,
    past_trouble: str,
    config: Path | None,
) -> Supervisor:
    """Finish any dead run, check the rig, and lay out a new run."""
    leftovers = rig_folder.leftovers()
    troubles = [_crash_notice(run) for run in leftovers] + [past_trouble] * bool(past_trouble)
    unstored = recover_runs(leftovers, _DRAIN_PATIENCE_S)

    path = None if one_off else saved.state_path(rig.source)
    changes = saved.load(path) if path else Changes()
    changes.forget_replies(time.time())
    sounds = load_sounds(rig)
    notices = changes.reconcile(rig, sounds.by_output)
    metadata, tuned = changes.metadata(rig), changes.tuned(rig)
    found = disks.check(rig, metadata, changes.mount_points)
    report = preflight.check_devices(rig)
    if one_off and (report.absent or found.absent):
        raise ArfdError(" ".join([*report.absent.values(), *found.absent]))
    notices += found.absent + found.warnings + preflight.warnings(rig, report)
    for notice in notices:
        log.warning("%s", notice)

    changes.run, changes.offset, changes.mount_points = str(uuid4()), 0, found.mount_points
    running = {name: each.running for name, each in changes.recorders.items()}
    state_file = str(path) if path else None
    setup = RunSetup(
        *(changes.run, rig, seconds, metadata, running, tuned, state_file, notices + troubles),
        disks=list(found.recorders.values()),
        mount_points=found.mount_points,
        sounds=sounds.by_output,
        disk_names=list(found.recorders),
    )
    run = Run.create(rig_folder.folder / setup.uuid, setup, sounds.samples)
    for name, chosen in report.chosen.items():
        if chosen.is_jack:  # its process then need not look at ALSA's devices
            found_by_probe = CaptureStatus(0, "ready", identity=chosen.identity)
            run.post(f"capture.{rig.devices[name].key}", found_by_probe)
    supervisor = Supervisor(ChildProcesses(run), changes, config)
    supervisor.past_trouble = " ".join(troubles[-1:])
    if unstored:
        supervisor.lasting_trouble = (
            "An earlier run's last samples could not be stored. They wait in memory: "
            "mend the disk, then restart the daemon before the computer. If the disk is gone for "
            "good, stop the daemon and use `arfd recover` with --to or --discard."
        )
    return supervisor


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


def _crash_notice(run: Run) -> str:
    ends_ns = [ring.utc_at(ring.head) for ring in run.rings if ring.has_clock]
    when = f" at {datetime.fromtimestamp(max(ends_ns) / 1e9):%Y-%m-%d %H:%M:%S}" if ends_ns else ""
    return f"Run {run.setup.uuid} ended unexpectedly{when}; nothing was captured until this one."


def recover_runs(runs: list[Run], patience_s: float) -> list[Run]:
    """Keep what dead runs had acknowledged and captured. Returns those not yet stored."""
    for run in runs:
        log.info("Storing what run %s left in its rings.", run.setup.uuid)
        saved.merge(run)
        drain(run, patience_s)
    return [run for run in runs if not run.is_stored]


def _conclude(processes: ChildProcesses, alerts: Alerts, was_asked: bool) -> dict[str, str | None]:
    run, statuses = processes.run, status.recorder_statuses(processes.run)
    failure = ""
    if run.is_stored:
        for name, device in processes.devices.items():
            never_came = device.ring.head >= device.ring.limit and not device.ring.stored_frames
            if not was_asked and (device.gave_up or never_came):
                failure = f'Device "{name}": {device.failure or "it delivered nothing."}'
        run.remove()
    else:
        posted = status.posted_statuses(run).values()
        reasons = [text for each in posted if (text := each.problems.get("write"))]
        failure = (
            f"The last samples are not stored: {reasons[0] if reasons else 'the writer failed.'}\n"
            f"They wait in memory. Run `arfd recover {run.rig.source}` before any reboot; "
            "add --to FOLDER if the disk is gone for good."
        )
    if failure:
        alerts.send([failure])
    alerts.finish(_LAST_ALERT_S)
    if failure:
        raise ArfdError(failure)
    for name, each in statuses.items():
        where = f" Its last file is {each.last_file}" if each.last_file else ""
        log.info('Recorder "%s" has stopped. Entries added: %d.%s', name, each.entries, where)
    return {name: each.last_file for name, each in statuses.items()}
