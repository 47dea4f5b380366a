"""The viewer, in a real browser."""

import h5py
import numpy as np
from selenium.webdriver import ActionChains, Keys

from tests.support.harness import wait_for
from tests.support.pages import Viewer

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


class Page:
    def __init__(self, browser):
        self.browser = browser

    def press(self, *keys, held=None):
        actions = ActionChains(self.browser)
        if held:
            actions.key_down(held).send_keys(*keys).key_up(held).perform()
        else:
            actions.send_keys(*keys).perform()

    def text(self, selector):
        read = "return document.querySelector(arguments[0])?.innerText ?? ''"
        return self.browser.execute_script(read, selector)

    def until(self, selector, text):
        wait_for(lambda: text in self.text(selector), 30, f"{selector} {text}")

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def drawn(self):
        wait_for(lambda: self.find("#picture").get_attribute("aria-busy") == "false")

    def drag(self, start, stop):
        """Between two shares of the picture's width."""
        canvas = self.find("#picture")
        width = canvas.size["width"]
        first, last = (round(84 + share * (width - 84) - width / 2) for share in (start, stop))
        actions = ActionChains(self.browser, 0).move_to_element_with_offset(canvas, first, 0)
        actions.click_and_hold().move_by_offset(last - first, 0).release().perform()


def test_syllables_are_seen_heard_and_named_and_no_work_is_lost(browser, song, stored, tmp_path):
    song("a.arf", "e1", [""] * 5, "mic_song", note=MARKUP)
    song("a.arf", "e2", "xyz", "mic_names")
    with h5py.File(tmp_path / "a.arf", "a") as root:
        for n in range(300):
            root.create_group(f"more{n}").attrs.update(timestamp=[1_700_000_100, 0], bird=f"b{n}")
    found, predicted = stored("a.arf", "e1", "mic_song"), stored("a.arf", "e2", "mic_names")
    page = Page(browser)
    with Viewer(tmp_path / "a.arf") as viewer:
        browser.get(viewer.address)
        page.until("#hint", "Press Enter to start from mic_song")
        page.until("#rows", MARKUP)
        assert len(browser.find_elements("css selector", ".row")) < 20
        page.drawn()
        # The fifth tone, of 3 kHz, lasts from 0.9 to 1 s of 1.1.
        height = page.find("#picture").size["height"]
        at_3khz = (28 + 0.75 * (height - 28 - 64 - 20 - 22)) / height
        tone = wait_for(lambda: browser.execute_script(WHERE, at_3khz, "tone"))
        assert np.allclose([tone[0] * 1.1, tone[-1] * 1.1], [0.9, 1], atol=0.006)

        page.find("#slower [value='10']").click()
        page.press(" ")
        wait_for(lambda: max(browser.execute_script(WHERE, 0.2, "cursor"), default=0) > 0.02)
        page.press(" ")
        page.until("#play", "Play")

        page.press(Keys.ENTER, "ab", Keys.DELETE, "C", Keys.ENTER)
        page.until("#hint", "4 of 4")
        page.press(MARKUP, Keys.ENTER, "q")  # one key too many
        page.until("#tally", MARKUP)
        assert browser.execute_script(WARNS) and not browser.find_elements("id", "injected")
        page.press(Keys.PAGE_DOWN, Keys.ENTER, Keys.RIGHT, "\nw\n")  # ahead of the save
        page.until("#tally", "w")
        names = {0: "a", 1: "b", 3: "C", 4: MARKUP}
        assert stored("a.arf", "e1") == [(*found[n][:2], name) for n, name in names.items()]
        page.until("#rows", "4 labels")

        page.press(Keys.LEFT, held=Keys.SHIFT)
        page.press(Keys.RIGHT, Keys.RIGHT, held=Keys.CONTROL)
        page.press(Keys.DELETE)
        page.press("zyz", held=Keys.CONTROL)
        page.drag(0.02 / 0.7, 0.06 / 0.7)
        page.press("n")
        page.drag(0.4 / 0.7, 0.45 / 0.7)
        page.press("s", held=Keys.CONTROL)
        page.until("#state", "Saved")
        new, x, w, z = stored("a.arf", "e2")
        assert x == predicted[0] and (new[2], w[0], w[2], z[2]) == ("n", 9600, "w", "z")
        assert np.allclose([*new[:2], w[1]], [640, 1920, 14400], atol=40)
        assert 0 < 16000 - z[0] < z[1] - 19200 < 200
        assert not browser.execute_script(WARNS)

        first = browser.current_window_handle
        page.press(Keys.LEFT, "1")
        address = browser.current_url
        browser.switch_to.new_window()
        browser.get(address)
        page.until("#name", "e2")
        page.press(Keys.RIGHT, "2", Keys.PAGE_UP)
        page.until("#name", "e1")
        browser.switch_to.window(first)
        page.press(Keys.PAGE_DOWN)
        page.until("#toast", "not saved")
        assert page.find("#conflict").is_displayed() and page.text("#name") == "e2"
        assert [row[2] for row in stored("a.arf", "e2")] == list("2xwz")
        page.find("#mine").click()
        page.until("#state", "Saved")
        assert [row[2] for row in stored("a.arf", "e2")] == list("n1wz")

        page.find("#search").send_keys("bird=b287", Keys.ENTER)
        wait_for(lambda: page.text("#total") == "1 of 302 entries")
        page.press(Keys.PAGE_DOWN)
        page.until("#name", "more287")
        page.until("#notes", "no sampled channel")
        loaded = browser.execute_script("return performance.getEntriesByType('resource')")
        assert loaded and all(each["name"].startswith(viewer.address) for each in loaded)
        assert browser.get_log("browser") == []
    assert stored("a.arf", "e1", "mic_song") == found
    assert stored("a.arf", "e2", "mic_names") == predicted
