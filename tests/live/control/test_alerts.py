"""When `on_problem` runs, and what it is told."""

import os
import signal

import pytest

from arfd.live.control.alerts import AlertSchedule
from tests.support import rigs
from tests.support.harness import wait_for


def test_a_flapping_problem_is_told_at_a_limited_rate_and_each_recovery_after_it():
    schedule = AlertSchedule()
    sent = [schedule.due(now, {"a": "bad"} if now % 20 < 10 else {}) for now in range(3600)]
    sent = [lines for lines in sent if lines is not None]
    assert sent[:6] == [["bad"], []] * 3
    assert 14 <= len(sent) <= 18
    assert [bool(lines) for lines in sent] == [True, False] * (len(sent) // 2)


def test_a_lasting_problem_is_told_once_and_a_second_one_too():
    schedule = AlertSchedule()
    assert schedule.due(0, {"a": "9 s left"}) == ["9 s left"]
    assert schedule.due(5000, {"a": "8 s left"}) is None
    assert schedule.due(5001, {"a": "7 s left", "b": "gone"}) == ["7 s left", "gone"]
    assert schedule.due(5002, {"a": "6 s left", "c": "blip"}) is None
    assert schedule.due(5004, {}) == ["Earlier: blip"]
    assert schedule.due(5007, {}) == []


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
