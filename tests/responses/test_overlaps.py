"""Test sounds that overlap a stimulus, in each command that could mistake them for the animal's."""

import csv
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest

from arfd.arf.model.layouts import event_layout
from arfd.arf.write.store import ArfFile
from arfd.offline.train.clips import survey
from arfd.responses.overlaps import StimulusSpans
from tests.support.offline_fixtures import RATE


@pytest.fixture
def pupil(song, tmp_path):
    """Write an entry with ten sounds and two stimuli, and an entry with no stimuli.

    One stimulus covers the 2nd sound and part of the 3rd. The other only touches the 6th.
    """
    song("a.arf", "e", "abcdeabcde", animal="or7")
    song("a.arf", "quiet", "ab", animal="or7")
    layout = event_layout("stimuli", RATE)
    rows = [(9000, 16_001, "tutor", 0), (32_000, 35_200, "click", 0)]
    with ArfFile(tmp_path / "a.arf") as file:
        file.entry("e").events("stimuli", layout).append(np.array(rows, layout.dtype))


@pytest.mark.parametrize("seed", range(30))
def test_a_sound_gets_the_last_stimulus_that_shares_time_with_it(seed):
    rng = np.random.default_rng(seed)
    starts, begins = (np.sort(rng.integers(60, size=n)).astype(float) for n in (25, 6))
    stops, stimuli = starts + rng.integers(1, 9, 25), mock.Mock()
    stimuli.spans = [(at, at + rng.integers(1, 9), f"s{n}") for n, at in enumerate(begins)]
    wanted = [
        next((name for a, b, name in stimuli.spans[::-1] if a < stop and start < b), "")
        for start, stop in zip(starts, stops, strict=True)
    ]
    assert StimulusSpans.names_over(stimuli, starts, stops).tolist() == wanted


def test_the_export_names_the_stimulus_counts_such_sounds_and_can_drop_them(arfd, table, pupil):
    every = table("a.arf")
    assert [row["during_stimulus"] for row in every] == ["", "tutor", "tutor", *[""] * 9]
    said = arfd("export", "a.arf", "-o", "a.arff")
    assert "2 sounds overlap a stimulus" in said.out + said.err
    assert "during_stimulus" not in Path("a.arff").read_text().partition("@RELATION")[2]
    assert table("a.arf", "--without-stimuli") == [r for r in every if not r["during_stimulus"]]
    for flags, count in [((), "10"), (("--without-stimuli",), "8")]:
        first = table("a.arf", "--per", "entry", *flags)[0]
        assert (first["labels_count"], first["stimuli_count"]) == (count, "2")
    assert "during_stimulus" not in table("a.arf", "--events", "stimuli")[0]


def test_files_with_no_stimuli_keep_their_released_columns(song, table):
    song("a.arf", "e", "ab")
    assert "during_stimulus" not in table("a.arf")[0]


def test_the_summary_counts_them_apart(arfd, pupil):
    arfd("summary", "a.arf", "--events", "labels", "-o", "out.csv")
    with Path("out.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["events"], row["during_stimuli"]) == ("10", "2")
    assert "during stimuli" in arfd("summary", "a.arf", "--events", "labels").out
    arfd("summary", "a.arf", "--events", "labels", "-o", "out.png")


def test_no_transition_is_counted_across_the_sounds_that_a_stimulus_hides(arfd, pupil):
    lines = arfd("plot", "a.arf", "--per", "name", "-o", "a.png").out.splitlines()
    assert lines[1].endswith("followed by") and lines[2].endswith("-  b 100%")


def test_training_grouping_and_the_picture_leave_them_out(arfd, pupil, tmp_path):
    found = survey(None, tmp_path / "a.arf")
    assert "".join(label.name for label in found.labelled[0].labels) == "adeabcde"
    assert found.during_stimuli == 2 and (9000, 16_001) in found.labelled[0].masked
    for command in (["group", "--groups", 3], ["plot", "--per", "name", "-o", "a.png"]):
        assert "Left out 2 sounds during a stimulus" in arfd(*command, "a.arf").out
    with h5py.File(tmp_path / "a.arf") as file:
        assert len(file["e/mic_groups"]) == 8
