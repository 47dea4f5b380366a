"""Decode and check every output's sounds, before anything is started."""

import hashlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from arfd.arf.model.spec import check_text
from arfd.config.playback import rule_settings
from arfd.config.rig import Rig, RuleConfig
from arfd.config.schema import as_list
from arfd.errors import ArfdError, UsageError, suggest
from arfd.features.rates import SOUND_RATES_HZ
from arfd.live.memory.playback import DecodedSound, numbers_by_name, sound_number
from arfd.live.memory.run import Run
from arfd.live.memory.setup import settings_of
from arfd.support.formats import FULL_SCALE

Floats = NDArray[np.float32]

_MOST_SOUNDS = 10_000
_MOST_SAMPLES = 1 << 29  # 2 GB, which is three hours at 48 kHz
_MOST_NUMBERS = 1 << 16
_NO_SOUND = DecodedSound("", 0, 0, 0.0, 0, "", is_retired=True)
_LEAST_POWER = 0.5
_FAINT = 0.1  # of a sound's peak
_TAPS, _BETA, _PASSED = 128, 10.0, 0.96  # an error of -114 dB, where scipy's default has -58


class SoundLibrary(NamedTuple):
    by_output: dict[str, list[DecodedSound]]
    samples: list[Floats]


def load_sounds(rig: Rig) -> SoundLibrary:
    """Decode every output's sounds, and check the gains and the feedback rules against them.

    Outputs that have the same folder and sampling rate share their samples.
    """
    library, folders = SoundLibrary({}, []), dict[tuple[str, float], list[DecodedSound]]()
    for name, output in rig.outputs.items():
        key = (output.folder, rig.devices[output.device].rate)
        try:
            if key not in folders:
                folders[key] = _load_folder(Path(output.folder), key[1], library.samples)
            library.by_output[name] = sounds = folders[key]
            sound_number(sounds, max(sounds, key=lambda sound: sound.peak).name, output.gain)
        except ArfdError as error:
            raise UsageError(f"outputs.{name}: {error}") from None
    for rule in rig.rules.values():
        check_rule(rig, library.by_output, rule, rule.settings)
    return library


def renumbered(run: Run, rig: Rig, fresh: SoundLibrary, idle: list[str]) -> SoundLibrary:
    """Return a reload's sounds, arranged so that each continuing output keeps its numbering.

    Cues may still refer to those numbers. A sound that is gone from the folder is retired. A later
    reload drops it, if its output is then in `idle`.
    """
    library = SoundLibrary(dict(fresh.by_output), list(fresh.samples))
    first = sum(map(len, library.samples))
    for name, output in rig.outputs.items():
        if name not in run.rig.outputs or run.rig.outputs[name].key != output.key:
            continue
        unplaced = {(each.name, each.sha256): each for each in fresh.by_output[name]}
        slots = []
        for old in run.setup.sounds[name]:
            if found := unplaced.pop((old.name, old.sha256), None):
                slots.append(found)
            elif old == _NO_SOUND or (old.is_retired and name in idle):
                slots.append(_NO_SOUND)
            else:
                slots.append(replace(old, first=first, is_retired=True))
                first += old.frames
                library.samples.append(run.sound_samples()[old.first :][: old.frames])
        rest = iter(unplaced.values())
        slots = [*(next(rest, each) if each is _NO_SOUND else each for each in slots), *rest]
        if len(slots) > _MOST_NUMBERS:
            raise UsageError(f'Output "{name}" holds too many old sounds. Reload while it is idle.')
        library.by_output[name] = slots
    return library


def other_sounds(
    old: dict[str, list[DecodedSound]], new: dict[str, list[DecodedSound]]
) -> list[str]:
    """Return the outputs whose sound files differ between `old` and `new`."""

    def files(sounds: list[DecodedSound]) -> set[tuple[str, str]]:
        return {(each.name, each.sha256) for each in sounds if not each.is_retired}

    return [name for name in new if name in old and files(old[name]) != files(new[name])]


