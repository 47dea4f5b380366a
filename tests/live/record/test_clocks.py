"""A clock that is slewed, and a time zone that changes. The machine's own are never touched."""

import glob
import os
import shutil
import subprocess
import sys
import time
from datetime import datetime

import pytest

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
