"""Make a checked edit the run's next generation. One accepted request on the log commits it."""

import resource
import time
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from arfd.config import edit
from arfd.config.rig import Rig
from arfd.errors import ArfdError
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.reload import losses
from arfd.live.control.reload.check import CheckedEdit
from arfd.live.control.requests import playback
from arfd.live.control.requests.handler import RequestHandler
from arfd.live.control.startup.sounds import other_sounds
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.messages import AcceptedRequest, Reply
from arfd.live.memory.run import Run, make_files, write_setup
from arfd.live.memory.setup import RunSetup, markers_log, notes_log, setup_file
from arfd.support.logs import log

_MOST_GENERATIONS = 200
_SPARE_DESCRIPTORS = 16  # besides those of the recorders' files


def apply_edit(
    processes: ChildProcesses, handler: RequestHandler, checked: CheckedEdit, digests: list[bytes]
) -> bytes:
    """Apply a checked edit to the run, and return the reply to `reload`.

    If this raises, nothing has changed, although unused files may be left. Every step that can
    fail, such as opening the new generation's files, therefore comes before the commit.
    """
    old, changes = processes.run, replace(handler.changes)
    dropped, kept_notices = changes.reconcile(checked.rig, checked.sounds)  # requests may have come
    rig = edit.carry_over(old.rig, checked.rig, generation := old.generation + 1, {})
    found = edit.differences(old.rig, rig, other_sounds(old.setup.sounds, checked.sounds))
    before, metadata = handler.changes.metadata(old.rig), changes.metadata(rig)
    groups = _disks(old, rig, checked.disks)
    leaving = losses.leaving_recorders(processes, before, rig, metadata, list(groups.values()))
    dropped += [*leaving.values(), *losses.cut_short(old, rig, handler.open_stimuli)]
    body: dict[str, Any] = {
        "ok": True,
        **found,
        "frames": {},
        "warnings": checked.warnings + dropped + kept_notices,
    }
    if not any(found.values()):
        return _accept(handler, AcceptedRequest(), body, digests)
    if len(processes.generations.runs) >= _MOST_GENERATIONS and not leaving:
        raise ArfdError(
            f"Cannot reload: a recorder has not applied the last {_MOST_GENERATIONS - 1} reloads. "
            "Fix its disk, or give it another `file` in this edit too. "
            "`arfctl status` shows which recorder it is."
        )

    setup = replace(
        old.setup,
        rig=rig,
        metadata=metadata,
        running={name: each.running for name, each in changes.recorders.items()},
        tuned=changes.tuned(rig),
        log=checked.warnings,
        dropped=dropped,
        disks=list(groups.values()),
        disk_names=list(groups),
        mount_points=sorted({*old.setup.mount_points, *checked.mount_points}),
        sounds=checked.sounds,
        library=checked.library,
        generation=generation,
        started=old.setup.workers,
    )
    make_files(old.folder, setup)
    kept = [device for device in rig.devices.values() if device.generation < generation]
    for device in kept:
        old.ring(device.name).reserve(device.ring_frames)

    with old.placing_request():
        new = _open_generation(old, setup := _placed(processes, setup, checked.rig))
        frames = {part.name: setup.first_frame(part.device) for part in new.detector_parts}
        for name in found["split"]:
            if (device := rig.primary(rig.recorders[name])).generation < generation:
                body["frames"][name] = setup.frames[device.name]
        accepted = AcceptedRequest(
            {}, changes.recorders, changes.detectors, setup.tuned, {}, frames, generation
        )
        reply = _accept(handler, accepted, body, digests)

    processes.follow_reload(new)
    for device in kept:
        old.ring(device.name).grow(device.ring_frames)
    for name, output in old.rig.outputs.items():
        if name not in rig.outputs or rig.outputs[name].key != output.key:
            playback.interrupt(old, name, setup.frames[output.device])
    handler.changes.mount_points = setup.mount_points
    handler.follow_reload(old.rig)
    said = (f"{what} {', '.join(names)}" for what, names in found.items() if names)
    log.info("Reloaded: %s.", "; ".join(said))
    for warning in checked.warnings + dropped:
        log.warning("%s", warning)
    return reply


