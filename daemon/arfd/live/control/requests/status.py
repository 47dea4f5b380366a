"""Build the rig's problems and the reply to `status` from what the processes have posted."""

import time
from collections import Counter

import msgspec

from arfd import protocol
from arfd.arf.model.spec import animal_in
from arfd.config.calendar import minute_at
from arfd.config.playback import rule_hours, rule_settings
from arfd.config.rig import DetectorPart, RuleConfig, SyncLink, name_in
from arfd.config.tuning import Tuned, by_channel, values_for
from arfd.detectors.kinds import KINDS
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.history import History
from arfd.live.control.problems import Problem
from arfd.live.control.requests import box_status, playback
from arfd.live.control.requests.changes import Changes, stopped_among
from arfd.live.memory.day_totals import DayTotals
from arfd.live.memory.messages import (
    DetectStatus,
    RecorderStatus,
    RecorderWarning,
    SyncReport,
    WriterStatus,
)
from arfd.live.memory.playback import last_number
from arfd.live.memory.ring import Ring
from arfd.live.memory.run import Run
from arfd.live.memory.setup import settings_of

_SLOW_DETECTOR_S = 2.0


def _writer_statuses(run: Run) -> list[WriterStatus]:
    return [run.status(name, WriterStatus) or WriterStatus() for name in run.writers]


def posted_statuses(run: Run) -> dict[str, RecorderStatus]:
    """Return the status of each recorder, by key.

    This includes recorders that a reload has removed, but that have not yet finished.
    """
    return _by_key(_writer_statuses(run))


def _by_key(writers: list[WriterStatus]) -> dict[str, RecorderStatus]:
    posted = [item for writer in writers for item in writer.recorders.items()]
    return dict(sorted(posted, key=lambda item: item[1].generation))


def days_of(run: Run) -> dict[str, dict[str, DayTotals]]:
    return {key: status.days for key, status in posted_statuses(run).items()}


def writer_warnings(run: Run) -> list[Problem]:
    """Return the recorders' latest warnings of momentary faults, however old they are."""
    return [_warning(each) for writer in _writer_statuses(run) for each in writer.warnings]


def _warning(warning: RecorderWarning) -> Problem:
    name = warning.recorder
    return Problem(name, "recorder warning", f'Recorder "{name}": {warning.message}', warning.time)


def signal_problems(rig: str, posted: dict[str, str]) -> list[Problem]:
    """Return the problems that the publishing process has found."""
    parts = ((*key.partition("."), text) for key, text in posted.items())
    return [Problem(device or rig, kind, text) for kind, _, device, text in parts]


def recorder_statuses(run: Run) -> dict[str, RecorderStatus]:
    return _by_name(run, posted_statuses(run))


def _by_name(run: Run, posted: dict[str, RecorderStatus]) -> dict[str, RecorderStatus]:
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


def _recorder_state(status: RecorderStatus, running: bool) -> str:
    if status.state == "failed" or running:
        return status.state
    return "stopping" if status.entry else "stopped"


