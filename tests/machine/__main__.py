"""Run this checkout on a whole emulated computer: systemd, a kernel sound driver and power cuts.

python -m tests.machine [PART...] [--cuts 20] [--seed 0]

It needs root, once, to build the guest, and the Debian packages mmdebstrap, qemu-system-x86 and
e2fsprogs. The guest is cached in arfd-machine under /var/tmp or $TMPDIR. A run that fails leaves
its disk, logs and recordings there.
"""

import argparse
import contextlib
import random
import shutil
import statistics
import tempfile
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

from tests.machine import image
from tests.machine.computer import SYSTEM, USER, Machine, say
from tests.machine.guest import wait_for
from tests.machine.numbered import RATE, read_run
from tests.machine.surroundings import awake, clock, disk, mixer, rate, unplug

MOST_LOST_S = 2  # in a power cut, by docs/service.md
MOST_OFF_S = 0.1  # for a time or a gap's length. The emulated guest is itself late by tens of ms
WATCHDOG_S = 60
LOGOUT_S = 15  # logind waits 10 s before it stops a user's services
OUTAGE_S = 8
# Every 20th callback waits for about as long as the card's buffer lasts, before it reads its block.
STALLS = """
def _late(self, *arguments, on_time=CardStream._callback):
    if self.blocks % 20 == 19:
        time.sleep(0.45 + 0.1 * (self.blocks // 20 % 5))
    on_time(self, *arguments)
CardStream._callback = _late
"""


def began(positions):
    """Return when the player's first frame was due, by the guest's clock."""
    return statistics.median(p.guest_time - p.played / RATE for p in positions)


def timestamp_error_s(entry, positions):
    """Return an entry's timestamp error, judged by when the driver played the entry's last frame.

    Only the nearest reports are used, to allow for any clock drift.
    """
    near = sorted(positions, key=lambda p: abs(p.played - entry.last))[:9]
    return entry.time + entry.frames / RATE - (began(near) + entry.last / RATE)


def describe(*runs):
    """Return a line that summarises the runs' frames and gaps.

    A stalled emulator can cause a gap. The signal shows whether anything is really missing there.
    """
    causes = Counter(gap["cause"].decode() for run in runs for gap in run.gaps)
    frames = sum(entry.frames for run in runs for entry in run.entries)
    assert all(run.entries[-1].last for run in runs), "only silence was recorded"
    needless = sum(
        one.stop < other.frame and other.last - one.last == other.frames
        for run in runs
        for one, other in pairwise(run.entries)
    )
    return f"{frames} frames exact; gaps: {dict(causes)}, of which {needless} had lost nothing"


def service(machine, _):
    machine.reboot()
    guest, rigs = machine.guest, (SYSTEM, USER)
    runs = {rig: machine.ready(rig)["run"] for rig in rigs}
    ready_at, first = time.monotonic(), {rig: machine.show(rig) for rig in rigs}
    assert not guest.shell("loginctl list-sessions --no-legend")
    say("service: both units started at boot, with nobody logged in")

    asks = (f"/opt/arfd/bin/arfctl --rig {rig.name} --timeout 60 wait" for rig in rigs)
    guest.session(" && ".join(["loginctl list-sessions | grep -q ttyS0", *asks]))
    wait_for("the session to end", lambda: not guest.shell("loginctl list-sessions --no-legend"))
    time.sleep(max(LOGOUT_S, ready_at + WATCHDOG_S + 5 - time.monotonic()))
    for rig in rigs:
        now = machine.show(rig)
        assert (now["MainPID"], now["NRestarts"]) == (first[rig]["MainPID"], "0"), now
        assert machine.recording(rig)["run"] == runs[rig], f"{rig.unit} began a new run"
    say("service: arfctl reached both from a login; they outlived it, and the watchdog's period")

    for rig in rigs:
        assert machine.reload(rig, "maybe") != 0, f"{rig.unit} took a broken edit"
        assert machine.reload(rig, "true") == 0, f"{rig.unit} refused a sound edit"
        assert machine.recording(rig)["run"] == runs[rig], f"{rig.unit} began a new run"
    say("service: `systemctl reload` refused a broken edit, and took a sound one, in both")

    frozen_frames = {rig: machine.recording(rig)["devices"]["card"]["frame"] for rig in rigs}
    for rig in rigs:
        guest.shell(f"{rig.systemctl} kill --signal=STOP --kill-whom=all {rig.unit}")
    frozen_at = time.monotonic()
    for rig in rigs:
        wait_for(
            f"the watchdog to restart {rig.unit}",
            lambda rig=rig: time.sleep(1) or machine.show(rig)["NRestarts"] == "1",
            WATCHDOG_S + 60,
        )
    took_s = time.monotonic() - frozen_at
    log = guest.shell("journalctl -b -o cat -g 'Watchdog timeout'")
    for rig in rigs:
        assert rig.unit in log, log
        assert machine.ready(rig)["run"] != runs[rig]
    say(f"service: both were frozen, and the watchdog restarted them after {took_s:.0f} s")
    for rig in rigs:
        (run,) = machine.stored(rig, runs[rig])
        assert run.entries[-1].stop >= frozen_frames[rig], "what the rings held was not stored"
        say(f"service: {rig.unit} until it froze: {describe(run)}")

    # This shows that the logout above was a real test, and leaves one rig for the other parts.
    guest.session("loginctl disable-linger")
    wait_for("a logout to stop the user's unit", lambda: not machine.ask(USER), 120)
    say("service: without lingering, a logout stops the user's unit")