def _open_generation(old: Run, setup: RunSetup) -> Run:
    write_setup(old.folder, setup)
    new = old.at(setup.generation)
    new.open_all()
    if setup.files() - old.setup.files() - {setup_file(setup.generation)}:
        _check_descriptors(setup.rig)
    _start_logs(new)
    return new


def _check_descriptors(rig: Rig) -> None:
    """Raise unless a writer can open its recorders' files, besides all that is open here."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    needed = len(list(Path("/proc/self/fd").iterdir())) + 2 * len(rig.recorders)
    if needed + _SPARE_DESCRIPTORS > limit:
        raise ArfdError(
            f"The edited rig would need more than the {limit} open files that a process may have. "
            "Raise `ulimit -n`, and restart the daemon."
        )


def _accept(
    handler: RequestHandler, accepted: AcceptedRequest, body: dict[str, Any], digests: list[bytes]
) -> bytes:
    reply = msgspec.json.encode(body)
    replies = dict.fromkeys(digests, Reply(reply, time.time()))
    handler.accept(replace(accepted, replies=replies), is_urgent=True)
    return reply


def _disks(old: Run, rig: Rig, moved: dict[str, list[str]]) -> dict[str, list[str]]:
    """Return each writer's recorders, by disk. Writers keep their order, and so their names."""
    known = list(zip(old.setup.disk_names, old.setup.disks, strict=True))
    place = {name: disk for disk, names in (*known, *moved.items()) for name in names}
    # An unpaced replay waits for only one writer, so all such recorders must share it.
    replays = [name for name, r in rig.recorders.items() if not rig.primary(r).paced]
    if replays and any(not device.paced for device in old.rig.devices.values()):
        disk = old.setup.disk_names[list(old.writers).index(old.replay_writer)]
        place |= dict.fromkeys(replays, disk)
    elif replays:
        place |= dict.fromkeys(replays, place[replays[0]])
    groups: dict[str, list[str]] = {disk: [] for disk in old.setup.disk_names}
    for name in rig.recorders:
        groups.setdefault(place[name], []).append(name)
    return groups


def _placed(processes: ChildProcesses, setup: RunSetup, edited: Rig) -> RunSetup:
    """Return the setup with the frames and log offsets at which the reload takes effect.

    The time is read last, so that no recorder is already past it.
    """
    old = processes.run
    offsets = {"commands": old.requests.end}
    # The last batch of events says which intervals are open.
    offsets |= {part.name: old.events(part).oldest(0) for part in old.detector_parts}
    offsets |= {o.key: old.output_logs(name).played.end for name, o in old.rig.outputs.items()}
    for device in old.rig.devices.values():
        logs = {
            notes_log(device): old.device_notes(device),
            markers_log(device): old.markers(device),
        }
        offsets |= {name: log.end for name, log in logs.items() if log}
    now_ns = steady_ns()
    frames = {name: processes.frame_now(name, now_ns) + 1 for name in old.rig.devices}
    rig = edit.carry_over(old.rig, edited, setup.generation, frames)
    return replace(setup, rig=rig, frames=frames, offsets=offsets)


def _start_logs(run: Run) -> None:
    """Set the frames at which the logs of new detectors and outputs begin.

    A new detector begins early enough for the `pre` of the next entry.
    """
    look_back_s = max(recorder.look_back_s for recorder in run.rig.recorders.values())
    for part in run.detector_parts:
        if part.generation == run.generation:
            early = min(
                round(look_back_s * part.device.rate), run.ring(part.device.name).capacity // 2
            )
            run.events(part).settled = max(part.first_frame - early, 0)
    for name, output in run.rig.outputs.items():
        if output.generation == run.generation:
            run.output_logs(name).played.settled = run.setup.first_frame(
                run.rig.devices[output.device]
            )
