"""Collect a triggered recorder's triggers, and pass them to its planner."""

from arfd.config.rig import STIMULUS_TRIGGER, DeviceConfig, RecorderConfig
from arfd.live.memory.ring import Ring
from arfd.live.record.decide.gate import Trigger
from arfd.live.record.decide.planner import RecordingPlanner
from arfd.live.record.feeds.events import EventReader

_LEAST_LATE_S, _MOST_LATE_S = 0.5, 60.0
_WRITING_S = 3.0


def late_frames(recorder: RecorderConfig, devices: list[DeviceConfig]) -> int:
    """Return how many frames in the past a stimulus may begin and still be recorded.

    The limit depends on the length of the rings.
    """
    if STIMULUS_TRIGGER not in recorder.triggers:
        return 0
    primary = devices[0]
    spare_s = min(d.ring_s for d in devices) - recorder.look_back_s - _WRITING_S * primary.speed
    return round(min(max(spare_s * primary.paced, _LEAST_LATE_S), _MOST_LATE_S) * primary.rate)


def observe(
    planner: RecordingPlanner, readers: list[EventReader], primary: Ring, horizon: int, last: int
) -> None:
    """Give the planner its triggers before the frame `last`, as far as all of them are known.

    The readers may be on other devices, so their frames are converted to the primary device's.
    """
    known = min([last, *(primary.frame_of(reader.ring, reader.settled) for reader in readers)])
    triggers = [
        trigger._replace(
            start=primary.frame_of(reader.ring, trigger.start),
            stop=primary.frame_of(reader.ring, trigger.stop),
        )
        for reader in readers
        for trigger in reader.triggers(reader.ring.frame_of(primary, known))
    ]
    if STIMULUS_TRIGGER in planner.recorder.triggers:
        planner.observe_stimuli(known, triggers)
    else:
        planner.observe(triggers, known)
    if any(reader.is_overdue for reader in readers):
        until = min(horizon, primary.head)
        planner.observe([Trigger(planner.state.gate.known, until + 1, is_blind=True)], until)
