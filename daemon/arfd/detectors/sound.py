"""Detect syllables and calls by comparing a band-passed envelope with adaptive thresholds.

The signal's power is summed into hops of about 1 ms, counted from the start of the stream.
Everything after that works on hops, so the result does not depend on how the samples were divided
into blocks. A hop belongs to a sound while the envelope is above all three of:

- the noise floor, a low percentile of the last ten seconds;
- a share of the recent peak, which separates syllables from breaths where the floor is very low;
- a share of what was heard just before, which separates syllables from their own echo.

Digital silence says nothing about the room, so it never enters the floor. The exception is a source
that has no floor at all, such as a synthesiser or a converter whose noise is under one step. Such a
source is called gated, and is recognised by short sounds or flickers between silences. Its floor
comes from the smallest change between two samples, since the stored type does not show the size of
a step.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from arfd.detectors.base import Detector, DetectorInput, KernelDetector
from arfd.detectors.events import Block, Found
from arfd.detectors.settings import Settings
from arfd.detectors.values import TOP, Band, Brief, Level, Threshold, band_from, check_level
from arfd.errors import UsageError
from arfd.support.jit import kernel

_FASTEST_AUDIO_RATE = 100_000.0  # nobody samples faster except to record ultrasound
_HOP_S = 0.001
_RING = 4096  # hops kept: a power of two, above _WARM_HOPS + _BATCH and what `song` looks back on
_BATCH = 512  # hops filtered at a time
_WARM_HOPS = 400

_SLICE = 10  # hops in one observation of the floor
_MEMORY = 1000  # observations kept
_ONE_IN = 20  # the floor is the fifth percentile
_TRUSTED = 100  # a gated source never gives this many observations in a row
_SURELY_GATED = 3  # after this many sounds between silences, trust takes _MEMORY observations
_PAUSE = 50  # silent slices after which a short sound shows a gated source, even one with a floor
# The floor's least power, in squared steps. Flickers stay under it, and a square wave of one step,
# which is all that a synthesiser may give, still reaches the default threshold.
_FLICKER_SHARE = 1 / 60
_STEP_GROWTH = 1.003  # in each observation, so that one odd sample is forgotten
_BINS, _BINS_PER_LOG = 2048, 16.0  # of the floor's histogram: 0.27 dB each

_RELEASE = 0.6  # a sound lasts while its amplitude keeps this share of the threshold
_PEAK_SHARE, _PEAK_DECAY = 10 ** (-35 / 10), 10 ** (-0.015 / 10)
_ECHO_SHARE, _ECHO_DECAY, _ECHO_DELAY = 10 ** (-18 / 10), 10 ** (-0.35 / 10), 15
_TAIL = 6  # hops that a fading sound may continue below those two shares
_RINGING = 10 ** (-7 / 10)  # a tail that falls more in one hop is the filter's, not the sound's
_REACH = 50  # hops by which an onset may precede the reaching of the threshold

_PLAN = np.dtype(
    [("poles", "f8", (4, 2))]
    + [(name, "f8") for name in ("gain", "least", "most", "bias", "high", "low")]
    + [(name, "i8") for name in ("hop", "half", "duration", "gap", "origin", "end", "settled")]
)
_CHANNEL = np.dtype(
    [
        ("column", "i8"),
        ("level", "f8"),  # a fixed threshold as a power, or 0
        # The filter, and the hop that it is filling.
        ("delays", "f8", (10,)),
        ("primed", "i8"),
        ("energy", "f8"),
        ("filled", "i8"),
        ("hops", "i8"),
        ("change", "f8"),  # the smallest in this slice; infinite while its samples are the same
        ("changes", "f8", (_RING // _SLICE + 1,)),
        ("power", "f8", (_RING,)),
        # The floor.
        ("floor", "f8"),  # 0 while unknown
        ("seen", "i8"),
        ("bin", "i8"),
        ("below", "i8"),
        ("after_silence", "i8"),
        ("run", "i8"),  # observations since the last silence
        ("pause", "i8"),  # slices of that silence
        ("gated", "i8"),  # how often the source has shown that it is gated
        ("step", "f8"),
        ("history", "i2", (_MEMORY,)),
        ("counts", "i2", (_BINS,)),
        # The decisions, in hops.
        ("cursor", "i8"),
        ("envelope", "f8", (16,)),
        ("peak", "f8"),
        ("echo", "f8"),
        ("start", "i8"),  # or -1
        ("last", "i8"),  # the latest hop above every threshold
        ("stop", "i8"),
        ("loud", "i8"),
        ("confirmed", "i8"),
    ],
    align=True,
)


@dataclass(frozen=True)
class SoundSettings(Settings):
    kind, finds, lowest_rate = "sound", "sounds", 1000.0

    threshold: Threshold = None
    level: Level = None
    band: Annotated[Band | None, band_from(10.0)] = None
    min_duration: Brief = None
    min_gap: Brief = None

    def check(self) -> None:
        check_level(self.level, self.threshold, is_a_size=True)
        if self.level is not None and self.level < 0:
            raise UsageError(
                f"level is {self.level:g}, but it is an RMS amplitude, not decibels. "
                "Give a positive number."
            )

    def defaults(self, rate: float) -> dict[str, Any]:
        ultrasound = rate > _FASTEST_AUDIO_RATE
        top = TOP * rate if ultrasound else min(10_000.0, TOP * rate)
        values = {"band": (min(500.0, top / 4), top), "min_gap": 0.004}
        values["min_duration"] = 0.008 if ultrasound else 0.02
        return values | ({"threshold": 3.0} if self.level is None else {})

    def build(self, source: DetectorInput) -> Detector:
        return SoundDetector(self, source)


@lru_cache(16)
def butterworth_poles(frequency: float, rate: float) -> tuple[NDArray[np.float64], float, float]:
    """Design fourth-order Butterworth filters with a cutoff at `frequency`.

    Returns each section's (a1, a2), the gain of the high-pass, and the gain of the low-pass.
    """
    k = math.tan(math.pi * frequency / rate)
    damping = 2 * k * np.cos(np.pi * np.array([1, 3]) / 8)
    a0 = 1 + damping + k * k
    poles = np.column_stack([2 * (k * k - 1) / a0, (1 - damping + k * k) / a0])
    poles.setflags(write=False)  # its callers share it
    return poles, float(1 / a0.prod()), float(k**4 / a0.prod())


@kernel
def _filter(block: Block, at: int, stop: int, ch: Any, plan: Any) -> None:
    """Turn block[at:stop] into hops of power."""
    column, hop, p, z = np.uint64(ch["column"]), plan["hop"], plan["poles"], ch["delays"]
    pa1, pa2, pb1, pb2 = p[0, 0], p[0, 1], p[1, 0], p[1, 1]
    pc1, pc2, pd1, pd2 = p[2, 0], p[2, 1], p[3, 0], p[3, 1]
    x1, x2, a1, a2, b1, b2 = z[0], z[1], z[2], z[3], z[4], z[5]
    c1, c2, d1, d2 = z[6], z[7], z[8], z[9]
    energy, filled, hops, change = ch["energy"], ch["filled"], ch["hops"], ch["change"]
    if not ch["primed"]:  # Begin as if the first value had always been there, so DC makes no click.
        for i in range(at, stop):
            if math.isfinite(block[i, column]):
                x1 = x2 = np.float64(block[i, column])
                ch["primed"] = 1
                break
    while at < stop:
        end = min(stop, at + hop - filled)
        for i in range(at, end):
            x = np.float64(block[np.uint64(i), column])
            if not math.isfinite(block[np.uint64(i), column]):
                x = x1
            change = min(change, abs(x - x1) if x != x1 else math.inf)
            a = (x - x1) - (x1 - x2) - pa2 * a2 - pa1 * a1
            b = a + (a2 - 2 * a1 - pb2 * b2) - pb1 * b1
            c = b + (b2 + 2 * b1 - pc2 * c2) - pc1 * c1
            d = c + (c2 + 2 * c1 - pd2 * d2) - pd1 * d1
            energy += d * d
            x1, x2, a1, a2, b1, b2, c1, c2, d1, d2 = x, x1, a, a1, b, b1, c, c1, d, d1
        filled += end - at
        at = end
        if filled == hop:
            if energy < 1e-80:  # Ringing would decay into denormal numbers, which are slow.
                a1 = a2 = b1 = b2 = c1 = c2 = d1 = d2 = 0.0
            ch["power"][hops & (_RING - 1)] = energy * plan["gain"]
            energy, filled, hops = 0.0, 0, hops + 1
            if hops % _SLICE == 0:
                ch["changes"][hops // _SLICE % len(ch["changes"])] = change
                change = math.inf
    z[0], z[1], z[2], z[3], z[4], z[5] = x1, x2, a1, a2, b1, b2
    z[6], z[7], z[8], z[9] = c1, c2, d1, d2
    ch["energy"], ch["filled"], ch["hops"], ch["change"] = energy, filled, hops, change


@kernel
def _observe_silence(ch: Any, plan: Any) -> None:
    if ch["run"]:
        is_early = ch["after_silence"] and ch["seen"] < _TRUSTED
        if ch["gated"] or is_early or (ch["run"] < _TRUSTED and ch["pause"] >= _PAUSE):
            ch["counts"][:] = 0
            ch["seen"] = ch["below"] = 0
            ch["gated"] += 1
            ch["floor"] = max(plan["least"], _FLICKER_SHARE * ch["step"] ** 2)
        ch["run"] = ch["pause"] = 0
    ch["pause"] += 1
    ch["after_silence"] = 1


@kernel
def _observe(ch: Any, plan: Any, hops: int) -> None:
    """Update the floor with the slice that ends at `hops`."""
    counts, change = ch["counts"], ch["changes"][hops // _SLICE % len(ch["changes"])]
    if change == math.inf:
        _observe_silence(ch, plan)
        return
    ch["run"] += 1
    ch["step"] = min(ch["step"] * _STEP_GROWTH, change)
    width = min(hops, max(_SLICE, 2 * plan["half"] + 1))
    total = 0.0
    for h in range(hops - width, hops):
        total += ch["power"][h & (_RING - 1)]
    ratio = max(1.0, total / (width * plan["bias"] * plan["least"]))
    new = min(_BINS - 1, int(_BINS_PER_LOG * math.log(ratio) + 0.5))
    slot, at, below = ch["seen"] % _MEMORY, ch["bin"], ch["below"]
    if ch["seen"] >= _MEMORY:
        counts[ch["history"][slot]] -= 1
        below -= ch["history"][slot] < at
    ch["history"][slot] = new
    counts[new] += 1
    below += new < at
    ch["seen"] += 1
    rank = min(ch["seen"], _MEMORY) // _ONE_IN
    while below > rank:
        at -= 1
        below -= counts[at]
    while below + counts[at] <= rank:
        below += counts[at]
        at += 1
    ch["bin"], ch["below"] = at, below
    if ch["seen"] >= (_TRUSTED if ch["gated"] < _SURELY_GATED else _MEMORY):
        ch["gated"] = 0
    floor = plan["least"] * (1.0 if ch["gated"] else math.exp(at / _BINS_PER_LOG))
    ch["floor"] = max(floor, _FLICKER_SHARE * ch["step"] ** 2)


@kernel
def _close(ch: Any, plan: Any, channel: int, stop: int, out: Found, count: int) -> int:
    if ch["confirmed"]:
        event = out[count]
        event["channel"] = channel
        event["start"] = plan["origin"] + ch["start"] * plan["hop"]
        event["stop"] = min(plan["origin"] + stop * plan["hop"], plan["end"])
        event["cut"] = ch["start"] == 0 or event["stop"] == plan["end"]
        count += 1
    ch["start"], ch["confirmed"], ch["loud"] = -1, 0, 0
    return count


@kernel
def _decide(ch: Any, plan: Any, channel: int, until: int, out: Found, count: int) -> int:
    """Compare the hops before `until` with the current floor, and open and close sounds."""
    half, gap, duration = plan["half"], plan["gap"], plan["duration"]
    floor = ch["floor"] if ch["floor"] else math.inf
    high, low = floor * plan["high"], floor * plan["low"]
    most = max(plan["most"], 1e9 * ch["floor"])  # limits how long one outlier can mask sounds
    if ch["gated"]:
        most = math.inf
    if ch["level"]:
        high, low, most = ch["level"], ch["level"] * _RELEASE**2, 0.0
    peak, echo, share = ch["peak"], ch["echo"], 1 / (2 * half + 1)
    for t in range(ch["cursor"], until):
        now = 0.0
        for h in range(t - half, t + half + 1):
            now += ch["power"][h & (_RING - 1)]
        now *= share
        before = min(most, ch["envelope"][(t - _ECHO_DELAY) & 15])
        ch["envelope"][t & 15] = now
        # The smaller of the two, so that a click sets no peak; `least` keeps denormals out.
        peak = max(peak * _PEAK_DECAY, max(min(now, before), plan["least"]))
        echo = max(echo * _ECHO_DECAY, max(before, plan["least"]))
        if now > low and now > peak * _PEAK_SHARE and now > echo * _ECHO_SHARE:
            if ch["start"] >= 0 and t - ch["last"] > gap:
                count = _close(ch, plan, channel, max(t - gap, ch["last"] + 1), out, count)
            if ch["start"] < 0:
                ch["start"] = t
            ch["last"], ch["stop"] = t, t + 1
            if not ch["confirmed"]:
                ch["start"] = max(ch["start"], t - duration - _REACH)
                ch["loud"] |= now > high
                ch["confirmed"] = ch["loud"] and t + 1 - ch["start"] >= duration
        elif ch["start"] >= 0:
            fading = now > max(low, _RINGING * ch["envelope"][(t - 1) & 15])
            if fading and ch["stop"] == t and t - ch["last"] <= _TAIL:
                ch["stop"] = t + 1
            elif t + 1 - ch["stop"] >= gap:
                count = _close(ch, plan, channel, ch["stop"], out, count)
    ch["peak"], ch["echo"], ch["cursor"] = peak, echo, max(until, ch["cursor"])
    return count


@kernel
def _decidable(ch: Any, plan: Any, hops: int) -> int:
    """Return how many of the first `hops` can be judged. Early hops wait until there is a floor."""
    if ch["level"] or ch["gated"] or ch["seen"] * _SLICE >= _WARM_HOPS:
        return int(hops - plan["half"])
    if ch["seen"] == 0 and ch["after_silence"]:
        return int(hops - hops % _SLICE - plan["half"])
    return hops - _WARM_HOPS


@kernel
def _advance(block: Block, frame: int, last: bool, state: Found, plans: Found, out: Found) -> int:
    plan, count, frames = plans[0], 0, len(block)
    if plan["origin"] < 0:
        plan["origin"] = frame
    plan["end"] = settled = frame + frames
    for channel in range(len(state)):
        ch = state[channel]
        for at in range(0, frames, _BATCH * plan["hop"]):
            hops = ch["hops"]
            _filter(block, at, min(frames, at + _BATCH * plan["hop"]), ch, plan)
            # Compare each hop with the floor as it was then, however far the filter has run.
            while hops < ch["hops"]:
                edge = hops - hops % _SLICE + _SLICE
                hops = min(edge, ch["hops"])
                if hops == edge:
                    count = _decide(ch, plan, channel, _decidable(ch, plan, hops - 1), out, count)
                    _observe(ch, plan, hops)
            count = _decide(ch, plan, channel, _decidable(ch, plan, hops), out, count)
        if last:
            for h in range(plan["half"] + 1):
                ch["power"][(ch["hops"] + h) & (_RING - 1)] = ch["energy"] * plan["gain"]
                ch["energy"] = 0.0
            count = _decide(ch, plan, channel, ch["hops"] + (ch["filled"] > 0), out, count)
            count = _close(ch, plan, channel, ch["stop"], out, count)
        else:
            hop = ch["last"] + 1 if ch["confirmed"] else ch["start"]
            settled = min(
                settled, plan["origin"] + plan["hop"] * (hop if hop >= 0 else ch["cursor"])
            )
    plan["settled"] = settled
    return count


@kernel
def _onsets(state: Found, plans: Found) -> NDArray[np.int64]:
    starts = np.full(len(state), -1)
    for channel in range(len(state)):
        if state[channel]["confirmed"]:
            starts[channel] = plans[0]["origin"] + state[channel]["start"] * plans[0]["hop"]
    return starts


@kernel
def _envelope(
    state: Found, plans: Found, channel: int, start: int, stop: int
) -> NDArray[np.float64]:
    origin, hop, half = plans[0]["origin"], plans[0]["hop"], plans[0]["half"]
    first, last = (start - origin) // hop, -((origin - stop) // hop)
    power, share, envelope = state[channel]["power"], 1 / (2 * half + 1), np.zeros(last - first)
    for t in range(first, last):
        for h in range(t - half, t + half + 1):
            envelope[t - first] += power[h & (_RING - 1)] * share
    return envelope


class SoundDetector(KernelDetector):
    def __init__(self, settings: SoundSettings, source: DetectorInput) -> None:
        super().__init__(source, settings.found_dtype(source.rate))
        self.hop = int(source.rate * _HOP_S)
        self._reserve((self._piece_frames // self.hop + _WARM_HOPS) // 2 + 2 * _SLICE)
        self._state: Found = np.zeros(len(source.columns), _CHANNEL)
        self._state["column"], self._state["step"] = source.columns, np.inf
        self._plan: Found = np.zeros(1, _PLAN)
        self._plan["hop"] = self.hop
        self._plan["least"] = source.step**2 / 12  # the noise of rounding
        self._plan["most"] = source.full_scale**2
        self._settled = self._plan["settled"]
        self._nothing = source.blank(0)
        self._nothing.setflags(write=False)
        self._band = None
        self.tune(settings)
        self.restart()
        self.finish()
        self.onsets()

    @property
    def settled(self) -> int:
        return int(self._settled[0])

    def tune(self, settings: SoundSettings) -> None:
        rate, plan = self._source.rate, self._plan
        values = settings.in_force(rate)
        if values["band"] != self._band:
            self._set_band(*values["band"])
            self._band = values["band"]
        threshold = values.get("threshold", 0.0)
        plan["high"], plan["low"] = threshold**2, max(threshold, (_RELEASE * threshold) ** 2)
        plan["duration"] = math.ceil(round(values["min_duration"] * rate) / self.hop)
        plan["gap"] = max(1, round(values["min_gap"] * rate / self.hop))
        self._state["level"] = (values.get("level", 0.0) / self._source.scales) ** 2

    def _set_band(self, low: float, high: float) -> None:
        rate, plan = self._source.rate, self._plan
        high_pass, high_gain, _ = butterworth_poles(low, rate)
        low_pass, _, low_gain = butterworth_poles(high, rate)
        plan["poles"] = np.vstack([high_pass, low_pass])
        plan["gain"] = (high_gain * low_gain) ** 2 / self.hop
        # Narrow-band noise flickers slowly, so it needs longer smoothing.
        plan["half"] = half = min(15, max(2, round(2 / (high - low) / _HOP_S)))
        # The fifth percentile of noise's power over its mean, by Wilson and Hilferty's formula.
        spread = 1 / (9 * max(1.0, (high - low) * max(_SLICE, 2 * half + 1) * _HOP_S))
        plan["bias"] = (1 - spread - 1.645 * math.sqrt(spread)) ** 3
        for name in ("floor", "seen", "below", "counts", "after_silence", "run", "pause", "gated"):
            self._state[name] = 0

    def restart(self) -> None:
        """Forget everything but the floor: the room is the same after a gap."""
        for name in ("delays", "primed", "energy", "filled", "hops", "power"):
            self._state[name] = 0
        for name in ("cursor", "envelope", "peak", "echo"):
            self._state[name] = 0
        self._state["change"] = np.inf
        self._state["start"] = self._plan["origin"] = -1

    def _run(self, block: Block, frame: int) -> int:
        return _advance(block, frame, False, self._state, self._plan, self._out)

    def flush(self) -> Found:
        """Return the remaining events as `finish` does, but keep the state for `envelope`."""
        end = int(self._plan["end"][0])
        return self._take(_advance(self._nothing, end, True, self._state, self._plan, self._out))

    def finish(self) -> Found:
        found = self.flush()
        self.restart()
        return found

    def envelope(self, channel: int, start: int, stop: int) -> NDArray[np.float64]:
        """Return the smoothed power of each hop between two recent frames that have been judged."""
        return _envelope(self._state, self._plan, channel, start, stop)

    def onsets(self) -> NDArray[np.int64]:
        return _onsets(self._state, self._plan)

    def levels(self) -> NDArray[np.float64]:
        state = self._state
        masked = np.maximum(state["floor"] * self._plan["high"], state["peak"] * _PEAK_SHARE)
        return np.sqrt(np.where(state["level"] > 0, state["level"], masked), dtype=np.float64)
