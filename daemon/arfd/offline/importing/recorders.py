"""Handle field recorders' skipped spans and time expansion, and choose which tags to keep."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.spec import check_metadata
from arfd.errors import UsageError
from arfd.support.audio import AudioFile, UnreadableAudio
from arfd.support.evtaf import Rec
from arfd.support.notices import Notices
from arfd.support.tags import Tags

# A triggered AudioMoth replaces quiet stretches by one block. Its first samples are the bits, as
# -1 and 1, of the number of blocks that it stands for, and the rest are 0.
MARKER_FRAMES, _MARKER_BITS = 256, 32
_MOST_FRAMES = 1 << 31  # a recording is under 4 GiB
_TRIGGERED = re.compile(r"\d{6}T(?![a-z\d])|AudioMoth.*(threshold|trigger)", re.IGNORECASE)
_MARKER = re.compile(b"\1{%d}\0{%d}" % (_MARKER_BITS, MARKER_FRAMES - _MARKER_BITS))
_SCAN_FRAMES = 1 << 20
_MOST_EXPANSION = 1000
_OUR_METADATA = "arfd|Meta|"


def skipped_spans(path: Path, audio: AudioFile, tags: Tags) -> dict[int, int]:
    """Return the quiet spans that a triggered AudioMoth replaced with markers.

    The result maps each marker's frame in the file to the number of frames that it stands for.
    """
    texts = (path.stem, *tags.text.values(), *tags.guano.values())
    is_triggered = any(_TRIGGERED.search(text[: spec.MAX_TEXT]) for text in texts)
    spans: dict[int, int] = {}
    if is_triggered and (audio.channels, audio.format) == (1, "int16"):
        for first in range(0, audio.frames, _SCAN_FRAMES):
            audio.seek(first)
            samples = audio.read(_SCAN_FRAMES + MARKER_FRAMES - 1)[:, 0]
            spans |= {first + at: frames for at, frames in _markers(samples).items()}
    if sum(spans.values()) > _MOST_FRAMES:
        raise UnreadableAudio(f"{path} is damaged: it skips more than an AudioMoth can record.")
    return spans


def _markers(samples: NDArray[Any]) -> dict[int, int]:
    """Return the position of each AudioMoth marker in `samples`, and the frames it stands for.

    Every position is searched, since converting a file moves the markers off its 512-byte grid.
    """
    found = {}
    for match in _MARKER.finditer(np.abs(samples.clip(-2, 2)).astype(np.uint8).tobytes()):
        bits = samples[match.start() : match.start() + _MARKER_BITS] > 0
        blocks = int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")
        if blocks:
            found[match.start()] = blocks * MARKER_FRAMES
    return found


def true_rate(rate: int, frames: int, tags: Tags, notices: Notices) -> float:
    """Return the true sampling rate. A time-expanded file has a slower rate in its header."""
    if tags.rec:
        return tags.rec.rate
    factor = guano_number(tags, "te") or _number(tags.wamd.get("time_expansion")) or 1
    stated, length_s = guano_number(tags, "samplerate"), guano_number(tags, "length")
    if not 1 <= factor <= _MOST_EXPANSION:
        notices.add(f"its time expansion, {factor:g}, cannot be right, and was ignored.")
        return rate
    true = rate * factor
    if stated and (factor == 1 or 0 < abs(stated - true) < factor):  # the header's is rounded
        true = stated
    if abs(true - rate) < 1:
        return rate
    # A converter may have fixed the header, or resampled, and left the tags as they were.
    is_doubtful = factor == 1 or stated not in (0, true)
    if is_doubtful and not (
        true > 1.5 * rate and math.isclose(frames / true, length_s, rel_tol=0.05)
    ):
        notices.add(f"its tags suggest {true:,g} Hz, but the header's {rate:,} Hz was kept.")
        return rate
    notices.add(f"it is time-expanded {true / rate:.3g} times. Stored at {true:,.0f} Hz.")
    return true


def guano_number(tags: Tags, key: str) -> float:
    """Return a GUANO field as a number, or 0 if it is missing or not a number."""
    return _number(tags.guano_field(key))


def _number(text: str | None) -> float:
    """Return the number in `text`, or 0 if it is missing or not a number."""
    found = re.fullmatch(r"\d{1,9}([.,]\d*)?", text or "")
    return float(found[0].replace(",", ".")) if found else 0


def tag_attrs(tags: Tags, notices: Notices) -> dict[str, str]:
    """Return an audio file's tags as attributes for its entry.

    The metadata tags that arfd wrote become metadata again. Other tags get arfd's prefix, which
    keeps them out of the metadata and so out of exported tables.
    """
    attrs, others = {}, {}
    for key, value in tags.guano.items():
        if key == "arfd|UUID":
            attrs[spec.SOURCE_UUID] = value[: spec.MAX_TEXT]
        elif not key.startswith(_OUR_METADATA):
            others[f"{spec.PREFIX}guano_{key}"] = value
        else:
            try:
                if not isinstance(text := json.loads(value) if value[:1] == '"' else None, str):
                    raise UsageError("It is not a JSON string.")
                check_metadata(pair := {key.removeprefix(_OUR_METADATA): text})
                attrs |= pair
            except (ValueError, UsageError) as error:
                notices.add(f"its tag {key[:100]!r} was left out. {error}")
    rec = tags.rec.fields if tags.rec else {}
    for kind, found in (("wamd", tags.wamd), ("bwf", tags.bwf), ("tag", tags.text), ("rec", rec)):
        others |= {f"{spec.PREFIX}{kind}_{key}": value for key, value in found.items()}
    kept = [(key[:100], text[: spec.MAX_TEXT]) for key, text in others.items() if text]
    return attrs | dict(kept[: spec.MAX_KEYS])


def feedback_rows(rec: Rec) -> list[tuple[object, ...]]:
    """Return EvTAF's triggers as rows of the `feedback` table. EvTAF stores no onset or pitch."""
    return [
        (
            *[round(each.seconds * rec.rate)] * 2,
            each.sound or "EvTAF",
            f"template {each.template}".strip(),
            *[math.nan] * 3,
            "catch" if each.is_catch else "played",
        )
        for each in sorted(rec.triggers)
    ]
