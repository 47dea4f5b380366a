"""Test that naming a bird's sounds by their groups never loses a label that the user gave."""

import random
from itertools import pairwise

import h5py
import pytest
from selenium.webdriver import Keys

from arfd.offline.view.naming import with_names
from tests.support.harness import wait_for
from tests.support.pages import Viewer

SOUNDS = [(n, n + 0.5, "g01") for n in range(6)]


def test_only_sounds_that_the_user_has_left_alone_follow_their_groups():
    own = [(0, 0.5, "mine"), (1.1, 1.5, ""), (2, 2.2, ""), (2.2, 2.5, "b"), (3, 3.5, "a")]
    labels, naming = with_names(SOUNDS, own, None, ["a"] * 6)
    assert labels == [own[0], (1.1, 1.5, "a"), *own[2:], (4, 4.5, "a"), (5, 5.5, "a")]
    edited = [*labels[:5], (4, 4.5, "renamed")]  # and the last is deleted
    labels, naming = with_names(SOUNDS, edited, naming, ["c"] * 6)
    assert labels == [own[0], (1.1, 1.5, "c"), *edited[2:]]
    labels, naming = with_names(SOUNDS, labels, naming, [None] * 6)
    assert labels == [own[0], *edited[2:]]
    assert with_names(SOUNDS, labels, naming, [""] * 6)[0] == [own[0], (1, 1.5, ""), *edited[2:]]


@pytest.mark.parametrize("seed", range(50))
def test_no_naming_changes_a_name_of_the_users_or_makes_an_overlap(seed):
    rng = random.Random(seed)

    def spans(count):
        edges = sorted(rng.sample(range(40), 2 * count))
        return list(zip(edges[::2], edges[1::2], strict=True))

    sounds = [(*span, "g01") for span in spans(8)]
    labels = [(*span, rng.choice(["", "a", "b"])) for span in spans(rng.randrange(8))]
    own, naming = {each for each in labels if each[2]}, None
    for _ in range(6):
        names = rng.choices(["a", "b", "", None], k=len(sounds))
        labels, naming = with_names(sounds, labels, naming, names)
        assert with_names(sounds, labels, naming, names) == (labels, naming)
        assert own <= set(labels)
        assert all(one[1] <= other[0] for one, other in pairwise(labels))
        if labels:
            own.discard(labels[at := rng.randrange(len(labels))])
            labels[at] = (*labels[at][:2], "typed")
            own.add(labels[at])


@pytest.fixture
def bird(song, arfd, tmp_path):
    """Write and group two files of two entries. Each entry's three tones make three groups."""
    for file in ("a.arf", "b.arf"):
        for entry in ("e1", "e2"):
            song(file, entry, [""] * 3, "mic_song", animal="bu38")
    arfd("group", tmp_path, "--groups", 3)


def test_a_stale_naming_changes_nothing(bird, arfd, tmp_path, stored):
    with Viewer(tmp_path) as viewer:
        file = viewer.key("a.arf")
        first, second = viewer.ask("groups", file=file)

        def name(status, names, known=(None,), grouping=first["grouping"]):
            items = [
                {"entry": "e1", "channel": "mic", "names": ["z"] * 3, "known": [None, ["z"] * 3]},
                {"entry": "e2", "channel": "mic", "names": names, "known": known},
            ]
            items = [item | {"groups": {}} for item in items]
            return viewer.ask("name-groups", status, file=file, grouping=grouping, items=items)

        assert "grouped again" in name(400, ["a"] * 3, grouping="other")["error"]
        assert name(400, ["a", "b", "c\0"])["error"] and name(400, ["a"])["error"]
        assert viewer.ask("groups", file=file) == [first, second]
        assert name(200, ["a", None, ""]) == name(200, ["a", None, ""]) == [[None] * 3] * 2
        assert "another tab" in name(400, ["b"] * 3)["error"]
    assert stored("a.arf", "e2") == [(3200, 6400, "a"), (16000, 19200, "")]
    arfd("check", tmp_path / "a.arf")


def test_groups_are_seen_heard_and_named_in_all_their_entries(page, bird, arfd, stored, tmp_path):
    def names():
        groups = [row[2] for row in stored("a.arf", "e1", "mic_groups")]
        by_group = {3200 + 6400 * n: group for n, group in enumerate(groups)}
        places = [(file, entry) for file in ("a.arf", "b.arf") for entry in ("e1", "e2")]
        return [{by_group[row[0]]: row[2] for row in stored(*place)} for place in places]

    with Viewer(tmp_path) as viewer:
        page.open(viewer.address)
        page.until("#name", "e1")
        at = [row[2] for row in stored("a.arf", "e1", "mic_groups")].index("g01")
        place = {"file": viewer.key("b.arf"), "entry": "e2", "channel": "mic"}
        own = [[0.1 + 0.2 * at, 0.2 + 0.2 * at, "mine"]]
        viewer.ask("save", **place, version=viewer.ask("entry", **place)["version"], labels=own)
        page.follow("#groups")
        page.until("#name", "bu38 · g01")
        page.until("#hint", "You named 1 of these \u201cmine\u201d")
        wait_for(lambda: len(page.all(".tile [aria-busy=false]")) == 4)
        page.click(".tile canvas")
        wait_for(lambda: any("api/sound" in address for address in page.loaded()))

        page.press("x", Keys.BACKSPACE, "a")
        page.until("#name", "g02")
        page.press(Keys.ENTER, "call")
        page.click(".tile:has([title^='a.arf: e2']) input")  # which leaves the field open
        page.press(Keys.ENTER)
        page.until("#gallery", "call")
        page.click(".tile input")
        page.choose("#order", "longest")
        page.until("#hint", "only the 1 ticked sound")
        page.press(Keys.ESCAPE, "b", Keys.DELETE, "q")  # one key too many
        page.until("#total", "3 of 3 groups named, in 2 files")
        with h5py.File(tmp_path / "b.arf"):
            page.press("s", held=Keys.CONTROL)
            page.until("#notes", "b.arf is not saved")
        assert page.text("#state") == "Not saved"
        page.click("#save")
        page.until("#notes", "7 sounds named in 4 entries. 4 sounds dropped as noise. 1 sound left")
        usual = {"g01": "a", "g02": "b"}
        assert names() == [usual, usual | {"g02": "call"}, usual, usual | {"g01": "mine"}]

        page.reload()
        page.until("#group-list", "noise")
        page.click(".group[data-name=g01]")
        page.press("cd")
        page.follow("#entries")  # which saves
        page.until("#tally", "c \N{MULTIPLICATION SIGN} 1")
        usual = {"g01": "c", "g02": "d"}
        assert names() == [usual, usual | {"g02": "call"}, usual, usual | {"g01": "mine"}]

        # A new grouping keeps the names and the noise, and a sound's link selects that sound.
        page.follow("#groups")
        page.until("#name", "g01")
        arfd("group", tmp_path, "--groups", 2)
        page.reload()
        page.until("#notes", "These are different groups")
        before = [stored(file, "e2") for file in ("a.arf", "b.arf")]
        page.click("#save")
        page.until("#notes", "4 sounds dropped as noise")
        assert [stored(file, "e2") for file in ("a.arf", "b.arf")] == before
        onset_s = float(page.find(".tile canvas").get_attribute("title").split()[-2])
        page.open(page.find(".tile a").get_attribute("href"))
        page.until("#hint", f"{onset_s:.3f} s, 100.0 ms long")
