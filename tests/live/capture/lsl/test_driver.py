"""Test an `lsl` device with the real liblsl, on a private network."""

import json
import os
import signal

import numpy as np
import pytest

from tests.support.harness import entries, gaps, log_of, patched
from tests.support.lsl_network import WRAP

RATE = 1000
CONFIG = """
channels.eeg = { device = "eeg", input = "1-4" }
recorders.box = { channels = ["eeg"], file = "out.arf" }
[devices.eeg]
kind = "lsl"
stream = "amp"
rate = 1000
channels = 4
format = "int16"
"""
MARKED = CONFIG + 'markers = ["task"]\n'


def out(lab):
    return lab.folder / "out.arf"


def state_is(state):
    return lambda status: status["devices"]["eeg"]["state"] == state


def is_healthy(status):
    return status["healthy"]


def check_entries(lab):
    """Check that each entry's samples are consecutive, and each frame is stored or counted once.

    Return the entries, and the gaps except one at the very start.
    """
    found, lost = entries(out(lab)), gaps(out(lab))
    for entry in found:
        expected = entry.data["eeg_001"][0] + np.arange(len(entry.data["eeg_001"]))
        assert np.array_equal(entry.data["eeg_004"], (expected + 3) % WRAP)
    pieces = [(entry.frame, len(entry.data["eeg_001"])) for entry in found]
    firsts, lengths = np.array(sorted(pieces + [(g["frame"], g["lost_frames"]) for g in lost])).T
    assert np.array_equal(firsts, np.cumsum(lengths) - lengths)
    return found, [gap for gap in lost if gap["frame"]]  # a busy machine makes the start late


def error_s(entry, outlet):
    off_s = entry.time - outlet.began - entry.data["eeg_001"][0] / RATE
    return (off_s + 1) % (WRAP / RATE) - 1


def marks(lab):
    rows = ((e, row) for e in entries(out(lab)) for row in e.data.get("marks", ()))
    return {row["name"].decode(): entry.time + row["start"] / RATE for entry, row in rows}


@pytest.mark.parametrize("elsewhere", [False, True], ids=["here", "on another clock"])
def test_late_samples_and_markers_are_stored_at_their_own_times(lab, lsl, elsewhere):
    outlet, task = lsl.outlet(late_s=0.04, elsewhere=elsewhere), lsl.markers(elsewhere=elsewhere)
    rig = lab.rig(MARKED).start()
    rig.record_for(3)
    texts = {"go": 0, "früh\tzu": 2, "": 0.5, "x" * 100_000: 0.1}
    sent = {text: task.tell("mark", [text], ago_s) for text, ago_s in texts.items()}
    rig.record_for(1)
    rig.ask("split")
    rig.record_for(2)
    assert rig.status()["healthy"]
    rig.stop()
    found, lost = check_entries(lab)
    assert len(found) == 2 and not lost and "liblsl" not in rig.log and ".cpp" not in rig.log
    assert max(abs(error_s(entry, outlet)) for entry in found) < 0.003
    assert marks(lab) == pytest.approx(sent, abs=0.003)


def test_labels_and_units_come_from_the_stream_unless_configured(lab, lsl):
    units = [{"unit": "microvolts"}, {"unit": "mV", "scaling_factor": "0.5"}, {}, {"unit": "V"}]
    lsl.outlet(units=units, source_id="sn-7", sample_format="double64")
    own = 'channels.own = { device = "eeg", input = 4, scale = 2, units = "g" }'
    config = own + CONFIG.replace('["eeg"]', '["eeg", "own"]').replace("int16", "float32")
    lab.rig(config).run("--seconds", 6)
    entry = entries(out(lab))[0]
    keys = ("arfd_source_channel", "arfd_scale", "arfd_scale_units")
    assert [tuple(map(attrs.get, keys)) for attrs in entry.data_attrs.values()] == [
        ("Cz1", 1, "uV"),
        ("Cz2", 0.5, "mV"),
        ("Cz3", None, None),
        ("Cz4", 1, "V"),
        ("Cz4", 2, "g"),
    ]
    assert json.loads(entry.attrs["arfd_streams"])["eeg"]["source_id"] == "sn-7"
    assert any("rounded to float32" in line for line in log_of(out(lab)))
    check_entries(lab)


def test_a_loss_is_counted_as_inexact_and_a_pause_of_the_daemon_is_none(lab, lsl):
    outlet = lsl.outlet()
    rig = lab.rig(CONFIG).start()
    for frames in (1, 300):
        rig.record_for(1)
        outlet.tell("skip", frames)
    rig.until_problem("Its timestamps jumped")
    rig.record_for(1)
    lab.stall(rig.pid("capture.eeg"), 3)
    rig.record_for(4)
    rig.stop()
    found, lost = check_entries(lab)
    assert [(gap["lost_frames"], gap["exact"]) for gap in lost] == [(1, False), (300, False)]
    assert max(abs(error_s(entry, outlet)) for entry in found) < 0.003


