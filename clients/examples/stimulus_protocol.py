"""Play stimuli in random order, each trial in an entry of its own."""

import random
import time

from arfctl import Client

STIMULI = ["own_song", "reversed_song", "white_noise"]


def play(stimulus: str) -> None:
    """Put your own playback here."""
    time.sleep(0.2)


with Client() as rig:
    rig.wait()
    for trial, stimulus in enumerate(random.sample(STIMULI, len(STIMULI)), 1):
        with rig.recording({"protocol": "playback", "trial": trial}):
            time.sleep(0.1)  # a baseline
            with rig.stimulus(stimulus) as frame:
                play(stimulus)
            time.sleep(0.1)  # the response
        print(f"Trial {trial}: {stimulus} at frame {frame}")
