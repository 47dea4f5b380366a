"""Test the pairing of sync pulses, on seeded trains whose true pairs are known."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pytest

from arfd.detectors.pairing import Pulse, PulsePairer

SEEDS = range(12)


@dataclass
class Device:
    rate: float = 48000
    ppm: float = 0  # which its clock does not know of
    error_s: float = 0
    missed: float = 0
    spurious: float = 0  # for each true pulse
    width_s: float | None = None  # as it sees them
    inverted: str = ""
    deaf: tuple = (0, 0)
    gap: tuple = (np.inf, np.inf, 0)  # from when to when, and its clock's error afterwards

    def pulses(self, rng, times, width_s):
        """Return the pulses that this device sees, as (end time, pulse, number of the true pulse).

        The number is None for a spurious pulse.
        """
        starts, widths = times, np.full(len(times), self.width_s or width_s)
        if self.inverted:
            starts = times + width_s
        if self.inverted == "dc":
            widths = np.diff(times, append=times[-1] + 1) - width_s
        kept = rng.random(len(times)) >= self.missed
        rows = [(starts[n], widths[n], n) for n in np.flatnonzero(kept)]
        extra = rng.uniform(0, times[-1], round(self.spurious * len(times)))
        rows += [(at, 1e-4, None) for at in extra if np.abs(times - at).min() > 0.002]
        found, miscount_s = [], rng.uniform(-0.3, 0.3)
        for at, width, number in sorted(rows, key=lambda row: row[0]):
            if self.deaf[0] < at < self.deaf[1] or self.gap[0] < at < self.gap[1]:
                continue
            own_s = at * (1 + self.ppm / 1e6) + 2e-6 * 300 * np.sin(at / 300)
            is_after = at > self.gap[0]
            clock_s = own_s + (self.gap[2] if is_after else self.error_s) + rng.uniform(0, 1e-3)
            frame = int(np.ceil((own_s + is_after * miscount_s) * self.rate))
            pulse = Pulse(frame, round(width * self.rate), clock_s, self.rate, int(is_after))
            found.append((clock_s + width, pulse, number))
        return found


def periodic(period_s=1.0, count=80):
    return lambda rng: rng.uniform(1, 2) + period_s * np.arange(count)


def irregular(rng):
    return 1 + rng.uniform(0.5, 1.5, 80).cumsum()


def on_a_grid(rng):
    return 1 + 0.1 * rng.integers(5, 16, 80).cumsum()


def looped(rng):
    return 1 + np.tile([0.21, 0.33, 0.46], 40).cumsum()


def sloppy(rng):
    """Return pulse times as a program that sleeps between pulses produces them."""
    return 1 + (1 + rng.exponential(2e-4, 80)).cumsum()


def pair(devices, trains):
    """Pair two trains of pulses, and check that no pair is wrong.

    Return the numbers of the paired pulses, their share of the pulses that both devices saw, and
    the pairer's `doubt`.
    """
    numbers = [{pulse: number for _, pulse, number in train} for train in trains]
    ordered = sorted((end, side, p) for side in (0, 1) for end, p, _ in trains[side])
    pairer, paired = PulsePairer((devices[0].rate, devices[1].rate)), []
    for _, side, pulse in ordered:
        for ours, theirs in pairer.add(side, pulse):
            assert numbers[0][ours] == numbers[1][theirs] is not None, "it slipped"
            paired.append(numbers[0][ours])
    assert paired == sorted(set(paired))
    shared = set(numbers[0].values()) & set(numbers[1].values()) - {None}
    return paired, len(paired) / max(len(shared), 1), pairer.doubt


def trial(seed, train, other, first=None, width_s=0.01):
    rng = np.random.default_rng(seed)
    devices, times = (first or Device(30000), other), train(rng)
    return pair(devices, [device.pulses(rng, times, width_s) for device in devices])


@pytest.mark.parametrize("train", [periodic(), periodic(0.1), irregular, on_a_grid, looped, sloppy])
def test_missed_and_spurious_pulses_on_either_side_cost_only_themselves(train):
    for seed in SEEDS:
        first = Device(30000, missed=0.1, spurious=0.1)
        other = Device(ppm=80, error_s=0.007 * (-1) ** seed, missed=0.1, spurious=0.1)
        _, share, doubt = trial(seed, train, other, first)
        assert (share > 0.9, doubt) == (True, None), seed


@pytest.mark.long
@pytest.mark.parametrize("train", [periodic(count=40), sloppy, looped])
@pytest.mark.parametrize("missed", [0, 0.3])
def test_repeating_pulses_never_slip_when_the_clocks_are_far_out(train, missed):
    for seed, error_s in enumerate(np.linspace(0.2, 0.8, 7)):
        first = Device(30000, missed=missed, spurious=missed / 3)
        other = Device(ppm=80, error_s=error_s * (-1) ** seed, missed=missed)
        paired, _, doubt = trial(seed, train, other, first)
        assert not paired
        assert doubt == "ambiguous" or missed


def test_pulses_too_quick_for_the_clocks_are_ambiguous():
    assert trial(0, periodic(0.02, 200), Device(error_s=0.019), width_s=0.002) == (
        [],
        0,
        "ambiguous",
    )


@pytest.mark.parametrize("train", [irregular, on_a_grid])
def test_irregular_pulses_are_paired_whatever_the_clocks_say(train):
    for seed, error_s in enumerate(np.linspace(-2, 2, 21)):
        other = Device(ppm=-80, error_s=error_s, missed=0.1)
        assert trial(seed, train, other, Device(30000, missed=0.1))[1] > 0.9, seed


def test_a_pairing_holds_while_the_clocks_part_by_more_than_a_period():
    assert trial(0, periodic(0.25, 4000), Device(ppm=400, missed=0.1))[1] == 1


def test_pairing_resumes_after_a_long_silence():
    for seed in SEEDS:
        other = Device(ppm=160, missed=0.1, deaf=(20, 520))
        assert trial(seed, periodic(count=560), other)[1] > 0.95


@pytest.mark.parametrize("train", [periodic(), irregular])
@pytest.mark.parametrize("side", [0, 1])
def test_a_device_that_restarts_is_paired_afresh(train, side):
    for seed, error_s in enumerate((0.004, -0.03, 0.3, -0.5, 0.8)):
        devices = [Device(30000, missed=0.1), Device(ppm=80, missed=0.1)]
        devices[side].gap = (30, 33, error_s)
        paired, share, doubt = trial(seed, train, devices[1], devices[0])
        if train is irregular or abs(error_s) < 0.1:
            assert share > 0.9
        else:
            assert (max(paired) < 30, doubt) == (True, "ambiguous")


@pytest.mark.long
@pytest.mark.parametrize(
    ("train", "width_s", "inverted"),
    [
        (periodic(), 0.01, {"inverted": "dc"}),
        (periodic(), 0.001, {"inverted": "dc"}),
        (periodic(), 0.5, {"inverted": "dc"}),
        (irregular, 0.1, {"inverted": "dc"}),
        (periodic(), 0.01, {"inverted": "ac", "width_s": 0.008}),
        (irregular, 0.3, {"inverted": "ac", "width_s": 0.055}),
    ],
)
def test_an_inverted_line_is_named_and_never_paired(train, width_s, inverted):
    for seed in range(6):
        devices = [Device(30000, missed=0.1), Device(ppm=8, error_s=0.003, missed=0.1, **inverted)]
        paired, _, doubt = trial(seed, train, *devices[:: (-1) ** seed], width_s=width_s)
        assert (paired, doubt) == ([], "inverted"), seed


@pytest.mark.parametrize("error_s", [-0.005, 0.005, 0.03])
def test_pulses_that_sag_on_a_sound_card_are_not_taken_for_inverted(error_s):
    for seen_s in (0.055, 0.0055):
        assert trial(0, periodic(), Device(error_s=error_s, width_s=seen_s), width_s=0.5)[1] == 1


def test_unrelated_noisy_and_silent_lines_give_no_pairs():
    for seed in range(4):
        rng, devices = np.random.default_rng(seed), (Device(30000), Device())
        trains = [device.pulses(rng, irregular(rng), 0.01) for device in devices]
        assert pair(devices, trains)[::2] == ([], "unmatched")
        assert trial(seed, irregular, Device(missed=1, spurious=20))[::2] == ([], "unmatched")
        assert trial(seed, periodic(), Device(missed=1))[::2] == ([], None)


def test_any_two_of_three_devices_are_paired_while_the_third_is_deaf():
    devices = [Device(30000, deaf=(20, 60)), Device(ppm=80), Device(1000, -40, -0.02)]
    for seed in range(4):
        rng = np.random.default_rng(seed)
        times = irregular(rng)
        trains = [device.pulses(rng, times, 0.05) for device in devices]
        for two in combinations(range(3), 2):
            assert pair([devices[n] for n in two], [trains[n] for n in two])[1] == 1
