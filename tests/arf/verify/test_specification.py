"""Test files that are written from the ARF specification alone, and each departure from it."""

import json
import uuid

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure

from arfd.arf.read.events import read_events
from arfd.arf.read.reader import ArfReader
from arfd.arf.verify.check import check_file
from arfd.errors import ArfdError
from arfd.offline import plot

RATE = 8000
SPANS = np.dtype([("start", "f8"), ("stop", "f8"), ("name", "S4")])


def add_entry(root, name):
    entry = root.create_group(name)
    entry.attrs.update(timestamp=[1_700_000_000, 0], uuid=np.bytes_(str(uuid.uuid4())))
    samples = (9000 * np.sin(np.arange(RATE))).astype("i2")
    entry.create_dataset("mic", data=samples).attrs.update(units="", datatype=1, sampling_rate=RATE)
    rows = np.array([(0.25, 0.5, b"a")], SPANS)
    entry.create_dataset("labels", data=rows).attrs.update(units=["s", "s", ""], datatype=2002)


def replace(root, path, data):
    attrs = dict(root[path].attrs)
    del root[path]
    root.create_dataset(path, data=data).attrs.update(attrs)


@pytest.fixture
def path(tmp_path):
    """Return a minimal valid file, which therefore has no arf_version."""
    with h5py.File(tmp_path / "a.arf", "w") as root:
        add_entry(root, "e")
        add_entry(root, "f")
    return tmp_path / "a.arf"


def test_every_command_takes_a_file_with_no_version_and_a_group_of_its_own(arfd, path, table):
    with h5py.File(path, "r+") as root:
        root["config/gains"] = [1, 2]
    assert arfd("check", "a.arf").out == "a.arf: ok, 2 entries\n"
    assert "ARF of no stated version, 2 entries, 2.0 s" in arfd("info", "a.arf").out
    assert json.loads(arfd("info", "a.arf", "--json").out)["arf_version"] is None
    assert [row["class"] for row in table("a.arf")] == ["a", "a"]
    arfd("plot", "a.arf", "-o", "a.png")
    arfd("copy", "a.arf", "-o", "backup")
    (path.parent / "e.txt").write_text("0.1\t0.2\tb\n")
    arfd("label", "a.arf", "e.txt", "--replace")
    with h5py.File(path, "r+") as root:
        root["more/gains"] = [3]
    arfd("copy", "a.arf", "-o", "backup")
    assert [row["class"] for row in table("backup/a.arf")] == ["b", "a"]
    with h5py.File("backup/a.arf") as root:
        assert (list(root["config/gains"]), list(root["more/gains"])) == ([1, 2], [3])


@pytest.mark.parametrize(
    ("node", "attr", "cause"),
    [
        ("/", "nwb_version", "it is an NWB file"),
        ("data", "MATLAB_class", "it is a MATLAB file"),
        ("/", "_NCProperties", "it is a netCDF file"),
        ("group", "timestamp", "it has neither an arf_version nor a group with an entry's"),
    ],
)
def test_other_hdf5_is_refused_with_the_cause_and_left_alone(arfd, tmp_path, node, attr, cause):
    with h5py.File("x.h5", "w", userblock_size=512 * (attr == "MATLAB_class")) as root:
        root["data"] = root["group/data"] = [1.0]
        root[node].attrs[attr] = "2"
    before = (tmp_path / "x.h5").read_bytes()
    (tmp_path / "e.txt").write_text("0.1\t0.2\tb\n")
    for words in (["info"], ["check"], ["label", "e.txt"]):
        assert f"not ARF: {cause}" in arfd(words[0], "x.h5", *words[1:], status=1).err
    assert (tmp_path / "x.h5").read_bytes() == before


def typed(text, charset, length=None):
    return np.array(text, h5py.string_dtype(charset, length))


