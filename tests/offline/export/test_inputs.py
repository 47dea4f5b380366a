"""Test finding events and their samples in ARF files from any program."""

import hashlib
import shutil
from pathlib import Path
from uuid import UUID

import arff
import h5py
import numpy as np
import pytest
import soundfile

RATE = 32000
SOUND = {"units": "", "sampling_rate": RATE, "datatype": 1}
IN_SAMPLES = {"units": "samples", "sampling_rate": RATE, "datatype": 2000}
SPAN = [("start", "i8"), ("stop", "i8")]


def beep(hz, start_s=0.5, stop_s=0.6):
    """Return one second of hiss with a tone in it."""
    t = np.arange(RATE) / RATE
    hiss = np.random.default_rng(0).normal(0, 1e-4, RATE)
    return np.where((t >= start_s) & (t < stop_s), 0.5 * np.sin(2 * np.pi * hz * t), hiss)


def column(rows, name):
    return [float(row[name] or "nan") for row in rows]


def test_every_old_writers_file_gives_the_same_rows_and_is_not_touched(data, table):
    found = []
    for path in sorted((data / "arf").glob("pyarf*.arf")):
        before = hashlib.sha256(path.read_bytes()).digest(), path.stat().st_mtime_ns
        sounds, spikes = table(path), table(path, "--events", "spikes")
        assert (len(sounds), len(spikes), spikes[0]["class"]) == (21, 14, "spikes")
        assert min(column(spikes, "snr")) > 10
        found.append([list(row.values())[2:] for row in sounds + spikes])
        assert before == (hashlib.sha256(path.read_bytes()).digest(), path.stat().st_mtime_ns)
    assert found[0] == found[1] == found[2]


def test_jills_events_need_a_choice(arfd, data, table):
    path = next((data / "arf").glob("jill*.arf"))
    assert "evt_000, trig_in" in arfd("export", path, "-o", "a.csv", status=2).err
    rows = table(path, "--events", "trig_in", "--classes", "bird,message")
    assert [row["class"] for row in rows] == ["gy6or6.0x3c40"] * 4


@pytest.mark.parametrize(
    ("events", "attrs"),
    [
        (np.array([(24000, 27200)], SPAN), IN_SAMPLES),
        (np.array([(700, 800)], [("start", ">u2"), ("stop", ">u2")]),
         {"units": "samples", "sampling_rate": 1000, "offset": 50}),
        (np.array([(0.35, 0.25)], [("stop", "f8"), ("start", "f8")]),
         {"units": np.array([b"s", b"s"]), "offset": 0.5, "sampling_rate": 44100}),
    ],
)  # fmt: skip
def test_timebases_and_offsets_lead_to_the_same_samples(add_entry, table, events, attrs):
    add_entry("a.arf", "e", mic=(beep(2000), SOUND | {"offset": 8000}), calls=(events, attrs))
    (row,) = table("a.arf")
    assert (row["start"], row["duration"], row["class"]) == ("0.75", "0.1", "calls")
    assert float(row["amplitude_mean"]) == pytest.approx(-9.03, abs=0.1)
    assert float(row["amplitude_sd"]) < 0.1


@pytest.mark.long
def test_a_column_of_2d_data_can_be_chosen(arfd, add_entry, table):
    both = np.column_stack([beep(2000), beep(3000)])
    add_entry(
        "a.arf", "e", pcm=(both, SOUND), labels=(np.array([(16000, 19200)], SPAN), IN_SAMPLES)
    )
    assert "--channel pcm_002" in arfd("export", "a.arf", "-o", "a.csv").out
    rows = table("a.arf") + table("a.arf", "--channel", "pcm_002")
    arfd("detect", "a.arf", "--kind", "sound")
    rows += table("a.arf", "--events", "sound")
    assert column(rows, "pitch_median") == pytest.approx([2000, 3000] * 2, rel=0.01)


