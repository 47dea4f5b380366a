import json
import os
import signal
import time

import numpy as np
import pytest
import soundfile
import zmq

from tests.support import rigs
from tests.support.harness import account, entries, gaps, log_of, wait_for
from tests.support.rigs import is_recording


def notes(path, dataset):
    """Return the rows of `dataset` in all entries, with absolute frames and decoded text."""
    found = []
    for entry in entries(path):
        for row in entry.data.get(dataset, ()):
            times = [
                entry.frame + int(row[key]) for key in ("start", "stop") if key in row.dtype.names
            ]
            cut = [int(row["cut"])] if dataset == "stimuli" else []
            found.append((*times, row["name"].decode(), *cut))
    return found


def test_marks_land_on_their_frames_and_survive_a_writer_restart(lab):
    rig = lab.rig(rigs.counter("buffer = 60", "max_entry = 1")).start()
    rig.record_for(2.5)
    now = time.time()
    first = rig.ask("mark", name="jetzt ✓")["frame"]
    late = rig.ask("mark", name="earlier", time=now - 2)["frame"]
    os.kill(rig.pid("writer"), signal.SIGKILL)
    last = rig.ask("mark", name="last")["frame"]
    rig.stop()
    path = lab.folder / "out.arf"
    assert notes(path, "marks") == [(late, "earlier"), (first, "jetzt ✓"), (last, "last")]
    assert entries(path)[0].time + late / 8000 == pytest.approx(now - 2, abs=1 / 8000)


def test_a_stimulus_is_clipped_into_every_entry_that_it_touches(lab):
    rig = lab.rig(rigs.counter()).start()
    begin = rig.ask("begin", name="tone")["frame"]
    rig.record_for(1)
    split = rig.ask("split")["frame"]
    rig.record_for(0.2)
    end = rig.ask("end", name="tone")["frame"]
    endless = rig.ask("begin", name="endless")["frame"]
    assert rig.send(b'{"op": "end", "name": "tone"}')["error"]["code"] == "not_begun"
    rig.stop()
    ((stop, _),) = account([lab.folder / "out.arf"], "a").values()
    assert notes(lab.folder / "out.arf", "stimuli") == [
        (begin, split, "tone", 1),
        (split, end, "tone", 1),
        (endless, stop, "endless", 1),
    ]


def test_a_stimulus_goes_on_in_the_next_file(lab):
    rig = lab.rig(rigs.counter()).start()
    rig.ask("begin", name="first")
    rig.ask("end", name="first")
    rig.ask("begin", name="long")
    split = rig.ask("split", new_file=True)["frame"]
    rig.record_for(0.2)
    end = rig.ask("end", name="long")["frame"]
    rig.stop()
    assert notes(lab.folder / "out-2.arf", "stimuli") == [(split, end, "long", 1)]


@pytest.mark.long
def test_stimuli_trigger_entries_with_the_metadata_set_before_them(lab):
    recorder = 'mode = "triggered"\ntrigger = "stimuli"\npre = 0.3\npost = 0.2'
    rig = lab.rig(rigs.counter("buffer = 60", recorder)).start()
    rig.ask("mark", name="outside")
    expected = []
    for trial in "12":
        rig.record_for(0.7)
        rig.ask("set", metadata={"trial": trial})
        begin = rig.ask("begin", name=trial)["frame"]
        rig.record_for(0.7)
        expected.append((begin, rig.ask("end", name=trial)["frame"], trial, 0))
    rig.record_for(0.3)
    rig.stop()
    path = lab.folder / "out.arf"
    assert notes(path, "stimuli") == expected
    assert [(e.frame, e.frame + len(e.data["a"]), e.attrs["trial"]) for e in entries(path)] == [
        (begin - 2400, end + 1600, trial) for begin, end, trial, _ in expected
    ]
    assert sum('Mark "outside"' in line for line in log_of(path)) == 1
    assert 'Mark "outside" at frame' in lab.arfd("info", path).stdout


@pytest.mark.long
def test_a_repeated_id_has_no_second_effect_even_after_a_crash(lab):
    rig = lab.rig(rigs.counter()).start()
    first = rig.ask("mark", name="once", id="abc")
    assert rig.ask("mark", id="abc", name="once") == first
    rig.ask("mark", name="another body", id="abc")
    rig.record_for(0.1)
    rig.kill_all()
    assert rig.start().ask("mark", name="once", id="abc") == first
    rig.stop()
    assert rig.start().ask("mark", name="once", id="abc") == first
    rig.stop()
    assert [name for _, name in notes(lab.folder / "out.arf", "marks")] == ["once", "another body"]


