"""Test a slewed clock and a changing time zone. The machine's own are never touched."""

import glob
import os
import shutil
import subprocess
import sys
import time
from datetime import datetime

import h5py
import pytest

from arfd.live.control.unset_clock import Evidence, reason_to_doubt
from arfd.live.memory import clock
from tests.support import rigs
from tests.support.harness import IN_MOUNT_NAMESPACE, account, entries, gaps, log_of
from tests.support.rigs import only_run

# Once a file appears, every clock but the raw one gains a twelfth, until it is 0.4 s ahead.
SLEW = """
import os, time
real = time.clock_gettime_ns
def gain():
    try:
        return min(max(real(time.CLOCK_REALTIME) - os.stat("slew").st_mtime_ns, 0) // 12, 4 * 10**8)
    except FileNotFoundError:
        return 0
time.clock_gettime_ns = lambda clock: real(clock) + gain() * (clock != time.CLOCK_MONOTONIC_RAW)
time.time_ns = lambda: time.clock_gettime_ns(time.CLOCK_REALTIME)
"""


def test_the_clock_that_finds_losses_ignores_a_slew_but_not_a_sleep(monkeypatch):

    now = {time.CLOCK_MONOTONIC_RAW: 50, time.CLOCK_MONOTONIC: 60, time.CLOCK_BOOTTIME: 60}
    monkeypatch.setattr(time, "clock_gettime_ns", now.get)
    monkeypatch.setattr(clock, "_slept_ns", 0)
    before = clock.steady_ns()
    now |= {time.CLOCK_MONOTONIC_RAW: 62, time.CLOCK_MONOTONIC: 73, time.CLOCK_BOOTTIME: 73}
    assert clock.steady_ns() - before == 12
    now[time.CLOCK_BOOTTIME] += 1000
    assert clock.steady_ns() - before == 1012


@pytest.mark.long
def test_timestamps_follow_a_fast_slew_and_no_gap_is_invented(lab):
    lab.customise(SLEW)
    rig = lab.rig(rigs.counter("buffer = 60")).start()
    rig.record_for(0.5)
    (lab.folder / "slew").touch()
    rig.record_for(5.5)
    rig.ask("split")
    rig.record_for(0.2)
    rig.stop()
    path = lab.folder / "out.arf"
    assert gaps(path) == []
    assert len(account([path], "a")) == 1
    first, *_, last = entries(path)
    assert last.time - first.time - last.frame / 8000 == pytest.approx(0.4, abs=0.01)
    assert "clock was corrected by +0.0" in " ".join(log_of(path))


@pytest.mark.long
def test_an_entrys_measured_rate_leads_from_its_timestamp_to_the_next(lab):
    device = "speed = 0\nstart = 2026-05-01T07:00:00Z\ndrift_ppm = 80\njitter = 0.02"
    lab.rig(rigs.counter(device, "max_entry = 900", rate=500)).run("--seconds", 1801)
    first, second, _ = entries(lab.folder / "out.arf")
    took_s = len(first.data["a"]) / first.data_attrs["a"]["arfd_measured_rate"]
    assert took_s == pytest.approx(second.time - first.time, abs=0.0002)


def test_hours_and_dates_follow_a_change_of_time_zone(lab, need):
    script = """
import shutil, sys, time
from arfd.config.calendar import minute_at
for zone in sys.argv[2:]:
    shutil.copyfile(zone, "zone")
    time.sleep(1.1)
    print(*minute_at(int(sys.argv[1]), (60, 120))[:2])
    time.sleep(1.1)  # the C library compares whole seconds of the file's last change
"""
    zones = [need(f"/usr/share/zoneinfo/{name}") for name in ("Etc/UTC", "Europe/Berlin")]
    at_ns = int(datetime.fromisoformat("2026-05-01T23:30:00Z").timestamp()) * 10**9
    (lab.folder / "zone").touch()
    mount = 'mount --bind zone "$(readlink -f /etc/localtime)" && exec "$@"'
    prefix = [*IN_MOUNT_NAMESPACE, "sh", "-c", mount, "sh"]
    copies = [shutil.copy(zone, lab.folder) for zone in zones]
    command = [*prefix, sys.executable, "-c", script, str(at_ns), *copies]
    del lab.env["TZ"]
    done = subprocess.run(command, cwd=lab.folder, env=lab.env, capture_output=True, text=True)
    if "unshare" in done.stderr and not os.environ.get("CI"):
        pytest.skip("needs a mount namespace")
    assert done.stdout == "2026-05-01 False\n2026-05-02 True\n", done.stderr


