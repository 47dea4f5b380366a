"""Test when a microphone counts as having fallen below its noise floor."""

import random

import pytest

from arfd.live.memory.floors import Floor


def hear(floor, seconds, level_db, song_share=0.0, seed=0):
    """Feed `floor` one level a second. Return the second at which it had first fallen, or None."""
    rng, fell_at = random.Random(seed), None
    for second in range(seconds):
        floor.add(-15 if rng.random() < song_share else level_db + rng.gauss(0, 0.3), 1)
        fell_at = fell_at or (second + 1 if floor.has_fallen else None)
    return fell_at


@pytest.mark.parametrize("seed", range(5))
def test_a_fall_of_30_db_is_told_after_two_minutes_and_for_as_long_as_it_lasts(seed):
    floor = Floor()
    assert hear(floor, 13 + 111 * seed, -55, 0.3, seed) is None
    assert 120 <= hear(floor, 86400, -85, seed=seed) < 130 and floor.has_fallen
    hear(floor, 40, -55)
    assert not floor.has_fallen and floor.usual_db == pytest.approx(-55, abs=1)


@pytest.mark.parametrize("seed", range(5))
def test_a_quiet_night_after_a_day_of_song_is_no_fault(seed):
    floor = Floor()
    assert hear(floor, 14 * 3600, -55, 0.7, seed) is None
    assert hear(floor, 10 * 3600, -73, seed=seed) is None


def test_a_microphone_that_still_hears_the_bird_learns_its_new_floor():
    floor = Floor()
    hear(floor, 20, -35)  # the booth's door is open
    assert hear(floor, 3600, -70, 0.05) is None
    assert hear(floor, 3600, -70) is None
