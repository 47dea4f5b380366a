"""Measure playback and feedback on a loop from a card's outputs to its inputs.

The card is JACK's or the imitation USB card.

python -m benchmarks.playback feedback [EVENTS=500]    the delay, at a period of 256
python -m benchmarks.playback stimuli [COUNT=1000]     while 32 channels are recorded
python -m benchmarks.playback drift [SECONDS=600] [PPM=100]   feedback on the imitation USB card
"""

import sys
from collections import Counter

import numpy as np

from tests.support.harness import gaps, scratch_lab
from tests.support.jack_card import PULSE_FRAMES, JackCard
from tests.support.playback_rig import CONFIG, RATE, check_frames, heard, played, write_sounds
from tests.support.usb_card import UsbCards

DELAY = 777
WIRED = CONFIG + 'loopback = "copy"\n'


def feedback(lab, events=500, period=256):
    """Measure the delay from a pulse's first sample to the response's first, both as recorded."""
    config = 'channels.ttl = { device = "card", input = 5 }\n'
    config += 'detectors.pulses = { kind = "edges", channels = ["ttl"] }'
    config += WIRED.replace('"mic"]', '"ttl"]')
    config += '[feedback.answer]\ndetector = "pulses"\nsound = "click"\n'
    write_sounds(lab.folder)
    with JackCard(lab.env, 5, lossy=True, period=period, name="arfd-bench") as card:
        card.start("loop", signal=f"loop:{DELAY}")
        lab.rig(config).run("--seconds", (events + 10) * PULSE_FRAMES / RATE)
    rows, loop = played(lab.folder / "out.arf"), DELAY + period
    delays = []
    for row in (row for row in rows if row["outcome"] == "played" and row["exact"]):
        pulses = row["entry"].data["ttl_pulses"]["start"]
        if len(before := pulses[pulses <= row["start"] - loop]):
            delays.append((row["start"] - before[-1] - loop) / period)
    median, high, most = np.percentile(delays, [50, 99, 100])
    print(
        f"{dict(Counter(row['outcome'] for row in rows))}; {len(gaps(lab.folder / 'out.arf'))} gaps"
    )
    print(f"Periods over the loop's own {loop} frames, for the {len(delays)} that were exact:")
    print(f"median {median:.2f}, 99th percentile {high:.2f}, most {most:.2f}")
    print(f"{np.sum(np.array(delays) <= 2) / len(rows):.1%} of all events were within two")


def stimuli(lab, count=1000):
    config = 'channels.more = { device = "card", input = "5-32" }'
    config += WIRED.replace('"mic"]', '"mic", "more"]')
    sounds = write_sounds(lab.folder)
    with JackCard(lab.env, 32, lossy=True, name="arfd-bench") as card:
        card.start("loop", signal=f"loop:{DELAY}")
        rig = lab.rig(config).start()
        order = ["--repeats", count // 4, "--shuffle", "--gap", 0.05, "--wait"]
        lab.command(
            "arfctl", "play", "a", "b", "tone", "click", *order, status=None, timeout_s=count
        )
        rig.stop()
    tally = Counter()
    for row in played(lab.folder / "out.arf"):
        is_exact = row["exact"] and row["outcome"] == "played"
        assert not is_exact or np.array_equal(heard(row), sounds[row["name"]]), row
        tally["exact" if is_exact else row["outcome"]] += 1
    stored, lost = check_frames(lab.folder / "out.arf")
    print(f"{dict(tally)}; {stored:,} frames stored, {lost:,} counted as lost, none missing")


def drift(lab, seconds=600, ppm=100):
    """Measure feedback on a card whose input clock is `ppm` faster than its output clock.

    The card's bird sings twice a second.
    """
    UsbCards(lab).add("loop", ins=(4,), is_loop=True, delay=DELAY, in_speed=1 + ppm / 1e6)
    config = 'detectors.bird = { kind = "sound", channels = ["mic"] }' + WIRED + "marker = 2\n"
    write_sounds(lab.folder)
    rule = '[feedback.answer]\ndetector = "bird"\nsound = "click"\n'
    lab.rig(config + rule).run("--seconds", seconds, timeout_s=seconds + 60)
    rows = played(lab.folder / "out.arf")
    errors, delays_ms = [], []
    for row in (row for row in rows if row["exact"] and row["outcome"] == "played"):
        pulse, sung = row["entry"].data["pulse"], row["entry"].data["mic_bird"]["start"]
        errors.append(abs(np.argmax(pulse[row["start"] - 50 :][:100] > 0.25) - 50))
        delays_ms.append((row["start"] - sung[sung < row["start"] - 2000][-1]) / RATE * 1000)
    first, *_, last = map(np.median, np.array_split(delays_ms, 10))
    stored, lost = check_frames(lab.folder / "out.arf")
    print(f"{len(errors)} of {len(rows)} answers were exact, to within {max(errors)} samples")
    print(f"From onset to answer: {first:.1f} ms in the first tenth, {last:.1f} ms in the last")
    print(f"{stored:,} frames stored, {lost:,} counted as lost, none missing")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with scratch_lab() as lab:
        {"feedback": feedback, "stimuli": stimuli, "drift": drift}[sys.argv[1]](
            lab, *map(int, sys.argv[2:])
        )
