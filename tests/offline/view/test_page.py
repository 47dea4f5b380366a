"""Test the viewer in real browsers."""

import re

import h5py
import numpy as np
import pytest
from selenium.webdriver import Keys

from tests.support.harness import wait_for
from tests.support.pages import Viewer
from tests.support.synthetic import noise, with_spikes, with_tones

MARKUP = '<b id="injected">&amp;</b>'
# The shares of the picture's width at which a colour shows, at a share of its height.
WHERE = """
const canvas = document.querySelector("#picture"), [height, test] = arguments, left = 84;
const y = Math.round(height * canvas.height), width = canvas.width - left;
const { data } = canvas.getContext("2d").getImageData(left, y, width, 1), found = [];
for (let x = 0; x < width; x++) {
  const [r, g, b] = data.subarray(4 * x);
  const shows = test == "cursor" ? r == 255 && g == 198 : r > 200 && g > 120 && b < 200;
  if (shows) found.push(x / width);
}
return found;
"""
WARNS = "return !dispatchEvent(new Event('beforeunload', {cancelable: true}))"


# The next request is carried out, and its reply never reaches the page.
LOSE_A_REPLY = """
const { fetch } = window;
window.fetch = async (address, request) => {
  const response = await fetch(address, request);
  if (address !== "api/save") return response;
  window.fetch = fetch;
  throw new TypeError();
};
"""


def drawn(page):
    wait_for(lambda: page.find("#picture").get_attribute("aria-busy") == "false")


