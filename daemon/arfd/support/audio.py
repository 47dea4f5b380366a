"""Read all of an audio file's samples exactly as they are stored, even if its header is wrong.

libsndfile trusts the header. If the header is wrong, libsndfile is therefore given a view of the
file with a corrected one.
"""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import soundfile
from numpy.typing import NDArray

from arfd.errors import ArfdError, UsageError
from arfd.support import streams
from arfd.support.containers import Container, JoinedFiles, read_container
from arfd.support.evtaf import Rec, companion, read_rec
from arfd.support.formats import STORED_AS
from arfd.support.notices import Notices
from arfd.support.tags import Tags, read_tags

_FORMATS = {
    **dict.fromkeys(("PCM_S8", "PCM_U8", "PCM_16", "ULAW", "ALAW", "ALAC_16"), "int16"),
    **dict.fromkeys(("PCM_24", "ALAC_24"), "int24"),
    **dict.fromkeys(("PCM_32", "ALAC_32"), "int32"),
    "DOUBLE": "float64",
}
_SAFE_BYTES = (1 << 31) - 1  # what any header can state
_UNKNOWN_FRAMES = (1 << 63) - 1
_MP3_PADDING_FRAMES = 2 * 1152
_MP3_SIZE_RATIO = 100  # above that of the largest frame to the smallest
_ID3V1_BYTES = 128


# The formats on the second line cannot be read. They are listed so that such files in a folder are
# reported, and not silently skipped.
_ENDING = re.compile(
    r"\.(wave?|bwf|w64|rf64|flac|aif[fc]?|caf|au|snd|og[ga]|opus|mp[23]|sph|cbin"
    r"|m4a|aac|wma|wac|w4v|wv)",
    re.IGNORECASE,
)


def has_audio_ending(path: Path) -> bool:
    return bool(_ENDING.fullmatch(path.suffix))


class UnreadableAudio(ArfdError):
    pass


class EmptyFile(UnreadableAudio):
    pass


class _Decoder(soundfile.SoundFile):  # type: ignore[misc]
    def seekable(self) -> bool:
        """Return False, since soundfile would otherwise seek after each read.

        That seek fails at the end of a streamed FLAC.
        """
        return False


class _MendedFile:
    """A view of a span of a file, with its first bytes replaced by `head`.

    With `claimed_bytes`, the view reports a larger size than the span has.
    """

    def __init__(self, fd: int, head: bytes, span: range, claimed_bytes: int = 0) -> None:
        self._fd, self._head, self._span = fd, head, span
        self._size = max(len(span), claimed_bytes)
        self._at = 0
        self.error: BaseException | None = None

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = max(offset + (0, self._at, self._size)[whence], 0)
        return self._at

    def tell(self) -> int:
        return self._at

    def read(self, count: int) -> bytes:
        data = self._head[self._at : self._at + count]
        try:
            if wanted := self._span[self._at + len(data) : self._at + count]:
                data += os.pread(self._fd, len(wanted), wanted.start)
            elif self._at == self._size - _ID3V1_BYTES >= len(self._span):
                data = bytes(min(count, _ID3V1_BYTES))  # the MP3 decoder must find an end there
        except BaseException as error:  # it cannot pass through C, where it looks like the end
            self.error = error
        self._at += len(data)
        return data

    @property
    def unread(self) -> range:
        return self._span[self._at :]


