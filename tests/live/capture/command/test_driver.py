"""Test real programs as devices of a real daemon."""

import re
import signal
import sys
import time

import numpy as np
import pytest

from arfd.errors import UsageError
from arfd.live.capture.kinds import load_rig
from arfd.live.control.startup import preflight
from tests.support import rigs
from tests.support.harness import ROOT, account, entries, gaps, is_alive, log_of, wait_for

FRAMED = "framed = true"


def rig_of(lab, code, device="", **options):
    words = [sys.executable, ROOT / "tests/support/frame_program.py", code]
    return lab.rig(rigs.program(words, device, **options))


def lives(lab):
    """Return the time of each start of the program."""
    return [float(line.split()[1]) for line in (lab.folder / "lives").read_text().splitlines()]


def totals(lab):
    (found,) = account([lab.folder / "out.arf"], "in_002", 1).values()
    return found


@pytest.mark.long
def test_the_manuals_adapter_records_its_tone(lab):
    manual = (ROOT / "docs/amplifiers.md").read_text()
    script = re.search(r"```python\n(.*?)```", manual, re.S)[1]
    assert len(script.splitlines()) <= 20
    (lab.folder / "read_amp.py").write_text(script)
    lab.rig(rigs.program([sys.executable, "read_amp.py"], FRAMED, 30000, 4)).run("--seconds", 0.51)
    (entry,) = entries(lab.folder / "out.arf")
    tone = 1000 * np.sin(2 * np.pi * np.arange(15300) / 30)
    assert np.abs(entry.data["in_004"] - tone).max() <= 0.5


@pytest.mark.long
def test_a_backlog_bursts_and_a_flooded_stderr_make_no_gap(lab):
    code = """
began -= 2
for frames in (16000, 8000, 100, 4000):
    os.write(2, b"x" * 20_000_000)
    data = block(frames)
    for at in range(0, len(data), 1001):
        write(data[at : at + 1001])
run()
"""
    rig_of(lab, code).run("--seconds", 4)
    (entry,) = entries(lab.folder / "out.arf")
    assert totals(lab) == (32000, 0)
    assert 0 <= entry.time - (lives(lab)[0] - 2) < 1


@pytest.mark.long
def test_a_skipped_number_is_an_exact_gap_and_a_new_count_no_negative_one(lab):
    code = "run(0.4); skip(123); run(0.4); number = 0; run()"
    rig_of(lab, code, FRAMED).run("--seconds", 1.5)
    first, second, third = (entry.data["in_001"] for entry in entries(lab.folder / "out.arf"))
    assert first.tolist() == [*range(3200)] and second.tolist() == [*range(3323, 6523)]
    assert third.tolist() == [*range(len(third))] and len(lives(lab)) == 1
    skipped, between = gaps(lab.folder / "out.arf")
    assert [skipped[key] for key in ("frame", "lost_frames", "exact")] == [3200, 123, True]
    assert between["lost_frames"] == 12000 - 6523 - len(third) > 0 and not between["exact"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("write(block(80)[:15]); sys.exit(3)", "exited with status 3 within a frame"),
        ("os.kill(os.getpid(), 19)", "wrote no frames for"),
        ("write(b'Segmentation fault'); time.sleep(60)", "wrote nonsense"),
    ],
)
def test_a_failed_program_is_restarted_and_counted_with_its_last_words(lab, fault, message):
    code = f"""
run(0.5)
if life == 1:
    os.write(2, b"noise\\n" * 9999 + b"\\x1b[31mthe cable\\xff is out\\n")
    {fault}
run()
"""
    rig = rig_of(lab, code, f"{FRAMED}\ntimeout = 1.5").start()
    (problem,) = rig.until_problem(message)["problems"]
    assert problem.endswith("noise | the cable\ufffd is out")
    status = rig.until(lambda status: status["devices"]["amp"]["state"] == "running")
    assert status["processes"]["capture.amp"]["restarts"] == 1
    assert message in status["problems"][0]
    rig.record_for(0.1)
    rig.stop()
    first, second = entries(lab.folder / "out.arf")
    (gap,) = gaps(lab.folder / "out.arf")
    assert first.data["in_001"].tolist() == [*range(4000)] and second.data["in_001"][0] == 0
    assert (gap["cause"], gap["frame"] + gap["lost_frames"]) == ("device lost", second.frame)
    assert [first.time, second.time] == pytest.approx(lives(lab), abs=0.3)
    assert second.frame / 8000 == pytest.approx(second.time - first.time, abs=0.01)


