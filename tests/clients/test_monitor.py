"""Test the monitor in real browsers and against real daemons."""

import http.client
import json
import os
import re
import signal
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import pytest
import soundfile

from tests.support.edited_rig import box, reload, toml
from tests.support.edited_rig import counter as counter_table
from tests.support.harness import entries, log_of, wait_for
from tests.support.playback_rig import write_sounds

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
# How many points show a detection, the threshold, and a tone at the height of 3 kHz. Firefox
# reads the page's own array so slowly that the page would starve, so the script takes a copy.
LOOK = """
const canvas = document.querySelector("#scope"), { width, height } = canvas;
const data = new Uint8Array(canvas.getContext("2d").getImageData(0, 0, width, height).data);
const seen = { detection: 0, threshold: 0, tone: 0 };
for (let n = 0; n < data.length; n += 4) {
  const r = data[n], g = data[n + 1], b = data[n + 2], opacity = data[n + 3];
  const y = n / 4 / width / height;
  seen.detection += opacity == 255 && r == 74 && g == 222;
  seen.threshold += y > 0.7 && r == 255 && g == 198;
  seen.tone += Math.abs(y - 0.4) < 0.03 && r > 240 && g > 200 && b < 200;
}
return seen;
"""
# Keeps what the page hands to the loudspeaker, and when each piece is to begin. After 16 pieces it
# turns listening off, while a reply with more sound is on its way.
EAVESDROP = """
const start = AudioBufferSourceNode.prototype.start;
window.heard = [];
AudioBufferSourceNode.prototype.start = function (when) {
  window.heard.push([when * this.buffer.sampleRate, [...this.buffer.getChannelData(0)]]);
  start.call(this, when);
};
const fetched = fetch, button = document.querySelector("#listen");
window.fetch = async (...request) => {
  window.hasEnded = window.heard.length > 15 && button.ariaPressed === "false";
  const reply = await fetched(...request), text = await reply.clone().text();
  if (window.heard.length > 15 && text.includes('"samples"')) button.click();
  return reply;
};
"""
# Sends the form, and empties a field before the reply can have come.
TUNE_AND_TYPE_ON = """
document.querySelector("#tune").requestSubmit();
const field = Object.assign(document.querySelector("[name=level]"), { value: "" });
field.dispatchEvent(new Event("input"));
"""
# The rows of the stack in which a spike is drawn green.
SPIKING_ROWS = """
const canvas = document.querySelector("#stack"), { width, height } = canvas, rows = new Set();
const data = new Uint8Array(canvas.getContext("2d").getImageData(0, 0, width, height).data);
for (let n = 0; n < data.length; n += 4) {
  const y = Math.floor(n / 4 / width);
  if (data[n] == 74 && data[n + 1] == 222) rows.add(Math.floor((32 * (y - 17)) / (height - 38)));
}
return [...rows];
"""


def write_calls(path):
    """Write a sound file with a 3 kHz call four times a second, and a second channel that clips."""
    seconds = np.arange(16_000) / 16_000
    calls = 0.1 * np.sin(2 * np.pi * 3000 * seconds) * (seconds % 0.25 < 0.1)
    clipped = np.clip(2 * np.sin(2 * np.pi * 100 * seconds), -1, 1)
    soundfile.write(path, np.column_stack([calls, clipped]), 16_000)


def boxes(*animals, **keys):
    tables = {"devices.card": counter_table(8000, channels=len(animals))}
    for number, animal in enumerate(animals, 1):
        tables |= box(number, metadata={"animal": animal}, **keys)
    return tables


def marks(path):
    return [n.decode() for e in entries(path) if "marks" in e.data for n in e.data["marks"]["name"]]


