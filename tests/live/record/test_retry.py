"""Test that a recorder resumes by itself after a full or failing disk, or an unusable file."""

from pathlib import Path

import h5py
import pytest

from tests.support import rigs
from tests.support.harness import IN_MOUNT_NAMESPACE, entries, gaps, log_of
from tests.support.rigs import is_recording, only_run

pytestmark = pytest.mark.long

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
import errno, os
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


@pytest.fixture
def switch(lab):
    lab.customise(FAILING_DISK)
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


def test_a_commit_whose_fate_cannot_be_read_yet_repeats_nothing(lab):
    """The journal is written, its sync fails, and then the file cannot be opened for a while."""
    lab.customise(UNSURE_COMMIT)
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


def test_a_really_full_disk_is_announced_and_survived(lab, need):
    need("root")
    mount = 'mount -t tmpfs -o size=2m none small && exec "$@"'
    prefix = [*IN_MOUNT_NAMESPACE, "sh", "-c", mount, "sh"]
    (lab.folder / "small").mkdir()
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
    lab.customise(CRASHING_FILE)
    rig.run("--seconds", 1)
    assert only_run(lab, "out-2.arf") == (8000, 0)
    assert "may be damaged" in " ".join(log_of(lab.folder / "out-2.arf"))
