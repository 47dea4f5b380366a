"""An imitation USB sound card, under the real PortAudio. usb_card.c is its ALSA plugin.

Like a `hw:` device it is memory-mapped, keeps real time, wakes once a period, overruns, can be
opened once in each direction, and takes only the formats and channel counts that it is given. Its
input and its output each have a clock. Its signals are those of the JACK card: counters, or a loop.
"""

import ctypes
import fcntl
import math
import mmap
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

S16, S32, FLOAT, S24 = 2, 10, 14, 32  # ALSA's numbers; S24 is packed in three bytes
HEADER = "/usr/include/alsa/pcm_external.h"  # which building it needs
_LIST = ctypes.c_uint32 * 8


class Settings(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_double) for name in ("epoch", "out_speed", "in_speed", "switched_at")),
        *((name, ctypes.c_double) for name in ("switched_speed", "open_s", "delay")),
        *((name, ctypes.c_int32) for name in ("is_unplugged", "is_loop", "output_hangs")),
        *((name, ctypes.c_int32) for name in ("gain", "has_agc")),
        *((name, _LIST) for name in ("formats", "rates", "outs", "ins")),
    ]


def _now():
    return time.clock_gettime(time.CLOCK_MONOTONIC_RAW)


class UsbCards:
    """Imitation USB cards, which are the only sound cards that a lab's programs can see."""

    def __init__(self, lab):
        self._folder, self.cards = lab.runtime, {}
        plugin, source = self._folder / "usb_card.so", Path(__file__).with_suffix(".c")
        compiler = ["cc", "-O1", "-shared", "-fPIC", "-o", plugin, source, "-lasound", "-lm"]
        subprocess.run(compiler, check=True)
        self._config = self._folder / "asoundrc"
        # PortAudio aborts if ALSA has no device at all.
        lines = [f'{kind}_type.usbcard.lib "{plugin}"\n' for kind in ("pcm", "ctl")]
        self._config.write_text("".join(lines) + "pcm.nowhere.type empty\n")
        lab.env["ALSA_CONFIG_PATH"] = str(self._config)

    def add(self, name="usb", formats=(FLOAT,), rates=(48000,), ins=(2,), outs=(2,), **settings):
        """Plug a card in, and return its `Settings`, which can be changed while it runs.

        The speeds are those of the card's two clocks, as multiples of the rate that it is opened
        at.
        """
        stem = self._folder / name
        with Path(f"{stem}.settings").open("w+b") as file:
            file.truncate(ctypes.sizeof(Settings))
            card = self.cards[name] = Settings.from_buffer(mmap.mmap(file.fileno(), 0))
        lists = {"formats": formats, "rates": rates, "ins": ins, "outs": outs}
        usual = {"epoch": _now(), "in_speed": 1, "out_speed": 1, "switched_at": math.inf}
        for key, value in (usual | settings | {k: _LIST(*v) for k, v in lists.items()}).items():
            getattr(card, key)
            setattr(card, key, value)
        with self._config.open("a") as config:
            for kind in ("pcm", "ctl"):
                config.write(f'{kind}."{name}" {{ type usbcard; stem "{stem}" }}\n')
        return card

    def switch_speed(self, speed, name="usb"):
        """Change the speed of both clocks, once, as a switch on an external clock does."""
        self.cards[name].switched_speed, self.cards[name].switched_at = speed, _now() + 0.1

    @contextmanager
    def output_in_use(self, name="usb"):
        """Keep the card's output busy, as a desktop's sound server does."""
        with Path(f"{self._folder / name}.output").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield


class UsbCard:
    """One card, with the methods of `JackCard`."""

    def __init__(self, cards, channels):
        self._cards, self._channels = cards, channels

    def start(self, name="feeder", signal="counter"):
        card = self._cards.cards.get(name) or self._cards.add(name, ins=(self._channels,))
        kind, _, delay = signal.partition(":")
        card.is_loop, card.delay, card.is_unplugged = kind == "loop", int(delay or 0), False
        return self

    plug = start

    def stop(self):
        for card in self._cards.cards.values():
            card.is_unplugged = True
