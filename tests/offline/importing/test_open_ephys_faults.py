"""Test importing Open Ephys files, as its versions and its crashes really leave them."""

import json
import random
from datetime import UTC, datetime
from pathlib import Path

import neo.rawio  # noqa: F401 (loaded once, and not in every import's forked process)
import numpy as np
import pytest

from arfd.arf.model.open_ephys import step_units
from arfd.arf.read.reader import ArfReader
from tests.support import ephys_files as build

START = datetime(2024, 5, 3, 5, 15, tzinfo=UTC).timestamp()
RECORDS = [4096 + 1024 * n for n in range(6)]
FRAMES = np.arange(20000)


@pytest.fixture
def take(arfd):
    def run(*options):
        said = arfd("import", "d", "-o", "a.arf", "--zone", "UTC", *options).err
        arfd("check", "a.arf")
        with ArfReader(Path("a.arf")) as arf:
            return said, [arf.entry(name) for name in arf.entry_names]

    return run


@pytest.mark.parametrize(
    ("label", "step", "stated", "units"),
    [
        ("CH1", 0.195, "uV", "uV"),
        ("CH1", 0.05, "", "uV"),
        ("AUX1", 0.0000374, "mV", "V"),
        ("accel_x", 3.7400000e-05, "mV", "V"),
        ("ADC1", 0.00015258789, "uV", "V"),
        ("mic", 0.00015258789, "", "V"),
        ("ADC1", 0.15, "mV", "mV"),
        ("AUX1", 0.195, "", ""),
    ],
)
def test_a_step_has_its_true_unit(label, step, stated, units):
    assert step_units(label, step, stated) == units


def test_both_formats_store_inputs_in_volts_and_not_as_electrodes(take):
    build.open_ephys("d/b", {"A": (1000, FRAMES, FRAMES / 1000, build.words(20000, 2))})
    structure = json.loads((path := Path("d/b/structure.oebin")).read_text())
    aux = {"channel_name": "AUX1", "bit_volts": 0.0000374, "units": "mV"}
    structure["continuous"][0]["channels"][1] = aux
    path.write_text(json.dumps(structure))
    build.continuous("d/l", "mic", RECORDS, 0.00015)
    build.continuous("d/l", "AUX2", RECORDS)
    said, entries = take()
    assert "is in V, though Open Ephys says mV" in said and "left uncalibrated" in said
    assert {c.name: (*c.calibration, c.is_neural) for e in entries for c in e.channels} == {
        "CH_001": (0.195, "uV", True),
        "AUX_001": (0.0000374, "V", False),
        "mic": (0.00015, "V", False),
        "AUX_002": (1, "", False),
    }


def test_a_unit_may_hold_any_character(take):
    build.open_ephys("d", {"A": (1000, FRAMES, FRAMES / 1000, build.words(20000, 1))})
    path = Path("d/structure.oebin")
    path.write_text(path.read_text().replace('"units": ""', r'"units": "a\u0000"'))
    assert take()[1][0].channels[0].calibration == (0.195, r"a\x00")


def streams(seconds, zero_s=0.0, **more):
    """Return the streams of a card and a probe.

    The card's samples begin 0.25 s after the probe's, although its sample numbers say 10 s.
    """
    probe = (1000, 5000 + FRAMES, zero_s + FRAMES / 1000, build.words(20000, 1))
    return {"Card": (1000, 15000 + FRAMES, seconds, build.words(20000, 1)), "Probe": probe, **more}


CARD_S = 0.25 + FRAMES / 1000.2


@pytest.mark.parametrize(
    ("zero_s", "seconds", "notice"),
    [
        (-120, CARD_S - 120, ""),
        (-1.25, CARD_S - 1.25, ""),
        (5, np.where(FRAMES < 3000, -1, CARD_S + 5), ""),
        (5, np.where(abs(FRAMES - 9000) < 500, np.nan, CARD_S + 5), ""),
        (5, CARD_S + 5 + 0.01 * (FRAMES > 17000), "irregular"),
        (5, np.where(FRAMES > 15000, 1e9, CARD_S + 5), "irregular"),
    ],
    ids=["negative", "through -1", "late", "a hole", "a step", "nonsense at the end"],
)
def test_usable_timestamps_align_the_streams(take, zero_s, seconds, notice):
    build.open_ephys("d", streams(seconds, zero_s))
    said, (entry,) = take()
    card = entry.channels[0].timebase
    assert card.seconds(np.array([0, 19999])) == pytest.approx(CARD_S[[0, -1]], abs=1e-5)
    assert len(said.splitlines()) == 1 + bool(notice) and notice in said
    assert entry.aligned_by(*entry.datasets.values()) == "sync"


@pytest.mark.parametrize(
    "seconds", [np.full(20000, -1.0), np.random.default_rng(0).random(20000), CARD_S - 900]
)
def test_other_timestamps_are_said_to_be_unusable(take, seconds):
    build.open_ephys("d", streams(seconds))
    said, (entry,) = take()
    assert "not synchronized" in said and entry.channels[0].timebase.seconds(0) == 10


