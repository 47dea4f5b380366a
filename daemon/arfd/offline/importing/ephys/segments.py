"""Split a source into segments, one for each sweep or gapless stretch. Each becomes an entry."""

import hashlib
import importlib
import math
import os
from collections.abc import Hashable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from arfd.arf.model import spec
from arfd.errors import ArfdError, escaped, missing_extra
from arfd.offline.importing.ephys.session import GaplessStretch, Session, Stream, UnreadableSession
from arfd.offline.importing.sources import Source, source_attrs
from arfd.offline.importing.times import StartTime, TimeRule
from arfd.support.audio import EmptyFile

NEEDS_NEO = missing_extra("Importing electrophysiology", "neo", "neo")

_DIGEST_BYTES, _DIGEST_PIECES = 32 << 20, 16
_LONGEST_S = 4e9  # a device may count from 1970
_AGREE_S, _WORST_DRIFT = 2.0, 1e-4


@dataclass(frozen=True)
class Segment:
    source: Source  # with the name of this entry
    start: StartTime
    session: Session
    parts: list[tuple[Stream, GaplessStretch]]
    attrs: dict[str, Any]
    notices: list[str]

    @property
    def frames(self) -> int:
        """The number of frames summed over all channels, which measures the work of storing it."""
        return sum(part.frames * max(len(stream.signals), 1) for stream, part in self.parts)


def has_neo() -> bool:
    return find_spec("neo") is not None


def first_s(parts: list[tuple[Stream, GaplessStretch]]) -> float:
    return min(stream.seconds(stretch.number) for stream, stretch in parts)


class Examiner:
    """Reads electrophysiology sources, and splits them into timestamped segments.

    Sources must come in the order of recording, since one source's sample numbers can continue from
    another's.
    """

    def __init__(self, rule: TimeRule) -> None:
        self._rule = rule
        # For each acquisition: its first start, and its clock at the first and the latest start.
        self._earlier: dict[Hashable, tuple[StartTime, float, float]] = {}

    def segments(self, source: Source) -> list[Segment]:
        try:
            found = [s for session in _read(source) for s in self._split(source, session)]
        except OSError as error:
            reason = error.strerror or error
            raise UnreadableSession(
                f"Cannot read {error.filename or source.path}: {reason}."
            ) from None
        if not found:
            raise EmptyFile(f"{source.path} is empty: it has a header, but no samples.")
        return found

    def _split(self, source: Source, session: Session) -> list[Segment]:
        if not (groups := _group(session.streams)):
            return []
        began_s = first_s(groups[0])
        ended_s = max(s.seconds(part.number + part.frames) for g in groups for s, part in g)
        start = self._rule.session_start(
            source.dated_names,
            session.stated,
            session.named,
            max(session.files, key=lambda path: path.stat().st_size),
            ended_s - began_s,
            session.lead_s,
        )
        start = self._go_on(session.acquisition, start, began_s)
        if session.stated and start.origin == session.stated[0]:
            session.notices.add(*session.doubts)
        attrs = source_attrs(session.files[0], start.origin) | {spec.SOURCE_FORMAT: session.format}
        if session.notes:
            attrs[spec.SOURCE_NOTES] = session.notes.replace("\0", "")[: spec.MAX_TEXT]
        digest, segments = _digest(session.files), []
        for number, parts in enumerate(groups, 1):
            suffix = f"_{number:0{max(len(str(len(groups))), 3)}}" if len(groups) > 1 else ""
            time_ns = start.time_ns + round((first_s(parts) - began_s) * 1e9)
            segments.append(
                Segment(
                    replace(source, name=source.name + session.suffix + suffix),
                    replace(start, time_ns=time_ns),
                    session,
                    parts,
                    attrs | {spec.SOURCE_DIGEST: f"{digest}:{number}"},
                    list(session.notices) if number == 1 else [],
                )
            )
        return segments

    def _go_on(self, acquisition: Hashable, start: StartTime, began_s: float) -> StartTime:
        """Return a start time refined by the samples counted since an earlier file, if possible.

        A name or header gives only whole seconds, but the count of samples is exact. `start` is
        returned unchanged if the file does not continue an earlier file of the same acquisition.
        """
        if acquisition is None:
            return start
        first, then_s, latest_s = self._earlier.get(acquisition, (start, began_s, math.inf))
        time_ns = first.time_ns + round((began_s - then_s) * 1e9)
        agrees = abs(time_ns - start.time_ns) / 1e9 < _AGREE_S + _WORST_DRIFT * (began_s - then_s)
        if began_s > latest_s and (agrees or start.time_ns == first.time_ns):
            self._earlier[acquisition] = (first, then_s, began_s)
            return replace(first, time_ns=time_ns, origin=first.origin + spec.COUNTED)
        self._earlier[acquisition] = (start, began_s, began_s)
        return start


