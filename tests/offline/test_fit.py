"""Test `arfd detect --fit`."""

import re

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from arfd.offline.detect.fit import pairs
from tests.support.synthetic import RATE, noise, with_tones

SPANS = [(1 + 0.1 * n, 1.07 + 0.1 * n) for n in range(12)]


@pytest.fixture
def echoing(add_entry):
    """Write two entries whose syllables are joined by a hum. Only the first has labels."""
    samples = with_tones(noise(3), [(1, 2.17)], size=400, hz=2000)
    samples = with_tones(samples, SPANS, size=1500).astype("i2")
    labels = np.array(SPANS, [("start", "f8"), ("stop", "f8")]), {"units": "s"}
    mic = samples, {"sampling_rate": RATE, "units": "", "datatype": 1}
    add_entry("a.arf", "labelled", mic=mic, labels=labels)
    add_entry("a.arf", "other", mic=mic)


@pytest.mark.parametrize("seed", range(30))
def test_times_are_paired_as_well_as_they_can_be(seed):
    truth, found = np.random.default_rng(seed).integers(100, size=(2, 20))
    near = csr_array(np.abs(truth[:, None] - found) <= 3)
    assert pairs(truth, found, 3) == np.sum(maximum_bipartite_matching(near) >= 0)


def test_the_printed_settings_part_the_syllables_of_every_entry(arfd, echoing, stored):
    arfd("detect", "a.arf", "--kind", "sound", "--name", "usual")
    said = arfd("detect", "a.arf", "--kind", "sound", "--fit").out
    assert "Fitted to 12 labels in 1 entry" in said and "1.00 for onsets" in said
    flags = re.search(r"--set.*", said)[0].split()
    arfd("detect", "a.arf", "--kind", "sound", "--name", "again", *flags)
    fitted = stored("a.arf", "other", "mic_sound")
    np.testing.assert_allclose(np.array(fitted)[:, :2] / RATE, SPANS, atol=0.01)
    assert fitted == stored("a.arf", "other", "mic_again")
    assert len(stored("a.arf", "other", "mic_usual")) < 12


def test_a_given_setting_is_kept_and_a_poor_match_is_said(arfd, echoing):
    said = arfd("detect", "a.arf", "--kind", "sound", "--fit", "--set", "threshold=2").out
    assert "threshold" not in said and "The match is poor" in said


def test_a_fit_with_too_few_labels_or_no_settings_to_choose_is_refused(arfd, song):
    song("a.arf", "e", "abc")
    assert "but found 3" in arfd("detect", "a.arf", "--kind", "song", "--fit", status=1).err
    assert "not edges" in arfd("detect", "a.arf", "--kind", "edges", "--fit", status=2).err
