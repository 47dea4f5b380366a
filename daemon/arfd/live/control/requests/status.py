"""The rig's problems, and the reply to `status`, from what the processes have posted."""

import time
from collections import Counter
from typing import Any

import msgspec

from arfd import protocol
from arfd.config.rig import DetectorPart, SyncLink
from arfd.config.tuning import by_channel
from arfd.detectors.kinds import KINDS
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.requests import playback
from arfd.live.control.requests.changes import Changes
from arfd.live.memory.messages import DetectStatus, RecorderStatus, SyncReport, WriterStatus
from arfd.live.memory.run import Run
from arfd.live.memory.setup import settings_of

_SLOW_DETECTOR_S = 2.0


def posted_statuses(run: Run) -> dict[str, RecorderStatus]:
    """By key, and so also of recorders that a reload has removed but that have yet to finish."""
    found = ((run.status(name, WriterStatus) or WriterStatus()).recorders for name in run.writers)
    posted = [item for recorders in found for item in recorders.items()]
    return dict(sorted(posted, key=lambda item: item[1].generation))


def recorder_statuses(run: Run) -> dict[str, RecorderStatus]:
    posted = posted_statuses(run)
    return {name: posted.get(r.key, RecorderStatus()) for name, r in run.rig.recorders.items()}


def detect_status(run: Run) -> DetectStatus:
    posted = run.status("detect", DetectStatus) if "detect" in run.setup.workers else None
    return posted or DetectStatus()


def _detector_lag_s(run: Run, part: DetectorPart) -> float:
    ring = run.ring(part.device.name)
    return max(ring.head - max(run.events(part).settled, ring.first_frame), 0) / part.device.rate


def _sync_report(run: Run, link: SyncLink) -> SyncReport:
    last = run.sync_log(link).last()
    return SyncReport() if last is None else msgspec.msgpack.decode(last, type=SyncReport)


def _sync_status(run: Run, link: SyncLink) -> dict[str, Any]:
    found = _sync_report(run, link)
    return {
        "detector": link.detector,
        "device": link.other.device.name,
        "reference": link.reference.device.name,
        "state": found.state,
        "pairs": found.count,
        "residual": found.residual_s and round(found.residual_s, 7),
        "clock_error": found.clock_error_s and round(found.clock_error_s, 6),
    }


def problems(processes: ChildProcesses) -> dict[str, str]:
    """A key stays the same for as long as its problem lasts, even if the text changes."""
    run, now = processes.run, time.monotonic()
    found = {process.name: process.problem(now) for process in processes.devices.values()}
    found |= {worker.name: worker.problem(now) for worker in processes.workers.values()}
    for key, status in posted_statuses(run).items():
        name = key.partition("@")[0]
        found |= {f"{key}.{k}": f'Recorder "{name}": {text}' for k, text in status.problems.items()}
    detect = detect_status(run)
    found |= detect.problems
    found |= {link.name: _sync_report(run, link).problem for link in run.sync_links}
    for name, output in playback.output_statuses(run).items():
        found[f"output.{name}"] = output.problem and f'Output "{name}": {output.problem}'
    for part in run.detector_parts:
        device, lag_s = part.device, _detector_lag_s(run, part)
        usual_s = KINDS[part.detector.kind].waits_s + _SLOW_DETECTOR_S * max(device.speed, 1)
        has_had_turn = part.generation <= detect.generation
        if device.paced and lag_s > usual_s and has_had_turn:
            found[f"lag.{part.name}"] = f'Detector "{part.detector.name}" is {lag_s:.0f} s behind.'
    return {key: text for key, text in found.items() if text}


def report(
    processes: ChildProcesses,
    changes: Changes,
    open_stimuli: dict[str, Counter[str]],
    found: dict[str, str],
) -> dict[str, Any]:
    run, rig = processes.run, processes.run.rig
    posted, metadata, tuned = recorder_statuses(run), changes.metadata(rig), changes.tuned(rig)
    devices = {}
    for name, capture in processes.devices.items():
        ring = processes.clock_of(name) or capture.ring
        overrun = max(status.lost_frames.get(name, 0) for status in posted.values())
        devices[name] = {
            "state": capture.state,
            "frame": ring.head,
            "lost_frames": capture.lost_frames + overrun,
            "measured_rate": round(ring.anchor().rate, 4),
            "rate": capture.device.rate,
            "format": capture.device.format,
            "channels": [c.name for c in rig.channels.values() if c.device == name],
        }
    recorders = {}
    for name, status in posted.items():
        recorder, running = rig.recorders[name], changes.recorders[name].running
        primary = run.ring(rig.primary(recorder).name)
        lag_s = (primary.head - max(status.frame, primary.first_frame)) / primary.device.rate
        recorders[name] = {
            "state": _state(status, running),
            "mode": recorder.mode,
            "file": status.file,
            "entry": status.entry,
            "lag": round(max(lag_s - (0 if status.entry else recorder.look_back_s), 0), 3),
            "free_bytes": status.free_bytes,
            "seconds_left": status.seconds_left and round(status.seconds_left),
            "channels": recorder.channels,
            "metadata": metadata[name],
            "stimuli": list(open_stimuli[name]),
            "outputs": recorder.outputs,
        }
    detectors: dict[str, dict[str, Any]] = {}
    for part in run.detector_parts:
        detector = part.detector
        before_s = detectors.get(detector.name, {}).get("lag", 0)
        detectors[detector.name] = {
            "kind": detector.kind,
            "channels": detector.channels,
            "settings": settings_of(part, tuned[detector.name]).in_force(part.device.rate),
            "channel_settings": by_channel(tuned, detector.name),
            "lag": max(round(_detector_lag_s(run, part), 3), before_s),
        }
    children = (*processes.workers.values(), *processes.devices.values())
    return {
        "protocol": protocol.PROTOCOL,
        "rig": rig.name,
        "run": run.setup.uuid,
        "healthy": not found,
        "problems": list(found.values()),
        "publish": rig.control.publish,
        "processes": {c.name: {"pid": c.pid, "restarts": max(c.restarts, 0)} for c in children},
        "devices": devices,
        "detectors": detectors,
        "recorders": recorders,
        "sync": [_sync_status(run, link) for link in run.sync_links],
        **playback.report(run, tuned),
    }


def _state(status: RecorderStatus, running: bool) -> str:
    if status.state == "failed" or running:
        return status.state
    return "stopping" if status.entry else "stopped"
