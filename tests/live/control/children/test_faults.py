"""Every frame is in a file or counted as lost, whatever is killed, stopped, full or stepped."""

import glob
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest

from tests.support import rigs
from tests.support.harness import ROOT, account, entries, gaps, is_alive, log_of, wait_for

# Makes the writes to files in one folder fail while a switch file names an error. It needs no
# privileges, unlike a real small disk, and it can also give EIO.
FAILING_DISK = """
import os, errno
real = os.pwrite
def pwrite(fd, data, offset):
    switch = os.environ["SWITCH"]
    if os.path.exists(switch) and ".arf" in os.readlink(f"/proc/self/fd/{fd}"):
        code = getattr(errno, open(switch).read() or "EIO")
        if code == errno.EIO or offset + len(data) > os.fstat(fd).st_size:
            raise OSError(code, os.strerror(code))
    return real(fd, data, offset)
os.pwrite = pwrite
"""

UNSURE_COMMIT = """
real_sync, real_open = os.fdatasync, os.open
def fdatasync(fd):
    if os.path.exists("armed") and os.readlink(f"/proc/self/fd/{fd}").endswith(".journal"):
        os.rename("armed", "broken")
        raise OSError(errno.EIO, "Input/output error")
    real_sync(fd)
def open_(path, *arguments, **options):
    if os.path.exists("broken") and ".arf" in str(path):
        raise OSError(errno.EIO, "Input/output error")
    return real_open(path, *arguments, **options)
os.fdatasync, os.open = fdatasync, open_
"""

# As HDF5 may on a damaged file.
CRASHING_FILE = """
import os, resource, signal
real = os.preadv
def preadv(fd, buffers, offset):
    if "writer" in open("/proc/self/cmdline").read().split(chr(0)):
        if os.readlink(f"/proc/self/fd/{fd}").endswith("/out.arf"):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            os.kill(os.getpid(), signal.SIGSEGV)
    return real(fd, buffers, offset)
os.preadv = preadv
"""


def only_run(lab, *names):
    (totals,) = account([lab.folder / name for name in names or ["out.arf"]], "a").values()
    return totals


def is_recording(status):
    return status["recorders"]["box"]["state"] == "recording"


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


@pytest.fixture
def switch(lab):
    (lab.folder / "sitecustomize.py").write_text(FAILING_DISK)
    lab.env["PYTHONPATH"] = os.pathsep.join([str(lab.folder), *sys.path[1:]])
    lab.env["SWITCH"] = str(lab.folder / "switch")
    return lab.folder / "switch"


@pytest.mark.parametrize(("code", "cause"), [("ENOSPC", "disk full"), ("EIO", "disk error")])
def test_recording_resumes_by_itself_after_the_disk_fails(lab, switch, code, cause):
    rig = lab.rig(rigs.counter("buffer = 3")).start()
    rig.record_for(1.5)
    switch.write_text(code)
    assert rig.until_problem(cause)["recorders"]["box"]["state"] == "failed"
    lab.arfd("check", "out.arf")
    rig.record_for(4)
    switch.unlink()
    rig.until(is_recording)
    rig.stop()
    assert only_run(lab)[1] > 0
    assert gaps(lab.folder / "out.arf")[0]["cause"] == cause
    lab.arfd("check", "out.arf")


def test_a_commit_whose_fate_cannot_be_read_yet_repeats_nothing(lab, switch):
    """The journal is written, its sync fails, and then the file cannot be opened for a while."""
    with (lab.folder / "sitecustomize.py").open("a") as script:
        script.write(UNSURE_COMMIT)
    rig = lab.rig(rigs.counter("buffer = 60")).start()
    rig.record_for(1.5)
    (lab.folder / "armed").touch()
    rig.until_problem("disk error")
    rig.record_for(1.5)
    (lab.folder / "broken").unlink()
    rig.until(is_recording)
    rig.stop()
    assert only_run(lab)[1] == 0
    assert len(entries(lab.folder / "out.arf")) == 1


