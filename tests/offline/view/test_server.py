"""Test what the viewer's server returns and stores."""

import base64
import io
import shutil
import sys

import h5py
import numpy as np
import pytest
import soundfile

from arfd.arf.read.reader import ArfReader
from arfd.arf.write.store import ArfFile
from arfd.offline.view import signals
from arfd.offline.view.requests import PictureRequest
from tests.support.harness import patched, wait_for
from tests.support.pages import Viewer, request
from tests.support.rigs import counter
from tests.support.synthetic import with_spikes

SOUND = {"units": "", "sampling_rate": 32000, "datatype": 1}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("viewed")
    ArfFile(folder / "empty.arf", create=True).close()
    with Viewer(folder) as viewer:
        yield viewer, folder


@pytest.fixture
def viewer(shared):
    return shared[0]


@pytest.fixture
def offer(shared, tmp_path):
    """Link the test's folder into the viewer's folder.

    Return a function that gives the request fields for an entry in the test's folder.
    """
    viewer, folder = shared
    (folder / tmp_path.name).symlink_to(tmp_path)

    def place(file="a.arf", entry="e", channel="mic"):
        return {"file": viewer.key(f"{tmp_path.name}/{file}"), "entry": entry, "channel": channel}

    return place


def test_untouched_labels_keep_their_samples_on_a_second_device(viewer, offer, add_entry, stored):
    second = {"sampling_rate": 30000, "offset": -17.37, "arfd_measured_rate": 30001.3}
    first = (np.zeros(32000, "i2"), SOUND | {"arfd_measured_rate": 31999.1})
    add_entry("a.arf", "e", a=first, mic=(np.zeros(30000, "i2"), SOUND | second))
    place = offer()
    entry = viewer.ask("entry", **place)
    edges = np.sort(np.random.default_rng(0).choice(30001, 400, replace=False)).reshape(-1, 2)
    samples = [(int(start), int(stop), f"é{n}") for n, (start, stop) in enumerate(edges)]
    begin, end = entry["channel"]["start"], entry["channel"]["stop"]
    times = (begin + edges / 30000 * (end - begin)).tolist()
    labels = [[*pair, row[2]] for pair, row in zip(times, samples, strict=True)]
    saved = viewer.ask("save", **place, version=entry["version"], labels=labels[::-1])
    assert stored("a.arf", "e") == samples

    entry = viewer.ask("entry", **place)
    assert saved == {"saved": True, "version": entry["version"]}
    assert np.allclose([label[:2] for label in entry["labels"]], times, 0, 1e-9)
    viewer.ask("save", **place, version=entry["version"], labels=entry["labels"][1:])
    assert stored("a.arf", "e") == samples[1:]
    assert viewer.ask("entry", **place | {"channel": "a"})["labels"] == []


def test_a_stale_or_bad_save_changes_nothing(viewer, offer, song, stored, tmp_path):
    song("a.arf", "e", "ab")
    place = offer()
    old = place | {"version": viewer.ask("entry", **place)["version"]}
    new = place | {"version": viewer.ask("save", **old, labels=[[0.1, 0.2, "x"]])["version"]}
    theirs = {"saved": False, "version": new["version"], "labels": [[0.1, 0.2, "x"]]}
    assert viewer.ask("save", **old, labels=[]) == theirs
    assert viewer.ask("save", **old, labels=[], unanswered=[[[0.1, 0.2, "y"]]]) == theirs
    assert viewer.ask("save", **old, labels=theirs["labels"])["saved"]
    for label in ([0.2, 0.1, "a"], [-1, 0.1, "a"], [0, 1e300, "a"], [0, 0.1, "a\0"], [0, None, ""]):
        assert viewer.ask("save", 400, **new, labels=[label])["error"]
    with h5py.File(tmp_path / "a.arf"):
        assert "open in another program" in viewer.ask("save", 400, **new, labels=[])["error"]
    assert stored("a.arf", "e") == [(3200, 6400, "x")]
    (tmp_path / "a.arf").unlink()
    song("a.arf", "e", "x")
    assert "another recording" in viewer.ask("save", 400, **new, labels=[])["error"]
    assert list(tmp_path.iterdir()) == [tmp_path / "a.arf"]