@pytest.fixture
def set_clock(lab, need):
    """Return a function that steps the lab's programs' clock to `seconds` from the true time."""
    libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")  # noqa: PTH207
    clock = lab.folder / "clock"
    clock.write_text("+0")
    lab.env |= {
        "LD_PRELOAD": need(libraries[0] if libraries else "libfaketime"),
        "FAKETIME_TIMESTAMP_FILE": str(clock),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }

    def step(seconds):
        (lab.folder / "next").write_text(f"{seconds:+d}")
        (lab.folder / "next").rename(clock)

    return step


def test_a_stepped_clock_is_logged_and_entries_stay_in_order(lab, set_clock):
    rig = lab.rig(rigs.counter("jitter = 0.005")).start()
    rig.record_for(1)
    set_clock(-3600)
    rig.until_problem("clock was stepped by -3600")
    rig.stop()
    assert only_run(lab)[1] == 0
    first, second = entries(lab.folder / "out.arf")
    assert second.time - first.time == pytest.approx(second.frame / 8000 - 3600, abs=0.01)
    assert second.data_attrs["a"]["arfd_measured_rate"] == pytest.approx(8000, rel=1e-3)
    assert "stepped by -3600" in " ".join(log_of(lab.folder / "out.arf"))


NOW_S, YEARS_S = 1_800_000_000, 25 * 365 * 86400


@pytest.mark.parametrize(
    ("evidence", "reason"),
    [
        (Evidence(NOW_S, NOW_S - 5, is_synchronised=False, has_battery=True), ""),
        (Evidence(NOW_S, NOW_S + 900, is_synchronised=True, has_battery=False), ""),
        (Evidence(NOW_S, NOW_S - 5, is_synchronised=False, has_battery=False), "no battery"),
        (Evidence(NOW_S, NOW_S + 900, is_synchronised=False, has_battery=True), "it is earlier"),
        (Evidence(86400, 0, is_synchronised=False, has_battery=True), "it shows a year"),
    ],
)
def test_a_clock_is_doubted_only_with_a_reason(evidence, reason):
    found = reason_to_doubt(evidence)
    assert found.startswith(reason) and bool(found) == bool(reason)


def test_before_the_clock_is_set_everything_is_recorded_and_then_dated_anew(lab, set_clock):
    hour = (time.gmtime().tm_hour + 6) % 24
    night = (
        f'[recorders.night]\nchannels = ["a"]\nfile = "night.arf"\nhours = "{hour}:00-{hour}:30"'
    )
    night += '\n[recorders.idle]\nchannels = ["a"]\nfile = "idle.arf"\n'
    night += 'mode = "triggered"\ntrigger = "stimuli"'
    set_clock(-YEARS_S)
    began, rig = time.time(), lab.rig(rigs.counter(file="{date}.arf", extra=night)).start()
    rig.until_problem("clock may be wrong: it shows a year before 2026")
    rig.record_for(1)
    rig.stop()
    rig.start().until_problem("clock may be wrong")
    rig.record_for(1)
    rig.ask("split", recorder="box")
    rig.record_for(1)
    (old,) = lab.folder.glob("20*.arf")
    (backup := lab.folder / "backup").mkdir()
    lab.arfd("copy", old, "-o", backup)
    set_clock(0)
    rig.until(lambda status: status["recorders"]["night"]["state"] == "off_hours")
    rig.until(lambda status: "clock may be wrong" not in str(status["problems"]))
    run = rig.record_for(1)["run"]
    rig.stop()

    earlier, *corrected = entries(old)
    (true,) = entries(max(lab.folder.glob("20*.arf")))[-1:]
    assert earlier.attrs["arfd_clock"] == "unset" and "arfd_clock" not in true.attrs
    for entry in (*corrected, entries(lab.folder / "night.arf")[-1]):
        assert float(entry.attrs["arfd_clock"].split()[2]) == pytest.approx(YEARS_S, abs=0.01)
        assert true.time - entry.time == pytest.approx((true.frame - entry.frame) / 8000, abs=0.01)
    assert (
        len(corrected) == 2
        and "box_000002 to box_000003 were moved" in lab.arfd("info", old).stdout
    )
    for path in (old, lab.folder / "idle.arf"):
        with h5py.File(path) as file:
            rows = file["arfd_listened"][:]
        assert rows["start"][rows["run"] == run.encode()].min() > began
    assert not any(lost for _, lost in account(sorted(lab.folder.glob("20*.arf")), "a").values())
    lab.arfd("copy", old, "-o", backup)
    assert [e.time for e in entries(backup / old.name)] == [e.time for e in entries(old)]
    assert rig.start().record_for(0.5) and "clock may" not in str(rig.status()["problems"])
