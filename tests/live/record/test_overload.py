"""Test that a writer that the ring overtakes leaves no empty entry, and keeps entries in order."""

from collections import deque

import msgspec
import numpy as np
import pytest

from arfd.live.capture.kinds import load_rig
from arfd.live.memory.clock import Anchor
from arfd.live.memory.messages import AcceptedRequest, Order
from arfd.live.memory.ring import Cause
from arfd.live.memory.run import Run
from arfd.live.memory.setup import RunSetup
from arfd.live.record.retry import RetryingRecorder
from tests.support import rigs
from tests.support.harness import account, entries, log_of

UTC_NS = 1_800_000_000 * 10**9


class Bench:
    """One recorder on a ring of 1,000 frames, which the test fills."""

    def __init__(self, folder):
        (folder / "rig.toml").write_text(rigs.counter(rate=100))
        rig = load_rig(folder / "rig.toml")
        self.run = Run.create(
            folder / "run", RunSetup("r" * 36, rig, None, {"box": {}}, {"box": True}, {})
        )
        self.ring, self.path = self.run.ring("card"), folder / "out.arf"
        self.ring.add_anchor(Anchor(0, 0, 100, UTC_NS))
        self.recorder = RetryingRecorder(self.run, rig.recorders["box"], deque())

    def capture(self, frames):
        counts = np.arange(self.ring.head, self.ring.head + frames, dtype="<i2")
        self.ring.write(counts.repeat(2).tobytes())

    def finish(self):
        self.ring.end()
        for _ in range(20):
            self.recorder.step()
        assert self.recorder.is_done
        return entries(self.path)


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)


def test_an_entry_whose_samples_were_all_overwritten_goes_and_its_marks_stay(bench):
    bench.capture(50)
    for op, name in (("mark", "peck"), ("begin", "light"), ("end", "light")):
        accepted = AcceptedRequest({"box": Order(op, 20, name)})
        bench.run.requests.append(msgspec.msgpack.encode(accepted))
    bench.recorder.step()
    for _ in range(3):
        bench.capture(500)
    (entry,) = bench.finish()
    assert (entry.name, entry.frame + len(entry.data["a"])) == ("box_000001", 1550)
    assert [sum(totals) for totals in account([bench.path], "a").values()] == [1550]
    said = " ".join(log_of(bench.path))
    assert 'Mark "peck" at frame 20' in said and 'Stimulus "light" at frame 20' in said


def test_a_clock_that_steps_back_dates_no_entry_before_the_last(bench):
    bench.capture(30)
    bench.ring.skip(1, Cause.OVERFLOW)
    bench.ring.add_anchor(Anchor(31, -(10**9), 100, UTC_NS))
    bench.capture(200)
    bench.ring.skip(1, Cause.OVERFLOW)
    bench.capture(200)
    times = [entry.time - UTC_NS / 1e9 for entry in bench.finish()]
    assert times == pytest.approx([0, 1e-6, 1.01], abs=3e-7)
    assert "box_000002 is timestamped 1.000001 s later" in " ".join(log_of(bench.path))