def card(machine, _):
    guest, driver = machine.guest, "/sys/bus/platform/drivers/snd_aloop"
    uuid, unit = machine.ready(SYSTEM)["run"], machine.show(SYSTEM)
    time.sleep(10)
    # As when a card is unplugged, the kernel cuts off those who have it open. The write returns
    # only once they have closed it.
    removed = machine.recording(SYSTEM)["devices"]["card"]["frame"]
    guest.shell(f"echo snd_aloop.0 > {driver}/unbind 2> /dev/null &")
    removed_at = time.monotonic()
    wait_for("a problem", lambda: machine.ask(SYSTEM)["devices"]["card"]["state"] != "running", 10)
    noticed_s = time.monotonic() - removed_at
    assert noticed_s < 3 and not machine.ask(SYSTEM)["healthy"], noticed_s
    wait_for("the card to go", lambda: "booth" not in guest.shell("cat /proc/asound/cards"), 30)
    time.sleep(OUTAGE_S)
    before, guest.positions = guest.positions, []
    guest.shell(f"echo snd_aloop.0 > {driver}/bind")
    back_at = time.monotonic()
    assert machine.recording(SYSTEM)["run"] == uuid
    resumed_s = time.monotonic() - back_at
    time.sleep(10)
    wait_for("health", lambda: machine.ask(SYSTEM)["healthy"], 60)
    assert machine.show(SYSTEM)["MainPID"] == unit["MainPID"]

    (run,) = machine.stored(SYSTEM, uuid)
    after = guest.positions
    outage = [g for g in run.gaps if g["cause"] == b"device lost" and g["frame"] >= removed]
    assert outage, "the outage is no gap"
    last = max(entry for entry in run.entries if entry.stop <= outage[0]["frame"])
    then = min(entry for entry in run.entries if entry.frame > last.frame and entry.last)
    counted_s = (then.frame - last.stop) / RATE
    true_s = began(after[:30]) - began(before[-30:]) + (then.last - then.frames - last.last) / RATE
    off_s = max(abs(timestamp_error_s(last, before)), abs(timestamp_error_s(then, after)))
    say(f"card: noticed in {noticed_s:.1f} s, and recording {resumed_s:.1f} s after its return")
    say(f"card: counted {counted_s:.3f} s of {true_s:.3f} s; timestamps within {off_s:.3f} s")
    assert true_s > OUTAGE_S and abs(counted_s - true_s) < MOST_OFF_S and off_s < MOST_OFF_S
    say(f"card: {describe(run)}")


def reopen(machine, _):
    """Check that a reload that reopens the card counts the lost time correctly.

    The daemon has the card open, so the check before the reload cannot open it.
    """
    uuid = machine.ready(SYSTEM)["run"]
    time.sleep(5)
    asked = machine.recording(SYSTEM)["devices"]["card"]["frame"]
    machine.guest.shell(f"sed -i 's/latency = 0.5/latency = 0.45/' {SYSTEM.folder}/booth.toml")
    assert machine.reload(SYSTEM, "false") == 0
    assert machine.recording(SYSTEM)["run"] == uuid
    time.sleep(10)
    (run,) = machine.stored(SYSTEM, uuid)
    (gap,) = (g for g in run.gaps if g["cause"] == b"device lost" and g["frame"] >= asked)
    last = max(entry for entry in run.entries if entry.stop <= gap["frame"])
    then = min(entry for entry in run.entries if entry.frame > last.frame and entry.last)
    counted_s, true_s = (
        (then.frame - last.stop) / RATE,
        (then.last - then.frames - last.last) / RATE,
    )
    say(f"reopen: counted {counted_s:.3f} s of {true_s:.3f} s; {describe(run)}")
    assert true_s > 0 and abs(counted_s - true_s) < MOST_OFF_S


