"""Choose the settings with which a detector's boundaries best match a person's labels."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from arfd.arf.isolate import isolated
from arfd.arf.model.spec import LABELS
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader
from arfd.detectors.events import Block
from arfd.detectors.kinds import build_detector, parse_settings
from arfd.errors import ArfdError, UsageError
from arfd.offline.detect.plan import DetectRequest
from arfd.offline.detect.search import working_type
from arfd.responses.sounds import OwnSounds, read_own_sounds, sound_datasets
from arfd.support.progress import Progress
from arfd.support.text import count

Spans = NDArray[np.int64]

_TIMES = {
    "min_gap": (0.002, 0.003, 0.004, 0.006, 0.008, 0.012, 0.02, 0.03),
    "min_duration": (0.005, 0.008, 0.01, 0.015, 0.02, 0.03),
}
_LOUDNESS = (1.5, 2, 2.5, 3, 4, 5, 6.5, 8, 10, 13, 16, 20, 25, 32, 40, 50, 65, 80, 100)
_CANDIDATES: dict[str, dict[str, Sequence[float]]] = {
    "sound": {"threshold": _LOUDNESS, **_TIMES},
    "song": {"threshold": _LOUDNESS, **_TIMES},
    "ultrasound": {"threshold": (2, 2.2, 2.4, 2.7, 3, 3.4, 4, 5, 6.5), **_TIMES},
}
_ROUNDS = 2
_NO_BETTER = 0.012  # in the sum of the two F1
_TOLERANCE_S = 0.010
_AROUND_S = 5.0  # sound that is further from every label may never have been looked at
_LONGEST_CLIP_S = 30.0
_MOST_SAMPLES = 1 << 23  # three minutes at 48 kHz
_LEAST_LABELS = 10
_POOR_F1 = 0.8


@dataclass(frozen=True)
class _Clip:
    """A labelled stretch of one channel. Its spans count from its first sample."""

    entry: tuple[Path, str]
    samples: Block
    rate: float
    scale: float
    full_scale: float
    labels: Spans
    ignored: Spans  # stimuli


@dataclass(frozen=True)
class Fitted:
    values: dict[str, float]
    report: list[str]


def pairs(truth: NDArray[np.int64], found: NDArray[np.int64], tolerance: float) -> int:
    """Return the largest number of one-to-one pairs of times that agree within the tolerance."""
    number, at, others = 0, 0, np.sort(found).tolist()
    for time in np.sort(truth).tolist():
        while at < len(others) and others[at] < time - tolerance:
            at += 1
        if at < len(others) and others[at] <= time + tolerance:
            number, at = number + 1, at + 1
    return number


def _stretches(sounds: OwnSounds) -> Iterator[tuple[int, int, Spans]]:
    """Yield the start, stop and labels of each labelled stretch of a channel.

    A long stretch is cut between two labels.
    """
    rate, spans, first = sounds.channel.rate, sounds.spans, 0
    around = round(_AROUND_S * rate)
    start = max(int(spans[0, 0]) - around, 0)
    for at in range(1, len(spans)):
        stop, following = int(spans[first:at, 1].max()), int(spans[at, 0])
        is_long = stop - start > _LONGEST_CLIP_S * rate and following > stop
        if is_long or following - stop > 2 * around:
            middle = (stop + following) // 2
            yield start, min(stop + around, middle), spans[first:at]
            first, start = at, max(following - around, middle)
    yield start, min(int(spans[:, 1].max()) + around, sounds.channel.dataset.length), spans[first:]


def _read_clips(channels: Sequence[str], room: int, path: Path) -> list[_Clip]:
    """Read a file's labelled stretches, until they contain `room` samples in all."""
    clips = []
    with ArfReader(path) as arf:
        for entry in map(arf.entry, arf.entry_names):
            for channel, dataset in sound_datasets(entry, LABELS, channels):
                sounds = read_own_sounds(arf, entry, channel, dataset, Counter())
                reader = ChannelReader(arf, entry.name, channel)
                form = (channel.rate, channel.calibration[0], channel.dataset.full_scale)
                for start, stop, labels in _stretches(sounds) if len(sounds.spans) else ():
                    stored = reader.stored(start, min(stop, start + _MOST_SAMPLES))
                    samples = stored.astype(working_type(stored.dtype)).reshape(-1, 1)
                    spans = (labels - start, sounds.stimuli - start)
                    clips.append(_Clip((path, entry.name), samples, *form, *spans))
                    if (room := room - len(samples)) <= 0:
                        return clips
    return clips


