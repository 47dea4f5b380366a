"""Measure how the cost of reading a file depends on its number of entries.

python -m benchmarks.entries [RELEASED_ARFD [FOLDER]]

One entry among 10,000 is compared with one among 10. `arfd info` is compared with an earlier
release's command if one is given, and otherwise with a walk through the file with plain h5py. All
times are CPU times, and are the lowest of several tries. If FOLDER is given, the files are kept
there for the next run.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from uuid import uuid4

import h5py
import numpy as np

import arfd
from arfd.arf.durable.journal import journal_path
from arfd.arf.model import spec
from arfd.arf.model.layouts import event_layout
from arfd.arf.model.spec import MARKS
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.store import ArfFile, entry_name, uuid_attr
from arfd.detectors.kinds import parse_settings, read_file
from arfd.offline.view import listing, requests, signals
from arfd.offline.view.entry import describe_entry

RATE, FRAMES = 32000, 1600
FEW, MANY, LISTED = 10, 10_000, 1000
SEARCHED = 1500  # of the many
ARFD = str(Path(sys.executable).with_name("arfd"))
WALK = """import h5py, sys
for entry in h5py.File(sys.argv[1]).values():
    if isinstance(entry, h5py.Group):
        dict(entry.attrs), [(d.shape, d.dtype, dict(d.attrs)) for d in entry.values()]"""


def write(path: Path, entries: int) -> None:
    """Write a file of `entries` entries, as a triggered recorder does.

    A gap follows each entry, unless `entries` is LISTED. A live copy of the file is also written.
    It has one more entry, which is still open.
    """
    samples, run = np.random.default_rng(0).normal(0, 100, FRAMES).astype("i2"), str(uuid4())
    sounds = parse_settings("sound", {}, RATE, read_file).layout(RATE, "mic")
    attrs = {"units": "", "sampling_rate": RATE, "datatype": 1, "arfd_device": "card"}
    attrs |= {"arfd_full_scale": 32768, "arfd_measured_rate": RATE + 0.1}

    def add(store: ArfFile, number: int, **more: int) -> None:
        own, time_ns = {"arfd_frame": number * RATE}, (1_700_000_000 + number) * 10**9
        about = {"animal": "bu38", "arfd_run": run, **own, **more}
        entry = store.create_entry(entry_name("box", number), time_ns, about)
        own |= {"uuid": uuid_attr(uuid4())}
        entry.create_channel("mic", samples.dtype, FRAMES, attrs | own).append(samples)
        entry.events("mic_sound", sounds).append(np.zeros(3, sounds.dtype))
        entry.events("marks", marks := event_layout(MARKS, RATE)).append(
            np.array([(9, "a")], marks.dtype)
        )
        if entries != LISTED:
            lost = range(number * RATE + FRAMES, number * RATE + 2 * FRAMES)
            store.add_gap(run, "card", lost, True, "overflow", time_ns + 50_000_000)

    with ArfFile(path, create=True) as store:
        for number in range(1, entries + 1):
            add(store, number)
    store = ArfFile(Path(shutil.copy(path, live(path))))
    add(store, entries + 1, **{spec.OPEN: 1})
    store.commit()
    store.abort(keep_journal=True)
    assert journal_path(live(path)).exists()


def live(path: Path) -> Path:
    return path.with_stem(f"{path.stem}-live")


def cpu_s(work: Callable[[], object]) -> float:
    def used() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    began = used()
    work()
    return used() - began


def least_s(tries: int, *works: Callable[[], object]) -> list[float]:
    """Return the lowest CPU time of each function in `tries` runs.

    The functions take turns, so that a busy period affects them all.
    """
    return np.min([[cpu_s(work) for work in works] for _ in range(tries)], axis=0).tolist()


def run(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


def opened(path: Path, name: str) -> None:
    with arfd.open(path) as file:
        assert name in file
        file[name].channels["mic"][:]


def viewed(path: Path, name: str) -> None:
    """Do what the viewer's worker does to show an entry of a file that it has not yet opened."""
    with ArfReader(path, lazily=True) as arf:
        describe_entry(arf, requests.EntryRequest("", name, "mic"))
        signals.picture(arf, requests.PictureRequest("", name, "mic", 0, FRAMES / RATE, 1200, 1e4))


def one_entry(folder: Path) -> None:
    png, wavs = ("-o", folder / "out.png"), ("-o", folder / "out")
    works = {
        "arfd.open": (30, opened),
        "viewer": (15, viewed),
        "plot --entry": (2, lambda path, name: run(ARFD, "plot", path, "--entry", name, *png)),
        "plot": (2, lambda path, _: run(ARFD, "plot", path, *png)),
        "extract": (3, lambda path, name: run(ARFD, "extract", path, "--entry", name, *wavs)),
    }
    for what, (tries, work) in works.items():
        for state, form in (("closed", Path), ("live", live)):
            sizes = ((form(folder / f"{n}.arf"), entry_name("box", n // 2)) for n in (FEW, MANY))
            few_s, many_s = least_s(tries, *(partial(work, *size) for size in sizes))
            print(f"{what}, {state}: {many_s * 1000:.1f} ms, {many_s / few_s:.2f} x among {FEW}")


def info(folder: Path, released: str | None) -> None:
    def per_entry_ms(*commands: list[str]) -> list[float]:
        files = [folder / f"{n}.arf" for n in (FEW, LISTED)]
        times = least_s(3, *(partial(run, *each, file) for each in commands for file in files))
        return (np.diff(times)[::2] * 1000 / (LISTED - FEW)).tolist()

    for flags in ([], ["--json"]):
        baseline = [released, "info", *flags] if released else [sys.executable, "-c", WALK]
        ours, theirs = per_entry_ms([ARFD, "info", *flags], baseline)
        whose = f"{'the release' if released else 'h5py'} ({theirs:.2f} ms)"
        print("info", *flags, f"costs {ours:.2f} ms an entry, {ours / theirs:.2f} x {whose}")


def search(path: Path) -> None:
    """Measure and print the worker's part of the viewer's first search."""

    def ours() -> None:
        with ArfReader(path, lazily=True) as arf:
            names = listing.list_names(arf, requests.FileRequest(""))["names"]
            for at in range(0, SEARCHED, 150):
                *asked, after = [*names, None][at : at + 151]
                listing.list_rows(arf, requests.RowsRequest("", asked, names[at - 1], after))

    def timestamps() -> None:
        with h5py.File(path) as root:
            [entry.attrs.get("timestamp") for entry in islice(root.values(), SEARCHED)]

    ours_s, plain_s = least_s(1, ours, timestamps)
    each_ms, ratio = ours_s * 1000 / SEARCHED, ours_s / plain_s
    print(f"viewer's search: {each_ms:.2f} ms an entry, {ratio:.1f} x h5py reading its timestamp")


if __name__ == "__main__":
    released, kept = [*sys.argv[1:], None, None][:2]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(kept or scratch)
        for entries in (FEW, LISTED, MANY):
            if not (folder / f"{entries}.arf").exists():
                write(folder / f"{entries}.arf", entries)
        one_entry(folder)
        info(folder, released)
        search(folder / f"{MANY}.arf")