def test_a_channel_is_seen_heard_and_tuned_and_no_other_site_gives_orders(page, lab, monitor):
    write_calls(lab.folder / "calls.wav")
    rig = lab.rig(AVIARY, "aviary").start()
    page.open(address := monitor("--timeout", "5"))
    page.click(".box .title")
    page.until(".disk", " left, ")
    page.until(".gaps", "no gaps")
    page.until(".metadata", "note: <img src=x id=injected>")
    page.until("#devices [data-name=mic] .value", "\N{MINUS SIGN}20")
    assert page.find("#devices .clipping").get_attribute("data-name") == "loud"
    page.until("#threshold", "\N{MINUS SIGN}40 dB")
    wait_for(lambda: min(page.run(LOOK).values()) > 30, what="the picture")
    page.until("#tune", "steps RMS")
    assert [each.text for each in page.all(".unit")][2:] == ["Hz", "s", "s"]

    page.run(EAVESDROP)
    page.click("#listen")
    wait_for(lambda: page.run("return window.hasEnded"), what="sound")
    starts, pieces = zip(*page.run("return window.heard"), strict=True)
    spectrum = np.abs(np.fft.rfft(np.concatenate(pieces)[:16_000], 16_000))
    assert spectrum.argmax() == pytest.approx(3000, abs=8)
    pauses = np.round(np.diff(starts)) - [len(each) for each in pieces[:-1]]
    assert pauses.min() == 0  # pieces join exactly, unless the computer was too busy

    page.fill("#mark-name", "early\n")
    page.until("#toast", "No entry is open on box")
    assert not page.find(".split").is_enabled()
    page.click(".start")
    page.until(".recorder .state", "recording")
    page.fill("#mark-name", MARKUP + "\n")
    page.until("#activity", f"Marked \u201c{MARKUP}\u201d in box_000001")
    page.fill("[name=threshold]", "loud\n")
    page.until("#toast", "must be a finite number")
    page.fill("[name=threshold]", "")
    page.fill("[name=level]", "1036\n")
    page.until("#threshold", "\N{MINUS SIGN}30 dB")
    assert rig.status()["detectors"]["song"]["settings"]["level"] == 1036
    assert not page.all("#injected")
    loaded = page.loaded()
    assert loaded and all(each.startswith(address) for each in loaded)

    first = page.browser.current_window_handle
    page.browser.switch_to.new_window()
    files = partial(SimpleHTTPRequestHandler, directory=lab.folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), files) as other_site:
        threading.Thread(target=other_site.serve_forever, args=(0.05,), daemon=True).start()
        page.browser.get(f"http://127.0.0.1:{other_site.server_port}/")
        post = "return fetch(arguments[0], {method: 'POST', mode: 'no-cors', body: arguments[1]})"
        order = json.dumps({"rig": "aviary", "op": "stop", "fields": {}})
        page.run(post + ".catch(() => null).then(() => null)", f"{address}api/order", order)
        other_site.shutdown()
    assert rig.status()["recorders"]["box"]["state"] == "recording"
    page.browser.switch_to.window(first)
    page.click(".stop")  # a manual recorder asks for no confirmation
    page.until(".recorder .state", "stopped")
    rig.stop()
    assert marks(lab.folder / "aviary.arf") == [MARKUP]
    assert any('Mark "early"' in line for line in log_of(lab.folder / "aviary.arf"))


def test_a_probe_is_stacked_and_tuned_on_one_channel_or_all(page, lab, monitor):
    tables = {
        "devices.amp": {"kind": "simulated", "signal": "spikes", "rate": 20000, "channels": 32},
        "channels.probe": {"device": "amp", "input": "1-32", "scale": 0.195, "units": "uV"},
        "detectors.units": {"kind": "spikes", "channels": ["probe"]},
        "recorders.box": {"channels": ["probe"], "file": "out.arf", "mode": "manual"},
    }
    rig = lab.rig(toml(tables)).start()
    rig.ask("tune", detector="units", channel="probe_007", settings={"threshold": 1000})

    def units():
        return rig.status()["detectors"]["units"]

    page.open(monitor("--timeout", "5"))
    page.click(".box .title")
    wait_for(lambda: set(page.run(SPIKING_ROWS)) >= set(range(32)) - {6}, what="the spikes")
    stack = page.find("#stack")
    y = round(18 + 6.5 * (stack.size["height"] - 38) / 32 - stack.size["height"] / 2)
    page.actions().move_to_element_with_offset(stack, 0, y).click().perform()
    page.until("#channel", "probe_007")
    page.until("[name=threshold]", "1000")
    page.until("#tune-note", "probe_007 has its own threshold")

    page.choose("#view", "trace")
    page.choose("#channel", "probe_002")
    page.until("[name=threshold]", "4.5")
    page.fill("[name=threshold]", "6\n")
    page.until("#activity", "Tuned units on probe_002: threshold 6")
    assert units()["channel_settings"]["probe_002"] == {"threshold": 6}
    usual = units()["settings"]
    assert usual["threshold"] == 4.5
    page.until("#tune", "uV")
    page.fill("[name=level]", "80\n")
    page.until("#threshold", "\N{MINUS SIGN}80 uV")
    assert units()["channel_in_force"]["probe_002"] | {"threshold": 4.5} == usual | {"level": 80}

    page.until("#tune-note", "dead_time, level.")
    page.fill("[name=level]", "70")
    page.run(TUNE_AND_TYPE_ON)
    page.until("#activity", "level 70")
    page.click("#tune button")
    wait_for(lambda: "probe_002" not in units()["channel_settings"])

    page.choose("#reach", "all")
    page.until("[name=threshold]", "4.5")
    page.fill("[name=threshold]", "5\n")
    page.until("#toast", "keep their own setting: probe_007.")
    assert units()["settings"] == usual | {"threshold": 5}