def _read(source: Source) -> list[Session]:
    if not any(path.stat().st_size for path in source.files):
        raise EmptyFile(f"{source.path} is empty.")
    reader = importlib.import_module(f"{__package__}.{source.format}")
    try:
        with np.errstate(all="ignore"):  # any resulting NaN or infinity is refused below
            sessions: list[Session] = reader.read(source.files)
        if not all(abs(session.lead_s) < _LONGEST_S for session in sessions):
            raise ValueError("it starts over a century after its stated time")
        for stream in (stream for session in sessions for stream in session.streams):
            if not 0 < stream.rate < 1e9:
                raise ValueError(f"its sampling rate is {stream.rate}")
            ends = (stream.seconds(part.number + part.frames) for part in stream.stretches)
            if not all(abs(end) < _LONGEST_S for end in ends):
                raise ValueError("by its own times, it lasts over a century")
            if not all(0 < abs(signal.scale) < math.inf for signal in stream.signals):
                raise ValueError("a channel's gain is zero or not a number")
    except (ArfdError, OSError):
        raise
    except Exception as error:  # neo's parsers check little, so damage can raise anything
        reason = (
            escaped(str(error)).rstrip(".")
            if type(error) is ValueError
            else "its header makes no sense"
        )
        raise UnreadableSession(
            f"{source.path} is damaged, or of a kind that arfd does not know: {reason}."
        ) from None
    if not any(session.streams for session in sessions):
        reasons = " ".join(notice for session in sessions for notice in session.notices)
        raise UnreadableSession(f"{source.path} has no samples: {reasons or 'none were saved.'}")
    return sessions


def _group(streams: list[Stream]) -> list[list[tuple[Stream, GaplessStretch]]]:
    """Return the stretches grouped by entry, in the order of their starts.

    A new entry begins at a stream's second stretch, or when a device resumes after all its streams
    have paused.
    """
    starts = sorted(
        (stream.seconds(part.number), index, place)
        for index, stream in enumerate(streams)
        for place, part in enumerate(stream.stretches)
        if part.frames
    )
    groups: list[dict[int, GaplessStretch]] = []
    ends_s: dict[str, float] = {}  # by device, in the last entry
    for start_s, index, place in starts:
        stream = streams[index]
        if not groups or index in groups[-1] or start_s >= ends_s.get(stream.device, math.inf):
            groups.append({})
            ends_s.clear()
        groups[-1][index] = part = stream.stretches[place]
        end_s = stream.seconds(part.number + part.frames)
        ends_s[stream.device] = max(ends_s.get(stream.device, end_s), end_s)
    return [[(streams[index], group[index]) for index in sorted(group)] for group in groups]


def _digest(files: list[Path]) -> str:
    """Return a hash of the files' sizes and of evenly spread pieces of their contents.

    A recording can be hundreds of gigabytes, which is too much to hash whole.
    """
    digest, piece = hashlib.sha256(), _DIGEST_BYTES // _DIGEST_PIECES // len(files)
    for path in files:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            digest.update(size.to_bytes(8))
            for at in range(0, size, max(piece, size // _DIGEST_PIECES)):
                digest.update(os.pread(file.fileno(), piece, at))
    return digest.hexdigest()
