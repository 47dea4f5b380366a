"""The `ultrasound` detector's inner loops, which compute spectra, their floor and their peaks.

A spectrum is taken at every hop, counted from the start of the stream. Everything after that works
on spectra, so the result does not depend on how the samples were divided into blocks. Each bin is
divided by its own floor, which removes the microphone's frequency response and steady tones. A
whistle is then a bin that is above the bins on *both* sides of it. That is not true of a click, a
rustle or the edge of a noisy band.

The floor is the quietest recent slice of time rather than a median, because a rat can fill nine
tenths of a minute with one pitch. Digital silence enters the floor only on a *coarse* channel,
whose noise is under one step. Without the silence, the calls alone would make that channel's floor.
On any other channel, digital silence is a dropout.
"""

import math
from typing import Any

import numpy as np

from arfd.detectors import spectrum
from arfd.detectors.events import Block, Found
from arfd.support.jit import kernel

SLICE = 32  # spectra in one observation of the floor
MOST_SLICES = 320
HELD = 360  # spectra that wait while the floor is unknown: over _WARM_SLICES + 1 slices
_WARM_SLICES = 10
_FEWEST_SLICES = 4  # enough for a floor if the stream ends during the warm-up
_RING = 384  # spectra kept; above HELD and its neighbours
_FLICKER_HOPS = 3  # this many spectra between silences, or fewer, are a flicker
_ROUNDING = 0.25  # in squared steps: the most power of rounding together with noise under a step
_WILDEST = 1e12  # times full scale: a power still fits in a float32


def plan_dtype(bins: int) -> np.dtype[np.void]:
    """Return the dtype of what all channels share. Widths are in bins, times in hops or slices."""
    widths = ("low", "high", "smooth", "guard", "flank")
    counts = ("hop", "duration", "evidence", "gap", "memory", "origin", "end", "settled")
    return np.dtype(
        [(name, "i8") for name in (*widths, *counts)]
        + [(name, "f8") for name in ("gain", "least", "threshold")]
        + [("ratios", "f8", (bins,)), ("sums", "f8", (bins + 1,))]
        + [("window", "f4", (2 * bins,)), ("frame", "f4", (2 * bins,)), ("power", "f4", (bins,))]
        + [("table", "f4", spectrum.make_table(2 * bins).shape)],
        align=True,
    )


def channel_dtype(bins: int) -> np.dtype[np.void]:
    """Return the dtype of one channel's state.

    The kernels are compiled for each layout, so this one has room for any hop up to `bins`.
    """
    return np.dtype(
        [
            ("column", "i8"),
            ("sample", "f8"),  # the last good one
            ("filled", "i8"),
            ("samples", "f4", (2 * bins,)),
            ("hops", "i8"),
            ("spectra", "f4", (_RING, bins)),
            # The floor.
            ("slice", "f4", (bins,)),
            ("silent", "i8"),  # whether this slice contains digital silence
            ("was_silent", "i8"),  # the slice before it
            ("run", "i8"),  # spectra since the last silent one; negative before the first
            ("coarse", "i8"),
            ("seen", "i8"),
            ("history", "f4", (MOST_SLICES, bins)),
            ("floor", "f4", (bins,)),
            # The decisions, in hops.
            ("cursor", "i8"),
            ("start", "i8"),  # or -1
            ("stop", "i8"),
            ("heard", "i8"),
            ("onset", "i8"),  # the frame of `start` once the call is sure to count, or -1
        ],
        align=True,
    )


