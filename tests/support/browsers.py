"""Start real browsers that stay on this computer, and use a page in one as a person would."""

import ctypes
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from tests.support.harness import wait_for

LAPTOP = 1366, 650  # what a page gets of a small screen
GECKODRIVER = Path(sys.prefix, "firefox", "bin", "geckodriver")  # see system-packages.sh
_CLONE_NEWNET = 0x40000000


def start_chromium(find, folder):
    """Start Chromium, and return its driver. `find` returns the path of a program."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = find("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync disable-dev-shm-usage mute-audio"
    for flag in flags.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.add_argument(f"--user-data-dir={folder / 'browser'}")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return _sized(webdriver.Chrome(options, webdriver.ChromeService(find("chromedriver"))))


@contextmanager
def start_firefox(find, folder):
    """Run Firefox in a network with only loopback, since no setting keeps it from calling home.

    This thread is in that network meanwhile, and so is each server that it starts.
    """
    from selenium import webdriver

    options = webdriver.FirefoxOptions()
    options.binary_location = find("firefox-esr")
    options.add_argument("-headless")
    options.set_preference("media.cubeb.force_mock_context", True)  # plays, with no sound card
    options.set_preference("network.manage-offline-status", False)
    env = os.environ | {"HOME": str(folder)}
    service = webdriver.FirefoxService(find(str(GECKODRIVER)), env=env)
    with _only_loopback(), webdriver.Firefox(options, service) as driver:
        yield _sized(driver)


@contextmanager
def _only_loopback():
    libc = ctypes.CDLL(None, use_errno=True)
    with Path("/proc/thread-self/ns/net").open() as outside:
        assert libc.unshare(_CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        try:
            subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
            yield
        finally:
            assert libc.setns(outside.fileno(), _CLONE_NEWNET) == 0


def _sized(driver):
    driver.set_window_size(*LAPTOP)
    inner = driver.execute_script("return [innerWidth, innerHeight]")
    driver.set_window_size(*(2 * wanted - got for wanted, got in zip(LAPTOP, inner, strict=True)))
    return driver


class Page:
    def __init__(self, browser):
        self.browser = browser
        self.run = browser.execute_script

    def open(self, address):
        self.browser.get(address)
        self._note_errors()

    def reload(self):
        self.browser.refresh()
        self._note_errors()

    def follow(self, selector):
        """Click an element that leads to another page, and wait for that page.

        A script that is run in the meantime is lost.
        """
        before = urlsplit(self.browser.current_url).path
        self.click(selector)
        wait_for(lambda: urlsplit(self.browser.current_url).path != before, 40, "the next page")
        self._note_errors()

    def _note_errors(self):
        self.run("""
            window.errors ??= [];
            const note = (what) => window.errors.push(String(what));
            addEventListener("error", ({ message }) => note(message));
            addEventListener("unhandledrejection", ({ reason }) => note(reason));
        """)

    def errors(self):
        """Return what the page's scripts have thrown. Firefox's driver has no log."""
        logged = self.browser.get_log("browser") if self.browser.name == "chrome" else []
        own = [each["message"] for each in logged if each["source"] != "network"]
        return own + self.run("return window.errors ?? []")

    def loaded(self):
        """Return the addresses that the page has fetched."""
        return self.run("return performance.getEntriesByType('resource').map((each) => each.name)")

    def actions(self):
        from selenium.webdriver import ActionChains

        return ActionChains(self.browser, 0)

    def press(self, *keys, held=None):
        keys = [key.replace("\n", "\ue007") for key in keys]  # only Chromium takes that for Enter
        if held:
            self.actions().key_down(held).send_keys(*keys).key_up(held).perform()
        else:
            self.actions().send_keys(*keys).perform()

    def text(self, selector):
        """Return the first match's text, or its value if it is a field, or "" if it is hidden."""
        read = """const found = document.querySelector(arguments[0]);
            if (!found?.checkVisibility()) return "";
            if (found.matches("select")) return found.selectedOptions[0]?.text ?? "";
            return found.matches("input") ? found.value : found.innerText"""
        return self.run(read, selector)

    def until(self, selector, text):
        try:
            wait_for(lambda: text in self.text(selector), 40)
        except AssertionError:
            raise AssertionError(f"{selector} has {self.text(selector)!r}, not {text!r}") from None

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def find(self, selector):
        return wait_for(lambda: self.all(selector), 40, selector)[0]

    def click(self, selector):
        wait_for(lambda: self.find(selector).is_displayed() and self.find(selector).is_enabled())
        self.find(selector).click()

    def choose(self, select, value):
        self.click(f"{select} option[value='{value}']")

    def fill(self, selector, text):
        """Replace the contents of a field by typing."""
        self.click(selector)
        self.press("a", held="\ue009")  # Ctrl
        self.press("\ue003", text)  # Backspace

    def is_all_in_sight(self, selector):
        fits = """return [...document.querySelectorAll(arguments[0])].map((each) => {
            const { top, right, bottom } = each.getBoundingClientRect();
            const isWhole = each.scrollHeight <= each.clientHeight + 1;
            return isWhole && top >= 0 && right <= innerWidth && bottom <= innerHeight;
        })"""
        return set(self.run(fits, selector)) == {True}
