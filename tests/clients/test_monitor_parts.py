"""Test the monitor's activity list, its sound, and the lifetime of its streams."""

import numpy as np
import pytest

from arfctl import Client
from arfctl.monitor import streams
from arfctl.monitor.activity import ActivityLog
from arfctl.monitor.audible import audible
from arfctl.monitor.board import Board
from arfctl.replies import Message
from tests.support.harness import wait_for


def test_a_long_gap_is_one_line_whatever_comes_between_its_pieces():
    log, rates = ActivityLog(), {"card": 8000}
    piece = Message("gap.card", {"device": "card", "lost_frames": 4000, "cause": "device lost"})
    sound = Message("stimulus.out", {"name": "noise", "output": "out", "state": "started"})
    for step in range(1200):
        log.hear(piece, step / 2, rates)
        log.hear(sound, step / 2, rates)
    log.hear(piece, 700, rates)
    assert [line.text for line in log.lines] == [
        "Gap of 0.5 s on card: device lost",
        "noise on out: started, 1200 times",
        "Gap of 600 s on card: device lost",
    ]


@pytest.mark.parametrize(
    ("rate", "hz", "heard_hz"), [(48_000, 3000, 3000), (1000, 100, 100), (250_000, 70_000, 7000)]
)
def test_sound_keeps_up_with_the_recording_at_a_pitch_that_can_be_heard(rate, hz, heard_hz):
    wave = np.sin(2 * np.pi * hz * np.arange(rate) / rate)
    pieces = [audible(at, wave[at : at + 777], rate) for at in range(0, rate, 777)]
    sound, played_rate = np.concatenate([each[0] for each in pieces]), pieces[0][1]
    assert len(sound) == played_rate and 8000 <= played_rate <= 96_000
    assert np.abs(np.fft.rfft(sound)).argmax() == heard_hz


def test_a_stream_that_no_page_wants_ends_and_can_begin_again(counter, monkeypatch):
    monkeypatch.setattr(streams, "_UNWANTED_S", 0.5)
    board, levels = Board(), streams.Levels("rig", "model")
    running = streams.Streams(board)

    def updates():
        return board.read([levels], 0)[1][levels]

    with Client(endpoint=counter().start().endpoint) as client:
        for _ in range(2):
            assert b"mic10" in bytes(wait_for(lambda: running.want(levels, client) or updates())[0])
            wait_for(lambda: not updates())


def test_a_preview_has_every_sample_in_long_blocks(counter):
    rig = counter().start()
    with (
        Client(endpoint=rig.endpoint, timeout=60) as client,
        client.messages("preview.samples.mic1") as sent,
    ):
        blocks = [next(sent) for _ in range(12)]
    samples = np.concatenate([np.frombuffer(each.data, each.body["dtype"]) for each in blocks])
    assert np.array_equal(samples, (blocks[0].body["frame"] + np.arange(len(samples))).astype("i2"))
    assert {each.topic for each in blocks} == {"preview.samples.mic1"}
    assert len(samples) > 12 * 0.05 * 8000