def test_what_a_reload_removes_is_named_and_nothing_takes_its_place(page, lab, monitor):
    tables = boxes("bu38", "or7")
    rig = lab.rig(toml(tables)).start()
    page.open(monitor("--timeout", "5"))
    page.click("#overview [data-name=box1] .title")
    page.click("#devices [data-name=mic2]")
    page.until("#mark-recorder", "box2 (or7)")
    picture = "return document.querySelector('#scope').toDataURL()"
    page.choose("#view", "trace")
    empty = page.run(picture)
    wait_for(lambda: page.run(picture) != empty)
    page.click("#freeze")
    page.until("#scope-note", "Frozen: mic2")
    page.fill("#mark-name", "injection")
    frozen = page.run(picture)
    reload(rig, {name: table for name, table in tables.items() if not name.endswith("2")})
    page.until("#scope-note", "mic2 is no longer on this rig")
    assert (page.text("#channel"), page.run(picture)) == ("mic2 (removed)", frozen)
    page.click("#mark button")
    page.until("#toast", 'There is no recorder "box2"')
    page.reload()
    page.until("#mark-recorder", "box2 (removed)")
    rig.stop()
    assert marks(lab.folder / "box1.arf") == marks(lab.folder / "box2.arf") == []


def test_an_order_is_obeyed_once_and_at_once_among_many_windows(page, lab, monitor):
    rig = lab.rig(toml(boxes("bu38"))).start()
    page.open(address := monitor("--timeout", "5") + "#rig=rig")
    first = page.browser.current_window_handle
    for _ in range(6):
        page.browser.switch_to.new_window("window")
        page.open(address)
        page.until(".meter .value", "0")
    page.browser.switch_to.window(first)
    page.fill("#mark-name", "peck")
    assert page.run("return document.hidden") is False
    # Both clicks in one script, since a driver on a busy computer can take a second over each.
    twice = "for (const _ of [1, 2]) document.querySelector(arguments[0]).click()"
    page.run(twice, "#mark button")
    page.until("#activity", "Marked")
    page.run(twice, ".split")
    page.until("#activity", "box1_000002 opened")

    page.click(".stop")
    page.until("#question", "Stop box1 (bu38) on rig?")
    second_click = "new MouseEvent('click', { detail: 2, bubbles: true, cancelable: true })"
    page.run(f"document.querySelector('#agree').dispatchEvent({second_click})")
    page.click("#confirm [autofocus]")
    assert rig.record_for(1)["recorders"]["box1"]["state"] == "recording"
    page.click(".stop")
    page.click("#agree")
    page.until(".recorder .state", "stopped")
    rig.stop()
    assert marks(path := lab.folder / "box1.arf") == ["peck"] and len(entries(path)) == 2


