"""Test `arfd label --as trials`, and how the stored trials are used."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import arfd as library
from arfd.offline.labels.formats.numbers import decimal_mark, plainly, typed
from tests.support.harness import log_of

START = 1_700_000_000.25  # 2023-11-14T22:13:20.25Z
PACE = 1000 / 1000.1
AS_TRIALS = ("--as", "trials")
RESPONSES = ("day.arf", "--per", "stimulus", "--window", "0,0.5", "--bin", "0.5")
HEAD = "stimulus,tone_hz,reaction_time,id,waveform,cut"
CELLS = ("a,4000,0.25,007,sine,1", "b,1000,,008,square,0", "a,4000,NA,009,sine,1")


@pytest.fixture(autouse=True)
def day(add_entry):
    """Write two 10 s entries, a minute apart. A cell fires once after 1 s and twice after 3 s."""
    wire = {"sampling_rate": 1000, "datatype": 2, "units": "", "arfd_measured_rate": 1000.1}
    fired = np.array([1.1, 3.1, 3.2]), {"units": "s", "datatype": 1001}
    for name in ("e1", "e2"):
        add_entry(
            "day.arf", name, {"animal": "x"}, wire=(np.zeros(10_000, "i2"), wire), wire_spikes=fired
        )


@pytest.fixture(autouse=True)
def dated(day, tmp_path):
    with h5py.File(tmp_path / "day.arf", "a") as file:
        file["e2"].attrs["timestamp"] = (1_700_000_060, 250_000)


def write(head, times, cells=CELLS, more=HEAD):
    rows = "".join(f"{time},{own}\n" for time, own in zip(times, cells, strict=True))
    Path("t.csv").write_text(f"{head},{more}\n{rows}")


def trials(entry):
    with library.open("day.arf") as file:
        return file[entry].events["trials"]


def unix(scale=1, digits=4):
    return [
        ",".join(f"{(START + at + s * PACE) * scale:.{digits}f}" for s in (a, b))
        for at, a, b in [(0, 1, 2), (0, 3, 12), (60, 1, 2)]
    ]


@pytest.mark.parametrize(
    ("head", "times"),
    [
        ("entry,start,stop", ["e1,1,2", "e1,3,12", "e2,1,2"]),
        ("Entry,Trial Onset (ms),duration_ms", ["e1,1000,1000", "e1,3000,9000", "e2,1000,1000"]),
        ("entry,start_sample,end_sample", ["e1,1000,2000", "e1,3000,12000", "e2,1000,2000"]),
        ("start_time,stop_time", unix()),
        ("TrialStartTimestamp,TrialEndTimestamp", unix()),
        ("trial.started,trial.stopped", unix(1000, 1)),
        (
            "timestamp,duration",
            [
                "2023-11-14T22:13:21.2499Z,1",
                "2023-11-14T23:13:23.2497+01:00,8.999",
                "2023-11-14 22:14:21.2499 UTC,1",
            ],
        ),
        (
            "date,time,duration",
            [
                "2023-11-14,17:13:21.2499,1",
                "2023-11-14,17:13:23.2497,8.999",
                "2023-11-14,17:14:21.2499,1",
            ],
        ),
    ],
)
def test_every_kind_of_time_gives_the_same_trials_with_every_column(arfd, zone, head, times):
    zone("America/New_York")
    write(head, times)
    said = arfd("label", "day.arf", "t.csv", *AS_TRIALS).out
    assert "stored 3 trials in 2 entries" in said and ("no zone" in said) == ("date" in head)
    first, second = trials("e1"), trials("e2")
    assert first[["start", "stop"]].tolist() == [(1, 2), (3, 12)]
    assert second[["start", "stop", "stimulus", "id", "cut_2"]].tolist() == [(1, 2, "a", "009", 1)]
    assert first["tone_hz"].dtype == "i8" and second["reaction_time"].dtype == "f8"
    np.testing.assert_array_equal(first["reaction_time"], [0.25, np.nan])
    arfd("check", "day.arf")


@pytest.mark.parametrize(
    "text",
    [
        "Session start: 10:00, box 3\n\nonset;level;note\n1,5;-2,5;ü, ja\n;;\n3;10;x\n",
        "# made by hand\nONSET\tlevel\tnote\r\n1.5\t\u22122.5\tü, ja\r\n# pause\r\n3\t10\tx\r\n",
        'Start time,2023-11-14 10:00:00\nonset,level,note,\n1.5, -2.5,"ü, ja",\n3,1e1,x,\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_reads_the_same_however_it_was_saved(arfd, text, encoding):
    Path("e2.csv").write_text(text, encoding, newline="")
    arfd("label", "day.arf", "e2.csv", *AS_TRIALS)
    assert trials("e2")[["start", "level", "note"]].tolist() == [(1.5, -2.5, "ü, ja"), (3, 10, "x")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cue_onset,lick_onset\n1,2\n", 'Head that column "start"'),
        ("trial,choice\n1,left\n", "when a trial begins"),
        ("start (min),choice\n1,left\n", "unit"),
        ("start,choice\n#REF!,a\n2,b\n", "line 2"),
        ("start,choice\n", "no trials"),
        ("start,stop\n2,1\n", "ends before it starts"),
        ("start,choice\n1,a\nsoon,b\n", "line 3"),
        ("start,choice\n1.70000E+09,left\n", "spreadsheet"),
        ("start,choice\n2023-11-05 01:30:00,left\n", "clocks changed"),
        ("start,choice\n2023-11-14 10:00,left\n", "not a time"),
        ("start,choice\n2023-11-15T10:00:00Z,left\n", "No trial"),
        ("start," + ",".join(f"c{n}" for n in range(300)) + "\n1\n", "300 columns"),
    ],
)
def test_an_unclear_table_is_refused(arfd, zone, text, cause):
    zone("America/New_York")
    Path("t.csv").write_text(text)
    before = Path("day.arf").read_bytes()
    assert cause in arfd("label", "day.arf", "t.csv", *AS_TRIALS, "--entry", "e1", status=1).err
    assert Path("day.arf").read_bytes() == before


def test_a_trial_outside_every_entry_is_named_and_one_that_reaches_an_entry_is_kept(arfd):
    times = [f"{START + 30},{START + 31}", f"{START + 59},{START + 61}", ","]
    write("start,stop", times)
    said = arfd("label", "day.arf", "t.csv", *AS_TRIALS).out
    assert "1 trial of t.csv outside every entry: line 2 (a)" in said
    assert "1 trial of t.csv with no start: line 4 (a)" in said
    assert trials("e2")[["start", "stop"]].tolist() == [(-1, 1)]
    assert any("outside every entry, on lines 2" in line for line in log_of("day.arf"))
    write("start", "123")
    assert "--entry" in arfd("label", "day.arf", "t.csv", *AS_TRIALS, status=2).err
    again = ("label", "day.arf", "t.csv", *AS_TRIALS, "--entry", "e2")
    assert "already has trials" in arfd(*again, status=1).err
    assert "Removed 1 earlier trial (b)" in arfd(*again, "--replace").out


def test_any_column_classes_the_responses_and_a_stimulus_has_those_of_its_trial(arfd, table):
    write("entry,start,stop", ["e1,1,2", "e1,3,12", "e2,1,2"])
    arfd("label", "day.arf", "t.csv", *AS_TRIALS)
    rows = table(*RESPONSES)
    assert [(row["class"], row["bin_0_0.5"]) for row in rows] == [
        ("a", "1"),
        ("b", "2"),
        ("a", "1"),
    ]
    assert [row["reaction_time"] for row in rows] == ["0.25", "", ""]
    assert [row["class"] for row in table(*RESPONSES, "--classes", "reaction_time")] == [
        "0.25",
        "",
        "",
    ]
    assert [row["waveform"] for row in table("day.arf", "--events", "trials")] == [
        "sine",
        "square",
        "sine",
    ]
    assert "--as trials" in arfd("label", "day.arf", "table.csv", status=1).err
    assert {row["events"] for row in table("day.arf")} == {"wire_spikes"}
    with h5py.File("day.arf", "a") as file:
        file["e1"].create_dataset("stimuli", data=[1.05, 2.5, 3.15]).attrs.update(
            units="s", datatype=2001
        )
    rows = table(*RESPONSES, "--classes", "tone_hz")
    assert [(row["class"], row["bin_0_0.5"]) for row in rows] == [
        ("4000", "1"),
        ("", "0"),
        ("1000", "1"),
    ]
    assert len(table(*RESPONSES, "--stimuli", "trials")) == 3
    arfd("plot", *RESPONSES, "--classes", "tone_hz,waveform", "-o", "r.png")
    assert '"tone_hz"' in arfd("plot", *RESPONSES, "--classes", "tone", "-o", "r.png", status=2).err


def test_a_channel_called_trials_stays(arfd, table):
    with h5py.File("day.arf", "a") as file:
        file["e1"].create_dataset("trials", data=np.arange(9)).attrs.update(
            sampling_rate=1, units=""
        )
    write("start", "123")
    for _ in range(2):
        arfd("label", "day.arf", "t.csv", *AS_TRIALS, "--entry", "e1", "--replace")
    with library.open("day.arf") as file:
        assert file["e1"].channels["trials"][8] == 8 and len(file["e1"].events["arfd_trials"]) == 3
    assert [row["class"] for row in table(*RESPONSES, "--stimuli", "trials")] == ["a", "b", "a"]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("start;hz\n1,5;4.000\n2;12.000,5\n", [4000, 12000.5]),
        ("start;hz\n1,5;4\xa0000\n2;0,125\n", [4000, 0.125]),
        ('start,hz\n1.5,"4,000"\n2,1.250\n', [4000, 1.25]),
        ('start,hz\n1.5,"1,2"\n2,3\n', ["1,2", "3"]),
        ("start\thz\n1\t4,000\n2\t3\n", ["4,000", "3"]),
        ("start;hz\n1;4.000\n2;3\n", [4, 3]),
        ("start;hz\n1;4,000\n2;3\n", [4, 3]),
    ],
)
def test_the_tables_decimal_mark_tells_thousands_from_fractions(arfd, text, values):
    Path("e1.csv").write_text(text, "utf-8")
    said = arfd("label", "day.arf", "e1.csv", *AS_TRIALS).out
    assert trials("e1")["hz"].tolist() == values
    assert ("Stored as text: hz" in said) == isinstance(values[0], str)
    assert ("If it is thousands" in said) == (values[0] == 4)


def test_numbers_come_back_from_any_locale():
    rng = np.random.default_rng(0)
    for _ in range(200):
        values = np.r_[
            0.5, (rng.normal(size=5) * 10.0 ** rng.integers(0, 8, 5)).round(rng.integers(5))
        ]
        marks = str.maketrans(",.", rng.choice([",.", ".,", " ,", "'."]))
        cells = [f"{value:,}".removesuffix(".0").translate(marks) for value in values]
        assert typed(plainly(cells, decimal_mark(cells), "\t")).tolist() == values.tolist()


def test_a_sessions_seconds_run_on_through_its_entries_and_overlaps_are_noticed(arfd):
    with h5py.File("day.arf", "a") as file:
        for name, frame in (("e1", 500), ("e2", 20_500)):
            file[name].attrs.update(arfd_run="r", arfd_frame=frame)
    write("start,duration", ["1,1", "15,1", "23,1"])
    said = arfd("label", "day.arf", "t.csv", *AS_TRIALS, "--entry", "e1").out
    assert (
        "continue from" in said and "outside every entry: line 3" in said and "overlap" not in said
    )
    assert trials("e2")[["start", "stop"]].tolist() == [(3, 4)]
    write("start,duration", ["1,600", "2,600", "3,600"])
    said = arfd("label", "day.arf", "t.csv", *AS_TRIALS, "--entry", "e1", "--replace").out
    assert "2 trials overlap the next" in said