def test_one_unsynchronized_stream_does_not_cost_the_others_their_alignment(take):
    camera = (100, 550 + FRAMES[:2000], np.full(2000, -1.0), build.words(2000, 1))
    build.open_ephys("d", streams(CARD_S, Camera=camera))
    said, (entry,) = take()
    assert "timed only by their sample numbers: Camera" in said
    assert [c.timebase.seconds(0) for c in entry.channels] == pytest.approx([0.25, 0, 0.5])
    assert entry.aligned_by(*entry.datasets.values()) == "clocks"


def test_recordings_follow_by_their_count_though_the_timestamps_zero_moves(take):
    for number, zero_s in {1: -120, 2: 500}.items():
        own = streams(CARD_S + zero_s, zero_s).items()
        counted = {k: (hz, n + 30000 * number, *rest) for k, (hz, n, *rest) in own}
        build.open_ephys(f"d/experiment1/recording{number}", counted)
    _, entries = take("--time", "2024-05-03T05:15:00Z")
    assert [entry.timestamp - START for entry in entries] == pytest.approx([0, 30])


@pytest.mark.parametrize("odd", ["CH1", "CH2", "CH3"])
@pytest.mark.parametrize(
    ("numbers", "widths", "notice"),
    [
        (RECORDS[1:], [2, 3], "starts 1,024 samples after"),
        ([3072, *RECORDS], [1, 3], "starts 1,024 samples before"),
        (RECORDS[:2] + RECORDS[3:], [3, 2, 3], "lost 1,024 samples"),
        (RECORDS[:4], [3], "cut short"),
        ([n + 10240 for n in RECORDS], [2, 1], "starts 10,240 samples after"),
    ],
    ids=["late", "early", "a lost record", "short", "of another time"],
)
def test_every_legacy_sample_is_kept_at_its_own_time(take, odd, numbers, widths, notice):
    for label in ("CH1", "CH2", "CH3"):
        build.continuous("d", label, numbers if label == odd else RECORDS)
    said, entries = take()
    assert f"{odd}.continuous" in said and notice in said
    assert [len(entry.channels) for entry in entries] == widths
    assert_in_place(entries, numbers, RECORDS, RECORDS)


def assert_in_place(entries, *numbers):
    first, total = min(map(min, numbers)), 0
    with ArfReader(Path("a.arf")) as arf:
        for entry in entries:
            assert [c.name for c in entry.channels] == sorted(c.name for c in entry.channels)
            for channel in entry.channels:
                samples = arf.read(entry.name, channel.name)
                own_s = channel.timebase.seconds(np.arange(len(samples)))
                expected = first + np.round((entry.timestamp - START + own_s) * 1024)
                np.testing.assert_array_equal(samples, expected)
                total += len(samples)
    assert total == 1024 * sum(map(len, numbers))


@pytest.mark.parametrize("seed", range(12))
def test_legacy_channels_may_each_lack_any_records(take, seed):
    rng = random.Random(seed)
    numbers = [sorted(rng.sample([3072, *RECORDS], rng.choice((5, 5, 6)))) for _ in range(4)]
    for label, own in enumerate(numbers):
        build.continuous("d", f"CH{label}", own)
    assert_in_place(take()[1], *numbers)


def test_an_event_is_in_the_entry_of_its_time_whichever_channels_that_has(take):
    for label, numbers in {"CH1": RECORDS[2:4], "CH2": RECORDS[2:4], "CH3": RECORDS}.items():
        build.continuous("d", label, numbers)
    Path("d/messages.events").write_text("4200 early\n6200 late\n")
    said, entries = take()
    assert "100_CH1.continuous is cut short" in said
    with ArfReader(Path("a.arf")) as arf:
        marks = [arf.read(entry.name, "marks").tolist() for entry in entries]
    assert marks == [[(104, b"early")], [(56, b"late")]]


def test_the_entry_after_a_late_start_can_go_to_a_sorter(arfd, take):
    build.continuous("d", "CH1", RECORDS[1:])
    build.continuous("d", "CH2", RECORDS)
    take()
    arfd("extract", "a.arf", "-o", "out", "--format", "dat", "--entry", "d_002")
    samples = np.fromfile(next(Path("out").glob("*.dat")), "<i2").reshape(-1, 2)
    np.testing.assert_array_equal(samples.T, [np.arange(5120, 10240)] * 2)


def test_damaged_numbers_or_a_damaged_end_cost_no_other_sample(take):
    build.continuous("d", "CH1", [0, 0, RECORDS[2] + 176, *RECORDS[3:]])
    paths = [build.continuous("d", f"CH{n}", RECORDS) for n in (2, 3, 4)]
    paths[0].write_bytes(paths[0].read_bytes()[:-3000] + bytes(3000))
    said, (entry,) = take()
    assert "a sample number in 100_CH1" in said and "damaged after 4,096 samples" in said
    assert [c.dataset.length for c in entry.channels] == [6144, 4096, 6144, 6144]