def test_labels_with_more_fields_are_shown_and_left_alone(viewer, offer, add_entry):
    rows = np.array([(0.25, b"u", 0.5)], [("start", "f8"), ("name", "S4"), ("score", "f4")])
    add_entry("a.arf", "e", mic=(np.zeros(32000, "i2"), SOUND), labels=(rows, {"units": "s"}))
    entry = viewer.ask("entry", **offer())
    assert entry["labels"] == [[0.25, 0.25, "u"]] and '"score"' in entry["locked"]
    refusal = viewer.ask("save", 400, **offer(), version=entry["version"], labels=[])
    assert refusal["error"] == entry["locked"]


@pytest.mark.parametrize("columns", [3, 500])
def test_refining_shows_a_call_of_a_millisecond_wherever_it_is(
    add_entry, tmp_path, monkeypatch, columns
):
    monkeypatch.setattr(signals, "_REPLY_SAMPLES", 50_000)
    samples, length = np.zeros(600_000, "i2"), 600_000 / 32000
    calls = np.random.default_rng(1).choice(499, 2 if columns == 3 else 40, replace=False)
    calls = calls * 1200 + np.linspace(0, 1168, len(calls)).astype(int)
    for at in calls:
        samples[at : at + 32] = 8000 * np.sin(np.arange(32) * np.pi / 4)  # 4 kHz
    add_entry("a.arf", "e", mic=(samples, SOUND))
    asked = ("", "e", "mic", 0, length, columns, 12000)
    high, levels = [], []
    with ArfReader(tmp_path / "a.arf") as arf:
        assert not signals.picture(arf, PictureRequest(*asked))["exact"]
        while len(high) < columns:
            reply = signals.picture(arf, PictureRequest(*asked, len(high)))
            high += reply["high"]
            spectra = np.frombuffer(reply["spectra"], "u1").reshape(-1, reply["bins"])
            levels += spectra[:, round(4000 / reply["bin_hz"])].tolist()
    assert high == samples.reshape(columns, -1).max(axis=1).tolist()
    for column in calls * columns // 600_000:
        assert max(levels[max(column - 1, 0) : column + 2]) > 105  # -35 dB
    assert columns == 3 or np.median(levels) == 0


def test_the_high_pass_keeps_a_spike_in_its_place_and_drops_the_slow_wave(viewer, offer, add_entry):
    wave = 5000 * np.sin(2 * np.pi * 8 * np.arange(30_000) / 30_000)
    attrs = {"units": "uV", "sampling_rate": 30_000, "datatype": 23}
    add_entry("a.arf", "e", mic=(with_spikes(wave, [15_015], -1000).astype("i2"), attrs))
    span = {"start": 0.1, "stop": 0.9, "columns": 800, "top_hz": 0}
    low = np.array(viewer.ask("picture", **offer(), **span, high_pass=True)["low"])
    assert low.argmin() == 400 and low.min() < -750 and np.median(np.abs(low)) < 5


def test_ultrasound_is_slowed_and_keeps_its_waveform(viewer, offer, add_entry):
    samples = (9000 * np.sin(2 * np.pi * 70_000 * np.arange(50_000) / 250_000)).astype("i2")
    add_entry("a.arf", "e", mic=(samples, SOUND | {"sampling_rate": 250_000}))
    heard, rate = soundfile.read(io.BytesIO(viewer.sound(**offer(), start=0.1, stop=9, slower=10)))
    assert rate == 25_000 and np.corrcoef(heard, samples[25_000:])[0, 1] > 0.9999


def test_a_gap_is_listed_with_the_entry_that_it_ended(viewer, offer, tmp_path):
    with ArfFile(tmp_path / "a.arf", create=True) as store:
        for n in range(3):
            entry = store.create_entry(f"e{n}", (100 + n) * 10**9, {"bird": "b1"})
            attrs = SOUND | {"arfd_device": "card"}
            entry.create_channel("mic", np.dtype("i2"), 100, attrs).append(np.zeros(320, "i2"))
        store.add_gap("run", "card", range(16000), True, "overflow", 102 * 10**9)
    file = offer()["file"]
    assert viewer.ask("names", file=file)["gaps"] == 1
    rows = viewer.ask("rows", file=file, names=["e0", "e1"], before=None, after="e2")
    rows += viewer.ask("rows", file=file, names=["e2"], before="e1", after=None)
    assert [row["gaps"] for row in rows] == [[], ["card lost 0.5 s: overflow"], []]
    assert [rows[0][key] for key in ("time", "duration", "metadata")] == [
        100,
        0.01,
        [["bird", "b1"]],
    ]


