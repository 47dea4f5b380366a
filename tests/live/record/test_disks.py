"""Test disks that are slow, hung, unmounted or gone, and files that are moved or replaced."""

import os
import shutil
import stat
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.support import rigs
from tests.support.harness import IN_MOUNT_NAMESPACE, account, entries, gaps, wait_for

pytestmark = pytest.mark.long

SECOND = '[recorders.far]\nchannels = ["b"]\nfile = "disk/far.arf"'

# A sync under disk/ waits in state S, as on FUSE, for as long as a file says so.
WAITING_DISK = """
import os, time
real = os.fdatasync
def fdatasync(fd):
    while "/disk/" in os.readlink(f"/proc/self/fd/{fd}") and os.path.exists("hang"):
        time.sleep(0.05)
    real(fd)
os.fdatasync = fdatasync
"""

# Holds the writer between two turns.
PAUSE = """
import os, signal, sys, time
real = signal.sigtimedwait
def sigtimedwait(*arguments):
    if "writer" in sys.orig_argv and os.path.exists("pause"):
        open("paused", "w").close()
        while os.path.exists("pause"):
            time.sleep(0.01)
    return real(*arguments)
signal.sigtimedwait = sigtimedwait
"""

LACKING = """
import errno, fcntl, os
def without(call, code):
    def refuse(fd, *rest):
        if "/disk" in os.readlink(f"/proc/self/fd/{fd if isinstance(fd, int) else fd.fileno()}"):
            raise OSError(code, os.strerror(code))
        return call(fd, *rest)
    return refuse
fcntl.flock, os.fsync = without(fcntl.flock, errno.ENOLCK), without(os.fsync, errno.EINVAL)
"""


class Mounts:
    """A private mount namespace, with a file system that can be mounted at disk/ and unmounted."""

    def __init__(self, lab):
        self._folder = lab.folder
        for name in ("medium", "disk"):
            (lab.folder / name).mkdir()
        command = [*IN_MOUNT_NAMESPACE, "sh", "-c", "echo; exec cat"]
        self.holder = subprocess.Popen(command, stdin=-1, stdout=-1, cwd=lab.folder)
        assert self.holder.stdout.readline()
        self.prefix = ["nsenter", "-U", "-m", "-w", "-t", str(self.holder.pid)]
        self.medium = Path(f"/proc/{self.holder.pid}/root{lab.folder}/medium")
        self.run("mount", "-t", "tmpfs", "none", "medium")
        self.plug()

    def run(self, *command):
        subprocess.run([*self.prefix, *command], check=True)

    def plug(self):
        self.run("mount", "--bind", "medium", "disk")

    def unplug(self):
        self.run("umount", "-l", "disk")


@pytest.fixture
def mounts(lab, need):
    need("root")
    made = Mounts(lab)
    yield made
    lab.stop_daemons()
    made.holder.communicate()


def lost(paths, channel="a", column=0):
    return sum(lost for _, lost in account(paths, channel, column).values())


def test_a_hung_disk_holds_up_no_other_and_its_writer_is_left_to_wait(lab, mounts):
    lab.customise(WAITING_DISK)
    rig = lab.rig(rigs.counter("buffer = 60", extra=SECOND)).start(prefix=mounts.prefix)
    rig.until(lambda status: rigs.is_recording(status, "far"))
    (lab.folder / "hang").touch()
    rig.until_problem("waiting for the disk of far")
    rig.until(lambda s: s["recorders"]["far"]["lag"] > 6 and s["recorders"]["box"]["lag"] < 2)
    (lab.folder / "hang").unlink()
    status = rig.until(lambda status: status["recorders"]["far"]["lag"] < 2)
    assert status["processes"]["writer.2"]["restarts"] == 0
    rig.stop()
    assert lost([lab.folder / "out.arf"]) == lost([mounts.medium / "far.arf"], "b", 1) == 0


def test_what_comes_while_the_disk_is_unmounted_waits_for_it(lab, mounts):
    rig = lab.rig(rigs.counter("buffer = 60", file="disk/data/a.arf")).start(prefix=mounts.prefix)
    rig.until(rigs.is_recording)
    mounts.unplug()
    rig.until_problem("disk is not mounted")
    rig.ask("split", new_file=True)
    captured = rig.record_for(1)["devices"]["card"]["frame"]
    mounts.plug()
    rig.until(rigs.is_recording)
    rig.stop()
    assert not list((lab.folder / "disk").iterdir())
    ((stored, missing),) = account(sorted(mounts.medium.glob("data/*")), "a").values()
    assert (stored >= captured, missing) == (True, 0)


