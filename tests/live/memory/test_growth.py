"""Test a ring that grows while it is being read, and a ring that takes over from another."""

import random

import numpy as np
import pytest

from arfd.config.rig import DeviceConfig
from arfd.live.memory.ring import NEVER, Cause, Ring

DEVICE = DeviceConfig("card", "simulated", 10, 1, "int32", ring_frames=64)


@pytest.mark.parametrize("seed", range(5))
def test_a_grown_ring_has_every_frame_from_the_request_on_in_its_place(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "ring"
    Ring.create(path, DEVICE)
    supervisor, producer, reader = (Ring(path, DEVICE) for _ in range(3))
    supervisor.begin(1000, 0, NEVER)
    frames, asked_at = 64, 1000
    for step in range(1, 400):
        if step % 100 == 0:
            frames, asked_at = frames + rng.choice([1, 50, 200]), producer.head
            supervisor.reserve(frames)
            supervisor.grow(frames)
        if rng.random() < 0.1:
            producer = Ring(path, DEVICE)  # as after a crash
        head = producer.head
        producer.write(np.arange(head, head + rng.randint(1, 16), dtype=np.int32).tobytes())
        head = producer.head
        first = max(asked_at, head - frames)
        assert reader.stretch(first) == (head, None, True)
        assert reader.read(first, head)[:, 0].tolist() == list(range(first, head))
        older = reader.stretch(start := rng.randrange(head - 2 * frames, head))
        assert older.cause is Cause.RING_OVERRUN or reader.read(start, head)[0, 0] == start
    assert (reader.capacity, reader.lost_frames) == (frames, 0)