class RigSnapshot:
    """A single reading of what the processes have posted.

    The processes keep posting, so with a second reading, the states in a reply could contradict its
    problems.
    """

    def __init__(self, processes: ChildProcesses) -> None:
        self._processes = processes
        self._run = run = processes.run
        self._lost = {name: device.count_losses() for name, device in processes.devices.items()}
        self._writers = _writer_statuses(run)
        self._posted = _by_key(self._writers)
        self.days = {key: status.days for key, status in self._posted.items()}
        self._recorders = _by_name(run, self._posted)
        self._detect = detect_status(run)
        self._outputs = playback.output_statuses(run)
        self._syncs = [(link, _sync_report(run, link)) for link in run.sync_links]
        self._lags_s = [(part, _detector_lag_s(run, part)) for part in run.detector_parts]

    def problems(self, warned_since: float) -> list[Problem]:
        """Return the current problems, and the recorders' warnings from that Unix time on."""
        processes, rig, now = self._processes, self._run.rig.name, time.monotonic()
        found = [each for device in processes.devices.values() for each in device.problems(now)]
        for worker in processes.workers.values():
            found += [
                Problem(rig, f"{worker.name} {kind}", text)
                for text, kind in worker.problems(now).items()
            ]
        for key, status in self._posted.items():
            name = name_in(key)
            for kind, text in status.problems.items():
                found.append(Problem(name, f"recorder {kind}", f'Recorder "{name}": {text}'))
        warnings = (each for writer in self._writers for each in writer.warnings)
        found += [_warning(each) for each in warnings if warned_since <= each.time <= time.time()]
        found += signal_problems(rig, self._detect.problems)
        for link, report in self._syncs:
            if report.problem:
                found.append(
                    Problem(link.detector, f"sync {link.other.device.name}", report.problem)
                )
        for name, output in self._outputs.items():
            if output.problem:
                found.append(Problem(name, "output", f'Output "{name}": {output.problem}'))
        for part, lag_s in self._lags_s:
            device, name = part.device, part.detector.name
            usual_s = KINDS[part.detector.kind].waits_s + _SLOW_DETECTOR_S * max(device.speed, 1)
            has_had_turn = part.generation <= self._detect.generation
            if device.paced and lag_s > usual_s and has_had_turn:
                found.append(Problem(name, "lag", f'Detector "{name}" is {lag_s:.0f} s behind.'))
        return found

    def status(
        self,
        changes: Changes,
        open_stimuli: dict[str, Counter[str]],
        problems: list[Problem],
        history: History,
    ) -> protocol.Status:
        """Build the reply to `status`. `problems` includes the supervisor's own."""
        run, rig, processes = self._run, self._run.rig, self._processes
        metadata, tuned = changes.metadata(rig), changes.tuned(rig)
        return protocol.Status(
            rig=rig.name,
            run=run.setup.uuid,
            healthy=not problems,
            problems=list(dict.fromkeys(problem.message for problem in problems)),
            publish=rig.control.publish,
            processes={
                child.name: protocol.Process(pid=child.pid, restarts=max(child.restarts, 0))
                for child in (*processes.workers.values(), *processes.devices.values())
            },
            devices={name: self._device(name) for name in processes.devices},
            detectors=self._detectors(tuned),
            recorders={
                name: self._recorder(
                    name,
                    changes.recorders[name].running,
                    metadata[name],
                    list(open_stimuli[name]),
                    history,
                    problems,
                )
                for name in rig.recorders
            },
            outputs={name: self._output(name) for name in rig.outputs},
            feedback={
                name: self._feedback(rule, changes, tuned) for name, rule in rig.rules.items()
            },
            sync=[_sync(link, report) for link, report in self._syncs],
        )

    def _device(self, name: str) -> protocol.Device:
        capture = self._processes.devices[name]
        ring = self._processes.clock_of(name) or capture.ring
        overrun = max(status.lost_frames.get(name, 0) for status in self._recorders.values())
        return protocol.Device(
            state=capture.state,
            frame=ring.head,
            lost_frames=self._lost[name] + overrun,
            rate=capture.device.rate,
            measured_rate=round(ring.anchor().rate, 4),
            format=capture.device.format,
            channels=[c.name for c in self._run.rig.channels.values() if c.device == name],
        )

    def _detectors(self, tuned: Tuned) -> dict[str, protocol.DetectorInfo]:
        found: dict[str, protocol.DetectorInfo] = {}
        for part, lag_s in self._lags_s:
            name, own = part.detector.name, by_channel(tuned, part.detector.name)
            in_force = {
                each.name: settings_of(part, values_for(tuned, name, each.name)).in_force(
                    part.device.rate
                )
                for each in part.channels
                if each.name in own
            }
            found[name] = protocol.DetectorInfo(
                kind=part.detector.kind,
                channels=part.detector.channels,
                settings=settings_of(part, tuned[name]).in_force(part.device.rate),
                channel_settings=own,
                channel_in_force=in_force | (found[name].channel_in_force if name in found else {}),
                lag=max(round(lag_s, 3), found[name].lag if name in found else 0),
            )
        return found

    def _recorder(
        self,
        name: str,
        running: bool,
        metadata: dict[str, str],
        stimuli: list[str],
        history: History,
        problems: list[Problem],
    ) -> protocol.Recorder:
        rig = self._run.rig
        status, config = self._recorders[name], rig.recorders[name]
        primary = self._run.ring(rig.primary(config).name)
        date = minute_at(_now_ns(primary), None).date
        lag_s = (primary.head - max(status.frame, primary.first_frame)) / primary.device.rate
        return protocol.Recorder(
            state=_recorder_state(status, running),
            mode=config.mode,
            file=status.file,
            entry=status.entry,
            lag=round(max(lag_s - (0 if status.entry else config.look_back_s), 0), 3),
            free_bytes=status.free_bytes,
            seconds_left=status.seconds_left and round(status.seconds_left),
            channels=config.channels,
            metadata=metadata,
            stimuli=stimuli,
            outputs=config.outputs,
            today=box_status.today(rig, config, animal_in(metadata), history, date),
            problems=box_status.problems_of(rig, config, problems),
        )

    def _output(self, name: str) -> protocol.Output:
        run, status, config = self._run, self._outputs[name], self._run.rig.outputs[name]
        return protocol.Output(
            device=config.device,
            playing=status.playing,
            waiting=last_number(run.output_logs(name).requests) - status.done,
            done=status.done,
            incomplete=status.incomplete,
            delay=status.delay_frames / run.rig.devices[config.device].rate,
            exact=status.is_measured and not status.problem,
            gain=config.gain,
            sounds=sorted(each.name for each in run.setup.sounds[name] if not each.is_retired),
        )

    def _feedback(self, rule: RuleConfig, changes: Changes, tuned: Tuned) -> protocol.Feedback:
        run, settings = self._run, rule_settings(rule, tuned[rule.name])
        ring = run.ring(run.rig.outputs[rule.output].device)
        now = minute_at(_now_ns(ring), rule_hours(rule, settings))
        day = run.plays_of(rule)
        played = day.count if day.date == now.date else 0
        if run.rig.is_paused(rule, stopped_among(changes.recorders)):
            state = "paused"
        elif not now.in_hours:
            state = "off_hours"
        else:
            state = "quota" if settings.quota is not None and played >= settings.quota else "on"
        return protocol.Feedback(
            detector=rule.detector,
            channel=rule.channel,
            output=rule.output,
            settings=msgspec.structs.asdict(settings),
            state=state,
            played_today=played,
        )


def _now_ns(ring: Ring) -> int:
    """Return the current time by a device's clock, which in a replay is not the computer's."""
    return ring.utc_at(ring.head) if ring.has_clock else time.time_ns()


def _sync(link: SyncLink, report: SyncReport) -> protocol.Sync:
    return protocol.Sync(
        detector=link.detector,
        device=link.other.device.name,
        reference=link.reference.device.name,
        state=report.state,
        pairs=report.count,
        residual=report.residual_s and round(report.residual_s, 7),
        clock_error=report.clock_error_s and round(report.clock_error_s, 6),
    )
