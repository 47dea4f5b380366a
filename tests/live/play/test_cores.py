import numpy as np
import pytest
from scipy import signal

from arfd.config.rig import OutputConfig
from arfd.live.memory.playback import Cue, DecodedSound
from arfd.live.play.delay import clear_delay, fits, is_carried
from arfd.live.player import Sequencer


@pytest.mark.parametrize("seed", range(20))
def test_what_is_emitted_and_told_does_not_depend_on_the_blocks(seed):
    rng = np.random.default_rng(seed)
    samples = rng.uniform(0.1, 1, 600).astype("f4")
    sounds = [
        DecodedSound("", first, frames, 1, 0, "") for first, frames in ((0, 1), (1, 99), (100, 500))
    ]
    sequencer = Sequencer(OutputConfig("o", "d", 1, "", 0, 0, None), sounds, samples, 5000)
    wanted, starts, at = np.zeros((20_000, 2), "f4"), [], 0
    for number in (1, 2, 3):
        order, gap = rng.integers(0, 3, rng.integers(1, 8)), int(rng.choice([0, 1, 300]))
        sequencer.add(Cue(number, 0, order.astype("u2").tobytes(), 0, gap))
        for sound in (sounds[each] for each in order):
            wanted[at : at + sound.frames, 1] = samples[sound.first :][: sound.frames]
            wanted[at : at + min(sound.frames, 10), 0] = 0.5
            starts.append(at)
            at += sound.frames + gap
        at -= gap
    out, told, at = np.zeros_like(wanted), [], 0
    while len(block := out[at : at + rng.choice([1, 7, 256, 999])]):
        told += [(each.kind, at + each.frame) for each in sequencer.fill(len(block), block)]
        at += len(block)
    assert np.array_equal(out, wanted)
    assert [frame for kind, frame in told if kind == "start"] == starts
    assert [kind for kind, _ in told].count("done") == 3


@pytest.mark.parametrize("kind", ["noise", "tone", "pulse"])
@pytest.mark.parametrize("delay", [0, 1234, 5000])
def test_the_delay_is_found_through_an_inverting_noisy_coupled_wire(kind, delay):
    rng = np.random.default_rng(delay)
    sound = {
        "noise": rng.normal(size=3000),
        "tone": np.sin(np.arange(3000) / 3),
        "pulse": np.ones(96),
    }
    emitted = np.zeros(15_000)
    emitted[5000 : 5000 + len(sound[kind])] = sound[kind]
    coupled = signal.lfilter(*signal.butter(1, 10, "high", fs=48000), emitted)
    copy = 0.01 - 0.2 * coupled[5000 - delay :][:10_000] + rng.normal(0, 1e-4, 10_000)
    assert clear_delay(fits(emitted, copy), None) == delay
    assert not is_carried(fits(emitted, rng.normal(size=10_000)))
    assert not is_carried(fits(emitted, np.zeros(10_000)))


def test_an_endless_tone_only_confirms_the_last_delay():
    emitted = np.sin(2 * np.pi * np.arange(15_000) / 48)
    shares = fits(emitted, emitted[4000:14_000])
    assert [clear_delay(shares, last) for last in (None, 1000, 1010)] == [None, 1000, None]