@pytest.mark.long
def test_an_open_entry_is_seen_and_heard_but_not_labelled_live_or_crashed(viewer, offer, lab):
    rig = lab.rig(counter()).start()
    wait_for(lambda: (lab.folder / "out.arf").exists())
    file = offer("out.arf")["file"]
    rig.record_for(1)
    [name] = wait_for(lambda: viewer.ask("names", file=file)["names"])
    place = offer("out.arf", name, "")
    wait_for(lambda: viewer.ask("entry", **place)["duration"] > 0.5)
    for end in (rig.kill_all, lambda: None):
        entry = viewer.ask("entry", **place)
        assert entry["open"] and "`arfctl split --new-file`" in entry["locked"]
        place["channel"] = entry["channel"]["name"]
        picture = viewer.ask("picture", **place, start=0, stop=0.5, columns=10, top_hz=0)
        assert np.median(np.subtract(picture["high"], picture["low"])) > 0
        assert soundfile.read(io.BytesIO(viewer.sound(**place, start=0, stop=0.5)))[0].std() > 0
        refusal = viewer.ask("save", 400, **place, version=entry["version"], labels=[])
        assert "being recorded" in refusal["error"]
        end()


@pytest.mark.long
def test_a_file_that_hangs_hdf5_is_named_and_the_others_still_show(song, lab, monkeypatch):
    lab.customise(patched("arfd.arf.isolate._STUCK_CPU_S", 1))
    monkeypatch.setenv("PYTHONPATH", lab.env["PYTHONPATH"])
    song("a.arf", "e", "ab")
    before, heap, after = (lab.folder / "a.arf").read_bytes().partition(b"GCOL")
    (lab.folder / "bad.arf").write_bytes(before + heap + after[:12] + bytes(16) + after[28:])
    (lab.folder / "text.arf").write_text("hello")
    with Viewer(lab.folder) as viewer:

        def entry(name, status):
            return viewer.ask("entry", status, file=viewer.key(name), entry="e", channel="")

        assert "bad.arf is damaged: HDF5 crashes or hangs" in entry("bad.arf", 400)["error"]
        assert "text.arf is not an ARF" in entry("text.arf", 400)["error"]
        assert len(entry("a.arf", 200)["labels"]) == 2


def test_only_the_given_files_are_served(viewer, offer, song, tmp_path):
    song("a.arf", "e", "a")
    song("other.h5", "e", "a")
    with h5py.File(tmp_path / "a.arf", "a") as root:
        root["linked"] = h5py.ExternalLink(tmp_path / "other.h5", "e")
        outside = [(tmp_path / "other.h5", 0, 200)]
        root["e"].create_dataset("raw", (100,), "i2", external=outside).attrs.update(SOUND)
    assert "not given" in viewer.ask("names", 400, file=str(tmp_path / "other.h5"))["error"]
    viewer.ask("entry", 400, **offer(entry="linked"))
    assert b"other than" in viewer.sound(**offer(channel="raw"), start=0, stop=1)
    assert request(viewer.address, "../server.py")[0] == 404


def test_other_programs_files_are_drawn(viewer, offer, data, tmp_path):
    drawn = 0
    for path in (data / "arf").glob("*.arf"):
        shutil.copy(path, tmp_path)
        file = offer(path.name)["file"]
        names = viewer.ask("names", file=file)["names"]
        for row in viewer.ask("rows", file=file, names=names, before=None, after=None):
            place = {"file": file, "entry": row["name"]}
            for channel in viewer.ask("entry", **place, channel="")["channels"]:
                span = {"start": 0, "stop": row["duration"] or 1, "columns": 50, "top_hz": 4000}
                picture = viewer.ask("picture", **place, channel=channel, **span)
                assert len(base64.b64decode(picture["spectra"])) == 50 * picture["bins"]
                drawn += 1
    assert drawn >= 4


@pytest.mark.long
def test_a_missing_extra_or_file_is_explained(arfd, monkeypatch):
    assert "no file or folder" in arfd("view", "absent.arf", status=2).err
    for name in ("arfd.offline.view.server", "arfctl.monitor.hosting"):
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert "pip install 'arfd[monitor]'" in arfd("view", "a.arf", status=1).err
