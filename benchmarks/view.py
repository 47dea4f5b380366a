"""Compare how long `arfd view` takes to show things in Chromium with plain h5py on the files.

python -m benchmarks.view
"""

import shutil
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from arfd.arf.model.layouts import event_layout
from arfd.arf.model.spec import LABELS
from arfd.arf.write.store import ArfFile
from tests.support.browsers import start_chromium
from tests.support.pages import Viewer

RATE, ENTRIES = 32000, 20_000
ANY_SPAN = {"start": 0, "stop": 1, "columns": 1, "top_hz": 0}
# Does something, and gives the seconds until a condition holds and the page has been painted.
TIMED = """
const $ = (selector) => document.querySelector(selector), done = arguments[0];
const press = (key) =>
  document.body.dispatchEvent(new KeyboardEvent("keydown", {key, bubbles: true}));
const drawn = () => $("#picture").ariaBusy === "false";
const listed = () => $("#rows").lastChild?.innerText.includes("bird");
let began = performance.now();
%s;
const end = () => done((performance.now() - began) / 1000);
const look = () => requestAnimationFrame(%s ? end : look);
setTimeout(look);
"""


def write(path: Path, entries: int, frames: int, events: int) -> None:
    noise = np.random.default_rng(0).normal(0, 100, min(frames, 60 * RATE)).astype("i2")
    starts = np.linspace(0, frames, events, endpoint=False).astype(int)
    layout, attrs = event_layout(LABELS, RATE), {"units": "", "sampling_rate": RATE, "datatype": 1}
    rows = np.array([(start, start + 300, "a") for start in starts], layout.dtype)
    with ArfFile(path, create=True) as store:
        for n in range(entries):
            entry = store.create_entry(f"box_{n:06}", (1_700_000_000 + n) * 10**9, {"bird": "b1"})
            channel = entry.create_channel("mic", noise.dtype, min(RATE, frames), attrs)
            for _ in range(frames // len(noise)):
                channel.append(noise)
            entry.events("labels", layout).append(rows)


def main(folder: Path) -> None:
    write(folder / "hour.arf", 1, 3600 * RATE, 5000)
    write(folder / "many.arf", ENTRIES, 1600, 3)
    began = time.perf_counter()
    with h5py.File(folder / "hour.arf") as root:
        root["box_000000/mic"][:]
    read_s = time.perf_counter() - began
    with h5py.File(folder / "many.arf") as root:
        [entry.attrs.get("timestamp") for entry in root.values()]
    walk_s = time.perf_counter() - began - read_s
    print(f"h5py reads the hour in {read_s:.2f} s, and {ENTRIES} timestamps in {walk_s:.2f} s")

    with start_chromium(shutil.which, folder) as browser:
        browser.set_script_timeout(300)

        def measure(what: str, action: str, condition: str, baseline_s: float) -> None:
            seconds = browser.execute_async_script(TIMED % (action, condition))
            print(f"{what}: {seconds:.2f} s ({seconds / baseline_s:.2f} x h5py)", flush=True)

        def load(viewer: Viewer) -> None:
            """Load the page, once both workers have started."""
            file = viewer.ask("files")[0]["key"]
            viewer.ask("unnamed", file=file, names=["box_000000"])
            viewer.ask("picture", 400, file=file, entry="box_000000", channel="", **ANY_SPAN)
            browser.get(viewer.address)

        shown = "($('#progress').innerText || drawn())"
        with Viewer(folder / "hour.arf") as viewer:
            load(viewer)
            measure("the page, with the hour sampled", "began = 0", shown, read_s)
            measure("and refined", "began = 0", "drawn()", read_s)
            for presses, span in ((5, "112 s"), (5, "3.5 s"), (5, "0.1 s")):
                zoom = f"for (let n = 0; n < {presses}; n++) press('ArrowUp')"
                measure(f"zooming to {span}, all read", zoom, "drawn()", read_s)
            measure("back to the hour, sampled", "press('Home')", shown, read_s)
        with Viewer(folder / "many.arf") as viewer:
            load(viewer)
            measure(f"the page, with {ENTRIES} entries", "began = 0", "listed() && drawn()", walk_s)
            jump = "$('#list').scrollTop = 900000; $('#list').onscroll()"
            measure("a jump in the list", jump, "listed()", walk_s)
            second = "$('#name').innerText.endsWith('1') && drawn()"
            measure("the next entry", "press('PageDown')", second, walk_s)
            search = "$('#search').value = 'b1'; $('#search').dispatchEvent(new Event('input'))"
            searched = "!$('#total').innerText.includes('%')"
            measure("the first search of all metadata", search, searched, walk_s)
        with Viewer(folder / "many.arf") as viewer:
            load(viewer)
            measure("the page again, in a new viewer", "began = 0", "listed() && drawn()", walk_s)
            measure("the same search there", search, searched, walk_s)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