def test_a_detectors_name_means_all_its_channels(arfd, table):
    soundfile.write("e.wav", np.column_stack([beep(2000), beep(3000, 0.7, 0.8)]), RATE)
    arfd("import", "e.wav", "-o", "a.arf")
    assert "arfd detect" in arfd("export", "a.arf", "-o", "a.csv", status=2).err
    arfd("detect", "a.arf", "--kind", "sound", "--name", "song")
    rows = table("a.arf")
    assert [(r["channel"], r["class"]) for r in rows] == [("ch1", "ch1_song"), ("ch2", "ch2_song")]
    assert column(rows, "pitch_median") == pytest.approx([2000, 3000], rel=0.01)
    assert table("a.arf", "--channel", "ch2") == table("a.arf", "--events", "ch2_song") == rows[1:]

    arfd("detect", "a.arf", "--kind", "sound", "--name", "calls")
    assert "calls, song" in arfd("export", "a.arf", "-o", "a.csv", status=2).err
    Path("e.txt").write_text("0.7\t0.8\tz\n")
    arfd("label", "a.arf", "e.txt")
    assert "ch1, ch2" in arfd("export", "a.arf", "-o", "a.csv", status=2).err
    assert column(table("a.arf", "--channel", "ch2"), "pitch_mean") == pytest.approx([3000], abs=9)


def test_cut_and_broken_events_are_counted_and_the_rest_put_in_order(arfd, add_entry, table):
    fields = [("start", "f8"), ("stop", "f8"), ("cut", "u1")]
    events = [(0.5, 0.6, 0), (0, 0.1, 1), (np.nan, 1, 0), (0.4, 0.3, 0), (0.2, 0.3, 0), (5, 6, 0)]
    add_entry("a.arf", "e", mic=(beep(2000), SOUND), x=(np.array(events, fields), {"units": "s"}))
    said = arfd("export", "a.arf", "-o", "a.csv").out
    for part in ("3 rows", "1 event marked cut", "2 events with a time", "reach outside"):
        assert part in said
    rows = table("a.arf")
    assert column(rows, "gap_before") == [0.1, 0.2, 4.4]
    assert (float(rows[1]["pitch_mean"]), rows[2]["pitch_mean"]) == (pytest.approx(2000, abs=5), "")


def test_ids_are_unique_and_outlast_a_move_and_other_events(add_entry, table):
    events = np.array([(100, 900)] * 600 + [(16000, 19200)], SPAN)  # more than a batch
    add_entry("a.arf", "e", mic=(beep(2000), SOUND), **{"a, 5%": (events, IN_SAMPLES)})
    ids = [row["id"] for row in table("a.arf")]
    assert len(set(ids)) == 601
    shutil.move("a.arf", "b.arf")
    with h5py.File("b.arf", "r+") as root:
        root.move("e", "f")
        del root["f/a, 5%"]
        root["f"].create_dataset("a, 5%", data=events[-1:]).attrs.update(IN_SAMPLES)
        uuid = UUID(root["f"].attrs.pop("uuid").decode())
        wide = h5py.h5t.STD_U64LE.copy()
        wide.set_size(16)
        wide.set_precision(128)
        attr = h5py.h5a.create(root["f"].id, b"uuid", wide, h5py.h5s.create(h5py.h5s.SCALAR))
        attr.write(np.array(uuid.int.to_bytes(16, "little"), "V16"), mtype=wide)
    assert [row["id"] for row in table("b.arf")] == [f"{uuid}:a+2C+205+25:16000:19200"] == ids[-1:]