@pytest.mark.long
def test_a_pause_begins_an_entry_at_its_true_time_and_makes_no_gap(lab):
    rig_of(lab, "run(1); began += 1.5; run()").run("--seconds", 3)
    first, second = entries(lab.folder / "out.arf")
    assert totals(lab) == (24000, 0) and second.frame == 8000
    assert second.time - first.time == pytest.approx(2.5, abs=0.2)
    assert "may have lost frames" in " ".join(log_of(lab.folder / "out.arf"))


@pytest.mark.long
def test_a_program_that_outruns_the_clock_waits_and_is_reported(lab):
    rig = rig_of(lab, "began -= 1e6\nrun()").start()
    rig.until_problem("faster than `rate`")
    rig.stop()
    stored, lost = totals(lab)
    entry = entries(lab.folder / "out.arf")[-1]
    assert stored > 5 * 8000 and not lost
    assert entry.time + len(entry.data["in_001"]) / 8000 < time.time() + 0.5


@pytest.mark.long
def test_another_device_goes_on_while_a_program_is_slow_to_begin(lab):
    code = """
print("loading firmware", file=sys.stderr)
while not Path("go").exists():
    time.sleep(0.02)
began = time.time()
Path("go").write_text(str(began))
run()
"""
    extra = """
[devices.card]
kind = "simulated"
signal = "counter"
[channels.mic]
device = "card"
input = 1
"""
    rig = rig_of(lab, code, extra=extra)
    rig.path.write_text(rig.path.read_text().replace('["in"]', '["mic", "in"]'))
    rig.start().until_problem("no frames yet. It said: loading firmware")
    rig.until(lambda status: status["recorders"]["box"]["entry"])
    (lab.folder / "go").touch()
    rig.until(lambda status: status["healthy"])
    rig.record_for(0.6)
    rig.stop()
    ((_, lost),) = account([lab.folder / "out.arf"], "mic").values()
    both = next(entry for entry in entries(lab.folder / "out.arf") if "in_001" in entry.data)
    assert not lost and len(lives(lab)) == 1 and both.data["in_001"][0] == 0
    assert both.time == pytest.approx(float((lab.folder / "go").read_text()), abs=0.3)


@pytest.mark.long
def test_a_program_that_never_works_fails_a_timed_run_with_its_reason(lab):
    script = lab.folder / "read-amp"
    script.write_text("#!/no/such/python\n")
    script.chmod(0o755)
    done = lab.rig(rigs.program(["./read-amp"])).run("--seconds", 3, status=1)
    assert "cannot be started" in done.stderr.splitlines()[-1] and "#! line" in done.stderr


def test_the_first_status_that_counts_a_loss_also_names_it(lab):
    code = """
while not Path("go").exists():
    run(0.02)
skip(123)
run()
"""
    rig = rig_of(lab, code, FRAMED).start()
    rig.record_for(0.1)
    (lab.folder / "go").touch()
    status = rig.until(lambda now: now["devices"]["amp"]["lost_frames"], pause_s=lambda _: 0.005)
    assert "Its program's frame numbers skipped" in " ".join(status["problems"])


SLOW_EXIT = """
import os, sys, time
if "capture.amp" in sys.orig_argv:
    os._exit = lambda status, real=os._exit: time.sleep(0.5) or real(status)
"""


