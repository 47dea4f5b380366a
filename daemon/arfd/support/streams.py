"""Parse the parts of FLAC, MP3 and Ogg headers that state a length or contain tags."""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

FLAC_APPLICATION, FLAC_COMMENTS = 2, 4  # types of block

_OGG_PAGE_BYTES = 65307
_MOST_BLOCKS = 1000
_ID3_ENCODINGS = ("latin-1", "utf-16", "utf-16-be", "utf-8")
_SCAN_BYTES = 1 << 20
_FLAC_START = b"fLaC\0\0\0\x22"


def after_id3(fd: int) -> int:
    at = 0
    while len(head := os.pread(fd, 10, at)) == 10 and head.startswith(b"ID3"):
        at += 20 if head[5] & 0x10 else 10
        at += _id3_size(head[6:])
    return at


def _id3_size(data: bytes) -> int:
    return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(reversed(data)))


def id3_texts(data: bytes) -> Iterator[tuple[str, str]]:
    """Yield the comments and named texts of an ID3 tag, version 2.3 or 2.4."""
    at = 10
    while data[3:4] in (b"\3", b"\4") and (name := data[at : at + 4]).isalnum():
        stated = data[at + 4 : at + 8]
        size = _id3_size(stated) if data[3] == 4 else int.from_bytes(stated)
        content = data[at + 10 : at + 10 + size]
        at += 10 + size
        if name in (b"TXXX", b"COMM") and content and content[0] < len(_ID3_ENCODINGS):
            encoded = content[4 if name == b"COMM" else 1 :]
            text = encoded.decode(_ID3_ENCODINGS[content[0]], "replace").replace("\ufeff", "")
            key, _, value = text.partition("\0")
            yield key or "comment", value


def flac_blocks(fd: int) -> Iterator[tuple[int, int, int]]:
    """Yield the type, offset and size of each metadata block."""
    at = after_id3(fd) + 4
    for _ in range(_MOST_BLOCKS):
        if len(head := os.pread(fd, 4, at)) < 4:
            return
        size = int.from_bytes(head[1:])
        yield head[0] & 0x7F, at + 4, size
        if head[0] & 0x80:
            return
        at += 4 + size


def flac_without_length(fd: int, start: int) -> bytes:
    """Return the stream's first bytes, changed to say that its length is unknown."""
    head = os.pread(fd, 26, start)
    return head[:21] + bytes([head[21] & 0xF0]) + bytes(4)


def has_second_flac(fd: int, start: int) -> bool:
    """Return whether a second FLAC stream follows. The decoder would silently stop there."""
    places = range(start + 1, os.fstat(fd).st_size, _SCAN_BYTES - len(_FLAC_START))
    return any(_FLAC_START in os.pread(fd, _SCAN_BYTES, at) for at in places)


def mp3_without_length(fd: int, start: int) -> bytes | None:
    """Return the stream's first bytes, with a frame count larger than any file's.

    Return None if the stream states no frame count.
    """
    head = os.pread(fd, 52, start)
    at = max(head.find(b"Xing"), head.find(b"Info"))
    if at < 0 or not int.from_bytes(head[at + 4 : at + 8]) & 1:
        return None
    return head[: at + 8] + (1 << 30).to_bytes(4)


def ogg_comments(fd: int) -> bytes:
    """Return an Ogg file's comments, which have the same layout as in FLAC.

    The comments start on the second page. The data that follows them is not trimmed off.
    """
    at, contents = 0, []
    while at < _SCAN_BYTES and (head := os.pread(fd, 27 + 255, at))[:4] == b"OggS":
        sizes = head[27 : 27 + sum(head[26:27])]
        at += 27 + len(sizes) + sum(sizes)
        contents.append(os.pread(fd, sum(sizes), at - sum(sizes)))
    data = b"".join(contents[1:])
    found = re.match(b"\3vorbis|OpusTags", data)
    return data[found.end() :] if found else b""


class OggPage(NamedTuple):
    stream: bytes
    ends_stream: bool  # and is whole


def ogg_ends(fd: int) -> tuple[OggPage, OggPage]:
    """Return the first and last pages of an Ogg file."""
    tail = os.pread(fd, _OGG_PAGE_BYTES, max(os.fstat(fd).st_size - _OGG_PAGE_BYTES, 0))
    first, at = OggPage(os.pread(fd, 4, 14), False), tail.rfind(b"OggS\0", 0, -22)
    if at < 0:
        return first, first
    page = tail[at:]
    size = 27 + page[26] + sum(page[27 : 27 + page[26]])
    return first, OggPage(page[14:18], bool(page[5] & 4) and size <= len(page))