def _f1(clips: Sequence[_Clip], kind: str, values: Mapping[str, object]) -> tuple[float, float]:
    """Return the F1 of the onsets and of the offsets."""
    paired, total = np.zeros(2), 0
    for clip in clips:
        settings, samples = parse_settings(kind, values, clip.rate), clip.samples
        source = (clip.rate, samples.dtype, [0], [clip.scale], clip.full_scale)
        detector = build_detector(settings, *source)
        events = np.concatenate([detector.feed(samples, 0), detector.finish()])
        found = np.column_stack([events["start"], events["stop"]])
        for start, stop in clip.ignored:
            found = found[(found[:, 1] <= start) | (found[:, 0] >= stop)]
        tolerance = _TOLERANCE_S * clip.rate
        paired += [pairs(clip.labels[:, side], found[:, side], tolerance) for side in (0, 1)]
        total += len(clip.labels) + len(found)
    return 2 * paired[0] / total, 2 * paired[1] / total


def _best(candidates: Sequence[float], scores: Sequence[float], usual: float) -> float:
    """Return the candidate that scores best together with its neighbours.

    With only a few entries the scores are noisy, and the middle of a plateau works best on other
    song. Among candidates that are about equally good, the one nearest to the default wins.
    """
    smooth = np.convolve(np.pad(scores, 1, "edge"), [0.15, 0.7, 0.15], "valid")
    near = np.compress(smooth >= smooth.max() - _NO_BETTER, candidates).tolist()
    return float(min(near, key=lambda each: abs(np.log(each / usual))))


def fit(paths: Sequence[Path], request: DetectRequest, progress: Progress) -> Fitted:
    """Return the best values for the settings that the request does not give."""
    if request.kind not in _CANDIDATES:
        raise UsageError(f"--fit is for --kind {', '.join(_CANDIDATES)}, and not {request.kind}.")
    fixed = {*request.values, *(["threshold"] if "level" in request.values else [])}
    if not (keys := {k: each for k, each in _CANDIDATES[request.kind].items() if k not in fixed}):
        raise UsageError("--set leaves nothing for --fit to choose. Remove --fit or a --set.")
    clips: list[_Clip] = []
    for path in paths:
        if (room := _MOST_SAMPLES - sum(len(clip.samples) for clip in clips)) > 0:
            clips += isolated(partial(_read_clips, request.channels, room), path)
    if (labels := sum(len(clip.labels) for clip in clips)) < _LEAST_LABELS:
        raise ArfdError(
            f"--fit needs at least {_LEAST_LABELS} labels, but found {labels}. Correct the "
            "boundaries of two entries in `arfd view`, or add labels with `arfd label`."
        )

    known: dict[tuple[float, ...], tuple[float, float]] = {}

    def f1(values: dict[str, float]) -> tuple[float, float]:
        if (key := tuple(values.values())) not in known:
            known[key] = _f1(clips, request.kind, {**request.values, **values})
        return known[key]

    usual = parse_settings(request.kind, request.values, clips[0].rate).in_force(clips[0].rate)
    first = values = {key: float(usual[key]) for key in keys}
    for done, key in enumerate([*keys] * _ROUNDS):
        progress("Fitting", done, len(keys) * _ROUNDS)
        scores = [sum(f1(values | {key: each})) for each in keys[key]]
        values = values | {key: _best(keys[key], scores, first[key])}
    values = max(first, values, key=lambda each: sum(f1(each)))
    entries = count(len({clip.entry for clip in clips}), "entry", "entries")
    report = [
        f"Fitted to {count(labels, 'label')} in {entries}: "
        + " ".join(f"--set {key}={value:g}" for key, value in values.items()),
        "F1 within 10 ms: {:.2f} for onsets and {:.2f} for offsets. ".format(*f1(values))
        + "The defaults give {:.2f} and {:.2f}.".format(*f1(first)),
        "For the rig, put these in the detector's table:",
        *(f"  {key} = {value:g}" for key, value in values.items()),
    ]
    if min(f1(values)) < _POOR_F1:
        report.append(
            "The match is poor. Check that those entries have a label on every syllable. "
            "If they have, label more entries and use `arfd train`."
        )
    return Fitted(values, report)