@kernel
def _transform(ch: Any, plan: Any) -> None:
    """Store the spectrum of the two current hops, smoothed over frequency."""
    samples = ch["samples"][: 2 * plan["hop"]]
    frame, power, window = plan["frame"], plan["power"], plan["window"]
    first, moving = samples[0], False
    for i in range(len(samples)):
        frame[i] = (samples[i] - first) * window[i]  # so that DC leaks nowhere
        moving |= samples[i] != first
    spectrum.power(frame, plan["table"], power)
    row, total, width = ch["spectra"][ch["hops"] % _RING], ch["slice"], plan["smooth"]
    row[:] = plan["least"]
    inner = row[width // 2 :]
    for shift in range(width):
        shifted = power[shift:]
        for k in range(len(power) - width + 1):
            inner[k] += shifted[k]
    for k in range(len(row)):
        total[k] += row[k]
    if moving:
        ch["run"] += ch["run"] >= 0
    else:
        ch["coarse"] |= 0 < ch["run"] <= _FLICKER_HOPS
        ch["silent"], ch["run"] = 1, 0
    ch["hops"] += 1


@kernel
def _is_only_rounding(ch: Any, plan: Any) -> bool:
    """Return whether most of the band contains only rounding noise in this slice.

    On a coarse channel this is true even during a whistle, which fills few bins.
    """
    samples, step = ch["samples"][: 2 * plan["hop"]], np.inf
    for i in range(len(samples)):
        for j in range(max(0, i - 32), i):  # not only neighbours, which a loud tone keeps apart
            if samples[i] != samples[j]:
                step = min(step, abs(samples[i] - samples[j]))
    quiet, most = 0, SLICE * (plan["least"] + _ROUNDING * step**2)
    for k in range(plan["low"], plan["high"]):
        quiet += ch["slice"][k] < most
    return bool(2 * quiet > plan["high"] - plan["low"])


@kernel
def _observe(ch: Any, plan: Any) -> None:
    """Update the floor with the slice that has just ended."""
    total, floor = ch["slice"], ch["floor"]
    if ch["was_silent"] and not ch["silent"]:
        ch["coarse"] = _is_only_rounding(ch, plan)
        if ch["coarse"]:  # the silence was a quiet room, and not a dropout
            ch["history"][ch["seen"] % MOST_SLICES][:] = plan["least"]
            ch["seen"] += 1
    if ch["coarse"] or not ch["silent"]:
        newest = ch["history"][ch["seen"] % MOST_SLICES]
        for k in range(len(floor)):
            floor[k] = newest[k] = total[k] / SLICE
        ch["seen"] += 1
        for past in range(max(0, ch["seen"] - plan["memory"]), ch["seen"]):
            row = ch["history"][past % MOST_SLICES]
            for k in range(len(floor)):
                floor[k] = min(floor[k], row[k])
    elif ch["seen"] < _WARM_SLICES:  # What came before may be a synthesiser's call.
        ch["seen"] = 0
    total[:] = 0
    ch["was_silent"], ch["silent"] = ch["silent"], 0


@kernel
def _has_whistle(ch: Any, plan: Any, t: int, has_floor: bool) -> bool:
    spectra, floor, ratios, sums = ch["spectra"], ch["floor"], plan["ratios"], plan["sums"]
    before, now = spectra[max(t - 1, 0) % _RING], spectra[t % _RING]
    after = spectra[min(t + 1, ch["hops"] - 1) % _RING]
    guard, flank, threshold = plan["guard"], plan["flank"], plan["threshold"]
    for k in range(len(floor)):
        quiet = floor[k] if has_floor else plan["least"]
        ratios[k] = (before[k] + now[k] + after[k]) / (3.0 * quiet)
    total = 0.0
    for k in range(len(floor)):
        total += ratios[k]
        sums[k + 1] = total
    for k in range(plan["low"], plan["high"]):
        if ratios[k] > threshold:
            beside = 0.0
            for first in (k - guard - flank, k + guard + 1):
                a, b = max(first, 0), min(first + flank, len(floor))
                if a < b:
                    beside = max(beside, (sums[b] - sums[a]) / (b - a))
            if ratios[k] > threshold * beside:
                return True
    return False


@kernel
def _frame_of(plan: Any, t: int) -> int:
    """Return the frame at which spectrum `t` begins.

    A spectrum stands for the hop in the middle of its window. The first spectrum also covers the
    start of the stream.
    """
    return int(plan["origin"] + (t * plan["hop"] + plan["hop"] // 2 if t else 0))


@kernel
def _close(ch: Any, plan: Any, channel: int, at_end: bool, out: Found, count: int) -> int:
    if ch["onset"] >= 0:
        event = out[count]
        event["channel"], event["cut"] = channel, ch["start"] == 0 or at_end
        event["start"] = ch["onset"]
        event["stop"] = plan["end"] if at_end else _frame_of(plan, ch["stop"])
        count += 1
    ch["start"], ch["heard"], ch["onset"] = -1, 0, -1
    return count


@kernel
def _decide(ch: Any, plan: Any, channel: int, last: bool, out: Found, count: int) -> int:
    """Look for whistles in the spectra that no longer wait for the next spectrum or for a floor."""
    has_floor = ch["seen"] >= (_FEWEST_SLICES if last else _WARM_SLICES)
    until = ch["hops"] - (0 if last else 1 if has_floor else HELD)
    for t in range(ch["cursor"], until):
        if _has_whistle(ch, plan, t, has_floor):
            if ch["start"] < 0:
                ch["start"] = t
            ch["stop"] = t + 1
            ch["heard"] += 1
            if ch["heard"] >= plan["evidence"] and t + 1 - ch["start"] >= plan["duration"]:
                ch["onset"] = _frame_of(plan, ch["start"])
        elif ch["start"] >= 0 and t + 1 - ch["stop"] >= plan["gap"]:
            count = _close(ch, plan, channel, False, out, count)
        ch["cursor"] = t + 1
    return count


@kernel
def _take_samples(block: Block, at: int, ch: Any, plan: Any) -> int:
    """Continue filling the window from block[at:], and return the first index not taken."""
    column, sample, gain = np.uint64(ch["column"]), ch["sample"], plan["gain"]
    room = ch["samples"][ch["filled"] : 2 * plan["hop"]]
    frames = min(len(room), len(block) - at)
    for i in range(frames):
        value = np.float64(block[np.uint64(at + i), column])
        if math.isfinite(value):
            sample = min(max(value * gain, -_WILDEST), _WILDEST)
        room[i] = sample
    ch["sample"] = sample
    ch["filled"] += frames
    return at + frames


@kernel
def advance(block: Block, frame: int, last: bool, state: Found, plans: Found, out: Found) -> int:
    plan, count = plans[0], 0
    if plan["origin"] < 0:
        plan["origin"] = frame
    plan["end"] = settled = frame + len(block)
    for channel in range(len(state)):
        ch, at, hop = state[channel], 0, plan["hop"]
        while at < len(block):
            at = _take_samples(block, at, ch, plan)
            if ch["filled"] == 2 * hop:
                _transform(ch, plan)
                older, newer = ch["samples"][:hop], ch["samples"][hop:]
                for i in range(hop):
                    older[i] = newer[i]
                ch["filled"] = hop
                if ch["hops"] % SLICE == 0:
                    _observe(ch, plan)
                count = _decide(ch, plan, channel, last, out, count)
        if last:
            count = _decide(ch, plan, channel, last, out, count)
            count = _close(ch, plan, channel, ch["stop"] == ch["hops"], out, count)
        else:
            t = ch["stop"] if ch["onset"] >= 0 else ch["start"]
            settled = min(settled, _frame_of(plan, t if t >= 0 else ch["cursor"]))
    plan["settled"] = settled
    return count