def test_stamps_that_are_made_at_the_push_make_no_gap(lab, lsl):
    outlet = lsl.outlet(stamps="pushed")
    rig = lab.rig(CONFIG).start()
    for stall_s in (0.02, 0.1, 0.7):
        rig.record_for(1.5)
        lab.stall(outlet.process.pid, stall_s)
    rig.record_for(1.5)
    outlet.tell("skip", 500)
    rig.record_for(2.5)
    rig.stop()
    _, (gap,) = check_entries(lab)
    assert gap["lost_frames"] == pytest.approx(500, abs=10)


def test_stamps_of_another_clock_are_not_believed(lab, lsl):
    outlet = lsl.outlet(stamps="unix")
    rig = lab.rig(CONFIG).start()
    rig.until_problem("timestamped by their arrival")
    rig.record_for(1)
    rig.stop()
    assert abs(error_s(entries(out(lab))[0], outlet)) < 0.2


def withhold_correction(lab):
    """Block the clock correction, as a firewall does, until the returned path exists."""
    opening = lab.folder / "open"
    lab.customise(f"""
import os
from arfd.live.capture.lsl.network import Inlet
real = Inlet.to_steady_s
Inlet.to_steady_s = lambda inlet: real(inlet) if os.path.exists({str(opening)!r}) else None
""")
    return opening


@pytest.mark.parametrize("elsewhere", [False, True], ids=["here", "on another clock"])
def test_stamps_are_used_as_soon_as_a_late_clock_correction_comes(lab, lsl, elsewhere):
    outlet, opening = lsl.outlet(late_s=0.04, elsewhere=elsewhere), withhold_correction(lab)
    rig = lab.rig(CONFIG).start()
    rig.until_problem("until LSL has compared")
    rig.record_for(1)
    opening.touch()
    rig.until(lambda status: "arrival" not in str(status["problems"]))
    rig.record_for(3)
    rig.stop()
    (by_arrival, by_stamps), lost = check_entries(lab)
    assert not lost and "until LSL has compared" in " ".join(log_of(out(lab)))
    assert error_s(by_arrival, outlet) > 0.03 and abs(error_s(by_stamps, outlet)) < 0.003


def test_a_marker_that_waits_for_the_clock_correction_is_stored_at_a_stop(lab, lsl):
    lsl.outlet()
    task = lsl.markers()
    withhold_correction(lab)
    lab.customise(patched("arfd.live.capture.lsl.markers.CORRECTION_S", 600))
    rig = lab.rig(MARKED).start()
    task.tell("mark", ["held"], 0)
    rig.record_for(1)
    rig.stop()
    assert "held" in marks(lab) and "has no usable timestamp" in " ".join(log_of(out(lab)))


def test_an_outlet_that_is_absent_restarts_or_changes_shape_is_a_lost_device(lab, lsl):
    task = lsl.markers()
    rig = lab.rig(MARKED + "timeout = 2\n")
    assert 'Other streams: "task"' in rig.run("--check", status=2).stderr
    assert state_is("lost")(rig.start().until_problem('No LSL stream is named "amp"'))
    outlets = [lsl.outlet()]
    rig.record_for(1)
    outlets[0].tell("pause", True)
    assert state_is("lost")(rig.until_problem("sends no samples"))
    outlets[0].tell("pause", False)
    rig.record_for(1)
    outlets[0].stop()
    rig.until(state_is("lost"))
    other = lsl.outlet(channels=5, rate=500)
    rig.until_problem("it has rate = 500 and channels = 5")
    task.tell("mark", ["meanwhile"], 0)
    other.stop()
    outlets.append(lsl.outlet())
    rig.until(is_healthy)
    assert rig.record_for(1)["processes"]["capture.eeg"]["restarts"] == 0
    outlets[1].stop()
    rig.until(state_is("lost"))
    rig.stop()
    found, lost = check_entries(lab)
    assert [(gap["cause"], gap["exact"]) for gap in lost] == [("device lost", False)] * 3
    for entry, outlet in zip(found, [outlets[0], *outlets], strict=True):
        assert abs(error_s(entry, outlet)) < 0.003
    assert any(line.startswith('Mark "meanwhile"') for line in log_of(out(lab)))


