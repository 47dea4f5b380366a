"""Measure what the monitor's page costs a rig, compared with the same rig with no monitor.

python -m benchmarks.monitor [SECONDS]

The card is a virtual one that drops frames if the daemon is late. Chromium runs on the same cores.
"""

import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from benchmarks.usage import cpu_s, pids
from tests.support.browsers import Page, start_chromium
from tests.support.edited_rig import box, toml
from tests.support.harness import BIN, scratch_lab
from tests.support.jack_card import JackCard

CARD = {"device": "feeder", "rate": 48000, "format": "float32"}
STACK = "#rig=rig&view=stack&span=2"
# Gives the seconds from a mark's request to its reply.
MARK = """
const began = performance.now();
const body = JSON.stringify({ rig: "rig", op: "mark", fields: { name: "x", recorder: "*" } });
return fetch("api/order", { method: "POST", body }).then(() => (performance.now() - began) / 1000);
"""


class View(NamedTuple):
    title: str
    place: str
    windows: int = 1
    listens: bool = False


def eight_boxes():
    microphones = [f"mic{number}" for number in range(1, 9)]
    tables = {"devices.card": CARD, "detectors.song": {"kind": "song", "channels": microphones}}
    for number in range(1, 9):
        tables |= box(number)
    return tables


def probe(device, channels, **settings):
    return {
        "devices.card": device,
        "channels.probe": {"device": "card", "input": f"1-{channels}"},
        "detectors.units": {"kind": "spikes", "channels": ["probe"], **settings},
        "recorders.box": {"channels": ["probe"], "file": "probe.arf"},
    }


def family(pid):
    """Return the ids of a process and of all its descendants."""
    children = []
    for path in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += path.read_text().split()
    return [pid, *(each for child in children for each in family(int(child)))]


def measure(rig, groups, seconds):
    """Return the cores that each group of processes uses, and the frames that the rig loses."""

    def lost():
        return sum(device["lost_frames"] for device in rig.status()["devices"].values())

    def times():
        found = {}
        for pid in (pid for group in groups for pid in group):
            with suppress(OSError):  # a browser's processes come and go
                found[pid] = cpu_s(pid)
        return found

    lost_before, before, began = lost(), times(), time.monotonic()
    time.sleep(seconds)
    after, took = times(), time.monotonic() - began
    cores = [sum(after[p] - before[p] for p in group if p in after) / took for group in groups]
    return cores, lost() - lost_before


@contextmanager
def monitor(lab):
    command = [BIN / "arfctl", "monitor", "--port", "0"]
    with subprocess.Popen(command, env=lab.env, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.pid, re.search(r"http://[^/]+/", process.stdout.readline())[0]
        finally:
            process.send_signal(signal.SIGINT)


def compare(lab, title, tables, views, seconds):
    rig = lab.rig(toml(tables)).start()
    rig.record_for(5)
    daemon = list(pids(rig).values())
    (alone,), lost = measure(rig, [daemon], seconds)
    print(f"{title}, no monitor: daemon {alone:.3f} cores, {lost} frames lost", flush=True)
    for what, place, windows, listens in views:
        with monitor(lab) as (pid, address), start_chromium(shutil.which, lab.folder) as browser:
            page = Page(browser)
            for window in range(windows):
                if window:
                    browser.switch_to.new_window("window")
                page.open(address + place)
            if listens:
                page.click("#listen")
            time.sleep(5)
            groups = [daemon, [pid], family(browser.service.process.pid)]
            (ours, server, shown), lost = measure(rig, groups, seconds)
            mark_s = max(page.run(MARK) for _ in range(10))
        print(
            f"  {what}: daemon {ours:.3f} ({ours / alone:.2f} times), monitor {server:.3f}, "
            f"browser {shown:.2f}; {lost} frames lost; slowest of 10 marks {mark_s:.3f} s",
            flush=True,
        )
    rig.stop()


def main(seconds):
    with scratch_lab() as lab, JackCard(lab.env, 32, lossy=True, name="arfd-bench") as card:
        card.start(signal="noise")
        views = [View("overview", ""), View("one channel, heard", "#rig=rig", listens=True)]
        compare(lab, "8 boxes", eight_boxes(), views, seconds)
        views = [View("32 stacked", STACK), View("in six windows", STACK, windows=6)]
        compare(lab, "32 channels", probe(CARD, 32, threshold=3), views, seconds)
    with scratch_lab() as lab:
        device = {"kind": "simulated", "signal": "spikes", "rate": 30000}
        compare(lab, "384 simulated channels", probe(device, 384), views[:1], seconds)
    for period in (1024, 256):
        with scratch_lab() as lab, JackCard(lab.env, 32, period=period, name="arfd-bench") as card:
            card.start(signal="noise")
            title = f"32 channels in periods of {period}, without real-time priority"
            compare(lab, title, probe(CARD, 32, threshold=3), views[:1], seconds)


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 30)
