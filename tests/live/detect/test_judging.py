"""Test the pure core of a feedback rule."""

import math
import random
from collections import Counter

import pytest

from arfd.config.schema import RuleSettings
from arfd.live.detect.judging import Bout, Event, draw, is_target, verdict

RATE = 1000


@pytest.mark.parametrize("seed", range(20))
def test_a_context_is_the_syllables_just_before_in_the_same_bout(seed):
    rng, bout, sung, at = random.Random(seed), Bout(RATE), "", 0
    after = rng.choices("ab", k=rng.randint(1, 3))
    settings, targets = RuleSettings(sound="x", name="b", after=after), 0
    for _ in range(400):
        gap, name = rng.choice([10, 40, 200, 500, 500, 501]), rng.choice("ab")
        sung, at = sung + " " * (gap > 500) + name, at + gap
        event = Event(name, at, at + 25, range(0))
        if rng.random() < 0.5:  # a block may hold both the call and its syllable's end
            bout.add(at, at + 60, name)
            found = is_target(settings, event, bout)
        else:
            found = is_target(settings, event, bout)
            bout.add(at, at + 60, name)
        assert found == sung.endswith("".join(after) + "b"), sung
        at, targets = at + 60, targets + found
    assert targets


def test_a_syllable_that_runs_on_from_an_unnamed_one_has_no_context():
    (bout := Bout(RATE)).add(0, 50, "a")
    event = Event("b", 200, 225, range(0), runs_on=True)
    assert not is_target(RuleSettings(sound="x", after="a"), event, bout)
    assert is_target(RuleSettings(sound="x", name="b"), event, bout)


@pytest.mark.parametrize(
    ("pitch", "is_resting", "plays", "wanted"),
    [
        (200, False, 1, "played"),
        (201, False, 2, "escape"),
        (201, True, 2, "escape"),
        (math.nan, False, 0, "escape"),
        (math.nan, True, 0, "refractory"),
        (100, True, 2, "refractory"),
        (100, False, 2, "quota"),
    ],
)
def test_the_first_outcome_that_applies_is_given(pitch, is_resting, plays, wanted):
    settings = RuleSettings(sound="x", pitch=[100, 200], quota=2)
    assert verdict(settings, pitch, is_resting, plays) == wanted


def test_sounds_and_catch_trials_are_drawn_evenly_and_apart():
    settings = RuleSettings(sound=["a", "b", "c"], catch=0.25)
    drawn = Counter(draw(settings, "rule", 4800 * n) for n in range(12_000))
    wanted = {(name, is_catch): 3000 - 2000 * is_catch for name in "abc" for is_catch in (0, 1)}
    assert drawn == pytest.approx(wanted, rel=0.1)
