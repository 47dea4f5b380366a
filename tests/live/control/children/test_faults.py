"""Test that every frame is stored or counted as lost, whichever processes are killed or stopped."""

import os
import shutil
import signal

import pytest

from tests.support import rigs
from tests.support.harness import account, entries, gaps, is_alive, log_of, wait_for
from tests.support.rigs import is_recording, only_run

pytestmark = pytest.mark.long


def until_replaced(rig, process, restarts):
    rig.until(lambda status: status["processes"][process]["restarts"] >= restarts)
    rig.until(lambda status: status["recorders"]["box"]["lag"] < 1)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_killed_or_hung_writer_is_replaced_and_nothing_is_lost(lab, number):
    rig = lab.rig(rigs.counter("buffer = 60")).start()
    for restarts in (1, 2):
        rig.record_for(1.2)
        os.kill(rig.pid("writer"), number)
        rig.until_problem("writer process")
        until_replaced(rig, "writer", restarts)
    rig.until(lambda status: status["healthy"])
    rig.stop()
    assert only_run(lab)[1] == 0
    assert len(entries(lab.folder / "out.arf")) == 1


@pytest.mark.parametrize("how", ["run", "config", "file"])
def test_when_every_process_is_killed_the_rings_are_drained(lab, how):
    rig = lab.rig(rigs.counter()).start()
    rig.record_for(1.6)
    rig.ask("mark", name="last words")
    captured = rig.record_for(0.1)["devices"]["card"]["frame"]
    rig.kill_all()
    rig.path.write_text(rigs.counter(file="edited.arf"))
    if how == "run":
        rig.run("--seconds", 0.5)
        assert "ended unexpectedly" in " ".join(log_of(lab.folder / "edited.arf"))
    else:
        assert "recovered" in lab.arfd("recover", rig.path if how == "config" else "out.arf").stdout
    stored, lost = only_run(lab)
    assert stored >= captured
    assert lost == 0
    assert entries(lab.folder / "out.arf")[0].data["marks"]["name"].tolist() == [b"last words"]
    assert not rig.home.exists()
    assert not list(lab.folder.glob("*.journal"))


def test_a_killed_supervisor_leaves_no_orphan(lab):
    rig = lab.rig(rigs.counter()).start()
    pids = [process["pid"] for process in rig.record_for(0.5)["processes"].values()]
    os.kill(pids[0], signal.SIGSTOP)
    rig.process.kill()
    wait_for(lambda: not any(map(is_alive, pids)))
    rig.process.wait()
    rig.start().stop()
    assert [lost for _, lost in account([lab.folder / "out.arf"], "a").values()] == [0, 0]


def test_after_a_power_cut_the_next_run_recovers_any_days_file(lab):
    device = "start = 2026-05-0{}T07:00:00Z"
    rig = lab.rig(rigs.counter(device.format(1), file="{date}.arf")).start()
    rig.record_for(3)
    committed = rig.until(lambda status: status["recorders"]["box"]["lag"] < 0.7)
    rig.close()  # the rings go too
    lab.rig(rigs.counter(device.format(2), file="{date}.arf")).run("--seconds", 0.2)
    assert not list(lab.folder.glob("*.journal"))
    stored, _ = only_run(lab, "2026-05-01.arf")
    assert stored >= committed["devices"]["card"]["frame"] - 2 * 8000
    (gap,) = gaps(lab.folder / "2026-05-01.arf")
    assert (gap["frame"], gap["exact"], gap["cause"]) == (stored, 0, "interrupted")


def test_a_lapped_writer_counts_what_it_lost(lab):
    rig = lab.rig(rigs.counter("buffer = 2\nspeed = 4\nstart = 2026-05-01T07:00:00Z")).start()
    rig.record_for(2)
    lab.stall(rig.pid("writer"), 1.5)
    assert rig.until_problem("ring overrun")["devices"]["card"]["lost_frames"] > 0
    rig.record_for(2)
    rig.stop()
    assert only_run(lab)[1] > 2 * 8000
    assert {(gap["cause"], gap["exact"]) for gap in gaps(lab.folder / "out.arf")} == {
        ("ring overrun", 1)
    }
    found = entries(lab.folder / "out.arf")
    assert found[-1].time - found[0].time == pytest.approx(found[-1].frame / 8000, abs=1e-5)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_other_devices_go_on_while_one_is_replaced(lab, number):
    other = '[devices.two]\nkind = "simulated"\nsignal = "counter"\nbuffer = 60\n'
    other += '[channels.c]\ndevice = "two"\ninput = 1'
    rig = lab.rig(rigs.counter("buffer = 60", extra=other).replace('"b"]', '"b", "c"]')).start()
    rig.record_for(1)
    os.kill(rig.pid("capture.card"), number)
    rig.until_problem('Device "card"')
    rig.until(lambda status: status["devices"]["card"]["lost_frames"] and status["healthy"])
    rig.record_for(0.5)
    rig.stop()
    assert only_run(lab)[1] > 0
    assert [lost for _, lost in account([lab.folder / "out.arf"], "c").values()] == [0]
    assert [sorted(entry.data) for entry in entries(lab.folder / "out.arf")] == [
        ["a", "b", "c"],
        ["c"],
        ["a", "b", "c"],
    ]


def test_when_a_logout_deletes_the_rings_a_new_run_begins(lab):
    rig = lab.rig(rigs.counter("", 'mode = "manual"\npre = 5')).start()
    rig.ask("start")
    before = rig.record_for(1.2)
    rig.home.rename(gone := rig.home.with_name(f"gone-{os.getpid()}"))
    shutil.rmtree(gone)
    wait_for(lambda: "rings were deleted" in rig.log)
    assert rig.until(is_recording)["run"] != before["run"]
    rig.stop()
    totals = account([lab.folder / "out.arf"], "a")
    assert totals[before["run"]][0] >= before["devices"]["card"]["frame"]
    assert [lost for _, lost in totals.values()] == [0, 0]
    assert not rig.home.exists()
