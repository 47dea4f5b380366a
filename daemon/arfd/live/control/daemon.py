"""Run the daemon from start to exit: recover, check the rig, record, and clean up."""

import os
import resource
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from uuid import uuid4

import zmq

from arfd.config.rig import Rig
from arfd.config.sockets import runtime_folder
from arfd.errors import ArfdError, UsageError
from arfd.live.control.alerts import Alerts
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.health import Health
from arfd.live.control.history_file import HistoryFile
from arfd.live.control.leftovers import Leftovers, files_of
from arfd.live.control.past import Past, take_up_past, tell_failed_start, tell_of_mistake
from arfd.live.control.problems import Problem
from arfd.live.control.relay import relayed_stderr
from arfd.live.control.reload.reloader import ConfigFile
from arfd.live.control.reload.watch import files_read_for, stamps_of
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

_WANTED_DESCRIPTORS = 1 << 16
_RINGS_DELETED = (
    "The rings were deleted from shared memory, as happens at a logout, so recording paused while "
    "a new run started. Run arfd as a service, or use `loginctl enable-linger`."
)


def serve(
    load: Callable[[], Rig],
    seconds: float | None,
    one_off: bool = False,
    display: Display | None = None,
    config: Path | None = None,
) -> dict[str, str | None]:
    """Record until stopped. Return each recorder's last file.

    A `one_off` rig is one that a user is waiting for: it saves no state, and does not wait for an
    absent device. `config` is the file that a reload reads.
    """
    signals, troubles = Signals(), list[str]()
    _allow_more_descriptors()
    with signals.installed(), closing(Notifier()) as notifier, relayed_stderr():
        while True:
            rig, config_file = _load(load, config)
            alerts = Alerts(rig.name, rig.control.on_problem, Path(rig.source).parent)
            with RigFolder.of(rig.source) as rig_folder, ExitStack() as stack:
                past = None
                try:
                    past = take_up_past(
                        rig_folder, rig.name, None if one_off else rig.source, stack
                    )
                    past.troubles += troubles
                    _claim_sockets(rig, stack)
                    run, changes = _prepare(rig, rig_folder, seconds, one_off, past)
                except (ArfdError, OSError) as error:
                    tell_failed_start(rig.name, rig.source, error, alerts, past)
                    raise
                health = Health(run, past.file, alerts, notifier)
                leftovers = Leftovers(rig.name, past.unstored, past.file.history)
                supervisor = Supervisor(run, changes, health, leftovers, config_file)
                supervisor.past_trouble = " ".join(past.troubles[-1:])
                with closing(supervisor):
                    supervisor.run(signals, notifier, display)
                files = _conclude(supervisor, leftovers, alerts, past.file, was_asked=signals.stop)
            if signals.stop or not supervisor.processes.was_deleted:
                return files
            troubles = [_RINGS_DELETED]