@pytest.mark.long
@pytest.mark.parametrize("ending", ["stop", "kill_all", "close"])
def test_changes_survive_a_restart_until_the_configuration_is_edited(lab, ending):
    def config(animal):
        recorder = f'metadata = {{ animal = "{animal}", room = "1" }}'
        return rigs.pulses(recorder=recorder, file="{animal}.arf")

    rig = lab.rig(config("old")).start()
    rig.ask("set", metadata={"animal": "new", "room": None})
    rig.ask("tune", detector="ttl", settings={"level": 100})
    rig.ask("stop")
    if ending == "close":  # a power cut, which takes the rings and spares only what is on disk
        rig.record_for(2)
    getattr(rig, ending)()
    rig = lab.rig(config("old")).start()
    status = rig.status()
    assert status["recorders"]["box"]["metadata"] == {"animal": "new"}
    assert status["recorders"]["box"]["state"] == "stopped"
    assert status["detectors"]["ttl"]["settings"]["level"] == 100
    rig.ask("start")
    rig.record_for(0.3)
    rig.stop()
    assert entries(lab.folder / "new.arf")[-1].data_attrs["line_ttl"]["arfd_level"] == 100
    assert "new.arf" in rig.run("--check").stdout
    for animal in ("edited", "old"):
        rig = lab.rig(config(animal)).start()
        assert rig.status()["recorders"]["box"]["metadata"] == {"animal": animal}
        rig.stop()


@pytest.mark.long
def test_tune_changes_a_running_detector(lab):
    rig = lab.rig(rigs.pulses()).start()
    rig.record_for(1)
    tuned_at = rig.status()["devices"]["card"]["frame"]
    assert rig.ask("tune", detector="ttl", settings={"level": 30000})["settings"] == {
        "level": 30000
    }
    rig.record_for(3)
    rig.stop()
    starts = entries(lab.folder / "out.arf")[0].data["line_ttl"]["start"]
    assert starts[0] == 4000
    assert starts[-1] < tuned_at + 12000


@pytest.mark.long
def test_bad_requests_get_an_error_and_change_nothing(lab):
    recorder = 'metadata = { animal = "a" }'
    rig = lab.rig(rigs.pulses(recorder=recorder, file="{animal}.arf")).start()
    cases = {
        "bad_request": [
            b"",
            b"\xff\xfe",
            b"[]",
            b"[" * 50000,
            {"op": 1},
            {"op": "mark"},
            {"op": "mark", "name": "x", "nmae": 1},
            {"op": "stop", "recorder": []},
            {"op": "set", "metadata": {"a": [1]}},
        ],
        "too_large": [b" " * 100_000],
        "unknown_op": [{"op": "explode"}],
        "unknown_recorder": [{"op": "stop", "recorder": ["box", "bxo"]}],
        "unknown_detector": [{"op": "tune", "detector": "x", "settings": {}}],
        "bad_value": [
            {"op": "mark", "name": "x", "time": 12.5},
            {"op": "mark", "name": "x", "time": 1e308},
            {"op": "mark", "name": "a\0b"},
            {"op": "set", "metadata": {"uuid": "x"}},
            {"op": "set", "metadata": {"animal": None}},
            {"op": "start", "metadata": {"animal": "x" * 300}},
            {"op": "tune", "detector": "ttl", "settings": {"levle": 1}},
            {"op": "tune", "detector": "ttl", "settings": {"level": 10**30}},
        ],
    }
    for code, requests in cases.items():
        for request in requests:
            data = request if isinstance(request, bytes) else json.dumps(request).encode()
            assert rig.send(data)["error"]["code"] == code, request
    status = rig.until(is_recording)
    assert status["recorders"]["box"]["metadata"] == {"animal": "a"}
    rig.stop()


@pytest.mark.long
def test_a_mark_for_a_replay_that_has_ended_is_refused(lab):
    soundfile.write(lab.folder / "in.wav", np.zeros(80), 8000)
    replay = """
        [devices.short]
        kind = "file"
        path = "in.wav"
        [channels.c]
        device = "short"
        input = 1
        [recorders.over]
        channels = ["c"]
        file = "over.arf"
    """
    rig = lab.rig(rigs.counter(extra=replay)).start()
    rig.until(lambda status: status["devices"]["short"]["state"] == "ended")
    assert (
        rig.send(b'{"op": "mark", "name": "x", "recorder": "over"}')["error"]["code"] == "stopping"
    )
    rig.stop()


@pytest.mark.long
def test_replies_do_not_wait_for_the_writer_and_a_flood_costs_no_sample(lab):
    rig = lab.rig(rigs.counter("buffer = 60")).start()
    deaf = rig.socket(zmq.SUB, rig.status()["publish"])
    deaf.subscribe(b"")
    flood = rig.socket(zmq.DEALER, rig.endpoint)
    writer = rig.pid("writer")
    os.kill(writer, signal.SIGSTOP)
    rig.ask("mark", name="while the writer is stuck")
    os.kill(writer, signal.SIGCONT)
    for _ in range(3000):
        flood.send(b'{"op": "status"}')
    assert json.loads(flood.recv())["ok"]
    rig.record_for(1)
    rig.stop()
    deaf.close(), flood.close()
    assert [lost for _, lost in account([lab.folder / "out.arf"], "a").values()] == [0]


