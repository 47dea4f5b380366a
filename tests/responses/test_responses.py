"""Test `arfd export --per stimulus` and `arfd plot --per stimulus`."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from arfd.arf.model.layouts import event_layout
from arfd.arf.model.spec import LABELS, PLAYED, STIMULI
from arfd.offline.raster import RasterRequest, draw_responses
from arfd.responses.bins import bin_names
from arfd.responses.survey import TrialRequest
from tests.support import rigs
from tests.support.synthetic import RATE, noise, with_spikes

PER = ("--per", "stimulus")
BINS = (*PER, "--window", "-0.1,0.3", "--bin", "0.1")
TUNING = {"low": (80, 5), "middle": (40, 40), "high": (0, 80)}  # of two neurons, in spikes a second


def events(layout, rows, **attrs):
    timing = {"units": list(layout.units), "sampling_rate": layout.rate}
    return np.array(rows, layout.dtype), {**timing, "datatype": int(layout.datatype), **attrs}


def stimuli(*rows, rate=1000):
    return events(event_layout(STIMULI, rate), [(*row, 0)[:4] for row in rows])


def played(*rows):
    rows = [(a, b, name, "speaker", gain, 1, how, "", 0, "", -1) for a, b, name, gain, how in rows]
    return events(event_layout(PLAYED, 1000), rows)


def channel(length, **attrs):
    return np.zeros(length, "i2"), {"sampling_rate": 1000, "datatype": 2, "units": "", **attrs}


def spikes(times, on="el", **attrs):
    timing = {"units": ["samples"], "sampling_rate": 1000, "datatype": 1001}
    detector = {"arfd_channel": on, "arfd_detector": "spikes"}
    return np.array([(time,) for time in times], [("start", "i8")]), timing | detector | attrs


def units(**times):
    rows = sorted((time, time, name) for name, own in times.items() for time in own)
    return events(event_layout(LABELS, 1000), rows, arfd_spikes=1, arfd_channel="el")


def counts(row):
    return [int(value) if value else None for key, value in row.items() if key.startswith("bin_")]


@pytest.fixture
def recorded(add_entry):
    """Return a function that adds an entry to one run: `length` frames at 1 kHz from `frame` on."""

    def add(frame, length, file="a.arf", **datasets):
        attrs = {"arfd_run": "run", "arfd_frame": frame, "animal": "st1"}
        add_entry(file, f"e{frame}", attrs, el=channel(length), **datasets)

    return add


@pytest.fixture
def neurons(add_entry):
    """Write the raw signal of two tuned neurons, and return each trial's true spike counts.

    Each neuron is on its own electrode.
    """
    rng, truth = np.random.default_rng(0), []
    for entry in range(2):
        names = rng.permutation(list(TUNING) * 8)
        onsets = RATE // 4 + RATE // 2 * np.arange(len(names))
        rows = [(at, at + RATE // 5, name) for at, name in zip(onsets, names, strict=True)]
        datasets = {"stimuli": stimuli(*rows, rate=RATE)}
        for neuron in range(2):
            slots = np.arange(80, onsets[-1] + RATE // 2, 160)
            rates = np.full(len(slots), 3.0)
            for start, stop, name in rows:
                rates[(slots >= start) & (slots < stop)] = TUNING[name][neuron]
            peaks = slots[rng.random(len(slots)) < rates * 160 / RATE]
            samples = with_spikes(noise(slots[-1] / RATE + 0.1, 0.15, entry), peaks, -12)
            attrs = {"sampling_rate": RATE, "datatype": 2, "units": ""}
            datasets[f"probe_00{neuron + 1}"] = np.rint(samples).astype("i2"), attrs
            edges = RATE // 10 * np.arange(-1, 4)
            truth += [(name, np.histogram(peaks - at, edges)[0].tolist()) for at, _, name in rows]
        add_entry("a.arf", f"e{entry}", {"animal": "st1"}, **datasets)
    return truth


def test_tuned_neurons_are_counted_exactly_and_weka_tells_the_stimuli_apart(
    neurons, arfd, table, weka
):
    arfd("detect", "a.arf", "--kind", "spikes")
    rows = table("a.arf", *BINS)
    assert [(row["class"], counts(row)) for row in rows] == neurons
    assert len({row["id"] for row in rows}) == len(rows) == 96
    arfd("export", "a.arf", *PER, "--window", "0,0.2", "--bin", "0.2", "-o", "a.arff")
    said = weka("classifiers.lazy.IBk", "-K", 5, "-t", "a.arff").split("cross-validation")[1]
    assert float(re.search(r"Correctly Classified Instances +\d+ +([\d.]+)", said)[1]) > 85
    arfd("plot", "a.arf", *PER, "-o", "a.png")
    assert imread("a.png").std() > 0.05


def test_a_bin_holds_its_start_and_a_silent_trial_is_a_row(recorded, table):
    played = stimuli((300, 500, "a"), (1300, 1500, "b"))
    recorded(0, 2000, stimuli=played, el_spikes=spikes([199, 200, 300, 399, 400, 599, 600]))
    first, second = table("a.arf", *BINS)
    assert (counts(first), counts(second)) == ([1, 2, 1, 1], [0, 0, 0, 0])
    assert list(first)[-5:] == ["bin_-0.1_0", "bin_0_0.1", "bin_0.1_0.2", "bin_0.2_0.3", "class"]
    wanted = {"entry": "e0", "channel": "el", "start": "1.3", "stop": "1.5", "class": "b"}
    assert wanted.items() <= second.items()
    assert second["id"].endswith(":stimuli:1300:1500:el")


def test_the_default_window_holds_the_longest_stimulus_and_a_given_one_is_kept(recorded, table):
    recorded(0, 5000, stimuli=stimuli((500, 600, "a"), (2000, 3000, "b")), el_spikes=spikes([]))

    def names(*options):
        found = [key for key in table("a.arf", *PER, *options)[0] if key.startswith("bin_")]
        return found[0], found[-1]

    assert names() == ("bin_-0.25_-0.2", "bin_1.2_1.25")
    assert names("--bin", 0.3) == ("bin_-0.3_0", "bin_1.2_1.5")
    assert names("--window", "-0.1,0.5") == ("bin_-0.1_-0.08", "bin_0.48_0.5")
    assert names("--window", "0,0.25", "--bin", 0.1) == ("bin_0_0.1", "bin_0.2_0.25")


@pytest.mark.parametrize("file", ["a.arf", "b.arf"])
@pytest.mark.parametrize("lost", [0, 1])
def test_a_window_goes_on_into_contiguous_entries_but_never_over_a_gap(recorded, table, file, lost):
    recorded(0, 1000, stimuli=stimuli((50, 60, "a"), (850, 860, "b")), el_spikes=spikes([999]))
    recorded(1000 + lost, 70, file, el_spikes=spikes([0, 60]))
    recorded(1070 + lost, 900, file, stimuli=stimuli((0, 10, "c")), el_spikes=spikes([79, 80]))
    wanted = [[0, 0, None, None], [None, 2, 0, 0]] if lost else [[0, 0, 2, 2], [3, 2, 0, 0]]
    rows = table(*sorted({"a.arf", file}), *BINS)
    assert list(map(counts, rows)) == [[None, 0, 0, 0], *wanted]


def test_a_stimulus_in_several_entries_is_one_row_and_cut_ones_are_none(recorded, table, arfd):
    none = {"el_spikes": spikes([])}
    first = stimuli((0, 100, "began before", 1), (300, 350, "stopped", 1), (900, 1000, "long", 1))
    recorded(0, 1000, stimuli=first, **none)
    recorded(1000, 100, stimuli=stimuli((0, 100, "long", 1)), el_spikes=spikes([5]))
    recorded(1100, 900, stimuli=stimuli((0, 50, "long", 1), (800, 900, "went on", 1)), **none)
    (row,) = table("a.arf", *BINS)
    assert (row["class"], row["stop"], counts(row)) == ("long", "1.15", [0, 0, 1, 0])
    assert "3 presentations marked cut" in arfd("export", "a.arf", *BINS, "-o", "a.csv").out


def test_a_trials_outcome_is_not_mixed_with_that_of_what_was_played(recorded, table, arfd):
    rows = [(200, 300, "a", 0, "played"), (1200, 1300, "a", 0, "played")]
    heard = stimuli(*(row[:3] for row in rows))
    recorded(0, 2000, stimuli=heard, played=played(*rows), el_spikes=spikes([]))
    Path("t.csv").write_text("start,stop,outcome\n0.1,0.9,hit\n")
    arfd("label", "a.arf", "t.csv", "--as", "trials")
    assert [row["class"] for row in table("a.arf", *BINS, "--classes", "outcome")] == ["hit", ""]


def test_a_presentation_that_gaps_have_cut_is_left_out_once(recorded, arfd):
    pieces = [[(100, 200, "a", 0), (900, 1000, "b", 1)], [(0, 1000, "b", 1)], [(0, 50, "b", 1)]]
    for number, rows in enumerate([*pieces, [(0, 50, "b", 1)]]):
        recorded(1100 * number, 1000, stimuli=stimuli(*rows), el_spikes=spikes([]))
    assert "2 presentations marked cut" in arfd("export", "a.arf", *BINS, "-o", "a.csv").out


@pytest.mark.parametrize(("rest", "starts"), [(100, ["0.2", "0.9"]), (60, ["0.2"])])
def test_a_played_sound_in_two_entries_counts_unless_it_fell_short(recorded, table, rest, starts):
    for frame, rows in ((0, [(200, 400, 0), (900, 1000, 1)]), (1000, [(0, rest, 1)])):
        heard = stimuli(*((a, b, "a", cut) for a, b, cut in rows))
        details = played(*((a, b, "a", 0, "cut" if cut else "played") for a, b, cut in rows))
        recorded(frame, 1000, stimuli=heard, played=details, el_spikes=spikes([]))
    assert [row["start"] for row in table("a.arf", *BINS)] == starts


@pytest.mark.parametrize("options", [(), ("--stimuli", "played")])
def test_only_what_sounded_is_a_presentation_and_its_gain_can_be_a_class(
    recorded, table, arfd, options
):
    rows = [
        (200, 300, "a", -6, "played"),
        (600, 700, "a", 0, "catch"),
        (900, 950, "a", 0, "missed"),
    ]
    recorded(0, 2000, stimuli=stimuli(rows[0][:3]), played=played(*rows), el_spikes=spikes([610]))
    (row,) = table("a.arf", *BINS, "--classes", "gain", *options)
    assert row["gain"] == "-6"
    assert (row["class"].lstrip("'"), row["name"], counts(row)) == ("-6.0", "a", [0, 0, 0, 0])
    said = arfd("export", "a.arf", *BINS, "-o", "a.csv").out
    assert "1 presentation withheld for a catch" in said and "1 presentation marked missed" in said


def test_a_second_device_has_its_own_clock_edges_and_gaps(add_entry, table):
    def add(frame, own_frame, times, **others):
        attrs = {"sampling_rate": 2000, "offset": 20.0}
        amp = channel(2000, arfd_device="amp", arfd_frame=own_frame, **attrs)
        found = {} if own_frame is None else {"el": amp, "el_spikes": spikes(times, **attrs)}
        run = {"arfd_run": "run", "arfd_frame": frame}
        add_entry("a.arf", f"e{frame}", run, mic=channel(1000, datatype=1), **found, **others)

    add(0, 0, [179, 180, 1999], stimuli=stimuli((100, 110, "a"), (900, 910, "b")))
    add(1000, 2000, [179, 180], stimuli=stimuli((900, 910, "c")))
    add(2000, 4007, [100])
    add(3000, None, [], stimuli=stimuli((500, 510, "absent")))
    wanted = [[None, 1, 0, 0], [0, 0, 2, 1], [0, 0, None, None]]
    assert list(map(counts, table("a.arf", *BINS))) == wanted


def test_a_unit_has_rows_wherever_it_was_sorted_and_none_elsewhere(recorded, table, arfd):
    both = {"stimuli": stimuli((300, 400, "a")), "el_spikes": spikes([310, 410])}
    recorded(0, 1000, labels=units(u10=[310], u9=[410]), **both)
    recorded(2000, 1000, **both)
    recorded(4000, 1000, labels=units(u9=[310]), **both)
    recorded(6000, 1000, **both)
    rows = table("a.arf", *BINS)
    assert [(row["entry"], row["unit"], sum(counts(row))) for row in rows] == [
        ("e0", "u9", 1),
        ("e0", "u10", 1),
        ("e2000", "u9", 0),
        ("e2000", "u10", 0),
        ("e4000", "u9", 1),
        ("e4000", "u10", 0),
    ]
    said = arfd("export", "a.arf", *BINS, "-o", "a.arff").out
    assert "Left out 1 trial " in said and "1 entry has no spike labels" in said
    longer = ("--per", "stimulus", "--window", "0,2")
    assert "In 3 trials part" in arfd("export", "a.arf", *longer, "-o", "a.arff").out
    assert "@ATTRIBUTE unit {u10,u9}" in Path("a.arff").read_text()
    assert [sum(counts(row)) for row in table("a.arf", *BINS, "--events", "spikes")] == [2] * 4


def test_units_from_a_table_of_times_come_back_as_rows(recorded, table, arfd):
    recorded(0, 1000, stimuli=stimuli((300, 400, "a")))
    Path("e0.csv").write_text("time,cluster\n0.31,7\n0.45,12\n0.46,12\n")
    arfd("label", "a.arf", "e0.csv")
    rows = [(row["unit"], counts(row)) for row in table("a.arf", *BINS)]
    assert rows == [("7", [0, 1, 0, 0]), ("12", [0, 0, 2, 0])]


def test_labelled_spikes_that_displace_other_channels_are_told_of(recorded, arfd):
    found = {"el_spikes": spikes([310]), "el2": channel(1000), "el2_spikes": spikes([320], "el2")}
    recorded(0, 1000, stimuli=stimuli((300, 400, "a")), labels=units(u=[310]), **found)
    done = arfd("export", "a.arf", *BINS, "-o", "out.csv")
    assert "left out 1 channel with only detected spikes" in done.out + done.err
    assert "--events spikes" in done.out + done.err


def test_an_entry_that_was_not_searched_is_no_silence(recorded, table):
    recorded(0, 1000, stimuli=stimuli((850, 860, "a")), el_spikes=spikes([]))
    recorded(1000, 1000, stimuli=stimuli((500, 510, "b")))
    assert list(map(counts, table("a.arf", *BINS))) == [[0, 0, None, None]]


def test_harff_and_like_keep_the_baselines_bins(recorded, arfd):
    recorded(0, 2000, stimuli=stimuli((300, 400, "a"), (900, 999, "b c")), el_spikes=spikes([310]))
    recorded(0, 3000, "b.arf", stimuli=stimuli((300, 2400, "new")), el_spikes=spikes([250, 599]))
    for form, unknown in (("arff", "?"), ("harff", "root")):
        arfd("export", "a.arf", *BINS, "-o", f"a.{form}")
        arfd("export", "b.arf", *PER, "--like", f"a.{form}", "-o", f"b.{form}")
        arfd("check", f"a.{form}", f"b.{form}")
        assert Path(f"b.{form}").read_text().strip().endswith(f"el,1,0,0,1,{unknown}")
    assert "st1@st1.bxx20c" in Path("a.harff").read_text()
    other = ("--window", "-0.1,0.3", "--bin", "0.2", "--like", "a.arff")
    assert "bins" in arfd("export", "b.arf", *PER, *other, "-o", "b.arff", status=2).err


def test_jills_messages_are_paired_and_its_trial_markers_are_no_stimuli(add_entry, table):
    rows = [(100, 0x08, "a"), (200, 0x90, "0x3c40"), (300, 0, "a"), (450, 0x10, "a"), (600, 0, "b")]
    fields = [("start", "u4"), ("status", "u1"), ("message", h5py.string_dtype())]
    messages = np.array(rows, fields), {"units": "samples", "sampling_rate": 1000, "datatype": 1000}
    times = {"units": "s", "datatype": 1001}
    found = {"unit_1": ([0.35], times), "unit_2": ([0.85], times)}
    add_entry("a.arf", "e", pcm=channel(1000, datatype=0), trig_in=messages, evt=messages, **found)
    assert [(r["unit"], r["class"], r["stop"], counts(r)) for r in table("a.arf", *BINS)] == [
        ("unit_1", "a", "0.45", [0, 1, 0, 0]),
        ("unit_1", "b", "", [0, 0, 0, 0]),
        ("unit_2", "a", "0.45", [0, 0, 0, 0]),
        ("unit_2", "b", "", [0, 0, 0, 1]),
    ]


def test_a_file_that_jill_wrote_gives_its_stimuli_and_its_xrun_is_told(data, arfd, table):
    shutil.copyfile(data / "arf" / "jill-2.1.3_cpparf-2.5.1.arf", "a.arf")
    arfd("detect", "a.arf", "--kind", "spikes")
    assert [(row["class"], row["start"]) for row in table("a.arf", *PER)] == [
        ("stim_a", "0.16")
    ] * 2
    assert "jill_error" in arfd("plot", "a.arf", *PER, "-o", "a.png").out


def test_marks_can_be_the_stimuli(recorded, table, arfd):
    marks = np.array([(0.3, "flash")], [("start", "f8"), ("name", "S9")]), {"units": ["s", ""]}
    recorded(0, 1000, marks=marks, el_spikes=spikes([300]))
    assert "--stimuli: marks" in arfd("export", "a.arf", *PER, "-o", "a.csv", status=2).err
    (row,) = table("a.arf", *BINS, "--stimuli", "marks")
    assert (row["class"], counts(row)) == ("flash", [0, 1, 0, 0])


def test_a_group_of_digital_lines_gives_a_class_for_each_line(recorded, table, arfd):
    def line(start):
        rows = np.array([(start, start + 0.05)], [("start", "f8"), ("stop", "f8")])
        return rows, {"units": ["s", "s"]}

    recorded(0, 1000, TTL_001=line(0.3), TTL_002=line(0.6), el_spikes=spikes([300]))
    assert "--stimuli: TTL, " in arfd("export", "a.arf", *PER, "-o", "a.csv", status=2).err
    both = [("TTL_001", [0, 1, 0, 0]), ("TTL_002", [0, 0, 0, 0])]
    for name, expected in (("TTL", both), ("TTL_002", both[1:])):
        assert [
            (r["class"], counts(r)) for r in table("a.arf", *BINS, "--stimuli", name)
        ] == expected


@pytest.mark.parametrize(("command", "out"), [("export", "a.csv"), ("plot", "a.png")])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--window 0.5", "two times"),
        ("--window 0.5,0.1", "must rise"),
        ("--window 0,nan", "must rise"),
        ("--bin 0", "--bin is in seconds"),
        ("--window -100,500 --bin 0.01", "limit is 10,000"),
        ("--channel ell", '"el"'),
        ("--events spike", '"spikes"'),
        ("--stimuli stimul", '"stimuli"'),
        ("--window 5,6", "not recorded"),
        ("--per entry --bin 0.1", "--per stimulus"),
    ],
)
def test_a_wrong_request_is_explained(recorded, arfd, command, out, options, cause):
    recorded(0, 1000, stimuli=stimuli((300, 400, "a")), el_spikes=spikes([300]))
    status = 1 if cause == "not recorded" else 2
    assert cause in arfd(command, "a.arf", *PER, *options.split(), "-o", out, status=status).err
    assert not Path(out).exists()


def test_a_histogram_is_the_mean_of_what_was_recorded(recorded, tmp_path):
    recorded(0, 1000, stimuli=stimuli((300, 400, "a")), el_spikes=spikes([310, 550]))
    recorded(2000, 1000, stimuli=stimuli((800, 900, "a")), el_spikes=spikes([820, 830]))

    def draw(entry):
        request = RasterRequest(TrialRequest(), entry, (-0.1, 0.3), 0.1)
        draw_responses(figure := Figure(), request, tmp_path / "a.arf")
        raster, histogram = figure.axes
        return raster.lines[0].get_xdata()[::3], histogram.patches[0].get_data().values

    ticks, rates = draw(None)
    np.testing.assert_allclose(ticks, [0.01, 0.25, 0.02, 0.03])
    np.testing.assert_allclose(rates, [0, 15, 0, 10])
    np.testing.assert_allclose(draw("e2000")[1], [0, 20, 0, np.nan])


def test_a_picture_by_classes_has_the_same_default_window_as_the_table(recorded, table):
    rows = [(1000, 1400, "a", 0, "played"), (3000, 4000, "a", -6, "played")]
    heard = stimuli(*(row[:3] for row in rows))
    recorded(0, 6000, stimuli=heard, played=played(*rows), el_spikes=spikes([1100]))
    request = RasterRequest(TrialRequest(fields=("gain",)), None, None, None)
    draw_responses(figure := Figure(), request, Path("a.arf"))
    drawn = bin_names(figure.axes[1].patches[0].get_data().edges)
    row = table("a.arf", *PER, "--classes", "gain")[0]
    assert drawn == [key for key in row if key.startswith("bin_")]
    assert drawn[-1] == "bin_0.85_0.9"


def test_a_stimulus_that_the_daemon_split_is_one_row_with_every_event(lab, table):
    rig = lab.rig(rigs.pulses()).start()
    rig.record_for(1.1)
    onset = rig.ask("begin", name="a")["frame"]
    for request, fields in (("split", {}), ("end", {"name": "a"})):
        rig.record_for(0.3)
        stop = rig.ask(request, **fields)["frame"]
    rig.record_for(1.5)
    rig.stop()
    (row,) = table("out.arf", *PER, "--events", "ttl", "--window", "-1,2", "--bin", 0.25)
    pulses = 4000 + 8000 * np.arange(1000) - onset
    assert counts(row) == np.histogram(pulses, np.arange(-8000, 16_001, 2000) - 0.5)[0].tolist()
    assert float(row["stop"]) - float(row["start"]) == pytest.approx((stop - onset) / 8000)
