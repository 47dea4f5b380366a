"""What a triggered recorder's gate gets to see."""

from arfd.record.feed import Feed
from arfd.record.gate import Gate, Trigger
from arfd.record.notes import Notes
from arfd.record.state import State
from arfd.rig import STIMULI, Recorder
from arfd.shared.ring import Ring

_BACKDATED_S = 0.5  # how far in the past a stimulus may begin and still get all of its `pre`


def make_gate(recorder: Recorder, state: State, rate: float) -> Gate:
    late_s = _BACKDATED_S if recorder.trigger == STIMULI else 0
    pre, post, window, late = (
        round(seconds * rate) for seconds in (recorder.pre, recorder.post, recorder.window, late_s)
    )
    return Gate(state.gate, pre, post, recorder.min_events, window, late)


def from_stimuli(gate: Gate, notes: Notes, horizon: int) -> list[Trigger]:
    triggers = notes.triggers(gate.state.known, max(horizon, gate.state.known))
    gate.observe(triggers, horizon)
    return triggers


def from_detector(gate: Gate, feeds: list[Feed], primary: Ring, horizon: int) -> list[Trigger]:
    """The feeds may lie on other devices, so their frames are converted to the primary's."""
    known = min(primary.frame_of(feed.ring, feed.settled) for feed in feeds)
    triggers = [
        trigger._replace(
            start=primary.frame_of(feed.ring, trigger.start),
            stop=primary.frame_of(feed.ring, trigger.stop),
        )
        for feed in feeds
        for trigger in feed.triggers(feed.ring.frame_of(primary, known))
    ]
    gate.observe(triggers, known)
    if any(feed.is_overdue for feed in feeds):
        until = min(horizon, primary.head)
        gate.observe([Trigger(gate.state.known, until + 1, is_blind=True)], until)
    return triggers
