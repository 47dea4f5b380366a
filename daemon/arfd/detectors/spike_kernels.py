"""The spike detector's inner loops. Channels are innermost, so that each loop vectorises.

The filter has linear phase, and so moves no peak. Its high-pass is the signal minus a triangular
mean, which two running sums give at a cost that does not depend on the triangle's width. Its
low-pass is a short symmetric FIR. Rings are indexed by the frames since the stream began.

A signal is *still* if its value stays constant. It has then either dropped out, or has noise under
one step. Stillness therefore leaves the noise estimate alone, and lowers the level to that of
rounding noise until a window has passed without stillness. A peak that passes only the lower level
must stand alone on a quiet baseline, which the noise after a dropout does not.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.detectors import median
from arfd.detectors.events import Block, Found
from arfd.support.jit import kernel

Floats = NDArray[np.float32]

PLAN = np.dtype(
    [
        (name, "i8")
        for name in (
            "width",  # half the triangle's base; 0 without a filter
            "reach",  # the low-pass has 2 * reach + 1 taps
            "wait",  # frames after a peak that are needed to judge it
            "dead",
            "before",
            "window",  # frames between updates of the noise level
            "flat",  # this many equal samples are stillness
            "turns",  # the most reversals that a quiet signal makes on one side of a spike
            "adjacent",  # whether the columns follow one another
            "automatic",
            "referenced",  # whether the other channels' median is subtracted
            "origin",  # the absolute frame of ring index 0
            "index",
            "first",  # spikes are reported from this absolute frame ...
            "end",  # ... to before this one
        )
    ]
    + [("least", "f8"), ("steps", "f8")]  # the lowest MEDIAN, and the smallest spike in STEPs
)

# Rows of the per-channel float32 table. A spike is below LOW or above HIGH, which are the noise's
# MEDIAN size times the two FACTORs unless the level is fixed. While they are lowered, because the
# channel is STILL, USUAL is the size that they would have; else it is 0. STEP is the smallest
# recent change between two samples: the stored type does not show what the converter resolves.
# SCALE is the size of a stored step, relative to the steps of the other channels.
# PER_SCALE is its inverse, which saves a division for each sample.
LOW, HIGH, LOW_FACTOR, HIGH_FACTOR, MEDIAN, UPDATES, STILL, USUAL = range(8)
STEP, SCALE, PER_SCALE = range(8, 11)
ABOVE, TOTAL, RUN, LONGEST_RUN = range(11, 15)
ROWS = 15
# Rows of the per-channel int64 table.
COLUMN, LAST_BEYOND, SPENT = range(3)

FEWEST_REFERENCED = 3
MAD_PER_SD = 0.6745
_MEDIAN_PER_MEAN = 0.8453
_SHARE_PER_LOG = 0.4287  # how the share of Gaussian noise above its median grows with its log size
_SLOWEST_UPDATE = 1 / 32
_COARSE = 0.3  # the MEDIAN, in STEPs, of noise that is about as large as rounding
# A peak is an artefact of the filter if the signal nearby goes _LOBE times further in the same
# direction, or _RINGING times further in the opposite direction.
_LOBE, _RINGING = 4, 50
_CLEAR = 5  # a peak of fewer steps must be this many times the deviation beside it
_STEP_GROWTH = 1.01  # in each window, so that one odd sample is forgotten
_LARGEST = np.float32(1e30)  # sums of larger values could overflow


@kernel
def set_levels(table: Floats, plan: Any) -> None:
    for c in range(table.shape[1]):
        median = table[MEDIAN, c] if table[UPDATES, c] else np.inf
        table[USUAL, c] = 0
        if table[STILL, c]:
            table[USUAL, c] = median * min(-table[LOW_FACTOR, c], table[HIGH_FACTOR, c])
            median = plan["least"]
        table[LOW, c] = table[LOW_FACTOR, c] * median
        table[HIGH, c] = table[HIGH_FACTOR, c] * median


@kernel
def learn(table: Floats, plan: Any, frames: int) -> None:
    """Move each channel's median towards that of the frames just counted, and set the levels."""
    for c in range(table.shape[1]):
        table[STILL, c] = table[LONGEST_RUN, c] >= min(plan["flat"], frames // 2)
        table[STEP, c] *= _STEP_GROWTH
        if not table[STILL, c]:
            excess = table[ABOVE, c] / frames - 0.5
            if table[UPDATES, c] == 0 or abs(excess) > 0.4:
                median = _MEDIAN_PER_MEAN * table[TOTAL, c] / frames
                table[UPDATES, c] = 1
            else:
                pace = 0.5 if abs(excess) > 0.2 else _SLOWEST_UPDATE
                pace = max(pace, 1 / table[UPDATES, c])
                median = table[MEDIAN, c] * math.exp(pace * excess / _SHARE_PER_LOG)
                table[UPDATES, c] += 1
            table[MEDIAN, c] = max(median, plan["least"])
        table[ABOVE, c] = table[TOTAL, c] = table[LONGEST_RUN, c] = 0
    if plan["automatic"]:
        set_levels(table, plan)


@kernel
def _resum(raw: Floats, sums: NDArray[np.float64], index: int, width: int) -> None:
    """Compute the running sums afresh, so that rounding and wild values leave no trace."""
    for c in range(raw.shape[1]):
        sums[0, c] = sums[1, c] = 0
    for age in range(2 * width):
        row = (index - age) & (len(raw) - 1)
        slope, weight = (1.0, age + 1.0) if age < width else (-1.0, 2.0 * width - 1 - age)
        for c in range(raw.shape[1]):
            sums[0, c] += slope * raw[row, c]
            sums[1, c] += weight * raw[row, c]


@kernel
def _is_flat(raw: Floats, c: int, start: int, stop: int) -> bool:
    mask = len(raw) - 1
    for i in range(start + 1, stop):  # noqa: SIM110 (numba compiles no generator)
        if raw[i & mask, c] != raw[start & mask, c]:
            return False
    return True


@kernel
def _count_turns(raw: Floats, c: int, start: int, stop: int, least: float) -> int:
    """Count how often the signal changes direction and goes back by more than `least`."""
    mask, turns, rising = len(raw) - 1, -1, 0
    low = high = raw[start & mask, c]
    for i in range(start + 1, stop):
        x = raw[i & mask, c]
        low, high = min(low, x), max(high, x)
        if rising <= 0 and x - low > least:
            turns, rising, high = turns + 1, 1, x
        elif rising >= 0 and high - x > least:
            turns, rising, low = turns + 1, -1, x
    return turns


@kernel
def _is_side_lobe(raw: Floats, c: int, at: int, far: int, peak: float) -> bool:
    mask = len(raw) - 1
    for i in range(at - far, at + far):
        if not -_RINGING < (raw[i & mask, c] - raw[at & mask, c]) / peak < _LOBE:
            return True
    return False


@kernel
def _spread(raw: Floats, c: int, start: int, stop: int) -> tuple[float, float, float]:
    """Return the minimum, maximum and standard deviation of a range of samples."""
    mask = len(raw) - 1
    low = high = first = float(raw[start & mask, c])
    total = squares = 0.0
    for i in range(start, stop):
        x = float(raw[i & mask, c])
        low, high = min(low, x), max(high, x)
        total, squares = total + (x - first), squares + (x - first) ** 2
    return low, high, math.sqrt(max(squares / (stop - start) - (total / (stop - start)) ** 2, 0))


@kernel
def _stands_alone(raw: Floats, plan: Any, c: int, at: int, size: float, step: float) -> bool:
    """Return whether a peak has no noise beside it, and the signal goes back to its baseline."""
    near = max(plan["width"] // 2, plan["reach"])
    far = plan["width"] + plan["reach"] + plan["wait"] - 1
    for start in (at - far, at):
        if _count_turns(raw, c, start, start + far, max(1.5 * step, size / 4)) > plan["turns"]:
            return False
    early_low, early_high, early_sd = _spread(raw, c, at - far + 1, at - near + 1)
    late_low, late_high, late_sd = _spread(raw, c, at + near, at + far)
    # Noise of a step or two makes few turns that count, but also only small peaks.
    if size < _CLEAR * min(step, max(early_sd, late_sd)):
        return False
    return max(early_low - late_high, late_low - early_high) <= size / 2


@kernel
def _is_spike(raw: Floats, y: Floats, table: Floats, plan: Any, c: int, at: int) -> bool:
    """Return whether the sample at `at` is the peak of a spike.

    It must be the largest excursion within the dead time, or the first of equal excursions. With an
    automatic level, side lobes and the edges of dropouts are rejected too.
    """
    mask = len(y) - 1
    down, up = table[LOW, c] > -np.inf, table[HIGH, c] < np.inf
    size = y[at & mask, c] if y[at & mask, c] >= table[HIGH, c] else -y[at & mask, c]
    for step in range(1, plan["dead"] + 1):
        early, late = y[(at - step) & mask, c], y[(at + step) & mask, c]
        if step > at:
            early = np.float32(np.nan)  # before the stream began
        if up and (early >= size or late > size):
            return False
        if down and (-early >= size or -late > size):
            return False
    if not plan["automatic"]:
        return True
    near, far = plan["width"] // 2, plan["width"] + plan["reach"] + plan["wait"] - 1
    # With next to no noise, even the side lobes of an ordinary spike reach the level.
    is_coarse = table[MEDIAN, c] < _COARSE * table[STEP, c] or table[USUAL, c] > 0
    if is_coarse and _is_side_lobe(raw, c, at, far, y[at & mask, c]):
        return False
    # Beside stillness, it may be the step into or out of a dropout or a railed stretch.
    is_doubtful = (
        size < table[USUAL, c]
        or (at >= far and _is_flat(raw, c, at - far, at - near))
        or (plan["origin"] + at + far < plan["end"] and _is_flat(raw, c, at + near, at + far))
    )
    return not is_doubtful or _stands_alone(raw, plan, c, at, size, table[STEP, c])


@kernel
def _subtract_reference(
    y: Floats, row: int, table: Floats, still: int, keys: NDArray[np.int32]
) -> None:
    """Subtract from each channel the median of the others, in the units of their calibration.

    With its own sample in the median, one of a few channels would often be exactly zero. That
    would lower the estimate of its noise, and so let noise pass for spikes.
    """
    channels, values, longest = y.shape[1], keys.view(np.float32), np.float32(still)
    for c in range(channels):
        values[c] = y[row, c] * table[SCALE, c]
    median.middle_three(keys, channels)
    before, middle, after = values[channels], values[channels + 1], values[channels + 2]
    for_lower, for_middle, for_higher = after, after, middle
    if channels % 2:
        half = np.float32(0.5)
        for_lower, for_middle = half * (middle + after), half * (before + after)
        for_higher = half * (before + middle)
    for c in range(channels):
        own = y[row, c] * table[SCALE, c]
        others = for_lower if own < middle else (for_higher if own > middle else for_middle)
        # A dead channel has not picked up what the others share, and must not get it inverted.
        y[row, c] -= others * np.float32(table[RUN, c] <= longest) * table[PER_SCALE, c]


@kernel
def advance(
    block: Block,
    plans: Found,
    table: Floats,
    marks: NDArray[np.int64],
    sums: NDArray[np.float64],
    taps: Floats,
    raw: Floats,
    passed: Floats,
    y: Floats,
    beyond: NDArray[np.uint8],
    keys: NDArray[np.int32],
    out: Found,
) -> int:
    """Search a block for spikes, put them in `out`, and return their number."""
    plan, channels, count = plans[0], raw.shape[1], 0
    width, reach = plan["width"], plan["reach"]
    raw_mask, passed_mask, y_mask = len(raw) - 1, len(passed) - 1, len(y) - 1
    offset, scale = np.uint64(marks[COLUMN, 0]), 1 / max(1, width * width)
    delay = max(0, width - 1) + reach
    words = beyond.view(np.uint64)
    for t in range(len(block)):
        index = plan["index"]
        plan["index"] = index + 1
        new, old, now = index & raw_mask, (index - 1) & raw_mask, (index - delay) & y_mask
        if plan["adjacent"]:
            for c in range(channels):
                raw[new, c] = block[t, offset + np.uint64(c)]
        else:
            for c in range(channels):
                raw[new, c] = block[t, marks[COLUMN, c]]
        for c in range(channels):
            x, held = raw[new, c], raw[old, c]
            x = x if abs(x) < _LARGEST else held
            raw[new, c] = x
        if index == 0:  # Begin as if the first value had always been there.
            for row in range(len(raw)):
                for c in range(channels):
                    raw[row, c] = raw[0, c]
            _resum(raw, sums, -1, width)

        if width == 0:
            for c in range(channels):
                y[now, c] = raw[new, c]
        else:
            middle, last = (index - width) & raw_mask, (index - 2 * width) & raw_mask
            centre, row = (index - width + 1) & raw_mask, index & passed_mask
            for c in range(channels):
                slope = sums[0, c] + (np.float64(raw[new, c]) - 2.0 * raw[middle, c] + raw[last, c])
                total = sums[1, c] + slope
                sums[0, c], sums[1, c] = slope, total
                passed[row, c] = raw[centre, c] - total * scale
            row, tap = (index - reach) & passed_mask, taps[0]
            for c in range(channels):
                y[now, c] = tap * passed[row, c]
            for k in range(1, reach + 1, 2):
                a, b = (row - k) & passed_mask, (row + k) & passed_mask
                d, e = (a - 1) & passed_mask, (b + 1) & passed_mask
                inner, outer = taps[k], taps[k + 1]
                for c in range(channels):
                    near, far = passed[a, c] + passed[b, c], passed[d, c] + passed[e, c]
                    y[now, c] += inner * near + outer * far
        is_measured = width > 0 and plan["origin"] + index < plan["end"]
        if is_measured:
            for c in range(channels):
                change, run = abs(raw[new, c] - raw[old, c]), table[RUN, c] + np.float32(1)
                run, step = np.float32(0) if change else run, table[STEP, c]
                table[RUN, c], table[LONGEST_RUN, c] = run, max(table[LONGEST_RUN, c], run)
                table[STEP, c] = min(step, change if change else step)
        if plan["referenced"]:
            _subtract_reference(y, now, table, min(index - 1, 2 * delay) if width else 0, keys)
        if is_measured:
            for c in range(channels):
                size = abs(y[now, c])
                table[TOTAL, c] += size
                table[ABOVE, c] += np.float32(size > table[MEDIAN, c])
            if (index + 1) % plan["window"] == 0:
                learn(table, plan, plan["window"])
                _resum(raw, sums, index, width)

        at = index - delay - plan["wait"]
        frame, row = plan["origin"] + at, at & y_mask
        if at < 0 or frame >= plan["end"]:
            continue
        for c in range(channels):
            beyond[c] = (y[row, c] <= table[LOW, c]) | (y[row, c] >= table[HIGH, c])
        for word in range(len(words)):
            if not words[word]:
                continue
            for c in range(8 * word, 8 * word + 8):
                if not beyond[c]:
                    continue
                if plan["automatic"] and abs(y[row, c]) < plan["steps"] * table[STEP, c]:
                    continue
                # One excursion beyond the level gives one spike, however long it lasts.
                has_crossed = table[USUAL, c] > 0 and y[row, c] * y[(at - 1) & y_mask, c] < 0
                if marks[LAST_BEYOND, c] != at - 1 or has_crossed:
                    marks[SPENT, c] = 0
                marks[LAST_BEYOND, c] = at
                if marks[SPENT, c] or not _is_spike(raw, y, table, plan, c, at):
                    continue
                marks[SPENT, c] = 1
                if frame >= plan["first"]:
                    event = out[count]
                    event["channel"], event["cut"] = c, 0
                    event["start"], event["stop"] = frame, frame + 1
                    for i in range(len(event["waveform"])):
                        source = max(0, at - plan["before"] + i)
                        event["waveform"][i] = y[source & y_mask, c]
                    count += 1
    return count