def stall(machine, _):
    """Check that no overwritten sample is stored when the card's callback begins late."""
    guest = machine.guest
    (site,) = guest.shell("echo /opt/arfd/lib/*/site-packages").split()
    streams = f"{site}/arfd/live/capture/streams.py"
    machine.copy_in("/opt/stalls.py", STALLS.encode())
    guest.shell(f"cp {streams} /opt/streams.py && cat /opt/stalls.py >> {streams}")
    guest.shell(f"{SYSTEM.systemctl} restart {SYSTEM.unit}")
    uuid = machine.ready(SYSTEM)["run"]
    time.sleep(30)
    (run,) = machine.stored(SYSTEM, uuid)
    say(f"stall: {describe(run)}")
    assert sum(gap["cause"] == b"overflow" for gap in run.gaps) >= 5
    guest.shell(f"cp /opt/streams.py {streams} && {SYSTEM.systemctl} restart {SYSTEM.unit}")
    machine.ready(SYSTEM)


def power(machine, options):
    rng, losses, runs = random.Random(options.seed), [], {}
    uuid = machine.recording(SYSTEM)["run"]
    assert (
        machine.reload(SYSTEM, "false") == 0
    )  # also syncs the installation, which is not on trial
    machine.fetch(SYSTEM)
    for number in range(1, options.cuts + 1):
        if number == options.cuts // 2 + 1:  # so that half of the cuts meet compressed chunks
            assert machine.reload(SYSTEM, "true") == 0
        time.sleep(rng.uniform(1, 6))
        lag_s = machine.ask(SYSTEM)["recorders"]["box"]["lag"]
        cut_at = machine.guest.cut_power()
        reports = machine.guest.positions[-20:]
        # The report that came quickest tells best how far the card had got by the cut.
        played = max(p.played + (cut_at - p.heard_at) * RATE for p in reports)
        heard = [p.heard_at for p in reports]
        stall_s = max(b - a for a, b in pairwise([*heard, cut_at]))

        machine.boot(logins=False)
        cut, uuid = uuid, machine.recording(SYSTEM)["run"]
        back_s = time.monotonic() - cut_at
        assert machine.show(SYSTEM)["NRestarts"] == "0", "its first start failed"
        (run,) = machine.stored(SYSTEM, cut)
        runs[cut] = run
        losses.append((played - run.entries[-1].last) / RATE)
        say(
            f"power: cut {number} lost {losses[-1]:.2f} s, and it was back in {back_s:.0f} s. "
            f"Before it, the guest stalled for {stall_s:.2f} s and the writer lagged {lag_s:.2f} s"
        )
        assert b"interrupted" in [gap["cause"] for gap in run.gaps], "the cut left no mark"
    paths = machine.fetch(SYSTEM, again=True)
    machine.check(paths)
    for uuid, run in runs.items():
        assert read_run(paths, uuid).entries == run.entries, "a later cut changed an earlier run"
    say(
        f"power: lost {min(losses):.2f} to {max(losses):.2f} s, median "
        f"{statistics.median(losses):.2f} s; {len(paths)} files pass; {describe(*runs.values())}"
    )
    assert min(losses) > -MOST_OFF_S and max(losses) <= MOST_LOST_S


def main():
    parts = {
        part.__name__: part
        for part in (service, card, reopen, stall, awake, mixer, rate, unplug, disk, clock, power)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default, all")
    parser.add_argument("--cuts", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    chosen = [part for name, part in parts.items() if name in (options.parts or parts)]

    base = image.base()
    folder = Path(tempfile.mkdtemp(prefix="run-", dir=image.CACHE))
    say(f"Installing this checkout as the manual says, in {folder}")
    machine = Machine(base, folder)
    try:
        machine.install([SYSTEM, USER] if service in chosen else [SYSTEM])
        for part in chosen:
            part(machine, options)
    except AssertionError:
        with contextlib.suppress(Exception):  # the guest may be what failed
            log = machine.guest.shell("journalctl -o short-precise")
            (folder / "journal.log").write_text(log)
        raise
    finally:
        if machine.guest:
            machine.guest.cut_power()
    shutil.rmtree(folder)
    say("All held.")


if __name__ == "__main__":
    main()
