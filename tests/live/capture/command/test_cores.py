"""Test the handling of a program's bytes and their times, with no process and no real clock."""

import struct
from itertools import groupby

import numpy as np
import pytest

from arfd.config.rig import DeviceConfig
from arfd.errors import ArfdError
from arfd.live.capture.command.framing import FrameSplitter, Jump
from arfd.live.capture.command.timing import PaceWatch, ProgramTimeline, ReadAllowance
from arfd.live.capture.intake import Intake
from arfd.live.memory.ring import Cause, Ring

RATE = 1000


def framed(*blocks):
    return b"".join(
        struct.pack("<QI", number, count) + bytes(6 * count) for number, count in blocks
    )


@pytest.mark.parametrize("is_framed", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_pieces_of_any_size_are_joined(is_framed, seed):
    rng = np.random.default_rng(seed)
    stream, expected, number = b"", b"", 2**63
    for index in range(40):
        count, jump = int(rng.integers(1, 30)), int(rng.choice([0, 0, 7, -90 * (index % 2)]))
        data, number = rng.bytes(6 * count), number + jump
        if is_framed:
            stream += framed((5, 0)) * (index % 3) + struct.pack("<QI", number, count)
            expected += b"<%d>" % jump if jump and index else b""
        stream, expected, number = stream + data, expected + data, number + count
    splitter, found = FrameSplitter(6, is_framed, 1000), b""
    cuts = np.sort(rng.integers(0, len(stream), 3**seed))
    for start, stop in zip([0, *cuts], [*cuts, len(stream)], strict=True):
        for piece in splitter.split(memoryview(stream)[start:stop]):
            assert isinstance(piece, Jump) or len(piece) % 6 == 0
            found += b"<%d>" % piece.frames if isinstance(piece, Jump) else piece
    assert found == expected and not splitter.is_within_frame


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        (struct.pack("<QI", 10, 2**32 - 1), "a block of 4294967295 frames"),
        (framed((2**64 - 1, 1)), "where 10 was due"),
        (b"Connected to the amplifier\n", "prints no text"),
        (framed((0, 10), (0, 10), (0, 10)), "keep going back"),
    ],
)
def test_nonsense_is_refused_after_the_frames_before_it(tail, message):
    pieces = FrameSplitter(6, True, 1000).split(memoryview(framed((0, 10)) + tail))
    assert len(next(pieces)) == 60
    with pytest.raises(ArfdError, match=message):
        list(pieces)


@pytest.fixture
def ring(tmp_path):
    device = DeviceConfig("amp", "command", RATE, 1, "int16", 10 * RATE)
    Ring.create(tmp_path / "ring", device)
    return Ring(tmp_path / "ring", device)


def deliver(ring, arrivals):
    """Feed `arrivals` to a new timeline, and return the timeline.

    Each arrival is a time, and a number of frames or a Jump. The timeline's `after_read` is also
    called during the silences between arrivals.
    """
    timeline, now = ProgramTimeline(Intake(ring, None), 5 * RATE), arrivals[0][0]
    for at, piece in arrivals:
        while (now := min(now + 0.05, at)) < at:
            timeline.after_read(round(now * 1e9), False)
        is_jump = isinstance(piece, Jump)
        timeline.add(piece if is_jump else memoryview(bytes(2 * piece)), round(at * 1e9))
        timeline.after_read(round(at * 1e9), not is_jump)
    timeline.flush()
    return timeline


def steady(start_s, seconds, rate=RATE):
    return [(start_s + 20 * n / rate, 20) for n in range(1, round(seconds * 50) + 1)]


def not_before(arrivals, *spans):
    """Delay each arrival that falls within one of the spans until the end of that span."""
    return [(next((b for a, b in spans if a < at < b), at), n) for at, n in arrivals]