def _allow_more_descriptors() -> None:
    """Raise the limit on open files. The usual 1,024 is low only for the sake of old programs."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (max(soft, min(hard, _WANTED_DESCRIPTORS)), hard)
        )


def _load(load: Callable[[], Rig], config: Path | None) -> tuple[Rig, ConfigFile]:
    stamps = stamps_of([os.fsencode(config)] if config else [])
    try:
        rig = load()
    except (ArfdError, OSError) as error:
        if config:
            tell_of_mistake(config, error)
        raise
    return rig, ConfigFile(config, stamps | stamps_of(files_read_for(rig) if config else []))


def _prepare(
    rig: Rig, rig_folder: RigFolder, seconds: float | None, one_off: bool, past: Past
) -> tuple[Run, Changes]:
    """Check the rig, and create a new run's folder."""
    path = None if one_off else saved.state_path(rig.source)
    changes = saved.load(path) if path else Changes()
    changes.forget_replies(time.time())
    sounds = load_sounds(rig)
    dropped, kept = changes.reconcile(rig, sounds.by_output)
    metadata, tuned = changes.metadata(rig), changes.tuned(rig)
    found = disks.check(rig, metadata, changes.mount_points)
    report = preflight.check_devices(rig)
    if one_off and (report.absent or found.absent):
        raise ArfdError(" ".join([*report.absent.values(), *found.absent]))
    notices = found.absent + found.warnings + preflight.warnings(rig, report, sounds.by_output)
    for notice in dropped + kept + notices:
        log.warning("%s", notice)

    changes.run, changes.offset, changes.mount_points = str(uuid4()), 0, found.mount_points
    running = {name: each.running for name, each in changes.recorders.items()}
    state_file = str(path) if path else None
    setup = RunSetup(
        *(changes.run, rig, seconds, metadata, running, tuned, state_file, notices + past.troubles),
        disks=list(found.recorders.values()),
        mount_points=found.mount_points,
        sounds=sounds.by_output,
        disk_names=list(found.recorders),
        dropped=dropped,
        taken_files=files_of(past.unstored),
    )
    run = Run.create(rig_folder.folder / setup.uuid, setup, sounds.samples)
    run.floors.set(past.file.history.floors)
    run.plays.set(past.file.history.plays)
    for name, chosen in report.chosen.items():
        if chosen.is_jack:  # its process then need not look at ALSA's devices
            found_by_probe = CaptureStatus(0, "ready", identity=chosen.identity)
            run.post(f"capture.{rig.devices[name].key}", found_by_probe)
    return run, changes


def _claim_sockets(rig: Rig, stack: ExitStack) -> None:
    """Lock the rig's socket files, and check that its other addresses are free.

    Without the locks, ZeroMQ would replace the socket file of a daemon that is running.
    """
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


def _conclude(
    supervisor: Supervisor, leftovers: Leftovers, alerts: Alerts, file: HistoryFile, was_asked: bool
) -> dict[str, str | None]:
    processes, history = supervisor.processes, file.history
    run, statuses = processes.run, status.recorder_statuses(processes.run)
    failure = _failure_of(processes, was_asked)
    why = "a logout had deleted its rings" if processes.was_deleted else "it had been stopped"
    if not history.is_down:
        history.go_down(run.rig.name, supervisor.stopped_at or time.time(), why)
    if unstored := leftovers.try_last():
        log.error("%s", unstored)
    if last_words := "\n".join(filter(None, (failure, unstored))):
        history.add(Problem(run.rig.name, "stop", last_words), time.time(), time.time())
    if not processes.was_deleted:  # stopping the rig accepts a quiet microphone's new level
        floors = (run.floors.get() or {}).items()
        history.floors = {key: floor for key, floor in floors if not floor.has_fallen}
    history.plays = run.plays.get() or []
    file.save(run)
    if run.is_stored:
        run.remove()
    if last_words:
        alerts.send_last(last_words)
    else:
        alerts.finish()
    if failure:
        raise ArfdError(failure)
    for name, each in statuses.items():
        where = f" Its last file is {each.last_file}" if each.last_file else ""
        log.info('Recorder "%s" has stopped. Entries added: %d.%s', name, each.entries, where)
    return {name: each.last_file for name, each in statuses.items()}


def _failure_of(processes: ChildProcesses, was_asked: bool) -> str:
    """Return why a finished run has failed, or an empty string if it has not."""
    run = processes.run
    if not run.is_stored:
        posted = status.posted_statuses(run).values()
        reasons = [text for each in posted if (text := each.problems.get("write"))]
        return (
            f"The last samples are not stored: {reasons[0] if reasons else 'the writer failed.'}\n"
            f"They wait in memory. Run `arfd recover {run.rig.source}` before any reboot; "
            "add --to FOLDER if the disk is gone for good."
        )
    for name, device in processes.devices.items():
        never_came = device.ring.head >= device.ring.limit and not device.ring.stored_frames
        if not was_asked and (device.gave_up or never_came):
            return f'Device "{name}": {device.failure or "it delivered nothing."}'
    return ""
