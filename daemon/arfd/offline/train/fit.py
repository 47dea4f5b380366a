"""Fit a model's three networks. This is the only file of the training that uses scikit-learn."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from sklearn.neural_network import MLPClassifier

from arfd.detectors.bands import BANDS, Floats
from arfd.detectors.events import Found
from arfd.detectors.syllable_model import CALLER_TAPS, PARTS, Network, SyllableModel
from arfd.detectors.syllable_tracker import SyllableTracker
from arfd.offline.train.clips import Clip
from arfd.offline.train.examples import Draw, Examples

_BATCH, _ROUND = 128, 2048  # examples
_SEGMENTER, _NAMER, _CALLER = (64, 32), (96, 48), (96, 48)  # hidden units
_SEGMENTER_ROUNDS, _NAMER_ROUNDS, _CALLER_ROUNDS = 90, 80, 150
_NOISE_EXCESS = 1.5  # log odds: the namer is shown far more noise than the segmenter will pass it
_AVERAGED = 0.3  # the share of the rounds whose weights are averaged, which evens out their noise


def rounds(effort: float, early: bool) -> int:
    """Return how many times `fit` calls `advance`."""
    each = (_SEGMENTER_ROUNDS, _NAMER_ROUNDS, _CALLER_ROUNDS * early)
    return sum(round(effort * number) for number in each)


def fit(
    clips: Sequence[Clip],
    names: tuple[str, ...],
    top_hz: float,
    advance: Callable[[], object],
    effort: float = 1.0,
    early: bool = True,
) -> SyllableModel:
    """Train a model on the clips. If `early` is false, the model makes no early calls."""
    examples = Examples(clips, names, top_hz, np.random.default_rng(0))
    classes = len(names) + 1

    def network(draw: Draw, hidden: tuple[int, int], outputs: int, usual_rounds: int) -> Network:
        return _fit_network(draw, hidden, outputs, round(effort * usual_rounds), advance)

    segmenter = network(examples.for_segmenter(), _SEGMENTER, 1, _SEGMENTER_ROUNDS)
    keeps_all, never_calls = _always(0, PARTS, classes), _always(-1, len(CALLER_TAPS), classes)
    model = SyllableModel(names, top_hz, examples.gap_hops, segmenter, keeps_all, never_calls)
    found = syllables_in(examples.powers, model)
    draw = examples.for_namer(np.column_stack([found["start"], found["stop"]]))
    model = replace(model, namer=network(draw, _NAMER, classes, _NAMER_ROUNDS))
    model.namer[-1][-1, -1] -= _NOISE_EXCESS
    if early:
        caller = network(examples.for_caller(), _CALLER, classes, _CALLER_ROUNDS)
        model = replace(model, caller=caller)
    return model


def syllables_in(powers: Floats, model: SyllableModel) -> Found:
    """Return the syllables that a model finds, with times in hops and names as numbers."""
    return SyllableTracker(model, 1).track(powers[None], ending=True)[0]


def _always(answer: int, spectra: int, classes: int) -> Network:
    shapes = (spectra * BANDS + 3, 1), (2, 1), (2, classes)
    layers = tuple(np.zeros(shape, np.float32) for shape in shapes)
    layers[-1][-1, answer] = 50
    return layers


def _fit_network(
    draw: Draw, hidden: tuple[int, int], outputs: int, count: int, advance: Callable[[], object]
) -> Network:
    sample = draw(_ROUND)[0]
    mean, scale = sample.mean(axis=0), np.full(sample.shape[1], 0.4, np.float32)
    scale[-2:] = 0.25, 3.0  # the level matters little, and the length much
    net = MLPClassifier(
        hidden,
        alpha=0.02,
        batch_size=_BATCH,
        learning_rate_init=0.002,
        random_state=np.random.RandomState(0),
    )
    kept = []
    for done in range(count):
        inputs, classes = draw(_ROUND)
        net.partial_fit((inputs - mean) * scale, classes, classes=np.arange(max(outputs, 2)))
        for weights in net.coefs_:  # those of a dead unit decay to denormals, which are very slow
            weights[np.abs(weights) < 1e-6] = 1e-6
        if done + 1 >= (1 - _AVERAGED) * count:
            kept.append([np.vstack(pair) for pair in zip(net.coefs_, net.intercepts_, strict=True)])
        advance()
    first, second, last = (np.mean(each, axis=0) for each in zip(*kept, strict=True))
    first[:-1] *= scale[:, None]
    first[-1] -= mean @ first[:-1]
    if last.shape[1] < outputs:  # of two classes, scikit-learn scores only the second
        last = np.column_stack([np.zeros(len(last)), last])
    return tuple(np.ascontiguousarray(layer, np.float32) for layer in (first, second, last))
