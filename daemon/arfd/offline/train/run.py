"""Run the training: read the labels, exclude unlabelled song, test, and fit on all the labels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count as count_from
from pathlib import Path

import numpy as np

from arfd.arf.isolate import isolated
from arfd.arf.model.entry import require_channels
from arfd.detectors.bands import HOP_S, TOP_HZ
from arfd.detectors.syllable_model import NAME_BYTES, SyllableModel
from arfd.detectors.values import TOP
from arfd.errors import ArfdError
from arfd.offline.train.clips import Clip, ClipLabel, Survey, read_clips, survey
from arfd.offline.train.score import Score
from arfd.support.progress import Progress
from arfd.support.text import count

LEAST_LABELS, MOST_LABELS = 50, 20_000
_LEAST_OF_A_NAME, _MOST_NAMES = 3, 200
_FOLDS = 5  # one part in this many is held out
_NEAR_HOPS, _BOUT_GAP_HOPS, _BOUT_EDGE_HOPS = 75, 500, 250
_SCOUT_EFFORT, _TEST_EFFORT = 0.2, 0.6


@dataclass(frozen=True)
class Trained:
    model: SyllableModel
    counts: Counter[str]  # of the names learnt
    entries: int
    held_out: Score
    held_out_entries: int
    notices: list[str]


def train(paths: Sequence[Path], channel: str | None, progress: Progress) -> Trained:
    surveys = {path: isolated(partial(survey, channel), path) for path in paths}
    labelled = [each for found in surveys.values() for each in found.labelled]
    channels = sorted({name for found in surveys.values() for name in found.channels})
    require_channels([channel] if channel else (), channels)
    given = Counter(label.name for each in labelled for label in each.labels)
    counts = Counter({k: n for k, n in sorted(given.items()) if k and n >= _LEAST_OF_A_NAME})
    notices = _notices(list(surveys.values()), given, counts)
    _check_counts(counts, notices)

    top_hz = min(TOP_HZ, TOP * min(each.channel.rate for each in labelled))
    clips: list[Clip] = []
    for path, found in surveys.items():
        if found.labelled:
            clips += isolated(partial(read_clips, found.labelled, top_hz), path, progress)

    from arfd.offline.train.fit import fit, rounds, syllables_in  # slow, so after the checks

    names, done = tuple(counts), count_from(1)
    total = rounds(_SCOUT_EFFORT, False) + rounds(_TEST_EFFORT, False) + rounds(1, True)

    def fitted(stage: str, some: list[Clip], effort: float, early: bool) -> SyllableModel:
        return fit(some, names, top_hz, lambda: progress(stage, next(done), total), effort, early)

    def found_in(clip: Clip, model: SyllableModel) -> list[ClipLabel]:
        rows = syllables_in(clip.powers, model)[["start", "stop", "name"]].tolist()
        return [ClipLabel(start, stop, names[number]) for start, stop, number in rows]

    scout = fitted("Looking for unlabelled song", list(map(_near, clips)), _SCOUT_EFFORT, False)
    known_hops = sum(int(clip.known.sum()) for clip in clips)
    clips = [_without_song(clip, found_in(clip, scout), len(names)) for clip in clips]
    if (unlabelled_s := HOP_S * (known_hops - sum(int(c.known.sum()) for c in clips))) > 0:
        notices.append(f"Left out {unlabelled_s:.1f} s that seem to be song without labels.")

    kept, held = _hold_out(clips, names)
    trial, score = fitted("Training for the test", kept, _TEST_EFFORT, False), Score()
    for clip in held:
        score.add(clip, found_in(clip, trial))
    model = fitted("Training on all labels", clips, 1, True)
    return Trained(model, counts, len(labelled), score, len({c.entry for c in held}), notices)


def _notices(surveys: list[Survey], given: Counter[str], counts: Counter[str]) -> list[str]:
    notices = []
    if unusable := sum(found.unusable for found in surveys):
        notices.append(
            f"Left out {count(unusable, 'label')}: shorter than 4 ms, longer than 1.5 s, "
            "or enclosing another label."
        )
    if masked := sum(found.during_stimuli for found in surveys):
        notices.append(f"Left out {count(masked, 'label')} during a stimulus.")
    if given[""]:
        notices.append(f"{count(given[''], 'label')} without a name can teach only boundaries.")
    if rare := sorted(set(given) - set(counts) - {""}):
        shown = ", ".join(map(repr, rare[:10])) + ", ..." * (len(rare) > 10)
        notices.append(f"Not learnt, since a name needs {_LEAST_OF_A_NAME} labels: {shown}.")
    if len(animals := sorted({name for found in surveys for name in found.animals} - {""})) > 1:
        shown = ", ".join(map(repr, animals[:10]))
        notices.append(
            f"These entries are from several animals ({shown}). Train each model on one animal."
        )
    return notices


def _check_counts(counts: Counter[str], notices: list[str]) -> None:
    if (total := counts.total()) < LEAST_LABELS:
        advice = (
            f"Training needs at least {LEAST_LABELS} named labels, and does well from about 300, "
            f"but found {total}. Add {LEAST_LABELS - total} or more with `arfd view` or "
            "`arfd label`."
        )
        raise ArfdError("\n".join([advice, *notices]))
    if total > MOST_LABELS or len(counts) > _MOST_NAMES:
        raise ArfdError(
            f"There are {total:,} labels with {len(counts):,} names, but the limits are "
            f"{MOST_LABELS:,} and {_MOST_NAMES}. Give fewer files: 1,000 labels are plenty."
        )
    for name in counts:
        if len(name.encode()) > NAME_BYTES:
            raise ArfdError(f"The name {name[:80]!r} is over {NAME_BYTES} bytes. Shorten it.")


def _near(clip: Clip) -> Clip:
    """Return a clip with only the hops near a label marked as known.

    Only those hops are sure to have been looked at by whoever made the labels.
    """
    known = np.zeros_like(clip.known)
    for start, stop, _ in clip.labels:
        known[max(start - _NEAR_HOPS, 0) : stop + _NEAR_HOPS] = True
    return replace(clip, known=known & clip.known)


def _without_song(clip: Clip, found: list[ClipLabel], names: int) -> Clip:
    """Return a clip with its unlabelled song marked as unknown.

    A run of varied syllables with no label is song that nobody has labelled yet, and must not be
    learnt as noise.
    """
    labelled = np.zeros_like(clip.known)
    for start, stop, _ in clip.labels:
        labelled[start:stop] = True
    runs: list[list[ClipLabel]] = []
    is_spoken_for = labelled | ~clip.known
    for each in (each for each in found if not is_spoken_for[each.start : each.stop].any()):
        last = runs[-1][-1].stop if runs else -_BOUT_GAP_HOPS
        if each.start - last >= _BOUT_GAP_HOPS or labelled[last : each.start].any():
            runs.append([])
        runs[-1].append(each)
    known = clip.known.copy()
    for run in runs:
        if len(run) >= 8 or (len(run) >= 3 and len({each.name for each in run}) >= min(names, 3)):
            known[max(run[0].start - _BOUT_EDGE_HOPS, 0) : run[-1].stop + _BOUT_EDGE_HOPS] = False
    return replace(clip, known=known | labelled)


def _hold_out(clips: list[Clip], names: tuple[str, ...]) -> tuple[list[Clip], list[Clip]]:
    """Split the clips into those to train on and those held out for the test.

    About a fifth of the labels are held out, in whole entries where the entries are small enough.
    """
    share = sum(len(clip.labels) for clip in clips) / _FOLDS
    parts = [part for clip in clips for part in _divide(clip, 1.5 * share)]

    def named(part: Clip) -> Counter[str]:
        return Counter(label.name for label in part.labels if label.name in names)

    left = sum(map(named, parts), Counter[str]())
    held: list[Clip] = []
    shuffled = [parts[index] for index in np.random.default_rng(0).permutation(len(parts))]
    # A part that has all of a name's labels comes last: the test could not know that name.
    for part in sorted(shuffled, key=lambda part: len(left) - len(left - named(part))):
        if sum(len(each.labels) for each in held) < 0.8 * share and left - named(part):
            held.append(part)
            left -= named(part)
    return [part for part in parts if part not in held], held


def _divide(clip: Clip, most: float) -> list[Clip]:
    """Split a clip at the widest pause near its middle, until no part has over `most` labels."""
    labels, size = clip.labels, len(clip.labels)
    if size <= most:
        return [clip]
    at = max(range(size // 3, size - size // 3), key=lambda i: labels[i].start - labels[i - 1].stop)
    cut = (labels[at - 1].stop + labels[at].start) // 2
    return _divide(clip.part(0, cut), most) + _divide(clip.part(cut, len(clip.powers)), most)
