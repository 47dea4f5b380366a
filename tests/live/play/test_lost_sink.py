"""Test the loss of a card that only plays, and so has no input whose silence could reveal it."""

import pytest

from tests.support.edited_rig import box, counter, toml
from tests.support.jack_card import JackCard
from tests.support.playback_rig import write_sounds


@pytest.mark.xdist_group("jack")
def test_a_jack_sink_that_vanishes_is_a_problem_until_it_is_back(lab, need):
    need("jackd")
    write_sounds(lab.folder)
    tables = {
        "devices.card": counter(8000),
        "devices.out": {"device": "sink JACK"},
        "outputs.speaker": {"device": "out", "output": 1, "folder": "sounds"},
    }
    with JackCard(lab.env, 1).start() as card:
        sink = card.plug("sink", "loop:1")
        rig = lab.rig(toml(tables | box(1))).start()
        sink.terminate()
        rig.until(lambda status: status["devices"]["out"]["state"] == "lost")
        card.plug("sink", "loop:1")
        rig.until(lambda status: status["devices"]["out"]["state"] == "running")
        rig.stop()