def test_samples_wait_in_memory_if_the_disk_is_full_at_shutdown(lab, switch):
    rig = lab.rig(rigs.counter("buffer = 60")).start()
    rig.record_for(1)
    switch.write_text("ENOSPC")
    captured = rig.until_problem("disk full")["devices"]["card"]["frame"]
    rig.stop(status=1)
    assert "arfd recover" in rig.log
    lab.arfd("recover", rig.path, status=1)
    switch.unlink()
    lab.arfd("recover", rig.path)
    stored, lost = only_run(lab)
    assert stored >= captured
    assert lost == 0


def test_a_really_full_disk_is_announced_and_survived(lab):
    mount = 'mount -t tmpfs -o size=2m none small && exec "$@"'
    prefix = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    (lab.folder / "small").mkdir()
    if os.getuid() or subprocess.run([*prefix, "true"], cwd=lab.folder).returncode:
        pytest.skip("needs root and a mount namespace")
    rig = lab.rig(rigs.counter("buffer = 60", file="small/out.arf")).start(prefix=prefix)
    small = Path(f"/proc/{rig.process.pid}/root{lab.folder}/small")
    status = rig.until_problem("of recording left")
    assert 30 < status["recorders"]["box"]["seconds_left"] < 70
    with pytest.raises(OSError, match="No space"):
        (small / "filler").write_bytes(bytes(3 << 20))
    rig.until_problem("disk full")
    (small / "filler").unlink()
    rig.until(is_recording)
    rig.ask("stop")
    rig.ask("split", new_file=True)
    rig.until(lambda status: status["recorders"]["box"]["file"] is None)
    (lab.folder / "out.arf").write_bytes((small / "out.arf").read_bytes())
    rig.stop()
    assert only_run(lab)[1] == 0


def test_a_file_at_its_file_systems_limit_gets_a_sibling(lab, switch):
    rig = lab.rig(rigs.counter("buffer = 60")).start()
    rig.record_for(1.5)
    switch.write_text("EFBIG")
    rig.until_problem("disk full")
    switch.unlink()
    rig.until(is_recording)
    rig.stop()
    assert only_run(lab, "out.arf", "out-2.arf")[1] == 0


@pytest.mark.parametrize("trouble", ["open", "truncated", "zeroed"])
def test_a_file_in_use_or_damaged_gets_a_sibling(lab, trouble):
    rig = lab.rig(rigs.counter("speed = 0"))
    rig.run("--seconds", 1)
    path = lab.folder / "out.arf"
    data = path.read_bytes()
    data = {"open": data, "truncated": data[:9000], "zeroed": bytes(999) + data[999:]}[trouble]
    path.write_bytes(data)
    with h5py.File(path) if trouble == "open" else path.open():
        assert "out-2.arf instead" in rig.run("--seconds", 1).stderr
    assert path.read_bytes() == data
    assert only_run(lab, "out-2.arf") == (8000, 0)
    assert not list(lab.folder.glob("*.journal"))


def test_a_file_that_is_moved_away_is_closed_and_replaced(lab):
    rig = lab.rig(rigs.counter()).start()
    rig.record_for(1.2)
    rig.until(is_recording)
    (lab.folder / "out.arf").rename(lab.folder / "moved.arf")
    rig.until_problem("moved or deleted")
    rig.stop()
    assert only_run(lab, "moved.arf", "out.arf")[1] == 0


def test_a_file_that_keeps_crashing_the_writer_gets_a_sibling(lab):
    rig = lab.rig(rigs.counter("buffer = 60"))
    rig.run("--seconds", 0.2)
    (lab.folder / "sitecustomize.py").write_text(CRASHING_FILE)
    lab.env["PYTHONPATH"] = os.pathsep.join([str(lab.folder), *sys.path[1:]])
    rig.run("--seconds", 1)
    assert only_run(lab, "out-2.arf") == (8000, 0)
    assert "may be damaged" in " ".join(log_of(lab.folder / "out-2.arf"))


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


