import numpy as np
import pytest
import soundfile

from arfd.detectors.bouts import BoutFinder, HeardSound
from tests.support.accuracy.song import score
from tests.support.detecting import make, run
from tests.support.harness import entries
from tests.support.synthetic import RATE, noise, same_spans, spans, with_tones

BOUT = [(3 + 0.3 * n, 3.1 + 0.3 * n) for n in range(5)]


def with_flaps(samples, times):
    for start, stop in times:
        at = round(start * RATE)
        samples[at : round(stop * RATE)][: round((stop - start) * RATE)] *= 40
    return samples


def test_a_bout_is_found_whole_and_lone_calls_and_flaps_are_not():
    calls, flaps = [(0.6, 0.9), (6, 6.3), (6.6, 6.9)], [(8 + n / 8, 8.08 + n / 8) for n in range(9)]
    samples = with_tones(with_flaps(noise(10), [*flaps, (2.8, 2.85)]), BOUT + calls)
    assert len(run("sound", samples, RATE)) == 18
    same_spans(run("song", samples, RATE), [(2.8, 2.85), *BOUT])


@pytest.mark.parametrize("block", [300, 10**6])
def test_a_long_trill_is_split_at_its_dips(block):
    notes = [(1 + 0.04 * n, 1.028 + 0.04 * n) for n in range(90)]
    samples = with_tones(with_tones(noise(6), notes, size=800), [(1, 4.588)], size=200)[:, None]
    assert len(run("sound", samples, RATE)) == 1
    detector = make("song", samples, RATE)
    found = [detector.feed(samples[at : at + block], at) for at in range(0, len(samples), block)]
    same_spans(np.concatenate([*found, detector.finish()]), notes)


def test_brief_whistles_are_kept_only_in_a_row():
    row = [(4.4 + 0.04 * n, 4.414 + 0.04 * n) for n in range(3)]
    samples, whistle = with_tones(noise(6), BOUT), 2000 * np.hanning(448) * np.sin(np.arange(448))
    for start, _ in [(3.13, 0), *row]:
        samples[round(start * RATE) :][:448] += whistle
    assert len(run("sound", samples, RATE, min_duration=0.01)) == 9
    same_spans(run("song", samples, RATE), BOUT + row)


def test_a_long_whistle_comes_in_pieces_that_are_marked_cut():
    found = run("song", with_tones(noise(5), [(1, 3.5)]), RATE)
    same_spans(found, [(1, 2), (2, 3), (3, 3.5)])
    assert found["cut"].tolist() == [1, 1, 0]


@pytest.mark.parametrize("seed", range(30))
def test_what_is_song_does_not_depend_on_when_it_is_asked(seed):
    rng = np.random.default_rng(seed)
    edges = np.cumsum(rng.choice([20, 60, 60, 150, 150, 400, 900], 600)).reshape(-1, 2).tolist()
    sounds = [(a, b, rng.random() < 0.6) for a, b in edges]
    eager, patient, found = BoutFinder(1000), BoutFinder(1000), []
    for start, stop, is_voiced in sounds:
        found += eager.release(start)
        assert eager.held_from is None or start - eager.held_from <= 2800
        for finder in (eager, patient):
            finder.add(
                HeardSound(start, stop, is_voiced, [(start, stop, False)], False, stop - start < 99)
            )
    assert found + eager.release(10**9) == patient.release(10**9)
    assert 0 < len(found) < len(sounds)


def test_an_entry_starts_pre_before_the_first_syllable_and_has_the_stored_events(lab):
    samples = with_tones(noise(12), [*BOUT, (9, 9.3)])
    soundfile.write(lab.folder / "in.wav", samples.astype("i2"), RATE)
    lab.rig("""
        devices.d = { kind = "file", path = "in.wav", speed = 0, buffer = 1 }
        channels.mic = { device = "d", input = 1 }
        detectors.song = { kind = "song", channels = ["mic"] }
        recorders.box = { channels = "mic", file = "out.arf", mode = "triggered", trigger = "song" }
    """).run()
    (entry,) = entries(lab.folder / "out.arf")
    wanted = run("song", samples.astype("i2"), RATE)
    assert (entry.frame, len(wanted)) == (wanted["start"][0] - RATE, 5)
    assert np.array_equal(spans(entry.data["mic_song"], 1) + entry.frame, spans(wanted, 1))


@pytest.mark.long
def test_real_song_is_kept_and_cage_noise_is_not(data):
    scores, kept = score(data, "song")
    assert kept["syllables"] >= 0.995 and kept["cage noise and calls"] <= 0.08
    assert np.mean([onsets for onsets, *_ in scores.values()]) >= 0.87