@pytest.mark.long
@pytest.mark.parametrize("seconds", [0.02, 1.5])
def test_a_device_that_has_failed_is_lost_even_before_its_process_has_gone(lab, seconds):
    """The supervisor learns of the failure together with the first frames, or after them."""
    lab.customise(SLOW_EXIT.replace("sleep(0.5)", "sleep(5)"))
    code = f"""
while not Path("go").exists():
    time.sleep(0.02)
began = time.time()
run({seconds})
write(b"Segmentation fault")
time.sleep(60)
"""
    rig = rig_of(lab, code, FRAMED).start()
    (lab.folder / "go").touch()
    assert rig.until_problem("wrote nonsense")["devices"]["amp"]["state"] == "lost"


@pytest.mark.long
def test_a_last_try_that_is_cut_short_does_not_hide_the_reason(lab):
    lab.customise(SLOW_EXIT)
    done = rig_of(lab, "sys.exit(3) if life == 1 else time.sleep(60)").run("--seconds", 3, status=1)
    assert "exited with status 3" in done.stderr.splitlines()[-1]


FAMILY = """
import signal, subprocess
status = Path("/proc/self/status").read_text()
signal.signal(signal.SIGTERM, lambda *_: Path("asked").touch())
stubborn = "trap '' TERM HUP; sleep 600 & echo $! >> family"
for own_session in (False, True):
    subprocess.run(["sh", "-c", stubborn], start_new_session=own_session)
with open("family", "a") as family:
    print(os.getpid(), os.getppid(), file=family)
Path("status").write_text(status)
run()
"""


@pytest.mark.long
@pytest.mark.parametrize("end", ["stop", "capture", "keeper", "supervisor", "all"])
def test_neither_the_program_nor_its_orphans_outlive_the_daemon(lab, end):
    rig = rig_of(lab, FAMILY).start()
    rig.until(lambda status: status["devices"]["amp"]["state"] == "running")
    family = [int(pid) for pid in (lab.folder / "family").read_text().split()]
    assert len(family) == 4 and all(map(is_alive, family))
    assert re.search(r"SigBlk:\s+0+\n", (lab.folder / "status").read_text())
    if end == "stop":
        rig.stop(signal.SIGINT)
        assert (lab.folder / "asked").exists() and not any(map(is_alive, family))
    elif end == "all":
        rig.kill_all()
    else:
        pids = {"capture": rig.pid("capture.amp"), "supervisor": rig.process.pid}
        lab.kill(pids.get(end, family[-1]))
    wait_for(lambda: not any(map(is_alive, family)), 10)


@pytest.mark.long
def test_24_bit_samples_come_in_three_bytes(lab):
    values = [-(2**23), 2**23 - 1, -1, 1] * 200
    data = b"".join(value.to_bytes(3, "little", signed=True) for value in values)
    (lab.folder / "raw").write_bytes(data)
    lab.rig(rigs.program(["cat", "raw"], 'format = "int24"')).run("--seconds", 0.05)
    (entry,) = entries(lab.folder / "out.arf")
    assert entry.data["in_001"].tolist() == values[::2]
    assert entry.data["in_002"].tolist() == values[1::2]


@pytest.mark.parametrize(
    ("word", "extra", "message"),
    [
        ("no-such-reader", "", "no such program in PATH"),
        ("bin/reader", "", "no such file as .*/bin/reader"),
        ("reader", "", 'Write "./reader"'),
        ("./reader", "", "chmod"),
        ("cat raw", "", "each word separately"),
        ("cat", 'outputs.speaker = {device = "amp", output = 1, folder = "."}', "cannot play"),
    ],
)
def test_what_cannot_run_is_refused_with_advice(tmp_path, word, extra, message):
    (tmp_path / "reader").touch()
    (tmp_path / "rig.toml").write_text(extra + rigs.program([word]))
    with pytest.raises(UsageError, match=message):
        preflight.check_devices(load_rig(tmp_path / "rig.toml"))


def test_check_finds_a_missing_program_and_runs_none(lab):
    done = lab.rig(rigs.program(["no-such-reader"])).run("--check", status=2)
    assert 'devices.amp.command: cannot run "no-such-reader"' in done.stderr
    rig_of(lab, "run()").run("--check")
    assert not (lab.folder / "lives").exists()