def point(page, share, y):
    """Return actions that begin at a share of the picture's width, `y` pixels from its top."""
    canvas = page.find("#picture")
    x = round(84 + share * (canvas.size["width"] - 84) - canvas.size["width"] / 2)
    return page.actions().move_to_element_with_offset(canvas, x, y - canvas.size["height"] // 2)


def drag(page, start, stop, y=150):
    """Drag between two shares of the picture's width. The labels' strip is at a `y` of 14."""
    pixels = round((stop - start) * (page.find("#picture").size["width"] - 84))
    point(page, start, y).click_and_hold().move_by_offset(pixels, 0).release().perform()


def save(page):
    page.press("s", held=Keys.CONTROL)
    page.until("#state", "Saved")


def test_syllables_are_seen_heard_and_named(page, song, stored, tmp_path):
    song("a.arf", "e1", [""] * 5, "mic_song", note=MARKUP)
    song("a.arf", "e2", "xyz", "mic_names")
    found, predicted = stored("a.arf", "e1", "mic_song"), stored("a.arf", "e2", "mic_names")
    with Viewer(tmp_path / "a.arf") as viewer:
        page.open(viewer.address)
        page.until("#hint", "Press Enter to start from mic_song")
        page.until("#rows", MARKUP)
        drawn(page)
        # The fifth tone, of 3 kHz, lasts from 0.9 to 1 s of 1.1.
        height = page.find("#picture").size["height"]
        at_3khz = (28 + 0.75 * (height - 28 - 56 - 3 - 20 - 22)) / height
        tone = wait_for(lambda: page.run(WHERE, at_3khz, "tone"))
        assert np.allclose([tone[0] * 1.1, tone[-1] * 1.1], [0.9, 1], atol=0.006)

        page.choose("#slower", 10)
        page.press(" ")
        wait_for(lambda: max(page.run(WHERE, 0.2, "cursor"), default=0) > 0.02)
        page.press(" ")
        page.until("#play", "Play")

        page.press(Keys.ENTER, "ab", Keys.DELETE, "C", Keys.ENTER)
        page.until("#hint", "4 of 4")
        page.press(MARKUP, Keys.ENTER, "q")  # one key too many
        page.until("#tally", MARKUP)
        assert page.run(WARNS) and not page.all("#injected")
        page.press(Keys.PAGE_DOWN, Keys.ENTER, Keys.RIGHT, "\nw\n")  # ahead of the save
        page.until("#tally", "w")
        names = {0: "a", 1: "b", 3: "C", 4: MARKUP}
        assert stored("a.arf", "e1") == [(*found[n][:2], name) for n, name in names.items()]
        page.until("#rows", "4 labels")

        page.press(Keys.LEFT, held=Keys.SHIFT)
        page.press(Keys.RIGHT, Keys.RIGHT, held=Keys.CONTROL)
        page.press(Keys.DELETE)
        page.press("zyz", held=Keys.CONTROL)
        drag(page, 0.02 / 0.7, 0.06 / 0.7)
        page.press("n")
        drag(page, 0.4 / 0.7, 0.45 / 0.7, y=14)
        save(page)
        new, x, w, z = stored("a.arf", "e2")
        assert x == predicted[0] and (new[2], w[0], w[2], z[2]) == ("n", 9600, "w", "z")
        assert np.allclose([*new[:2], w[1]], [640, 1920, 14400], atol=50)
        assert 0 < 16000 - z[0] < z[1] - 19200 < 200
        assert not page.run(WARNS)
        loaded = page.loaded()
        assert loaded and all(each.startswith(viewer.address) for each in loaded)
    assert stored("a.arf", "e1", "mic_song") == found
    assert stored("a.arf", "e2", "mic_names") == predicted


def test_no_slip_of_the_hand_spoils_a_label(page, song, stored, tmp_path):
    song("a.arf", "e", "abcde")  # of 1.1 s, with labels from 0.1 to 0.2 s, 0.3 to 0.4 s and so on
    a, b, c, d, e = stored("a.arf", "e")
    with Viewer(tmp_path / "a.arf") as viewer:
        page.open(viewer.address)
        drawn(page)
        drag(page, 0.1 / 1.1, 0.6 / 1.1)
        page.until("#hint", "From 0.100 s, 500.0 ms long")
        page.press("m")
        page.until("#toast", "covers several labels")
        assert page.text("#state") == "Saved"
        drag(page, 0.1 / 1.1, 0.6 / 1.1, y=14)  # past the label's other edge
        page.press("xy", Keys.BACKSPACE, Keys.BACKSPACE)
        page.until("#hint", "1 of 5: a, at 0.100 s, 100.0 ms")
        page.press("i", Keys.ENTER, "intro note")
        save(page)
        assert stored("a.arf", "e") == [(*a[:2], "i"), (*b[:2], "intro note"), c, d, e]

        page.press(Keys.ENTER, "typed")
        drag(page, 0.75 / 1.1, 0.8 / 1.1)  # the click keeps that name
        page.press("h")
        point(page, 0.93 / 1.1, 150).click().perform()
        page.press("i", held=Keys.CONTROL)
        page.until("#hint", "7 of 7: no name")
        page.press("f")
        save(page)
        rows = stored("a.arf", "e")[2:]
        assert [row[2] for row in rows] == ["typed", "d", "h", "e", "f"]
        assert (rows[0][:2], rows[1][0], rows[2][1], rows[3][0], rows[4][1]) == (
            c[:2],
            *d[:2],
            *e[:2],
        )
        assert rows[1][1] == rows[2][0] == pytest.approx(24_000, abs=60)
        assert rows[3][1] == rows[4][0] == pytest.approx(29_760, abs=60)


def test_a_longer_name_stays_in_its_entry_however_that_is_left(page, song, stored, tmp_path):
    for entry in ("e1", "e2"):
        song("a.arf", entry, ["", ""])
    with Viewer(tmp_path / "a.arf") as viewer:
        page.open(viewer.address)
        page.until("#rows", "2 unnamed")
        page.press(Keys.ENTER, "clicked")
        page.actions().move_to_element_with_offset(page.find("#rows"), 0, 62).click().perform()
        page.until("#name", "e2")
        page.press(Keys.ENTER, "back")
        page.browser.back()
        page.until("#name", "e1")
        page.press(Keys.ENTER, "cancelled", Keys.ESCAPE, Keys.ENTER, Keys.PAGE_DOWN)
        page.until("#name", "e2")
        drag(page, 0.1 / 0.5, 0.35 / 0.5)
        page.press("w", Keys.BACKSPACE)
        page.until("#hint", "From 0.100 s")
        assert page.text("#state") == "Saved"
    names = [[row[2] for row in stored("a.arf", entry)] for entry in ("e1", "e2")]
    assert names == [["clicked", ""], ["back", ""]]


def test_a_conflict_shows_both_versions_and_a_lost_reply_is_none(page, song, stored, tmp_path):
    song("a.arf", "e1", "abc")
    song("a.arf", "e2", "a")
    with Viewer(tmp_path / "a.arf") as viewer:
        page.open(viewer.address)
        drawn(page)
        page.run(LOSE_A_REPLY)
        page.press(Keys.RIGHT, "1")
        page.press("s", held=Keys.CONTROL)
        page.until("#notes", "Not saved")
        page.press("2")
        save(page)

        for button, kept in (("#mine", "12m"), ("#theirs", "t2m")):
            page.press(Keys.ESCAPE, Keys.LEFT, "m" if button == "#mine" else "n")
            page.until("#state", "Not saved")
            place = {"file": viewer.key("a.arf"), "entry": "e1", "channel": "mic"}
            entry = viewer.ask("entry", **place)
            entry["labels"][0][2] = "t"
            viewer.ask("save", **place, version=entry["version"], labels=entry["labels"])
            page.press(Keys.PAGE_DOWN)
            page.until("#toast", "not saved")
            assert "Only here: t at 0.100\u20130.200 s" in page.text("#stored")
            assert "Only here: 1 at 0.100\u20130.200 s" in page.text("#yours")
            assert page.text("#name") == "e1" and page.is_all_in_sight("#conflict")
            page.click(button)
            page.until("#state", "Saved")
            assert "".join(row[2] for row in stored("a.arf", "e1")) == kept


def test_the_list_waits_is_in_order_and_is_searched_and_the_address_leads_back(
    page, song, tmp_path
):
    song("late.arf", "e1", ["a", "", "c"], animal="G402")
    song("late.arf", "e2", "abc", animal="G402")
    song("late.arf", "e3", "ab", "mic_song", animal="G402")
    song("early.arf", "first", "a", animal="bu38")
    with h5py.File(tmp_path / "late.arf", "a") as root:
        for n, name in enumerate(["e2", "e1", "e3"], 1):
            root[name].attrs["timestamp"] = [1_700_000_000 + n, 0]
        for n in range(300):
            root.create_group(f"more{n}").attrs.update(timestamp=[1_700_000_100, 0], bird=f"b{n}")
    (folder := tmp_path / "data").mkdir()
    with Viewer(folder) as viewer:
        page.open(viewer.address)
        page.until("#total", "waiting for files")
        (tmp_path / "early.arf").rename(folder / "b.arf")
        page.until("#name", "first")
        (tmp_path / "late.arf").rename(folder / "a.arf")
        page.until("#rows", "1 unnamed")
        names = re.findall(r"^(\w+\.arf|first|e\d)\b", page.text("#rows"), re.M)
        assert names == ["b.arf", "first", "a.arf", "e2", "e1", "e3"] and len(page.all(".row")) < 20

        def until_total(text):
            wait_for(lambda: page.text("#total") == text, what=text)

        page.fill("#search", "animal: G402 unlabelled\n")
        until_total("2 of 304 entries")
        page.press(Keys.PAGE_DOWN)
        page.until("#name", "e1")
        page.press(Keys.UP)
        wait_for(lambda: "span=0.35" in page.browser.current_url)
        zoomed = page.browser.current_url
        page.press("b", Keys.PAGE_DOWN)
        page.until("#name", "e3")
        until_total("1 of 304 entries")
        place = {"file": viewer.key("a.arf"), "entry": "e2", "channel": "mic"}
        viewer.ask("save", **place, version=viewer.ask("entry", **place)["version"], labels=[])
        until_total("2 of 304 entries")

        def is_back():
            page.until("#name", "e1")
            drawn(page)
            point(page, 0.5, 150).perform()
            assert page.text("#search") == "animal: G402 unlabelled"
            assert page.find("#scroll").is_enabled() and "span=0.35" in page.browser.current_url

        page.browser.back()
        is_back()
        page.reload()
        is_back()
        page.fill("#search", "bird=b287\n")
        until_total("1 of 304 entries")
        page.press(Keys.PAGE_DOWN)
        page.until("#notes", "no sampled channel")
        page.open(zoomed)
        is_back()


def test_spikes_lie_under_the_song_and_the_pointer_measures_both(page, add_entry, tmp_path):
    sound = with_tones(noise(1), [(0.4, 0.6)], size=3276.8).astype("i2")
    wave = 5000 * np.sin(2 * np.pi * 4 * np.arange(32_000) / 32_000)
    neural = with_spikes(wave, [16_000], -1000).astype("i2")
    rate = {"sampling_rate": 32_000}
    datasets = {"mic": (sound, rate | {"units": "", "datatype": 1})}
    for n in range(1, 7):
        datasets[f"el{n}"] = neural, rate | {"units": "uV", "datatype": 23}
        datasets[f"el{n}_spikes"] = [16_000], rate | {"units": "samples", "datatype": 1001}
    add_entry("a.arf", "e", **datasets)
    before = (tmp_path / "a.arf").read_bytes()

    def readout(share, y):
        drawn(page)
        point(page, share, y + 1).move_by_offset(0, -1).perform()
        return page.text("#readout").replace("\N{MINUS SIGN}", "-").replace(",", "")

    with Viewer(tmp_path / "a.arf") as viewer:
        page.open(viewer.address)
        page.until("#more", "+ 4 channels")
        height = page.find("#picture").size["height"]
        assert height > 400 and page.is_all_in_sight("section, #tools > :not([hidden])")
        page.fill("#low", "2\n")
        page.fill("#high", "4\n")
        page.choose("#window", 1024)
        spectrogram = 3 * (height - 50) // 7 - 3
        middle = 28 + (spectrogram - 56 * (spectrogram > 168)) // 2
        found = re.fullmatch(r"mic · (\S+) s · (\d+) Hz · (\S+) dB", readout(0.5, middle))
        assert [*map(float, found.groups())] == [
            pytest.approx(0.5, abs=0.003),
            pytest.approx(3000, abs=30),
            pytest.approx(-20, abs=2),
        ]

        def value_at_crest():
            return float(re.match(r"el4 · \S+ s · (\S+)", readout(1 / 16, height - 50))[1])

        assert abs(value_at_crest()) < 5
        page.click("#high-pass")
        assert value_at_crest() == pytest.approx(5000, abs=20)
        page.click("#more summary")
        page.click("#lanes [value=el6]")
        page.until("#more", "+ 5 channels")
        wait_for(lambda: "el6" in page.browser.current_url)
        page.reload()
        page.until("#more", "+ 5 channels")
        assert (page.text("#low"), page.text("#window")) == ("2", "1024 (32 ms)")

        assert not page.text("#keys")
        page.click("#legend")
        assert "split at the pointer" in page.text("#keys") and page.is_all_in_sight("section")
        page.choose("#channel", "el1")
        page.until("#view", "Trace")
        assert "Enter" not in page.text("#hint") and not page.all("#sources button")
        page.press(Keys.ENTER, Keys.PAGE_DOWN)
        page.until("#toast", "no further entry")
    assert (tmp_path / "a.arf").read_bytes() == before
