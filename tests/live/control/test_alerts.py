"""Test when `on_problem` runs, and what it is told."""

import os
import signal
import sys

import pytest

from arfd.live.control.alerts import AlertSchedule
from arfd.live.control.problems import Problem
from tests.support import rigs
from tests.support.harness import ROOT, wait_for
from tests.support.playback_rig import write_sounds


def found(**messages):
    return [Problem("amp", kind, message) for kind, message in messages.items()]


def test_no_number_of_glitches_delays_the_news_of_a_death():
    schedule = AlertSchedule()
    for now in range(200):
        schedule.due(
            now, found(glitch="lost frames") * (now % 20 < 10) + found(down="off") * (now < 5)
        )
    assert schedule.due(205, found(down="dead")) == ["dead", "Earlier: lost frames"]


def test_a_flapping_problem_is_told_at_a_limited_rate_and_each_recovery_after_it():
    schedule = AlertSchedule()
    sent = [schedule.due(now, found(a="bad") if now % 20 < 10 else []) for now in range(3600)]
    sent = [lines for lines in sent if lines is not None]
    assert sent[:6] == [["bad"], []] * 3
    assert 14 <= len(sent) <= 18
    assert [bool(lines) for lines in sent] == [True, False] * (len(sent) // 2)


def test_a_lasting_problem_is_told_once_and_a_second_one_too():
    schedule = AlertSchedule()
    assert schedule.due(0, found(a="9 s left")) == ["9 s left"]
    assert schedule.due(5000, found(a="8 s left")) is None
    assert schedule.due(5001, found(a="7 s left", b="gone")) == ["7 s left", "gone"]
    assert schedule.due(5002, found(a="6 s left", c="blip")) is None
    assert schedule.due(5004, []) == ["Earlier: blip"]
    assert schedule.due(5007, []) == []


@pytest.mark.long
def test_on_problem_runs_for_a_problem_and_for_its_end(lab):
    control = '[control]\non_problem = ["sh", "-c", "cat >> told; echo -- >> told"]'
    rig = lab.rig(rigs.counter(extra=control)).start()
    told = lab.folder / "told"
    os.kill(rig.pid("writer"), signal.SIGKILL)
    wait_for(lambda: told.exists() and "recovered" in told.read_text())
    rig.stop()
    first, *_, last, _ = told.read_text().split("--\n")
    assert first.startswith('Rig "rig" has a problem.\nThe writer process was killed by signal 9')
    assert last == 'Rig "rig" has recovered and is healthy.\n'


def test_on_problem_hears_once_of_a_daemon_that_cannot_start(lab):
    (lab.folder / "data").write_text("in the way")
    control = '[control]\non_problem = ["sh", "-c", "cat >> told"]'
    for _ in range(2):
        lab.rig(rigs.counter(extra=control, file="data/out.arf")).run(status=2)
    assert (lab.folder / "told").read_text().count("It cannot start: Cannot write in") == 1


def test_a_message_that_fails_is_sent_again_and_costs_no_allowance():
    schedule, tries = AlertSchedule(), []
    for now in range(1000):
        if (lines := schedule.due(now, found(a="gone") if now < 100 else [])) is not None:
            tries.append((now, lines))
            schedule.failed(now) if now < 300 else schedule.succeeded()
    assert [now for now, _ in tries] == [0, 5, 15, 35, 75, 155, 275, 395, 397]
    assert [lines for _, lines in tries[-3:]] == [["Earlier: gone"], ["Earlier: gone"], []]


@pytest.mark.long
def test_a_death_after_a_glitch_is_told_once_the_command_works(lab):
    code = "run(1); skip(160); run(1); sys.exit('unplugged')"
    words = [
        sys.executable,
        ROOT / "tests/support/frame_program.py",
        f"life > 1 and exit(1); {code}",
    ]
    control = '[control]\non_problem = ["sh", "-c", "test -e network && cat >> told"]'
    rig = lab.rig(rigs.program(words, "framed = true", extra=control)).start()
    rig.until_problem("on_problem ended with status 1")
    wait_for(lambda: "unplugged" in rig.log)
    (lab.folder / "network").touch()
    told = lab.folder / "told"
    wait_for(lambda: told.exists() and "unplugged" in told.read_text())
    assert "Its program's frame numbers skipped" in told.read_text()


@pytest.mark.long
@pytest.mark.parametrize("mistake", ["max_entri = 60", "this is no TOML"])
def test_a_mistake_on_disk_is_a_problem_and_the_start_that_finds_it_tells_somebody(lab, mistake):
    control = '[control]\non_problem = ["sh", "-c", "cat >> told"]'
    rig = lab.rig(good := rigs.counter("buffer = 60", extra=control)).start()
    rig.path.write_text(bad := rigs.counter("buffer = 60", mistake, control))
    rig.until_problem("The next start would fail")
    rig.path.write_text(good + "# a comment")
    rig.until(lambda status: status["healthy"])
    rig.path.write_text(bad)
    assert not rig.send(b'{"op": "reload"}')["ok"]
    status = rig.status()
    assert mistake[:9] in " ".join(status["problems"])
    rig.kill_all()
    rig.run(status=2)
    assert "It cannot start" in (lab.folder / "told").read_text()
    assert rigs.only_run(lab)[0] >= status["devices"]["card"]["frame"]
    rig.path.write_text(good)
    assert "It cannot start" in str(rig.start().ask("history"))


@pytest.mark.long
def test_a_folder_of_sounds_that_goes_is_a_problem_though_the_file_is_unchanged(lab):
    write_sounds(lab.folder)
    output = '[outputs.speaker]\ndevice = "card"\noutput = 1\nfolder = "sounds"'
    rig = lab.rig(rigs.counter(extra=output, rate=48000)).start()
    (lab.folder / "sounds").rename(lab.folder / "moved")
    rig.until_problem("Cannot read the folder")
    (lab.folder / "moved").rename(lab.folder / "sounds")
    rig.until(lambda status: status["healthy"])
