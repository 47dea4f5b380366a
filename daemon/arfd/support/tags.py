"""Read the tags in an audio file: GUANO, Wildlife Acoustics' wamd, BWF and comments."""

import os
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from arfd.support.containers import Container
from arfd.support.evtaf import Rec
from arfd.support.streams import (
    FLAC_APPLICATION,
    FLAC_COMMENTS,
    after_id3,
    flac_blocks,
    id3_texts,
    ogg_comments,
)

_MOST_BYTES = 1 << 24
_INFO = {b"ICMT": "comment", b"IART": "artist", b"INAM": "title", b"ICRD": "date"}
_WAMD_EXPANSION = 15
_WAMD = {
    1: "model",
    2: "serial",
    3: "firmware",
    4: "prefix",
    5: "timestamp",
    6: "position",
    8: "software",
    10: "notes",
    11: "auto_id",
    12: "manual_id",
    18: "microphone",
    19: "sensitivity",
    _WAMD_EXPANSION: "time_expansion",
}
_BEXT = struct.Struct("<256s32s32s10s8sQ")
# Our own keys may hold a colon, which GUANO's may not.
_GUANO_LINE = re.compile(r'(arfd\|Meta\|.*?):\s*("(?:[^"\\]|\\.)*+")|([^:]+):(.*)')


@dataclass
class Tags:
    guano: dict[str, str] = field(default_factory=dict)
    wamd: dict[str, str] = field(default_factory=dict)
    bwf: dict[str, str] = field(default_factory=dict)
    text: dict[str, str] = field(default_factory=dict)
    rec: Rec | None = None  # EvTAF's, which is a file of its own

    def guano_field(self, key: str) -> str | None:
        """Return a GUANO field, whatever its letter case in the file. `key` must be lower case."""
        return next((text for name, text in self.guano.items() if name.lower() == key), None)


def read_tags(fd: int, container: Container | None, text: dict[str, str], rate: int) -> Tags:
    """Return all of an audio file's tags. `text` contains those that libsndfile found."""
    tags = Tags(text=dict(text))
    for name, data in _chunks(fd, container):
        if name == b"guan":
            tags.guano |= _guano(_text(data))
        elif name == b"wamd":
            tags.wamd |= _wamd(data)
        elif name == b"bext" and len(data) >= _BEXT.size:
            *texts, since_midnight = _BEXT.unpack_from(data)
            keys = ("description", "originator", "reference", "date", "time")
            tags.bwf = {key: _text(t.split(b"\0")[0]) for key, t in zip(keys, texts, strict=True)}
            tags.bwf["seconds_since_midnight"] = f"{since_midnight / rate:.6f}"
        elif name == b"LIST" and data.startswith(b"INFO"):
            for key, value in _fields(data[4:], "<4sI", align=2):
                if key in _INFO:
                    tags.text[_INFO[key]] = _text(value.split(b"\0")[0])
        elif name == b"iXML":
            tags.text["ixml"] = _text(data)
        elif name == b"comment":
            tag, _, comment = _text(data).partition("=")
            if tag.lower() == "guano":
                tags.guano |= _guano(comment)
            else:
                tags.text[tag.lower()] = comment
    return tags


def _chunks(fd: int, container: Container | None) -> Iterator[tuple[bytes, bytes]]:
    if container:
        for name, start, size in container.chunks:
            yield name, os.pread(fd, min(size, _MOST_BYTES), start)
    elif os.pread(fd, 4, after_id3(fd)) == b"fLaC":
        for kind, start, size in flac_blocks(fd):
            data = os.pread(fd, size, start)
            if kind == FLAC_APPLICATION and data.startswith(b"riff"):  # a WAV's chunk, kept
                yield data[4:8], data[12:]
            elif kind == FLAC_COMMENTS:
                yield from _vorbis_comments(data)
    elif id3_bytes := after_id3(fd):
        for key, value in id3_texts(os.pread(fd, min(id3_bytes, _MOST_BYTES), 0)):
            yield b"comment", f"{key}={value}".encode()
    else:
        yield from _vorbis_comments(ogg_comments(fd))


def _vorbis_comments(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 4 + int.from_bytes(data[:4], "little")  # past the vendor's name
    number = int.from_bytes(data[at : at + 4], "little")
    for _, comment in islice(_fields(data[at + 4 :], "<0sI"), number):
        yield b"comment", comment


def _fields(data: bytes, header: str, align: int = 1) -> Iterator[tuple[bytes, bytes]]:
    """Yield keys and values. `header` is the struct format of a key and its value's size."""
    at, header_bytes = 0, struct.calcsize(header)
    while at + header_bytes <= len(data):
        key, size = struct.unpack_from(header, data, at)
        at += header_bytes
        yield key, data[at : at + size]
        at += size + -size % align


def _text(data: bytes) -> str:
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\0", "").strip()


def _guano(text: str) -> dict[str, str]:
    lines = (_GUANO_LINE.fullmatch(line.strip()) for line in re.split(r"[\r\n]", text))
    return {m[1] or m[3].strip(): m[2] or m[4].strip() for m in lines if m}


def _wamd(data: bytes) -> dict[str, str]:
    found = {}
    for key, value in _fields(data, "<2sI"):
        if (code := int.from_bytes(key, "little")) == _WAMD_EXPANSION:
            found[_WAMD[code]] = str(int.from_bytes(value[:2], "little"))
        elif code in _WAMD:
            found[_WAMD[code]] = _text(value)
    return found
