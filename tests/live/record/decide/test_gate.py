import random

import pytest

from arfd.live.record.decide.gate import Gate, GateState, Trigger, Verdict

END = 3000


def run_gate(events, steps, **settings):
    """Return the spans that a gate keeps, when it learns of the triggers in the given `steps`."""
    gate = Gate(GateState(), **settings)
    cursor, opened, kept = 0, None, []
    for known in [*steps, 10 * END]:
        since = gate.state.known
        seen = [(a, b) for a, b in events if a < known and b >= since]
        gate.observe([Trigger(a, min(b, known), a >= since) for a, b in seen], known)
        while True:
            verdict, until = gate.decide(cursor)
            if verdict is Verdict.END:
                kept += [] if opened is None else [(opened, cursor)]
                opened = None
                gate.pop()
            elif until <= cursor:
                break
            else:
                opened = cursor if verdict is Verdict.KEEP and opened is None else opened
                cursor = until
    return kept


@pytest.mark.parametrize("seed", range(300))
def test_spans_depend_on_the_triggers_alone(seed):
    rng = random.Random(seed)
    starts = rng.sample(range(END), rng.randint(0, 30))
    events = [(start, start + rng.choice([1, 5, 40, 300])) for start in starts]
    settings = {
        "pre_frames": rng.choice([0, 10, 200]),
        "post_frames": rng.choice([0, 10, 100]),
        "min_events": rng.choice([1, 1, 2, 3]),
        "window_frames": rng.choice([0, 50, 400]),
    }
    at_once = run_gate(events, [], **settings)
    assert run_gate(events, sorted(rng.sample(range(1, END), 200)), **settings) == at_once
    assert run_gate(events, range(1, END), **settings) == at_once
    edges = [edge for span in at_once for edge in span]
    assert edges == sorted(edges)
    if settings["min_events"] == 1:
        pre, post = settings["pre_frames"], settings["post_frames"]
        wanted = {frame for a, b in events for frame in range(max(a - pre, 0), b + post)}
        assert {frame for span in at_once for frame in range(*span)} == wanted


def test_one_event_prolongs_a_span_that_took_several_to_open():
    events = [(100, 110), (500, 510), (540, 550), (640, 650), (900, 910)]
    settings = {"pre_frames": 20, "post_frames": 100, "min_events": 2, "window_frames": 50}
    assert run_gate(events, [], **settings) == [(480, 750)]


def test_a_stretch_that_nobody_examined_is_kept_by_itself():
    gate = Gate(GateState(), 0, 0, min_events=5, window_frames=10)
    gate.observe([Trigger(100, 200, is_blind=True)], 300)
    assert [gate.decide(0), gate.decide(100)] == [(Verdict.SKIP, 100), (Verdict.KEEP, 200)]