def test_two_streams_of_one_name_are_refused_until_source_id_chooses(lab, lsl):
    _, right = lsl.outlet(source_id="left"), lsl.outlet(source_id="right")
    refusal = lab.rig(CONFIG).run(status=2).stderr
    assert all(word in refusal for word in ("`source_id`", '"left"', '"right"'))
    assert not out(lab).exists()
    lab.rig(CONFIG + 'source_id = "right"').run("--seconds", 6)
    assert abs(error_s(entries(out(lab))[0], right)) < 0.003


def test_a_twin_that_comes_later_never_takes_the_place_of_the_first(lab, lsl):
    first = lsl.outlet(source_id="ours")
    rig = lab.rig(CONFIG).start()
    rig.record_for(0.5)
    lsl.outlet(source_id="theirs")
    assert state_is("running")(rig.until_problem("another stream is now named"))
    first.stop()
    rig.until_problem("is another")
    again = lsl.outlet(source_id="ours")
    rig.record_for(1)
    rig.stop()
    for entry, outlet in zip(check_entries(lab)[0], (first, again), strict=True):
        assert abs(error_s(entry, outlet)) < 0.003


def test_markers_outlive_their_programs_restart_a_reload_and_a_killed_writer(lab, lsl):
    lsl.outlet()
    rig = lab.rig(MARKED).start()
    rig.until_problem('no LSL stream is named "task"')
    rig.record_for(1)
    task = lsl.markers(sample_format="int32", channels=2)
    sent = {"7\t8": task.tell("mark", [7, 8], 0)}
    rig.until(is_healthy)
    rig.record_for(1.5)
    lab.kill(rig.pid("writer"))
    task.stop()
    rig.until_problem('no LSL stream is named "task"')
    task = lsl.markers()
    sent["a\\x00b"] = task.tell("mark", ["a\0b"], 0)
    rig.record_for(1.5)
    rig.path.write_text('recorders.late = { channels = ["eeg"], file = "late.arf" }' + MARKED)
    assert not rig.ask("reload")["reopened"]
    rig.record_for(0.5)
    sent["last"] = task.tell("mark", ["last"], 0)
    rig.record_for(0.5)
    rig.stop()
    assert marks(lab) == pytest.approx(sent, abs=0.003)
    assert sum(len(entry.data.get("marks", ())) for entry in entries(out(lab))) == 3
    (late,) = entries(lab.folder / "late.arf")
    assert late.data["marks"]["name"].tolist() == [b"last"] and "arfd_streams" in late.attrs
    assert not any(line.startswith("Mark") for line in log_of(lab.folder / "late.arf"))


def test_another_rigs_markers_are_never_stored(lab, lsl):
    lsl.outlet()
    ours, early = lsl.markers(), lsl.markers(elsewhere=True)
    rig = lab.rig(MARKED).start()
    rig.until_problem('2 LSL streams are named "task"')
    early.stop()
    rig.until(is_healthy)
    lsl.markers()
    rig.until_problem("Only the first one's markers")
    ours.tell("mark", ["ours"], 0)
    rig.record_for(0.5)
    ours.stop()
    rig.until_problem("no markers are stored from the other one")
    rig.stop()
    assert list(marks(lab)) == ["ours"]


def test_markers_that_may_have_been_missed_are_told_of(lab, lsl):
    _, task = lsl.outlet(), lsl.markers()
    rig = lab.rig(MARKED).start()
    task.tell("mark", ["first"], 0)
    rig.record_for(2)
    os.kill(pid := rig.pid("capture.eeg"), signal.SIGSTOP)
    task.tell("mark", ["last"], 0)
    task.stop()
    lab.stall(pid, 1)
    rig.until_problem('no LSL stream is named "task"')
    rig.stop()
    assert "last" in marks(lab) or "may be missing" in " ".join(log_of(out(lab)))


def test_after_a_pause_past_liblsls_buffer_the_loss_is_counted_and_times_stay_true(lab, lsl):
    network = "arfd.live.capture.lsl"
    lab.customise(
        patched(f"{network}.network._BUFFER_S", 1) + patched(f"{network}.reader._BEHIND_S", 1)
    )
    outlet = lsl.outlet()
    rig = lab.rig(CONFIG + "timeout = 30").start()
    rig.record_for(1)
    lab.stall(rig.pid("capture.eeg"), 4)
    rig.record_for(6)
    rig.stop()
    found, lost = check_entries(lab)
    assert lost and max(abs(error_s(entry, outlet)) for entry in found) < 0.003
    assert "arrival" not in rig.log


def test_without_the_extra_the_remedy_is_named(lab, lsl):
    lab.customise("import sys; sys.modules['pylsl'] = None")
    assert "pip install 'arfd[lsl]'" in lab.rig(CONFIG).run("--check", status=2).stderr
