"""Configurations that several tests share, and helpers that query the `counter` rig."""

import json

from tests.support.harness import account


def counter(device="", recorder="", extra="", rate=8000, channels=2, file="out.arf"):
    """Return the configuration of a simulated int16 counter. Each sample identifies its frame."""
    return f"""
[devices.card]
kind = "simulated"
signal = "counter"
rate = {rate}
channels = {channels}
{device}

[channels.a]
device = "card"
input = 1

[channels.b]
device = "card"
input = 2

[recorders.box]
channels = ["a", "b"]
file = "{file}"
{recorder}
{extra}
"""


def card(name, channels, sample_format="float32", device="", recorder="", extra=""):
    return f"""
[devices.card]
device = "{name}"
rate = 48000
channels = {channels}
format = "{sample_format}"
{device}

[channels.in]
device = "card"
input = "1-{channels}"

[recorders.box]
channels = ["in"]
file = "out.arf"
{recorder}
{extra}
"""


def pulses(device="", recorder="", extra="", file="out.arf", rate=8000):
    """Return the configuration of a line that is high from 0.5 s to 0.6 s of each second.

    The configuration includes the line's detector.
    """
    return f"""
[devices.card]
kind = "simulated"
signal = "pulses"
rate = {rate}
{device}

[channels.line]
device = "card"
input = 1

[detectors.ttl]
kind = "edges"
channels = ["line"]

[recorders.box]
channels = ["line"]
file = "{file}"
{recorder}
{extra}
"""


def replay(path, detector, recorder="", device="speed = 0", file="out.arf"):
    return f"""
[devices.card]
kind = "file"
path = "{path}"
start = 2026-05-01T07:00:00Z
{device}

[channels.mic]
device = "card"
input = 1

[detectors.found]
channels = ["mic"]
{detector}

[recorders.box]
channels = ["mic"]
file = "{file}"
{recorder}
"""


def program(words, device="", rate=8000, channels=2, extra=""):
    """Return the configuration of a `command` device, whose channels are in_001 and so on."""
    return f"""
[devices.amp]
kind = "command"
command = {json.dumps([str(word) for word in words])}
rate = {rate}
channels = {channels}
{device}

[channels.in]
device = "amp"
input = "1-{channels}"

[recorders.box]
channels = ["in"]
file = "out.arf"
{extra}
"""


def only_run(lab, *names):
    """Return the numbers of frames that the only run of a `counter` rig stored and lost."""
    (totals,) = account([lab.folder / name for name in names or ["out.arf"]], "a").values()
    return totals


def is_recording(status, name="box"):
    return status["recorders"][name]["state"] == "recording"