def test_a_disk_that_the_last_run_used_is_awaited_by_the_next(lab, mounts):
    rig = lab.rig(rigs.counter("buffer = 60", file="disk/data/a.arf"))
    rig.start(prefix=mounts.prefix).stop()
    mounts.unplug()
    assert "is not mounted" in rig.run("--check", status=2).stderr
    rig.start(prefix=mounts.prefix).until_problem("disk is not mounted")
    mounts.plug()
    rig.until(rigs.is_recording)
    rig.stop()
    assert not list((lab.folder / "disk").iterdir())
    assert len(account([mounts.medium / "data/a.arf"], "a")) == 2
    (lab.folder / "disk/data").mkdir()
    assert "disk underneath" in rig.run("--seconds", 0.2).stderr


@pytest.mark.parametrize("choice", [("--to", "elsewhere"), ("--discard",)])
def test_what_waits_for_a_dead_disk_can_go_elsewhere_or_be_discarded(lab, mounts, choice):
    rig = lab.rig(rigs.counter("buffer = 60", extra=SECOND)).start(prefix=mounts.prefix)
    rig.record_for(1.5)
    mounts.unplug()
    rig.until_problem("not mounted")
    rig.stop(status=1)
    assert "--to FOLDER or --discard" in lab.arfd("recover", rig.path, status=1).stderr
    done = lab.arfd("recover", rig.path, *choice)
    assert not rig.home.exists()
    assert not list((lab.folder / "disk").iterdir())
    if choice == ("--discard",):
        assert 'Recorder "far": its last' in done.stderr
        assert 'Recorder "box": its last' not in done.stderr
    else:
        whole = account([mounts.medium / "far.arf", lab.folder / "elsewhere/far.arf"], "b", 1)
        assert whole == account([lab.folder / "out.arf"], "a")


def test_a_full_dev_shm_stops_nothing(lab, mounts):
    mounts.run("mount", "-t", "tmpfs", "-o", "size=32m", "none", "/dev/shm")
    rig = lab.rig(rigs.pulses("buffer = 60")).start(prefix=mounts.prefix)
    with pytest.raises(OSError, match="No space"):
        Path(f"/proc/{mounts.holder.pid}/root/dev/shm/other").write_bytes(bytes(32 << 20))
    rig.ask("tune", detector="ttl", settings={"level": 100})
    lab.kill(rig.pid("writer"))
    frame = rig.ask("split")["frame"]
    rig.record_for(1)
    rig.stop()
    assert [entry.frame for entry in entries(lab.folder / "out.arf")] == [0, frame]