def check_rule(
    rig: Rig, sounds: dict[str, list[DecodedSound]], rule: RuleConfig, values: dict[str, Any]
) -> None:
    where, settings, part = f"feedback.{rule.name}", rule_settings(rule, values), rig.part_of(rule)
    own, rate = sounds[rule.output], part.device.rate
    numbers, gain_db = numbers_by_name(own), rig.outputs[rule.output].gain + settings.gain
    try:
        for sound in as_list(settings.sound):
            sound_number(own, sound, gain_db, numbers)
    except UsageError as error:
        raise UsageError(f"{where}.sound: {error}") from None
    names = settings_of(part, part.detector.settings).names(rate)
    for key, wanted in (("name", settings.name), ("after", settings.after)):
        for name in (name for name in as_list(wanted) if name not in names):
            hint = suggest(name, names) if names else 'Only kind = "syllables" gives names.'
            raise UsageError(f'{where}.{key}: detector "{rule.detector}" has no "{name}". {hint}')
    has_pitch = settings.pitch or settings.pitch_window or settings.pitch_band
    if has_pitch and not SOUND_RATES_HZ[0] <= rate <= SOUND_RATES_HZ[1]:
        raise UsageError(f"{where}.pitch cannot be measured at a rate of {rate:g} Hz.")
    if settings.pitch_band and not settings.pitch_band[1] < rate / 2:
        raise UsageError(f"{where}.pitch_band must end below {rate / 2:g} Hz, half the rate.")


def resampling_warnings(rig: Rig, sounds: dict[str, list[DecodedSound]]) -> Iterator[str]:
    """Yield a warning for each output with sounds that lose most of their power in resampling."""
    for name, own in sounds.items():
        lost = [each for each in own if each.kept_power < _LEAST_POWER and not each.is_retired]
        rate = rig.devices[rig.outputs[name].device].rate
        if lost:
            listed = ", ".join(f'"{each.name}" ({1 - each.kept_power:.0%})' for each in lost)
            yield (
                f'Output "{name}" runs at {rate:g} Hz, and plays nothing above {rate / 2:g} Hz. '
                f"Resampling removes most of the power of {listed}. "
                "Use a card with a higher sampling rate."
            )


def _load_folder(folder: Path, rate: float, samples: list[Floats]) -> list[DecodedSound]:
    from arfd.support.audio import has_audio_ending

    try:
        paths = sorted(filter(has_audio_ending, folder.iterdir()))
    except OSError as error:
        raise UsageError(f"Cannot read the folder {folder}: {error.strerror}.") from None
    paths = [path for path in paths if not path.name.startswith(".")]
    if not 0 < len(paths) <= _MOST_SOUNDS:
        raise UsageError(f"{folder} has {len(paths)} audio files, but needs 1 to {_MOST_SOUNDS:,}.")
    sounds, first, stems = [], sum(map(len, samples)), dict[str, Path]()
    for path in paths:
        check_text(f"The name of {path.name!r}", path.stem)
        if (other := stems.setdefault(path.stem, path)) != path:
            raise UsageError(f'{other} and {path.name} are both "{path.stem}". Remove one.')
        wave, kept = _decode(path, rate, _MOST_SAMPLES - first)
        samples.append(wave)
        peak = float((sizes := np.abs(wave)).max())
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        loud_from = int(np.argmax(sizes >= _FAINT * peak))
        sounds.append(
            DecodedSound(path.stem, first, len(wave), peak, loud_from, digest, False, kept)
        )
        first += len(wave)
    return sounds


def _decode(path: Path, rate: float, room: int) -> tuple[Floats, float]:
    """Return a sound's samples at that rate, and the share of its power that they keep."""
    from arfd.support.audio import AudioFile

    with AudioFile(path) as audio:
        if audio.frames * max(rate / audio.rate, audio.channels) > room:
            raise UsageError(f"With {path}, the sounds would take over 2 GB. Remove some.")
        wave = audio.read(audio.frames) / np.float32(FULL_SCALE.get(audio.format, 1))
    if not len(wave) or not np.isfinite(wave).all():
        raise UsageError(f"{path} is empty, or contains NaN or infinite values. Remove it.")
    used = wave[:, wave.any(axis=0)] if wave.any() else wave
    if (used != used[:, :1]).any():
        raise UsageError(
            f"The channels of {path} differ, but an output plays only one channel. Save it as mono."
        )
    if audio.rate == rate:
        return np.ascontiguousarray(used[:, 0], np.float32), 1.0
    from scipy import signal

    up, down = Fraction(rate / audio.rate).limit_denominator(2000).as_integer_ratio()
    taps = signal.firwin(
        _TAPS * max(up, down) + 1, _PASSED / max(up, down), window=("kaiser", _BETA)
    )
    original = used[:, 0].astype(float)
    resampled = signal.resample_poly(original, up, down, window=taps)
    power = float(original.var())  # without any constant offset, which nobody hears
    return np.asarray(resampled, np.float32), float(resampled.var()) / power if power else 1.0
