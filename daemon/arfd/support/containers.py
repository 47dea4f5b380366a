"""Find the true end of the samples, and the other chunks, in WAV, RF64, W64, AIFF, CAF and AU.

A header is trusted if the file ends, or another chunk starts, where it says that the samples end.
"""

import os
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

_WRAP = 1 << 32
_SEARCHED_BYTES = 1 << 20  # at the file's end, for chunks that follow samples of unknown length
_MOST_CHUNKS = 1000
_SECTOR_BYTES = 512
_ID = re.compile(rb"[ -~]{4}")
_USUAL_ID = re.compile(
    rb"LIST|list|guan|wamd|bext|iXML|id3 |ID3 |cue |smpl|JUNK|junk|PEAK|_PMX|fmt "
    rb"|COMM|COMT|MARK|ANNO|NAME|AUTH|APPL|info|pakt|free"
)
_APPENDED_TAG = re.compile(rb"ID3[\2-\4]\0|APETAGEX")


class JoinedFiles(Exception):
    pass


class Chunk(NamedTuple):
    name: bytes
    start: int  # of its content
    size: int


@dataclass(frozen=True)
class _Dialect:
    first: int
    samples: bytes
    size_code: str
    align: int = 2
    id_bytes: int = 4
    counts_header: bool = False

    @property
    def header_bytes(self) -> int:
        return self.id_bytes + struct.calcsize(self.size_code)


_DIALECTS = {
    **dict.fromkeys((b"RIFF", b"RF64", b"BW64"), _Dialect(12, b"data", "<I")),
    b"RIFX": _Dialect(12, b"data", ">I"),
    b"FORM": _Dialect(12, b"SSND", ">I"),
    b"riff": _Dialect(40, b"data", "<Q", align=8, id_bytes=16, counts_header=True),
    b"caff": _Dialect(8, b"data", ">Q", align=1),
}


@dataclass
class Container:
    magic: bytes
    start: int  # of the samples
    stated_end: int
    end: int
    # Each size in the header: its place, its struct code, and the place that it counts from.
    sizes: list[tuple[int, str, int]]
    chunks: list[Chunk] = field(default_factory=list)

    def header(self, fd: int, end: int) -> bytes:
        """Return the header as it would be if the samples, and the file, ended at `end`."""
        head = bytearray(os.pread(fd, self.start, 0))
        head[:4] = self.magic.replace(b"BW64", b"RF64")
        for place, code, origin in self.sizes:
            struct.pack_into(code, head, place, end - origin)
        return bytes(head)


def read_container(fd: int) -> Container | None:
    """Return the layout of an audio file.

    Return None for another format, or if the header is too damaged to show where the samples start.
    """
    size, magic = os.fstat(fd).st_size, os.pread(fd, 4, 0)
    try:
        if magic in (b".snd", b"dns."):
            return _read_au(fd, size, magic)
        return _read_chunked(fd, size, magic) if magic in _DIALECTS else None
    except struct.error:
        return None


def _read_au(fd: int, size: int, magic: bytes) -> Container | None:
    order = ">" if magic == b".snd" else "<"
    start, stated = struct.unpack(order + "II", os.pread(fd, 8, 4))
    if not 24 <= start <= size:
        return None
    return Container(magic, start, start + stated, size, [(8, order + "I", start)])


def _read_chunked(fd: int, size: int, magic: bytes) -> Container | None:
    dialect, before = _DIALECTS[magic], []
    for chunk in _walk(fd, dialect, dialect.first):
        if chunk.name == dialect.samples:
            break
        before.append(chunk)
    else:
        return None
    code, stated = dialect.size_code, chunk.size
    origin = chunk.start - dialect.header_bytes * dialect.counts_header
    sizes = [(chunk.start - struct.calcsize(code), code, origin)]
    if magic in (b"RF64", b"BW64") and before and before[0].name == b"ds64":
        at = before[0].start
        (stated,) = struct.unpack("<Q", os.pread(fd, 8, at + 8))
        sizes = [(at, "<Q", 8), (at + 8, "<Q", origin)]
    elif magic != b"caff":
        sizes.append((dialect.id_bytes, code, 0 if dialect.counts_header else 8))
    start = chunk.start + {b"FORM": 8, b"caff": 4}.get(magic, 0)
    if start > size:
        return None
    stated_end = max(chunk.start + stated, start)
    end, following = _find_end(fd, dialect, start, stated_end, size)
    chunks = [*before, *_walk(fd, dialect, following)]
    return Container(magic, start, stated_end, end, sizes, chunks)


def _walk(fd: int, dialect: _Dialect, at: int) -> Iterator[Chunk]:
    size = os.fstat(fd).st_size
    for _ in range(_MOST_CHUNKS):
        head = os.pread(fd, dialect.header_bytes, min(at, size))
        if len(head) < dialect.header_bytes or not _ID.match(head):
            return
        (length,) = struct.unpack_from(dialect.size_code, head, dialect.id_bytes)
        length = max(length - len(head) * dialect.counts_header, 0)
        yield Chunk(head[:4], at + len(head), length)
        at += len(head) + length
        # Some writers leave the padding out.
        if at < size and not _USUAL_ID.match(os.pread(fd, 4, at)):
            at += -length % dialect.align


def _find_end(fd: int, dialect: _Dialect, start: int, stated: int, size: int) -> tuple[int, int]:
    """Return the offsets at which the samples end and the next chunk starts."""
    (file_end,) = struct.unpack_from(dialect.size_code, os.pread(fd, 8, dialect.id_bytes))
    file_end = min(file_end + (0 if dialect.counts_header else 8), size)
    if size - 128 >= start and stated != size and os.pread(fd, 3, size - 128) == b"TAG":
        size -= 128

    def chunks_fill_rest(at: int) -> bool:
        ends = (chunk.start + chunk.size for chunk in _walk(fd, dialect, at))
        return any(0 <= last - end < dialect.align for end in ends for last in (size, file_end))

    for end in range(stated, size + 1, _WRAP):
        padded = end + -(end - start) % dialect.align
        for at in (padded, end):
            rest = os.pread(fd, _SECTOR_BYTES, at)
            if rest[:4] in _DIALECTS and rest[:4] == os.pread(fd, 4, 0):
                raise JoinedFiles
            is_padding = end > start and size - at < _SECTOR_BYTES and not any(rest)
            if at >= size or is_padding or _APPENDED_TAG.match(rest):
                return end, size
            if _USUAL_ID.match(rest) or chunks_fill_rest(at):
                return end, at
    first = max(start, size - _SEARCHED_BYTES)
    for found in _USUAL_ID.finditer(os.pread(fd, size - first, first)):
        if chunks_fill_rest(at := first + found.start()):
            return at, at
    return size, size