@pytest.mark.parametrize(
    "spans",
    [
        [],
        [(0, 104)],
        [(103, 107.5)],
        [(100 + 0.7 * n, 100.7 + 0.7 * n) for n in range(50)],
        [(100 + 3 * n, 103 + 3 * n) for n in range(10)],
    ],
    ids=["steady", "backlog", "catching up", "bursts", "long bursts"],
)
def test_a_pace_that_loses_nothing_makes_no_gap_and_moves_no_time(ring, spans):
    timeline = deliver(ring, not_before(steady(100, 30), *spans))
    assert ring.stored_frames == ring.head == 30 * RATE and timeline.stepped_s == 0
    assert ring.stretch(25_000).stop == ring.head
    for frame in range(0, ring.head, 500):
        assert ring.steady_at(frame) / 1e9 == pytest.approx(100 + frame / RATE, abs=0.021)


def test_the_true_rate_is_measured_through_delays(ring):
    rng, true = np.random.default_rng(0), RATE * (1 + 80e-6)
    arrivals = steady(100, 200, true)
    times = np.maximum.accumulate([at + rng.exponential(0.004) for at, _ in arrivals])
    deliver(ring, [(at, 20) for at in times])
    assert ring.anchor().rate == pytest.approx(true, rel=2e-6) and not ring.lost_frames


def test_a_pause_that_is_never_made_up_moves_the_clock_at_its_frame_with_no_gap(ring):
    deliver(ring, steady(100, 3) + steady(105, 3))
    assert ring.head == 6000 and not ring.lost_frames and ring.follows_pause(3000)
    assert [ring.steady_at(n) / 1e9 for n in (2999, 3000)] == pytest.approx([102.999, 105])


def test_frames_after_a_jump_that_took_no_time_are_not_dated_in_the_future(ring):
    deliver(ring, [*steady(100, 1), (101.02, Jump(30_000)), *steady(101, 1)])
    assert ring.stretch(1000) == (31_000, Cause.OVERFLOW, True)
    assert ring.steady_at(31_000) / 1e9 == pytest.approx(101, abs=0.021)


@pytest.mark.parametrize(("away_s", "lost"), [(0, 1), (2, 2000)])
def test_a_new_count_is_parted_from_the_old_by_the_time_between(ring, away_s, lost):
    deliver(ring, [*steady(100, 1), (101.02 + away_s, Jump(-1000)), *steady(101 + away_s, 1)])
    assert ring.stretch(1000) == (1000 + lost, Cause.DEVICE_LOST, False)
    assert ring.stored_frames == 2000


def test_a_backlog_cannot_reach_back_before_an_earlier_life():
    assert ReadAllowance(RATE, 5000, None).frames(10**11) == 5000
    assert ReadAllowance(RATE, 5000, 99 * 10**9).frames(10**11) == pytest.approx(1020, abs=1)


@pytest.mark.parametrize("pace", [17 / 16, 33 / 32, 129 / 128, 63 / 64, 15 / 16, 0.5])
def test_a_wrong_pace_is_a_problem_for_as_long_as_it_lasts(ring, pace):
    timeline, watch, said = ProgramTimeline(Intake(ring, None), 5 * RATE), PaceWatch(), []
    for at, frames in steady(100, 90, pace * RATE):
        timeline.add(memoryview(bytes(2 * frames)), round(at * 1e9))
        timeline.after_read(round(at * 1e9), True)
        said.append(watch.problem(timeline.stepped_s, timeline.pace, at))
    none, problem = (text for text, _ in groupby(said))
    assert not none and "`channels`, `format` and `framed`" in problem
    assert ("losing frames" in problem) == (pace < 1)
    assert not watch.problem(timeline.stepped_s, 1, at + 90)


def test_what_came_due_during_a_pause_is_allowed_at_a_pace_that_a_writer_can_follow():
    allowance, read = ReadAllowance(RATE, 5000, None), [0]
    allowance.spend(allowance.frames(0))
    for tenth in range(600, 800):
        allowance.spend(frames := allowance.frames(tenth * 10**8))
        read.append(read[-1] + frames)
    assert read[160] > 75 * RATE
    assert read[-1] <= 1.02 * 80 * RATE
    assert max(np.subtract(read[10:], read[:-10])) < 5200