@pytest.mark.parametrize("how", ["overwritten", "renamed over", "deleted", "while down"])
def test_an_older_copy_is_never_spliced_and_what_it_lacks_is_stored_again(lab, how):
    lab.customise(PAUSE)
    rig = lab.rig(rigs.pulses("buffer = 60")).start()
    path, copy = lab.folder / "out.arf", lab.folder / "copy"

    @contextmanager
    def between_commits():
        rig.record_for(2)
        rig.until(lambda status: status["recorders"]["box"]["lag"] < 1)
        (lab.folder / "pause").touch()
        wait_for((lab.folder / "paused").exists)
        yield
        for name in ("paused", "pause"):
            (lab.folder / name).unlink()

    with between_commits():
        shutil.copy(path, copy)
    mark = rig.ask("mark", name="only in the newer file")["frame"]
    with between_commits():
        if how == "while down":
            rig.kill_all()
        if how == "deleted":
            path.unlink()
        else:
            (os.replace if how == "renamed over" else shutil.copyfile)(copy, path)
    if how == "while down":
        lab.arfd("recover", rig.path)
    else:
        rig.until_problem("deleted" if how == "deleted" else "older file")
        rig.stop()
    found = entries(path)
    assert len(found) == 1 + (how != "deleted")
    line = np.concatenate([entry.data["line"] for entry in found])
    assert np.array_equal(line > 0, np.arange(len(line)) % 8000 // 800 == 5)
    assert found[-1].frame + len(found[-1].data["line"]) == len(line) > mark + 8000
    pulses = [e.frame + start for e in found for start, _, cut in e.data["line_ttl"] if not cut]
    assert pulses[:3] == [4000, 12000, 20000]
    assert found[-1].data["marks"]["start"].tolist() == [mark - found[-1].frame]
    assert not sum(gap["lost_frames"] for gap in gaps(path))
    lab.arfd("check", path)


def test_closed_entries_that_vanish_with_their_file_are_counted(lab):
    rig = lab.rig(rigs.counter("buffer = 60", "max_entry = 0.5")).start()
    rig.until(lambda status: (status["recorders"]["box"]["entry"] or "") >= "box_000003")
    (lab.folder / "out.arf").unlink()
    rig.until_problem("file lost")
    rig.stop()
    assert lost([lab.folder / "out.arf"]) >= 8000


def test_a_folder_that_is_renamed_is_named_and_its_file_closed(lab):
    rig = lab.rig(rigs.counter("buffer = 60", file="bu38/a.arf")).start()
    rig.until(rigs.is_recording)
    (lab.folder / "bu38").rename(lab.folder / "old")
    rig.until_problem(f"It is now {lab.folder}/old/a.arf")
    rig.stop()
    assert not list(lab.folder.rglob("*.journal"))
    assert lost([lab.folder / "old/a.arf", lab.folder / "bu38/a.arf"]) == 0


def on_a_detour(lab):
    """Start a rig, and set an animal whose folder cannot be made."""
    config = rigs.counter("buffer = 60", 'metadata = { animal = "a" }', file="data/{animal}/f.arf")
    rig = lab.rig(config).start()
    rig.until(rigs.is_recording)
    (lab.folder / "data/b").write_text("notes")
    rig.ask("set", metadata={"animal": "b"})
    rig.until_problem("Its entries go to")
    return rig


def test_a_set_that_names_an_unusable_folder_loses_nothing_and_blocks_nothing(lab):
    rig = on_a_detour(lab)
    rig.stop()
    rig.start().until_problem("Its entries go to")  # what was set has survived
    rig.ask("set", metadata={"animal": "c"})
    rig.until(lambda status: status["healthy"])
    rig.stop()
    paths = sorted(lab.folder.glob("data/**/*.arf"))
    animals = [{entry.attrs["animal"] for entry in entries(path)} for path in paths]
    assert (animals, paths[2].name[:12]) == ([{"a"}, {"c"}, {"b"}], "unfiled-box-")
    assert lost(paths) == 0


def test_a_set_leads_away_from_a_disk_that_is_gone(lab, mounts):
    config = rigs.counter("buffer = 60", 'metadata = { to = "disk" }', file="{to}/f.arf")
    rig = lab.rig(config).start(prefix=mounts.prefix)
    rig.record_for(1.5)
    mounts.unplug()
    rig.until_problem("not mounted")
    rig.ask("set", metadata={"to": "spare"})
    rig.until(lambda status: (status["recorders"]["box"]["file"] or "").endswith("spare/f.arf"))
    rig.stop()
    paths = [mounts.medium / "f.arf", *lab.folder.glob("unfiled*"), lab.folder / "spare/f.arf"]
    assert lost(paths) == 0


def test_a_folder_with_no_locks_or_syncs_is_recorded_in_and_still_guarded(lab):
    lab.customise(LACKING)
    rig = lab.rig(rigs.counter(file="disk/a.arf")).start()
    rig.until(rigs.is_recording)
    assert "being recorded" in lab.arfd("recover", "disk/a.arf", status=1).stderr
    rig.stop()
    assert lost([lab.folder / "disk/a.arf"]) == 0


def test_a_journal_has_its_files_permissions(lab):
    rig = lab.rig(rigs.counter()).start()
    rig.until(rigs.is_recording)
    path, journal = lab.folder / "out.arf", lab.folder / "out.arf.journal"
    assert journal.stat().st_mode == path.stat().st_mode
    path.chmod(0o660)
    wait_for(lambda: stat.S_IMODE(journal.stat().st_mode) == 0o660)


def test_a_reload_leads_away_from_a_disk_that_hangs(lab, mounts):
    lab.customise(WAITING_DISK)
    stays = SECOND.replace("far", "stays")
    rig = lab.rig(rigs.counter("buffer = 60", extra=f"{stays}\n{SECOND}")).start(
        prefix=mounts.prefix
    )
    rig.until(lambda status: rigs.is_recording(status, "far"))
    (lab.folder / "hang").touch()
    rig.until_problem("waiting for the disk of stays, far")
    rig.path.write_text(rig.path.read_text().replace("disk/far", "spare/far"))
    rig.ask("reload")
    rig.until(lambda status: (status["recorders"]["far"]["file"] or "").endswith("spare/far.arf"))
    (lab.folder / "hang").unlink()
    wait_for(lambda: not (mounts.medium / "far.arf.journal").exists())
    rig.stop()
    assert lost([mounts.medium / "stays.arf"], "b", 1) == 0
    found = entries(mounts.medium / "far.arf", *lab.folder.glob("spare/*.arf"))
    stored = {frame for e in found for frame in range(e.frame, e.frame + len(e.data["b"]))}
    assert stored == set(range(len(entries(lab.folder / "out.arf")[0].data["b"])))


def test_a_dead_run_is_stored_beside_the_next_one_when_its_disk_is_back(lab, mounts):
    rig = lab.rig(rigs.counter("buffer = 60", file="disk/a.arf")).start(prefix=mounts.prefix)
    rig.record_for(1.5)
    mounts.unplug()
    before = rig.until_problem("not mounted")
    rig.kill_all()
    rig.start(prefix=mounts.prefix).until_problem("An earlier run")
    mounts.plug()
    rig.until(lambda status: status["healthy"])
    rig.stop()
    assert not rig.home.exists()
    totals = account(sorted(mounts.medium.glob("*.arf")), "a")
    assert totals[before["run"]][0] >= before["devices"]["card"]["frame"]
    assert not gaps(*mounts.medium.glob("*.arf"))


def test_a_detour_ends_by_itself_when_the_folder_can_be_made(lab):
    rig = on_a_detour(lab)
    (lab.folder / "data/b").unlink()
    rig.until(lambda status: (status["recorders"]["box"]["file"] or "").endswith("b/f.arf"))
    rig.stop()
    assert lost(sorted(lab.folder.glob("data/**/*.arf"))) == 0


def test_a_letter_that_the_locale_lacks_is_percent_encoded(lab):
    lab.env |= {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    keys = 'metadata = { animal = "\\u0141ucja" }'
    lab.rig(rigs.counter("speed = 0", keys, file="{animal}.arf")).run("--seconds", 1)
    assert entries(lab.folder / "%C5%81ucja.arf")[0].attrs["animal"] == "\u0141ucja"


@pytest.mark.parametrize("how", ["crash", "stop"])
def test_what_was_set_survives_a_restart_while_its_disk_cannot_take_it(lab, how):
    (lab.folder / "state").write_text("in the way")
    rig = lab.rig(rigs.counter(recorder='metadata = { animal = "old" }')).start()
    rig.ask("set", metadata={"animal": "new"})
    for _ in range(2):
        rig.until_problem("would not survive a reboot")
        rig.kill_all() if how == "crash" else rig.stop()
        assert rig.start().status()["recorders"]["box"]["metadata"] == {"animal": "new"}
    (lab.folder / "state").unlink()
    rig.stop()
    assert not rig.home.exists()
    assert "animal=new" in rig.run("--check").stderr


def test_a_stop_tries_a_dead_run_once_more_and_says_if_it_is_left(lab, mounts):
    rig = lab.rig(rigs.counter("buffer = 60", file="disk/a.arf")).start(prefix=mounts.prefix)
    rig.until(rigs.is_recording)
    mounts.unplug()
    rig.until_problem("not mounted")
    rig.kill_all()
    rig.path.write_text(rigs.counter())
    rig.start(prefix=mounts.prefix).stop()
    assert "a reboot would lose them" in rig.log
    rig.start(prefix=mounts.prefix)
    mounts.plug()
    rig.stop()
    assert not rig.home.exists()
    assert lost([mounts.medium / "a.arf"]) == 0
