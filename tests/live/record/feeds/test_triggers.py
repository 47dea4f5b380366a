import os
import re
import signal

import numpy as np
import pytest
import soundfile

from tests.support import rigs
from tests.support.accuracy.song import kept_shares
from tests.support.harness import entries, gaps, log_of, patched

pytestmark = pytest.mark.long

FLAT_OUT = "speed = 0"
TRIGGERED = 'mode = "triggered"\ntrigger = "{}"\npre = {}\npost = {}\n'


def spans(path, channel):
    return [(entry.frame, entry.frame + len(entry.data[channel])) for entry in entries(path)]


def absolute(path, dataset):
    rows = [(e.frame, row) for e in entries(path) for row in e.data[dataset].tolist()]
    return [(frame + start, frame + stop, cut) for frame, (start, stop, cut) in rows]


def write_line(path, length, highs):
    line = np.zeros(length, np.int16)
    for start, stop in highs:
        line[start:stop] = 20000
    soundfile.write(path, line, 8000)


def test_triggers_at_start_up_and_back_to_back_store_no_sample_twice(lab):
    write_line(lab.folder / "in.wav", 40000, [(8, 16), (1000, 1010), (2500, 2600), (39900, 40000)])
    lab.rig(rigs.replay("in.wav", 'kind = "edges"', TRIGGERED.format("found", 0.25, 0.125))).run()
    assert spans(lab.folder / "out.arf", "mic") == [(0, 2010), (2010, 3600), (37900, 40000)]
    assert absolute(lab.folder / "out.arf", "mic_found") == [
        (8, 16, 0),
        (1000, 1010, 0),
        (2500, 2600, 0),
        (39900, 40000, 1),
    ]


def test_a_trigger_at_100_hz_gives_an_entry_each(lab):
    write_line(lab.folder / "in.wav", 24000, [(n, n + 8) for n in range(40, 24000, 80)])
    lab.rig(rigs.replay("in.wav", 'kind = "edges"', TRIGGERED.format("found", 0.002, 0.003))).run()
    assert spans(lab.folder / "out.arf", "mic") == [(n - 16, n + 32) for n in range(40, 24000, 80)]
    lab.arfd("check", "out.arf")


def test_one_peck_opens_nothing(lab):
    write_line(lab.folder / "in.wav", 80000, [(n, n + 80) for n in (8000, 40000, 42000, 44000)])
    recorder = TRIGGERED.format("found", 0.5, 0.5) + "min_events = 3\nwindow = 1"
    lab.rig(rigs.replay("in.wav", 'kind = "edges"', recorder)).run()
    assert spans(lab.folder / "out.arf", "mic") == [(36000, 48080)]


def test_an_interval_across_an_edge_is_cut_into_both_entries(lab):
    lab.rig(rigs.pulses(FLAT_OUT, "max_entry = 1.55")).run("--seconds", 2)
    found = absolute(lab.folder / "out.arf", "line_ttl")
    assert found == [(4000, 4800, 0), (12000, 12400, 1), (12400, 12800, 1)]


def test_a_replay_gives_the_same_entries_at_any_speed(lab, data):
    song = data / "song/gy6or6_baseline_230312_0813-163.wav"
    results = []
    for speed in (0, 3):
        recorder, file = TRIGGERED.format("found", 0.05, 0.04), f"{speed}.arf"
        device = f"speed = {speed}\nbuffer = 60"
        lab.rig(rigs.replay(song, 'kind = "sound"', recorder, device, file)).run()
        results.append((spans(lab.folder / file, "mic"), absolute(lab.folder / file, "mic_found")))
    assert results[0] == results[1]
    assert len(results[0][0]) > 3


def test_triggered_recording_keeps_the_annotated_syllables(lab, data):
    syllables, noise = kept_shares(lab, data / "song", "song")
    assert syllables >= 0.995
    assert noise <= 0.08


def test_the_trigger_may_come_from_another_device(lab):
    other = '[devices.two]\nkind = "simulated"\nsignal = "counter"\nrate = 30000\nspeed = 0\n'
    other += '[channels.a]\ndevice = "two"\ninput = 1'
    config = rigs.pulses(FLAT_OUT, TRIGGERED.format("ttl", 0.1, 0.2), other)
    lab.rig(config.replace('channels = ["line"]\nfile', 'channels = ["a"]\nfile')).run(
        "--seconds", 3
    )
    assert spans(lab.folder / "out.arf", "a") == [(n + 12000, n + 24000) for n in (0, 30000, 60000)]


def test_each_box_is_triggered_by_its_own_channel(lab):
    lines = np.zeros((16000, 2), np.int16)
    lines[1000:1100, 0] = lines[9000:9100, 1] = 20000
    soundfile.write(lab.folder / "in.wav", lines, 8000)
    boxes = "".join(
        f'[recorders.box{n}]\nchannels = ["in_00{n}"]\nfile = "{n}.arf"\n'
        + TRIGGERED.format("ttl", 0, 0)
        for n in (1, 2)
    )
    lab.rig(f"""
        devices.card = {{ kind = "file", path = "in.wav", speed = 0 }}
        channels.in = {{ device = "card", input = "1-2" }}
        detectors.ttl = {{ kind = "edges", channels = ["in"] }}
        {boxes}
    """).run()
    assert spans(lab.folder / "1.arf", "in_001") == [(1000, 1100)]
    assert spans(lab.folder / "2.arf", "in_002") == [(9000, 9100)]