class AudioFile:
    """An audio file that is open for reading.

    Integer samples stay integers, with 24 bits right-justified. Lossy codecs give float32. `frames`
    is the true length, and `notices` reports where the file states another.
    """

    _file: Any = None
    _rec: Rec | None = None

    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.is_file():
            raise UnreadableAudio(f"There is no audio file {path}.")
        self.notices = Notices()
        self._mended: _MendedFile | None = None
        self._position = 0
        try:
            self._fd = os.open(path, os.O_RDONLY)
        except OSError as error:
            raise UnreadableAudio(f"Cannot read {path}: {error.strerror}.") from None
        try:
            self.frames: int = self._open()
        except BaseException as error:
            self.__exit__()
            self._raise_read_error()
            if isinstance(error, JoinedFiles):
                raise UnreadableAudio(f"{path} is several files joined. Split it.") from None
            if isinstance(error, soundfile.SoundFileError | TypeError):
                reason = getattr(error, "error_string", "it has no header.")
                message = f"Cannot read {path} as audio: {reason} Use WAV, FLAC, AIFF or MP3."
                raise UnreadableAudio(message) from None
            raise
        self.rate: int = self._file.samplerate
        self.channels: int = self._file.channels
        self.format = _FORMATS.get(self._file.subtype, "float32")
        self.dtype = np.dtype(STORED_AS.get(self.format, self.format))

    def _open(self) -> int:
        self._size = os.fstat(self._fd).st_size
        if not self._size:
            raise EmptyFile(f"{self._path} is empty: it has 0 bytes.")
        if self._path.name.lower().endswith(".not.mat"):  # libsndfile would take it for audio
            raise UnreadableAudio(f"{self._path} holds labels, not audio. Use `arfd label`.")
        if self._path.suffix.lower() == ".cbin":
            return self._open_cbin()
        self._container = found = read_container(self._fd)
        if found and (found.end != found.stated_end or found.magic in (b"BW64", b"riff")):
            self._open_container(found)
        else:
            self._open_plain()
            self._texts: dict[str, str] = self._file.copy_metadata()
        stated: int = self._file.frames
        if found and self._file.subtype.startswith("MPEG"):
            return self._count_mp3(range(found.start, found.end))
        measure = {"FLAC": self._measure_flac, "MP3": self._measure_mp3, "OGG": self._measure_ogg}
        return measure[self._file.format](stated) if self._file.format in measure else stated

    def _open_cbin(self) -> int:
        """Open EvTAF's samples, which have no header."""
        if (described := companion(self._path, ".rec")) is None:
            if companion(self._path, ".ch") or re.search(r"\.(imec|nidq)", self._path.name):
                cause = "is compressed by mtscomp. Make a .bin of it with `mtsdecomp`."
            else:
                cause = "has no .rec beside it, in which EvTAF states its rate and channels."
            raise UnreadableAudio(f"{self._path} {cause}")
        try:
            self._rec = rec = read_rec(described)
        except UsageError as error:
            raise UnreadableAudio(str(error)) from None
        raw: dict[str, Any] = {"samplerate": round(rec.rate), "channels": rec.channels}
        self._open_mended(
            b"", range(self._size), format="RAW", subtype="PCM_16", endian="BIG", **raw
        )
        frames: int = self._file.frames
        self.notices.add(*rec.notices)
        if any(each.seconds * rec.rate > frames for each in rec.triggers):
            self.notices.add(f"{described.name} has feedback after the last sample.")
        if rec.frames not in (None, frames) or self._size % (2 * rec.channels):
            self.notices.add(
                f"its size is not what {described.name} says. Took the {frames:,} whole samples "
                "that are there."
            )
        return frames

    def _open_plain(self) -> None:
        self._use(None)

    def _open_mended(self, head: bytes, span: range, claimed_bytes: int = 0, **raw: Any) -> None:
        self._use(_MendedFile(self._fd, head, span, claimed_bytes), **raw)

    def _use(self, mended: _MendedFile | None, **raw: Any) -> None:
        self._raise_read_error()
        if self._file is not None:
            self._file.close()
        self._mended = mended
        self._file = _Decoder(mended or os.fsencode(self._path), **raw)

    def _raise_read_error(self) -> None:
        if self._mended and self._mended.error:
            raise self._mended.error

    def _open_container(self, found: Container) -> None:
        end = min(found.end, _SAFE_BYTES)
        self._open_mended(found.header(self._fd, end), range(end))
        self._texts = self._file.copy_metadata()
        if end < found.end:
            file = self._file
            usual = "BIG" if found.magic in (b"RIFX", b"FORM", b"caff", b".snd") else "LITTLE"
            raw = {"samplerate": file.samplerate, "channels": file.channels, "format": "RAW"}
            raw |= {"subtype": file.subtype, "endian": file.endian.replace("FILE", usual)}
            if not soundfile.check_format("RAW", file.subtype):
                raise UnreadableAudio(
                    f"{self._path} is too long for its header. Convert it to FLAC."
                )
            self._open_mended(b"", range(found.start, found.end), **raw)
        frames: int = self._file.frames
        if found.end != found.stated_end:
            fault = "too long" if found.end < found.stated_end else "too short"
            self._note_length("missing" if found.stated_end == found.start else fault, frames)

    def _measure_flac(self, stated: int) -> int:
        start = streams.after_id3(self._fd)
        if streams.has_second_flac(self._fd, start):
            raise JoinedFiles
        head = streams.flac_without_length(self._fd, start)
        reopen = partial(self._open_mended, head, range(start, self._size))
        if stated == _UNKNOWN_FRAMES:
            frames = self._count(reopen)
            self._note_length("missing", frames)
            return frames
        reopen()
        frames = 0
        with suppress(soundfile.SoundFileError):  # avoids decoding a valid file twice
            frames = self._file.seek(stated - 1) + len(self._file.read(2))
        if frames != stated and (frames := self._count(reopen)) != stated:
            self._note_length("too long" if frames < stated else "too short", frames)
        else:
            self._open_plain()
        return frames

    def _measure_mp3(self, stated: int) -> int:
        span = range(streams.after_id3(self._fd), self._size)
        if (head := streams.mp3_without_length(self._fd, span.start)) is None:
            frames = self._count_mp3(span)
            self._note_length("missing", frames)
            return frames
        frames = self._count(partial(self._open_mended, head, span))
        if stated <= frames <= stated + _MP3_PADDING_FRAMES:
            self._open_plain()
            return stated
        self._note_length("too long" if frames < stated else "too short", frames)
        return frames

    def _count_mp3(self, span: range) -> int:
        """Count the frames of an MP3 stream that states no length.

        The decoder would stop at a length that it guesses from the size, so it is given a larger
        size.
        """
        return self._count(partial(self._open_mended, b"", span, len(span) * _MP3_SIZE_RATIO))

    def _measure_ogg(self, stated: int) -> int:
        first, last = streams.ogg_ends(self._fd)
        if first.stream != last.stream:
            raise JoinedFiles
        frames = self._count(partial(self._open_mended, b"", range(self._size)))
        if frames < stated < _UNKNOWN_FRAMES:
            self._note_length("too long", frames)
        elif not last.ends_stream:
            self._note_length("missing", frames)
        return frames

    def _count(self, reopen: Callable[[], None]) -> int:
        """Count frames by decoding as far as possible, and leave the file at its start."""
        reopen()
        block = np.empty((1 << 16, self._file.channels), np.float32)
        with suppress(soundfile.SoundFileError):
            while len(self._file.read(out=block)):
                pass
        frames: int = self._file.tell()
        assert self._mended
        unread = self._mended.unread
        if len(unread) > _ID3V1_BYTES:
            self.notices.add(
                f"its last {len(unread):,} bytes cannot be decoded, and were left out."
            )
        reopen()
        return frames

    def _note_length(self, fault: str, frames: int) -> None:
        found = f"{frames:,} samples ({frames / self._file.samplerate:,.3f} s)"
        notice = f"the length in its header is {fault}. Took the {found} that are there."
        if fault == "too long" and self._file.format in ("MP3", "OGG"):
            notice += " If samples are missing before the end, later times are too early."
        self.notices.add(notice)

    def tags(self) -> Tags:
        if self._rec:
            return Tags(rec=self._rec)
        return read_tags(self._fd, self._container, self._texts, self.rate)

    def seek(self, frame: int) -> None:
        if frame < self.frames:
            self._file.seek(frame)
        self._position = min(frame, self.frames)

    def read(self, frames: int) -> NDArray[Any]:
        frames = min(frames, self.frames - self._position)
        try:
            block: NDArray[Any] = self._file.read(frames, self.dtype.name, always_2d=True)
        except soundfile.SoundFileError as error:
            raise UnreadableAudio(f"{self._path} is damaged: {error}") from None
        finally:
            self._raise_read_error()
        self._position += len(block)
        if len(block) < frames:
            raise UnreadableAudio(
                f"{self._path} is damaged: it ends after {self._position:,} of its "
                f"{self.frames:,} samples."
            )
        return block >> 8 if self.format == "int24" else block

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            self._file.close()
        os.close(self._fd)
