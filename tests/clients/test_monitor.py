"""The monitor, in a real browser and against real daemons."""

import http.client
import json
import os
import signal
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import pytest
import soundfile

from tests.support.harness import entries, wait_for

AVIARY = """
[devices.card]
kind = "file"
path = "calls.wav"
loop = true

[channels.mic]
device = "card"
input = 1

[channels.loud]
device = "card"
input = 2

[detectors.song]
kind = "sound"
channels = ["mic"]
level = 327.68

[recorders.box]
channels = ["mic"]
file = "aviary.arf"
mode = "manual"
metadata = { note = "<img src=x id=injected>" }
"""
MARKUP = '<b id="injected">&amp;</b>'
# How many points show a detection, the threshold, and a tone at the height of 3 kHz.
LOOK = """
const canvas = document.querySelector("#scope"), { width, height } = canvas;
const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
const seen = { detection: 0, threshold: 0, tone: 0 };
for (let n = 0; n < data.length; n += 4) {
  const [r, g, b, opacity] = data.subarray(n, n + 4), y = n / 4 / width / height;
  seen.detection += opacity == 255 && r == 74 && g == 222;
  seen.threshold += y > 0.7 && r == 255 && g == 198;
  seen.tone += Math.abs(y - 0.4) < 0.03 && r > 240 && g > 200 && b < 200;
}
return seen;
"""


def write_calls(path):
    """A 3 kHz call four times a second, beside a channel that clips."""
    seconds = np.arange(16_000) / 16_000
    calls = 0.1 * np.sin(2 * np.pi * 3000 * seconds) * (seconds % 0.25 < 0.1)
    clipped = np.clip(2 * np.sin(2 * np.pi * 100 * seconds), -1, 1)
    soundfile.write(path, np.column_stack([calls, clipped]), 16_000)


def test_the_page_shows_and_drives_rigs_and_no_other_site_can(lab, counter, monitor, browser):
    write_calls(lab.folder / "calls.wav")
    aviary, booth = lab.rig(AVIARY, "aviary").start(wait=False), counter(name="booth").start()
    aviary.status()
    address = monitor("--timeout", "2")
    browser.get(address)

    def find(selector):
        return wait_for(lambda: browser.find_elements("css selector", selector), what=selector)[0]

    def until_text(selector, text):
        read = "return document.querySelector(arguments[0])?.innerText ?? ''"
        wait_for(lambda: text in browser.execute_script(read, selector), what=f"{selector} {text}")

    until_text("#health", "Healthy")
    until_text(".disk", " left, ")
    until_text(".gaps", "no gaps")
    until_text(".metadata", "note: <img src=x id=injected>")
    until_text(".meter[data-name=mic] .value", "\N{MINUS SIGN}20")
    assert find(".meter.clipping").get_attribute("data-name") == "loud"
    until_text("#threshold", "\N{MINUS SIGN}40 dB")
    wait_for(lambda: min(browser.execute_script(LOOK).values()) > 30, what="the picture")

    find(".start").click()
    until_text(".state", "recording")
    find("#mark-name").send_keys(MARKUP + "\n")
    until_text("#activity", MARKUP)
    find("[name=threshold]").send_keys("loud\n")
    until_text("#toast", "must be a finite number")
    find("[name=threshold]").clear()
    find("[name=level]").send_keys("\ue009a\ue000", "1036\n")  # Ctrl-A, and type over it
    until_text("#threshold", "\N{MINUS SIGN}30 dB")
    assert aviary.status()["detectors"]["song"]["settings"]["level"] == 1036
    find(".stop").click()
    until_text(".state", "stopped")
    assert not browser.find_elements("id", "injected")

    find(".tab[data-name=booth]").click()
    until_text(".file", "booth.arf")
    os.kill(booth.pid("capture.model"), signal.SIGKILL)
    until_text(".gaps", "s lost")
    loaded = browser.execute_script("return performance.getEntriesByType('resource')")
    assert loaded and all(each["name"].startswith(address) for each in loaded)
    assert browser.get_log("browser") == []

    aviary.stop()
    find(".tab[data-name=aviary] .dot.bad")
    find(".tab[data-name=aviary]").click()
    until_text("#problems", "No daemon answers")
    [entry] = entries(lab.folder / "aviary.arf")
    assert entry.data["marks"]["name"].tolist() == [MARKUP.encode()]
    aviary.start()
    until_text(".meter[data-name=mic] .value", "\N{MINUS SIGN}20")

    browser.switch_to.new_window()
    files = partial(SimpleHTTPRequestHandler, directory=lab.folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), files) as other_site:
        threading.Thread(target=other_site.serve_forever, args=(0.05,), daemon=True).start()
        browser.get(f"http://127.0.0.1:{other_site.server_port}/")
        post = "return fetch(arguments[0], {method: 'POST', mode: 'no-cors', body: arguments[1]})"
        order = json.dumps({"rig": "booth", "op": "stop", "fields": {}})
        browser.execute_script(
            post + ".catch(() => null).then(() => null)", f"{address}api/order", order
        )
        other_site.shutdown()
    assert booth.status()["recorders"]["box"]["state"] in ("recording", "waiting")


@pytest.mark.long
def test_the_server_takes_orders_only_from_its_own_page(counter, monitor, arfctl):
    daemon = counter().start()
    own = urlsplit(monitor("--timeout", "60"))

    def ask(path, body=None, **headers):
        connection = http.client.HTTPConnection(own.netloc, timeout=60)
        headers = {key.replace("_", "-"): value for key, value in headers.items()}
        connection.request("POST" if body else "GET", path, body and json.dumps(body), headers)
        with connection.getresponse() as response:
            connection.close()
            return response

    origin, stop = f"http://{own.netloc}", {"rig": "rig", "op": "stop", "fields": {}}
    rebound = f"example.test:{own.port}"
    assert "frame-ancestors 'none'" in ask("/").headers["content-security-policy"]
    assert ask("/api/status", Host=rebound).status == 403
    assert ask("/api/status", Sec_Fetch_Site="cross-site").status == 403
    for headers in ({}, {"Origin": "null"}, {"Origin": f"http://{rebound}", "Host": rebound}):
        assert ask("/api/order", stop, **headers).status == 403
    for wrong in ({"op": "shutdown"}, {"rig": "other"}, {"fields": {"op": "shutdown"}}):
        assert ask("/api/order", stop | wrong, Origin=origin).status == 400
    assert ask("/api/stream?rig=rig&channel=mic1&span=nan").status == 400
    assert daemon.status()["recorders"]["box"]["state"] in ("recording", "waiting")
    assert ask("/api/order", stop, Origin=origin).status == 200
    assert daemon.status()["recorders"]["box"]["state"] in ("stopping", "stopped")
    assert "--port" in arfctl("monitor", "--port", own.port, status=1).stderr