def test_events_survive_restarts_of_the_writer_and_the_detector(lab):
    rig = lab.rig(rigs.pulses("buffer = 60", "max_entry = 2")).start()
    for process in ("writer", "detect", "writer", "detect"):
        before = rig.record_for(0.55)["processes"][process]
        os.kill(before["pid"], signal.SIGKILL)
        rig.until(lambda s, p=process, n=before["restarts"]: s["processes"][p]["restarts"] > n)
        rig.until(lambda s: max(s["recorders"]["box"]["lag"], s["detectors"]["ttl"]["lag"]) < 0.7)
    rig.stop()
    end = spans(lab.folder / "out.arf", "line")[-1][1]
    expected = [(n, min(n + 800, end), int(n + 800 >= end)) for n in range(4000, end, 8000)]
    assert absolute(lab.folder / "out.arf", "line_ttl") == expected


def test_a_detector_killed_in_a_flat_out_replay_misses_nothing(lab):
    rig = lab.rig(rigs.pulses(FLAT_OUT, "max_entry = 1000")).start()
    for restarts in (1, 2):
        lab.kill(rig.record_for(500)["processes"]["detect"]["pid"])
        rig.until(lambda status, n=restarts: status["processes"]["detect"]["restarts"] >= n)
        rig.record_for(600)
    rig.stop()
    starts = [start for start, _, _ in absolute(lab.folder / "out.arf", "line_ttl")]
    assert starts == list(range(4000, spans(lab.folder / "out.arf", "line")[-1][1], 8000))


def test_a_dead_detector_shows_and_costs_no_samples(lab):
    rig = lab.rig(rigs.pulses("buffer = 6", TRIGGERED.format("ttl", 0.05, 0.05))).start()
    rig.record_for(1)
    killed_at = rig.status()["devices"]["card"]["frame"]

    def keep_killing(status):
        if pid := status["processes"]["detect"]["pid"]:
            lab.kill(pid)
        said = " ".join(status["problems"])
        return "recording everything" in said and re.search(r'"ttl" is \d+ s behind', said)

    rig.until(keep_killing)
    rig.until(lambda status: status["healthy"])
    rig.record_for(1.5)
    rig.stop()
    path = lab.folder / "out.arf"
    kept = spans(path, "line")
    assert gaps(path) == []
    assert max(stop - start for start, stop in kept) > 2 * 8000
    for pulse in range(4000, kept[-1][1] - 800, 8000):
        assert any(start <= pulse and pulse + 800 <= stop for start, stop in kept), killed_at
    assert "is behind" in " ".join(log_of(path))


def test_a_box_that_stays_quiet_is_reported(lab):
    write_line(lab.folder / "in.wav", 32000, [(100, 200)])
    recorder = TRIGGERED.format("found", 0.1, 0.1) + "expect_trigger = 1.5"
    rig = lab.rig(rigs.replay("in.wav", 'kind = "edges"', recorder, "loop = true")).start()
    rig.until_problem("no trigger for")
    rig.until(lambda status: status["healthy"])


def test_a_short_entry_wastes_little_space(lab):
    write_line(lab.folder / "in.wav", 8000 * 6 * 5, [(48000, 48100)])
    samples = soundfile.read(lab.folder / "in.wav", dtype="int16")[0]
    soundfile.write(lab.folder / "in.wav", samples, 48000)
    device = "speed = 0\nloop = true"
    recorder = TRIGGERED.format("found", 1, 2) + 'metadata = { animal = "bu38" }'
    lab.rig(rigs.replay("in.wav", 'kind = "edges"', recorder, device)).run("--seconds", 500)
    stored = sum(entry.data["mic"].nbytes for entry in entries(lab.folder / "out.arf"))
    assert stored == pytest.approx(100 * 3 * 48000 * 2, rel=0.01)
    assert (lab.folder / "out.arf").stat().st_size <= 1.1 * stored


def test_an_event_is_kept_in_an_entry_that_was_written_to_its_end_before_it_closed(lab):
    lab.customise(patched("arfd.live.record.recorder._TURN_S", 0))
    lab.rig("""
        devices.d = { kind = "simulated", signal = "counter", rate = 30000, speed = 0 }
        channels.c = { device = "d", input = 1 }
        detectors.high = { kind = "edges", channels = ["c"] }
        recorders.box = { channels = ["c"], file = "out.arf", max_entry = 1 }
    """).run("--seconds", 20)
    for entry in entries(lab.folder / "out.arf"):
        covered = sum(stop - start for start, stop, _ in entry.data["c_high"].tolist())
        assert covered == np.count_nonzero(entry.data["c"] >= 8192), entry.name
