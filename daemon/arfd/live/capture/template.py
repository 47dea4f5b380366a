"""The configuration that `arfd init` writes."""

import json
from collections.abc import Sequence

from arfd.live.capture.naming import Input, config_name, offered

_HEAD = """\
# A rig for arfd. Check it with `arfd run THIS_FILE --check`, and start it without --check.
# Times are in seconds, frequencies are in Hz, and inputs count from 1.
# Relative paths start at this file's folder.

[control]
# on_problem = ["/usr/local/bin/page-me"]   # runs when health changes; reads the message on stdin

[devices.card]
"""

_SIMULATED = """\
# No sound card was found, so this one is simulated. When `arfd devices` lists yours, replace the
# next two lines with:   device = "ITS NAME"
kind = "simulated"
signal = "song"
rate = 48000
channels = 1
"""

_CHANNEL = """
[channels.mic{n}]
device = "card"
input = {n}
datatype = "acoustic"   # or extrac_raw, extrac_hp, intrac_cc, ...
"""

_TAIL = """
# Finds the syllables in bouts of song, and ignores cage noise. Its threshold is automatic.
[detectors.song]
kind = "song"   # or "sound" to find calls and any other sound too, or "ultrasound" for rodents
channels = {channels}

# For several boxes, give each a recorder of its own, with its own channels and animal.
[recorders.box1]
channels = {channels}
file = "data/{{animal}}/{{date}}.arf"
metadata = {{ animal = "unnamed" }}
mode = "continuous"   # or "manual": only between `arfctl start` and `arfctl stop`

# To record only while the animal sings, replace the line above with these:
# mode = "triggered"
# trigger = "song"
# pre = 1.0
# post = 1.0

# hours = "06:00-20:00"   # local time
"""

_MOST_LISTED = 64


def template(inputs: Sequence[Input]) -> str:
    if not inputs:
        return _HEAD + _SIMULATED + _CHANNEL.format(n=1) + _TAIL.format(channels='["mic1"]')
    inputs = offered(inputs)
    has_sources = any(item.source and not item.source.endswith(".monitor") for item in inputs)

    def rank(item: Input) -> tuple[int, ...]:
        """Rank an input by how likely it is to be the rig's card, and not the computer's own.

        A real card with many inputs ranks highest.
        """
        unfit = item.source.endswith(".monitor") or (has_sources and item.is_sound_server)
        return not unfit, item.usual_channels, bool(item.usb_port), not item.source, item.is_default

    best = max(inputs, key=rank)
    count = min(best.usual_channels, _MOST_LISTED)
    lines = [f"device = {_quoted(config_name(best, inputs))}"]
    lines += [
        f"# device = {_quoted(config_name(item, inputs))}   # {item.channels} channels"
        for item in inputs
        if item is not best
    ]
    lines += [
        f"rate = {best.rate:.0f}",
        f"channels = {count}",
        f'format = "{best.exact_format}"   # use int24 for a 24-bit card; JACK needs float32',
    ]
    numbers = range(1, count + 1)
    channels = "".join(_CHANNEL.format(n=n) for n in numbers)
    names = json.dumps([f"mic{n}" for n in numbers])
    return _HEAD + "\n".join(lines) + "\n" + channels + _TAIL.format(channels=names)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
