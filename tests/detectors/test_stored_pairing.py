import numpy as np
import pytest

from arfd.detectors.pairing import Pulse
from arfd.detectors.stored_pairing import pair_all

RATES = (48000, 30000)


def lines(rng, times, gaps, errors):
    """Return the sync pulses of two devices, of which the first has gaps.

    After each gap, that device's frame count and clock are slightly off.
    """
    lost, guessed = np.searchsorted(gaps, times), rng.integers(-900, 900, len(gaps) + 1).cumsum()
    card = [
        Pulse(round(t * 48003) + guessed[n], 4800, t + errors[n], 48000, n)
        for t, n in zip(times, lost, strict=True)
    ]
    return card, [Pulse(round(t * 30000), 3000, t + 0.03, 30000, 0) for t in times]


@pytest.mark.parametrize("seed", range(20))
def test_short_stretches_between_gaps_are_paired_and_never_wrongly(seed):
    rng = np.random.default_rng(seed)
    times, gaps = np.cumsum(rng.uniform(0.8, 1.2, 50)), np.arange(15, 45, 2.0)
    card, amp = lines(rng, times, gaps, np.r_[0, rng.uniform(-0.1, 0.1, len(gaps) - 1), 0])
    pairs, _ = pair_all((card, amp), RATES)
    assert pairs == list(zip(card, amp, strict=True))
    glitches = [pulse._replace(frame=pulse.frame + 900, frames=30) for pulse in amp[20:40:3]]
    worse = sorted([*amp[:20], *glitches, *amp[21:40:3], *amp[40:]])
    assert set(pair_all((card, worse), RATES)[0]) < set(pairs)


def test_too_few_pulses_or_unrelated_ones_are_not_paired():
    rng = np.random.default_rng(0)
    card, amp = lines(rng, np.cumsum(rng.uniform(0.5, 1.5, 60)), [], [0])
    _, other = lines(rng, np.cumsum(rng.uniform(0.5, 1.5, 60)), [], [0])
    assert pair_all((card[:3], amp[:3]), RATES) == pair_all(([], []), RATES) == ([], None)
    assert pair_all((card, other), RATES) == ([], "unmatched")
