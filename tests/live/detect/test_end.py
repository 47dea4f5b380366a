"""Test that an event open at a run's end is stored, whatever happens to the detect process."""

import os
import signal

import numpy as np
import pytest
import soundfile

from tests.support import rigs
from tests.support.harness import entries, log_of, patched

pytestmark = pytest.mark.long

ONSET, PRE = 8000, 2000

# Each trouble lasts while a file has its name.
TROUBLES = """
import errno, os, sys, time
if "detect" in sys.orig_argv:
    if os.path.exists("broken-detect"):
        os._exit(1)
    time.sleep(4 * os.path.exists("slow-detect"))
real = os.fdatasync
def fdatasync(fd):
    if "writer" in sys.orig_argv and os.path.exists("broken-disk"):
        raise OSError(errno.EIO, "I/O error")
    real(fd)
os.fdatasync = fdatasync
"""


def endless_pulse(lab):
    lab.customise(TROUBLES)
    line = np.full(8000 * 300, 20000, np.int16)
    line[:ONSET] = 0
    soundfile.write(lab.folder / "in.wav", line, 8000)
    triggered = f'mode = "triggered"\ntrigger = "found"\npre = {PRE / 8000}'
    return lab.rig(rigs.replay("in.wav", 'kind = "edges"', triggered, "buffer = 60"))


def hang_detect_in_the_pulse(rig):
    """Suspend the detect process during the pulse, and return a frame captured after that."""
    rig.until(lambda status: status["devices"]["card"]["frame"] > 2 * ONSET)
    rig.until(lambda status: status["detectors"]["found"]["lag"] < 0.5)
    os.kill(rig.pid("detect"), signal.SIGSTOP)
    return rig.record_for(0.5)["devices"]["card"]["frame"]


def pulse_in(path):
    """Return the frames of the file's one entry, and its events."""
    (entry,) = entries(path)
    events = [(entry.frame + a, entry.frame + b, cut) for a, b, cut in entry.data["mic_found"]]
    return range(entry.frame, entry.frame + len(entry.data["mic"])), events


def test_a_failed_try_at_storing_a_crashed_run_leaves_its_events_to_the_next(lab):
    lab.customise(patched("arfd.live.detect.process._TURN_BLOCKS", 1))
    (lab.folder / "broken-disk").touch()
    rig = endless_pulse(lab).start()
    captured = hang_detect_in_the_pulse(rig)
    rig.kill_all()
    (lab.folder / "slow-detect").touch()
    assert "could not be stored" in lab.arfd("recover", rig.path, status=1).stderr
    for trouble in ("slow-detect", "broken-disk"):
        (lab.folder / trouble).unlink()
    lab.arfd("recover", rig.path)
    frames, events = pulse_in(lab.folder / "out.arf")
    assert (frames.start, frames.stop >= captured) == (ONSET - PRE, True)
    assert events == [(ONSET, frames.stop, 1)]


def test_an_open_event_is_cut_and_the_file_says_so_if_no_detector_can_start(lab):
    (lab.folder / "broken-disk").touch()
    rig = endless_pulse(lab).start()
    captured = hang_detect_in_the_pulse(rig)
    rig.kill_all()
    (lab.folder / "broken-disk").rename(lab.folder / "broken-detect")
    lab.arfd("recover", rig.path)
    frames, [(start, stop, cut)] = pulse_in(lab.folder / "out.arf")
    assert (frames.start, frames.stop >= captured) == (ONSET - PRE, True)
    assert (start, ONSET < stop < captured, cut) == (ONSET, True, 1)
    assert "events may be missing" in " ".join(log_of(lab.folder / "out.arf"))


def test_a_stop_does_not_wait_for_sync_pulses_if_no_detector_can_start(lab):
    lab.customise(TROUBLES)
    rig = lab.rig("""
        devices.one = { kind = "simulated", signal = "pulses", rate = 8000, buffer = 60 }
        devices.two = { kind = "simulated", signal = "pulses", rate = 8000, buffer = 60 }
        channels.a = { device = "one", input = 1 }
        channels.b = { device = "two", input = 1 }
        detectors.pulses = { kind = "edges", channels = ["a", "b"], sync = true }
        recorders.box = { channels = ["a", "b"], file = "out.arf" }
    """).start()
    (lab.folder / "broken-detect").touch()
    lab.kill(rig.pid("detect"))
    captured = rig.record_for(1)["devices"]["one"]["frame"]
    rig.process.terminate()
    rig.finish(timeout_s=60)
    assert sum(len(entry.data["a"]) for entry in entries(lab.folder / "out.arf")) >= captured


def test_a_stop_does_not_wait_for_feedback_if_no_detector_can_start(lab):
    lab.customise(TROUBLES)
    soundfile.write(lab.folder / "click.wav", np.full(80, 0.1), 8000)
    rig = lab.rig("""
        devices.card = { kind = "simulated", signal = "pulses", rate = 8000, channels = 2 }
        channels.a = { device = "card", input = 1 }
        channels.b = { device = "card", input = 2 }
        detectors.pulses = { kind = "edges", channels = ["a"] }
        outputs.speaker = { device = "card", output = 1, folder = "." }
        feedback.rule = { detector = "pulses", channel = "a", sound = "click" }
        recorders.box = { channels = ["b"], outputs = [], file = "out.arf" }
    """).start()
    (lab.folder / "broken-detect").touch()
    lab.kill(rig.pid("detect"))
    rig.until(lambda status: status["processes"]["detect"]["restarts"] >= 4)
    rig.process.terminate()
    rig.finish(timeout_s=60)
    assert entries(lab.folder / "out.arf")