def test_each_rig_keeps_its_own_place_activity_and_history(page, lab, counter, monitor):
    first = counter(name="a").start()
    page.open(monitor("--timeout", "2"))
    page.find(".tab[data-name=a]")
    second = counter(name="b").start()
    page.click(".tab[data-name=b]")
    page.choose("#channel", "mic10")
    os.kill(second.pid("capture.model"), signal.SIGKILL)
    page.until("#activity", "Gap of")
    page.until("#history", "was killed")
    page.reload()
    page.until(".file", "b.arf")
    page.until("#history", "was killed")
    assert page.text("#channel") == "mic10" and page.text("#activity").count("Gap of") == 1

    second.kill_all()
    page.find(".tab[data-name=b] .dot.bad")
    page.click(".tab[data-name=a]")
    page.until(".file", "a.arf")
    page.fill("#mark-name", "for a")
    page.click(".stop")
    assert "killed" not in page.text("#history") and "Gap" not in page.text("#activity")
    page.browser.back()
    page.until("#problems", "No answer since")
    assert page.text("#mark-name") == page.text("#question") == ""
    activity = page.text("#activity")
    first.ask("split")
    first.record_for(2)
    assert "b.arf" in page.text(".file") and page.text("#activity") == activity
    assert page.text("#health") == "No answer" and page.run(
        "return document.querySelector('#rig').inert"
    )
    page.click("#home")
    page.until(".box.stale", "no answer")
    second.start()
    wait_for(lambda: not page.all(".box.stale"))


def test_eight_boxes_fit_a_small_screen_and_tell_who_sang(page, lab, monitor):
    write_sounds(lab.folder)
    write_calls(lab.folder / "calls.wav")
    calls, hum = soundfile.read(lab.folder / "calls.wav")[0][:, 0], np.sin(np.arange(16_000)) / 1e4
    soundfile.write(
        lab.folder / "in.wav", np.column_stack([calls + hum] * 6 + [hum, 0 * hum]), 16_000
    )
    tables = boxes(*(f"bird{n}" for n in range(1, 9)), mode="triggered", trigger="song") | {
        "devices.card": {
            "kind": "file",
            "path": "in.wav",
            "loop": True,
            "start": "2026-05-01T07:00:00",
        },
        "detectors.song": {
            "kind": "sound",
            "channels": [f"mic{n}" for n in range(1, 9)],
            "level": 300,
        },
        "outputs.speaker": {"device": "card", "output": 1, "folder": "sounds"},
        "feedback.escape": {
            "detector": "song",
            "sound": "click",
            "pitch": [0, 2900],
            "pitch_window": [0.02, 0.05],
            "pitch_band": [2500, 4500],
        },
    }
    tables["feedback.constructor"] = tables["feedback.escape"] | {"pitch": [0, 2000]}
    tables["recorders.box1"]["outputs"] = ["speaker"]
    lab.rig(toml(tables)).start()
    page.open(monitor("--timeout", "5"))
    page.until("[data-name=box8] .trouble", "mic8 is digitally silent")
    page.until("[data-name=box1] .song", "sounds today")
    page.until("[data-name=box1] .meter", "\N{MINUS SIGN}20")
    singer, silent = page.text("[data-name=box1]"), page.text("[data-name=box7]")
    assert "bird1" in singer and "last 2026-05-01 07:0" in singer and "s listened" in singer
    assert "song at 0\u20132900 Hz \u2192 click" in singer
    assert re.search(r"0 hits, [1-9]\d* escapes", singer)
    assert re.fullmatch(r"7:00 \d+", page.find(".hours").get_attribute("aria-label"))
    assert "3000 Hz, against the threshold of 2900 Hz" in page.find(".pitches").get_attribute(
        "title"
    )
    assert "No song today" in silent and "none lost" in silent and "silent" not in silent
    assert len(page.all(".box")) == 8 and page.is_all_in_sight(".box")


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
    assert ask("/main.js", Host=rebound).status == 403
    assert ask("/main.js", Sec_Fetch_Site="cross-site").status == 403
    for headers in ({}, {"Origin": "null"}, {"Origin": f"http://{rebound}", "Host": rebound}):
        assert ask("/api/order", stop, **headers).status == 403
    for wrong in ({"op": "shutdown"}, {"rig": "other"}, {"fields": {"op": "shutdown"}}):
        assert ask("/api/order", stop | wrong, Origin=origin).status == 400
    assert ask("/api/updates", {"streams": [{"kind": "stack"}]}, Origin=origin).status == 400
    assert daemon.status()["recorders"]["box"]["state"] in ("recording", "waiting")
    assert ask("/api/order", stop, Origin=origin).status == 200
    assert daemon.status()["recorders"]["box"]["state"] in ("stopping", "stopped")
    assert "--port" in arfctl("monitor", "--port", own.port, status=1).stderr
