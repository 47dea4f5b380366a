"""Test `arfd group`, its picture, and turning groups into labels."""

from pathlib import Path

import numpy as np
import pytest

from arfd.features.sound import SOUND_FEATURES
from arfd.offline.group import cluster
from tests.support.accuracy.groups import name_by_groups
from tests.support.accuracy.syllables import score, split


@pytest.fixture
def days(song):
    for file in ("a.arf", "b.arf"):
        for entry in ("e1", "e2"):
            song(file, entry, "x" * 4, events="mic_found", animal="bu38")


def groups(stored, file):
    return [row for entry in ("e1", "e2") for row in stored(file, entry, "mic_groups")]


def test_like_sounds_share_a_group_across_files_in_any_order(arfd, days, stored):
    said = arfd("group", "a.arf", "b.arf", "--groups", 4).out
    assert 'Sorted 16 sounds of "found" into 4 groups' in said
    first = groups(stored, "a.arf")
    assert first == groups(stored, "b.arf") == first[:4] * 2
    assert [row[:2] for row in first[:4]] == [row[:2] for row in stored("a.arf", "e1", "mic_found")]
    assert sorted(row[2] for row in first[:4]) == ["g01", "g02", "g03", "g04"]
    arfd("group", "b.arf", "a.arf", "--groups", 4)
    assert groups(stored, "a.arf") == first
    arfd("check", "a.arf", "b.arf")


def test_groups_change_no_default_of_another_command(arfd, table, days):
    def defaults():
        return table("a.arf"), table("a.arf", "--per", "entry"), arfd("summary", "a.arf")

    before = defaults()
    arfd("group", "a.arf", "--groups", 2)
    assert defaults() == before


def test_a_table_of_renamed_groups_becomes_the_labels(arfd, table, days, stored):
    arfd("group", "a.arf", "--groups", 4)
    names = [row["class"] for row in table("a.arf", "--events", "groups")]
    text = Path("table.csv").read_text()
    for group, name in zip(names, ["a", "b", "b", ""], strict=False):
        text = text.replace(f",{group}\n", f",{name}\n")
    Path("named.csv").write_text(text)
    arfd("label", "a.arf", "named.csv")
    assert [row["class"] for row in table("a.arf")] == list("abbabb")
    assert [row[2] for row in groups(stored, "a.arf")] == names


def test_the_picture_lists_each_group_with_its_pitch(arfd, days, song):
    song("a.arf", "e3", "xxxx", events="mic_found")
    arfd("group", ".", "--groups", 4)
    said = arfd("plot", ".", "--events", "groups", "--per", "name", "-o", "groups.png").out
    rows = [line.split() for line in said.splitlines()[2:]]
    assert sorted((row[1], row[6]) for row in rows) == [
        ("5", f"{hz}") for hz in range(1000, 3000, 500)
    ]
    assert Path("groups.png").stat().st_size > 10_000


def test_what_would_mislead_is_refused_and_nothing_is_stored(arfd, days, song, tmp_path):
    song("other.arf", "e", "xxxx", events="mic_found", animal="or7")
    song("own.arf", "e", "xxxx", events="mic_groups")
    before = (tmp_path / "a.arf").read_bytes()
    assert "several animals" in arfd("group", "a.arf", "other.arf", status=2).err
    assert "only 8 sounds for 20 groups" in arfd("group", "a.arf", status=1).err
    assert "Choose from: found" in arfd("group", "a.arf", "--events", "song", status=2).err
    assert "not from `arfd group`" in arfd("group", "own.arf", "--groups", 2, status=1).err
    assert (tmp_path / "a.arf").read_bytes() == before
    arfd("group", "a.arf", "--groups", 2)
    arfd("group", "b.arf", "--groups", 3)
    picture = ["--events", "groups", "--per", "name", "-o", "a.png"]
    assert "grouped separately" in arfd("plot", "a.arf", "b.arf", *picture, status=2).err


def test_sounds_outside_the_tree_join_their_own_kind(monkeypatch):
    monkeypatch.setattr(cluster, "_MOST_IN_TREE", 100)
    rng, kinds = np.random.default_rng(0), np.repeat([0, 1, 2], [500, 300, 200])
    features = rng.normal(size=(3, len(SOUND_FEATURES)))[kinds]
    features += rng.normal(0, 0.2, features.shape)
    features[::9, 20] = np.nan
    found = cluster.cluster(features.astype("f4"), np.full(1000, 0.1, "f4"), 3)
    assert len(set(found)) == len(set(zip(found, kinds, strict=True))) == 3


@pytest.mark.long
def test_a_bengalese_finch_is_learnt_from_twenty_names(arfd, data, tmp_path):
    taught, others = split(data, "gy6or6")
    assert name_by_groups(arfd, taught, tmp_path / "bird.arf")["in their own group %"] >= 95
    arfd("train", "bird.arf", "-o", "bird.model")
    assert score(tmp_path / "bird.model", others)["error %"] <= 5