@pytest.mark.long
def test_a_flood_of_splits_is_held_back_but_a_stop_gets_through(lab):
    rig = lab.rig(rigs.counter("buffer = 60")).start()
    os.kill(writer := rig.pid("writer"), signal.SIGSTOP)
    with rig.socket(zmq.DEALER, rig.endpoint) as flood:
        for _ in range(300):
            flood.send(b'{"op": "split"}')
        replies = [json.loads(flood.recv()) for _ in range(300)]
    rig.ask("stop")
    lab.kill(writer)
    assert {reply["error"]["code"] for reply in replies[200:]} == {"busy"}
    rig.until(lambda status: status["recorders"]["box"]["state"] == "stopped")
    wait_for(lambda: rig.send(b'{"op": "start"}')["ok"])
    rig.stop()
    assert len(entries(lab.folder / "out.arf")) >= 201


@pytest.mark.long
def test_a_preview_alone_brings_the_events(lab):
    rig = lab.rig(rigs.pulses()).start()
    with rig.socket(zmq.SUB, rig.status()["publish"]) as listener:
        listener.subscribe("preview.event")
        topics, bodies = zip(*(listener.recv_multipart() for _ in range(3)), strict=True)
    events = [json.loads(body) for body in bodies]
    assert set(topics) == {b"preview.event.ttl.line"}
    assert [event["sequence"] for event in events] == [1, 2, 3]
    assert {event["start"] % 8000 for event in events} == {4000}


@pytest.mark.long
def test_every_topic_is_published(lab):
    rig = lab.rig(rigs.pulses(recorder="max_entry = 1")).start()
    heard = {}
    with rig.socket(zmq.SUB, rig.status()["publish"]) as listener:
        listener.subscribe(b"")

        def listen_until(topic, count=1):
            while len(heard.get(topic, ())) < count:
                name, body, *samples = listener.recv_multipart()
                heard.setdefault(name.decode(), []).append((json.loads(body), samples))
            return [body for body, _ in heard[topic]]

        events = listen_until("event.ttl.line", 5)
        onset = next(n for n, event in enumerate(events) if event["kind"] == "onset")
        assert [event["sequence"] for event in events[:5]] == [1, 2, 3, 4, 5]
        assert events[onset]["stop"] is None
        assert events[onset + 1]["stop"] == events[onset]["start"] + 800
        assert listen_until("health")[0]["rig"] == "rig"
        assert {body["state"] for body in listen_until("entry.box", 2)} == {"open", "closed"}
        levels = listen_until("level.card", 15)
        assert max(body["channels"]["line"]["peak"] for body in levels) == pytest.approx(0.8, 0.01)
        blocks = list(heard["samples.line"])
        os.kill(rig.pid("capture.card"), signal.SIGKILL)
        assert listen_until("gap.card")[0]["cause"] == "device lost"
    rig.stop()
    assert not any(topic.startswith("preview") for topic in heard)
    samples = np.concatenate([np.frombuffer(raw, body["dtype"]) for body, (raw,) in blocks])
    stored = np.concatenate([entry.data["line"] for entry in entries(lab.folder / "out.arf")])
    assert np.array_equal(samples, stored[blocks[0][0]["frame"] :][: len(samples)])


@pytest.mark.long
def test_each_trial_has_its_own_metadata_though_the_last_ones_post_is_not_over(lab):
    rig = lab.rig(rigs.counter("buffer = 60", 'mode = "manual"\npre = 1\npost = 30')).start()
    for trial in "123":
        rig.ask("start", metadata={"trial": trial})
        rig.ask("mark", name=trial)
        rig.record_for(0.2)
        rig.ask("stop")
        rig.ask("mark", name=trial)
    rig.stop()
    found = entries(lab.folder / "out.arf")
    assert [(e.attrs["trial"], b"".join(e.data["marks"]["name"])) for e in found] == [
        ("1", b"11"),
        ("2", b"22"),
        ("3", b"33"),
    ]


@pytest.mark.long
def test_a_backdated_stimulus_is_recorded_if_it_can_be_and_else_counted(lab):
    recorder = 'mode = "triggered"\ntrigger = "stimuli"\npre = 0.2\npost = 0.2'
    rig = lab.rig(rigs.counter("buffer = 60", recorder)).start()
    rig.record_for(3.5)
    now, frames = time.time(), []
    for name, ago_s in (("in reach", 2), ("before that one", 3)):
        for op, at in (("begin", now - ago_s), ("end", now - ago_s + 0.1)):
            frames.append(rig.ask(op, name=name, time=at)["frame"])
        wait_for(
            lambda: '"box_000001"' in lab.arfd("info", "out.arf", "--json", status=None).stdout
        )
    rig.stop()
    path = lab.folder / "out.arf"
    # If the writer saw a `begin` before its `end` came, it leaves cut rows of no length.
    rows = [row for row in notes(path, "stimuli") if row[1:] != (row[0], "before that one", 1)]
    assert rows == [(*frames[:2], "in reach", 0)]
    assert entries(path)[0].frame == frames[0] - 1600
    (gap,) = gaps(path)
    assert (gap["frame"], gap["lost_frames"]) == (frames[2] - 1600, frames[3] - frames[2] + 3200)