def test_a_stepped_clock_is_logged_and_entries_stay_in_order(lab, need):
    libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")  # noqa: PTH207
    clock = lab.folder / "clock"
    clock.write_text("+0")
    lab.env |= {
        "LD_PRELOAD": need(libraries[0] if libraries else "libfaketime"),
        "FAKETIME_TIMESTAMP_FILE": str(clock),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    rig = lab.rig(rigs.counter("jitter = 0.005")).start()
    rig.record_for(1)
    (lab.folder / "next").write_text("-3600")
    (lab.folder / "next").rename(clock)
    rig.until_problem("clock was stepped by -3600")
    rig.stop()
    assert only_run(lab)[1] == 0
    first, second = entries(lab.folder / "out.arf")
    assert second.time - first.time == pytest.approx(second.frame / 8000 - 3600, abs=0.01)
    assert second.data_attrs["a"]["arfd_measured_rate"] == pytest.approx(8000, rel=1e-3)
    assert "stepped by -3600" in " ".join(log_of(lab.folder / "out.arf"))


def test_silence_and_clipping_raise_a_warning(lab):
    import numpy as np
    import soundfile

    loud = np.clip(3 * np.sin(np.arange(8000) / 7), -1, 1)
    soundfile.write(lab.folder / "in.wav", np.stack([loud, 0 * loud, loud / 2], 1), 8000)
    rig = lab.rig("""
        devices.card = { kind = "file", path = "in.wav", loop = true, speed = 3 }
        channels.in = { device = "card", input = "1-3" }
        recorders.box = { channels = ["in"], file = "out.arf" }
    """).start()
    rig.until_problem("Channel in_001 is clipping")
    assert len(rig.until_problem("Channel in_002 is digitally silent")["problems"]) == 2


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


def test_systemd_hears_of_readiness_progress_and_stopping(lab):
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    listener.bind(str(lab.runtime / "notify"))
    listener.settimeout(120)
    lab.env["NOTIFY_SOCKET"] = listener.getsockname()
    rig = lab.rig(rigs.counter()).start(wait=False)
    assert listener.recv(999) == b"READY=1"
    assert rig.status()["devices"]["card"]["state"] == "running"
    while listener.recv(999) != b"WATCHDOG=1":
        pass

    def heard_until(end):
        heard = []
        listener.settimeout(0.05)
        while not end():
            try:
                heard.append(listener.recv(999))
            except TimeoutError:
                continue
        return heard

    # With no progress there is no sign of life, until the writer has been replaced.
    writer = rig.pid("writer")
    os.kill(writer, signal.SIGSTOP)
    heard_until(lambda since=time.monotonic(): time.monotonic() > since + 1.5)  # noqa: B008
    assert b"WATCHDOG=1" not in heard_until(lambda: not is_alive(writer))
    rig.process.terminate()
    assert b"STOPPING=1" in heard_until(lambda: rig.process.poll() is not None)
    rig.finish()


def test_logs_suit_journald(lab):
    rig = lab.rig(rigs.counter())
    rig.log_path.touch()
    found = rig.log_path.stat()
    lab.env["JOURNAL_STREAM"] = f"{found.st_dev}:{found.st_ino}"
    rig.start().stop()
    assert rig.log.startswith('<6>Rig "rig" is running.')


@pytest.mark.parametrize("kind", ["system", "user"])
def test_the_units_verify(lab, need, kind):
    unit = lab.folder / "arfd@rig.service"
    unit.write_text((ROOT / "systemd" / kind / "arfd@.service").read_text())
    command = [need("systemd-analyze"), f"--{kind}", "verify", unit]
    done = subprocess.run(command, env=lab.env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "arfd@" not in done.stderr