@pytest.mark.parametrize(
    ("node", "attr", "value", "problem"),
    [
        ("e", "timestamp", np.array([1, 2], "i4"), "timestamp must be two 64-bit integers"),
        ("e", "timestamp", [1.0, 2.0], "timestamp must be two 64-bit integers"),
        ("e", "timestamp", np.array([1, 2], ">u8"), None),
        ("e", "uuid", typed(b"a" * 32, "ascii", 36), "uuid is neither"),
        ("e", "animal", 7, "animal must be a string"),
        ("e", "animal", typed("é".encode(), "ascii", 2), "animal is declared as ASCII"),
        ("e", "animal", typed("é".encode(), "ascii"), "animal is declared as ASCII"),
        ("e", "protocol", typed(b"\xe9", "utf-8", 1), "protocol is declared as UTF-8"),
        ("e", "protocol", typed(b"\xe9", "utf-8"), "protocol is declared as UTF-8"),
        ("e", "animal", typed("é".encode(), "utf-8", 4), None),
        ("e", "animal", "é", None),
        ("e", "recuri", "", None),
        ("e/mic", "offset", "10", "offset must be one finite number"),
        ("e/mic", "offset", [1, 2], "offset must be one finite number"),
        ("e/mic", "offset", np.nan, "offset must be one finite number"),
        ("e/mic", "offset", -2.5, None),
        ("e/mic", "datatype", np.uint8(1), "datatype has 8 bits"),
        ("e/mic", "datatype", np.uint16(1), None),
        ("e/mic", "units", "s", "has the form or the units of events"),
        ("e/mic", "sampling_rate", "8000", "needs a sampling_rate"),
        ("e/mic", "sampling_rate", np.longdouble(RATE), None),
        ("e/labels", "sampling_rate", 0, "sampling_rate must be a number above zero"),
        ("e/labels", "sampling_rate", RATE, None),
        ("e/labels", "units", ["s", "ms", ""], 'the stop field must be in "s" or "samples"'),
        ("e/labels", "units", ["s", "samples", ""], "needs a sampling_rate"),
    ],
)
def test_check_judges_an_attribute(path, node, attr, value, problem):
    with h5py.File(path, "r+") as root:
        root[node].attrs[attr] = value
    found = check_file(path)[0]
    assert len(found) == bool(problem)
    assert all(text.startswith(f"{node}: {problem}") for text in found)


def test_check_wants_numbers_for_samples_and_times(path):
    with h5py.File(path, "r+") as root:
        replace(root, "e/mic", np.array([b"1", b"2"]))
        replace(root, "e/labels", np.zeros(1, [("start", "f8"), ("stop", "S2"), ("name", "S2")]))
        replace(root, "f/labels", np.array([b"1"]))
        root["f/labels"].attrs["units"] = "s"
    assert sorted(check_file(path)[0]) == [
        "e/labels: the stop field must be a number",
        "e/mic: samples must be plain numbers",
        "f/labels: event times must be numbers",
    ]


def test_check_finds_what_is_there_twice_or_cannot_be_named(path):
    with h5py.File(path, "r+") as root:
        root["f"].attrs["uuid"] = root["e"].attrs["uuid"]
        root["f/hard"] = root["e/mic"]
        root["f/soft"] = h5py.SoftLink("/e/labels")
        root["latest"] = h5py.SoftLink("/f")
        root["e/alias"] = h5py.SoftLink("/e/mic")
        root["e/nowhere"] = h5py.SoftLink("/f/gone")
        add_entry(root, b"caf\xe9")
        add_entry(root, "g")
        root["g"].attrs.clear()
    assert sorted(check_file(path)[0]) == [
        "caf\\xe9: its name is not UTF-8, so arfd does not read it",
        "f/hard: is also linked as e/mic",
        "f/soft: is also linked as e/labels",
        "f: has the same uuid as e",
        "g: has no timestamp",
        "g: has no uuid",
        "latest: is also linked as f",
    ]


@pytest.mark.parametrize(
    ("units", "start", "stop", "offset"),
    [
        (["s", "samples"], 0.25, 4000, 0.125),
        (["samples", "s"], 2000, 0.5, 1000),
        (["samples", ""], 2000, 4000, 1000),
    ],
)
def test_a_stop_is_read_in_its_own_units(path, table, units, start, stop, offset):
    with h5py.File(path, "r+") as root:
        replace(root, "e/labels", np.array([(start, stop, b"a")], SPANS))
        root["e/labels"].attrs.update(units=[*units, ""], sampling_rate=RATE, offset=offset)
    row = table("a.arf", "--context")[0]
    assert [float(row[key]) for key in ("start", "stop", "duration")] == [0.375, 0.625, 0.25]
    assert row["id"].endswith(f":{float(start)}:{float(stop)}")
    with ArfReader(path) as arf:
        entry = arf.entry("e")
        assert plot._events(arf, entry, entry.datasets["labels"], 0).stops.tolist() == [0.625]


@pytest.mark.parametrize("units", ["ms", "samples"])
def test_a_stop_that_cannot_be_converted_is_refused(path, units):
    with h5py.File(path, "r+") as root:
        root["e/labels"].attrs["units"] = ["s", units, ""]
    with ArfReader(path) as arf, pytest.raises(ArfdError, match=f'its stop in "{units}"'):
        read_events(arf, entry := arf.entry("e"), entry.datasets["labels"])


@pytest.mark.parametrize("attrs", [{}, {"arfd_channel": "mic"}])
def test_a_plot_names_labels_whether_or_not_they_lie_on_a_channel(path, attrs):
    with h5py.File(path, "r+") as root:
        root["e/labels"].attrs.update(attrs)
    with ArfReader(path) as arf:
        plot._draw(figure := Figure(), arf, arf.entry("e"))
    texts = [text for axes in figure.axes for text in axes.texts]
    assert [(text.get_text(), text.get_position()[0]) for text in texts] == [("a", 0.25)]
    assert len(figure.axes[-1].images) == 1  # still a spectrogram
