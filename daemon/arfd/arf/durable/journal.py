"""Encode and decode a file's journal: the bytes that one commit changes, before and after.

A journal is applied only if its checksum is correct and it fits the file: every byte that it would
change must still have its old value or already have its new one. That rules out the journal of
another file, or of an earlier state of this file.
"""

import os
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

from arfd.errors import ArfdError

_MAGIC = b"arfdjnl1"
_HEADER = struct.Struct("<8s8sQI")  # magic, a random stamp, the body's length, its CRC-32
_FILE = struct.Struct("<QII")  # the file's size, then the length and CRC-32 of its new tail
_PATCH = struct.Struct("<QQ")  # offset, length; then the old bytes and the new
HEADER_BYTES = _HEADER.size
TAIL_BYTES = _PAGE_BYTES = 4096


class Patch(NamedTuple):
    offset: int
    old: bytes
    new: bytes


def journal_path(path: Path) -> Path:
    real = path.resolve()
    return real.with_name(real.name + ".journal")


def changes(offset: int, old: bytes, new: bytes) -> list[Patch]:
    """Return patches for the pages of a write that differ from the file's current bytes.

    For each new entry, HDF5 writes a whole block of the root's names again. That block grows to 64
    kB as the file fills, and only a few of its bytes change.
    """
    pages = (slice(at, at + _PAGE_BYTES) for at in range(0, len(new), _PAGE_BYTES))
    return [Patch(offset + p.start, old[p], new[p]) for p in pages if old[p] != new[p]]


def encode(size: int, tail: bytes, patches: list[Patch]) -> tuple[bytes, bytes]:
    """Return a journal's header and body.

    The file is `size` bytes long, and ends in the newly written `tail`.
    """
    parts = [_FILE.pack(size, len(tail), zlib.crc32(tail))]
    for patch in patches:
        parts += (_PATCH.pack(patch.offset, len(patch.new)), patch.old, patch.new)
    body = b"".join(parts)
    return _HEADER.pack(_MAGIC, os.urandom(8), len(body), zlib.crc32(body)), body


def pending(journal: bytes, fd: int) -> list[Patch]:
    """Return the patches that bring the open file to its last commit.

    The list is empty if the journal is invalid or does not fit the file.
    """
    if len(journal) < HEADER_BYTES:
        return []
    magic, _, length, checksum = _HEADER.unpack_from(journal)
    body = journal[HEADER_BYTES : HEADER_BYTES + length]
    if zlib.crc32(body) != checksum or not _FILE.size <= len(body) == length:
        return []
    if magic != _MAGIC:
        if magic[:-1] == _MAGIC[:-1]:
            raise ArfdError("A journal was written by a newer arfd. Upgrade to recover its file.")
        return []
    size, tail_bytes, tail_checksum = _FILE.unpack_from(body)
    if not tail_bytes <= size <= os.fstat(fd).st_size or tail_bytes > TAIL_BYTES:
        return []
    if zlib.crc32(os.pread(fd, tail_bytes, size - tail_bytes)) != tail_checksum:
        return []
    patches = []
    at = _FILE.size
    while at < length:
        if at + _PATCH.size > length:
            return []
        offset, count = _PATCH.unpack_from(body, at)
        old = at + _PATCH.size
        at = old + 2 * count
        if at > length or offset + count > size:
            return []
        patch = Patch(offset, body[old : old + count], body[old + count : at])
        if not _fits(patch, os.pread(fd, count, offset)):
            return []
        patches.append(patch)
    return patches


def _fits(patch: Patch, found: bytes) -> bool:
    if found in (patch.old, patch.new):
        return True
    each = zip(found, patch.old, patch.new, strict=False)
    return len(found) == len(patch.new) and all(now in (old, new) for now, old, new in each)