@pytest.mark.long
def test_spikes_are_measured_in_calibrated_units(arfd, add_entry, table):
    t = np.arange(-30, 60) / 30_000
    shape = -400 * np.exp(-0.5 * (t / 1e-4) ** 2) + 120 * np.exp(-0.5 * ((t - 6e-4) / 1.5e-4) ** 2)
    samples = np.random.default_rng(0).normal(1000, 4, 30_000)
    for at in (6000, 9000, 21_000):
        samples[at - 30 : at + 60] += shape
    attrs = {"units": "", "sampling_rate": 30_000, "datatype": 23}
    attrs |= {"arfd_scale": 0.25, "arfd_scale_units": "uV"}
    times = (np.array([0.2, 0.3, 0.7]), {"units": "s", "datatype": 1001})
    add_entry("a.arf", "e", probe=(samples.astype("i2"), attrs), sorted=times)
    arfd("detect", "a.arf", "--kind", "spikes", "--set", "threshold=12")

    raw, filtered = (table("a.arf", "--events", name) for name in ("sorted", "spikes"))
    assert column(raw, "amplitude") == pytest.approx([100] * 3, rel=0.03)
    assert column(raw, "snr") == pytest.approx([100] * 3, rel=0.15)
    assert column(raw, "width") == pytest.approx([2.355e-4] * 3, rel=0.05)
    with h5py.File("a.arf") as root:
        troughs = root["e/probe_spikes"]["waveform"].min(axis=1)
    assert column(filtered, "amplitude") == pytest.approx(-0.25 * troughs, rel=1e-5)
    for rows in (raw, filtered):
        assert column(rows, "trough_to_peak") == pytest.approx([6e-4] * 3, rel=0.1)
        assert column(rows, "interval_after")[:2] == pytest.approx([0.1, 0.4])
    arfd("export", "a.arf", "-o", "a.arff")
    assert "% Units: times in s, frequencies in Hz, uV\n" in Path("a.arff").read_text()


def test_an_entry_has_its_duration_counts_and_level(arfd, song, table):
    song("a.arf", "one", "ab", animal="p")
    song("a.arf", "two", "abcd", events=None, animal="q")
    one, two = table("a.arf", "--per", "entry")
    assert [one[k] for k in ("duration", "labels_count", "labels_rate")] == ["0.5", "2", "4"]
    assert float(one["level"]) == pytest.approx(10 * np.log10(0.2 * (8000 / 32768) ** 2), abs=0.01)
    assert float(one["peak_level"]) == pytest.approx(20 * np.log10(8000 / 32768), abs=0.01)
    assert (two["labels_count"], two["class"]) == ("0", "q")
    arfd("export", "a.arf", "-o", "a.arff", "--per", "entry")
    assert arff.loads(Path("a.arff").read_text())["attributes"][-1] == ("class", ["p", "q"])


def test_rows_that_lack_a_class_field_are_kept_and_mentioned(arfd, song):
    song("a.arf", "one", "a", animal="p")
    song("a.arf", "two", "b")
    assert "lack animal" in arfd("export", "a.arf", "-o", "a.arff", "--classes", "animal").out
    assert [row[-1] for row in arff.loads(Path("a.arff").read_text())["data"]] == ["p", None]


def test_a_column_in_two_units_is_mentioned(arfd, add_entry):
    spikes = (np.array([0.5]), {"units": "s", "datatype": 1001})
    for units in ("mV", "uV"):
        add_entry("a.arf", units, pcm=(beep(2000), SOUND | {"units": units}), spikes=spikes)
    assert "in mV in some rows, and in uV" in arfd("export", "a.arf", "-o", "a.csv").out


def test_a_copy_gives_no_second_rows(arfd, song):
    song("a.arf", "e", "ab")
    shutil.copy("a.arf", "b.arf")
    said = arfd("export", "a.arf", "./a.arf", "b.arf", "-o", "a.csv").out
    assert "2 rows" in said
    assert "b.arf: left out the entries that are also in a.arf" in said


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("-o a.txt", ".harff.zip, .csv or .nwb"),
        ("-o a.HARFF.ZIP", "lower-case"),
        ("-o nowhere/a.csv", "folder"),
        ("-o a.csv --sparse", "Only ARFF"),
        ("-o a.csv --events song", "Choose from: labels"),
        ("-o a.csv --channel mc", 'Did you mean "mic"'),
        ("-o a.csv --classes nmae", 'Did you mean "name"'),
        ("-o a.csv --classes name,", "animal,name"),
        ("-o a.csv --jobs 0", "from 1 to"),
        ("-o a.csv --jobs 2 --scheduler x", "not both"),
        ("-o a.csv --like b.arff", "both in ARFF"),
    ],
)
def test_wrong_usage_names_the_remedy(arfd, song, tmp_path, arguments, remedy):
    song("a.arf", "e", "ab")
    assert remedy in arfd("export", "a.arf", *arguments.split(), status=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["a.arf"]
