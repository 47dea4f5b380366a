"""Write one channel as a WAV or FLAC file, with GUANO tags that give its start time."""

import json
import os
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.read.events import entry_id
from arfd.arf.read.samples import ChannelReader
from arfd.errors import ArfdError, UsageError
from arfd.support.files import replacing
from arfd.support.streams import FLAC_COMMENTS, flac_blocks

_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_MOST_WAV_BYTES = (1 << 32) - (1 << 24)  # with room for the tags
_MOST_RATE = {"wav": 2**31 - 1, "flac": 655_350}
_TOP_24 = 1 << 23


def exact_subtype(channel: StoredChannel) -> str:
    """Return the narrowest libsndfile sample format that stores the channel's values exactly."""
    dtype = channel.dataset.dtype
    if np.can_cast(dtype, np.int16):
        return "PCM_16"
    if np.can_cast(dtype, np.int32):
        return "PCM_24" if channel.dataset.full_scale <= _TOP_24 else "PCM_32"
    return "FLOAT" if np.can_cast(dtype, np.float32) else "DOUBLE"


def check_audio(channel: StoredChannel, form: str) -> list[str]:
    """Return notices about what the format cannot store exactly.

    Raise UsageError if the format cannot store the channel's sampling rate at all.
    """
    notices, rate = [], round(channel.rate)
    # libsndfile writes only FLAC's streamable subset, which counts a high rate in tens.
    if not 1 <= rate <= _MOST_RATE[form] or (form == "flac" and rate > 0xFFFF and rate % 10):
        raise UsageError(
            f'{form.upper()} cannot hold the rate of "{channel.name}". Try another --format.'
        )
    if rate != channel.rate:
        notices.append(f"A header holds only whole rates, so {channel.rate:.10g} Hz became {rate}.")
    if form == "flac" and exact_subtype(channel) not in ("PCM_16", "PCM_24"):
        kind = channel.dataset.dtype.name
        notices.append(f"FLAC holds 24 bits, so {kind} samples were rounded. WAV keeps them exact.")
    return notices


def write_audio(
    path: Path,
    entry: Entry,
    channel: StoredChannel,
    reader: ChannelReader,
    on_block: Callable[[int], object],
) -> None:
    subtype, is_flac = exact_subtype(channel), path.suffix == ".flac"
    form = "WAV" if reader.length * _BYTES[subtype] < _MOST_WAV_BYTES else "RF64"
    if is_flac:
        form, subtype = "FLAC", subtype if subtype == "PCM_16" else "PCM_24"
    tags = _guano(entry, channel)
    with replacing(path) as file:
        options = (round(channel.rate), 1, subtype, None, form)
        try:
            with soundfile.SoundFile(file.fileno(), "w", *options, closefd=False) as sound:
                if is_flac:
                    sound.comment = tags
                for block in _blocks(channel, reader, subtype):
                    sound.write(block)
                    on_block(len(block))
        except soundfile.SoundFileError as error:
            raise ArfdError(f"Cannot write {path}: {error} Is the disk full?") from None
        if is_flac and not _has_last_sample(file.fileno(), reader.length):
            raise ArfdError(f"Cannot write the end of {path}. Is the disk full?")
        if is_flac:
            _rename_comment(file.fileno(), tags.encode())
        else:
            _append_chunk(file, tags.encode(), form)


def _has_last_sample(fd: int, length: int) -> bool:
    """Return whether the last sample of a FLAC file can be read back.

    libsndfile writes the last FLAC frame when it closes the file, and does not report a failure.
    """
    os.lseek(fd, 0, os.SEEK_SET)
    try:
        with soundfile.SoundFile(fd, closefd=False) as sound:
            sound.seek(length - 1)
            return len(sound.read(1)) == 1
    except soundfile.SoundFileError:
        return False


def _blocks(channel: StoredChannel, reader: ChannelReader, subtype: str) -> Iterator[NDArray[Any]]:
    types = {"PCM_16": "i2", "PCM_32": "i4", "FLOAT": "f4", "DOUBLE": "f8"}
    for at in range(0, reader.length, reader.block):
        block = reader.stored(at, min(at + reader.block, reader.length))
        if subtype != "PCM_24":
            yield block.astype(types[subtype])
            continue
        is_exact = exact_subtype(channel) == "PCM_24"
        steps = block * np.float64(1 if is_exact else _TOP_24 / channel.dataset.full_scale)
        if not (np.abs(steps) <= _TOP_24).all():
            raise ArfdError(
                f'"{channel.name}" goes beyond full scale, or contains NaN, so it cannot be stored '
                "in 24 bits. Try another --format."
            )
        yield np.rint(steps).clip(max=_TOP_24 - 1).astype("i4") << 8


def _guano(entry: Entry, channel: StoredChannel) -> str:
    tags: dict[str, object] = {"GUANO|Version": "1.0"}
    if time := entry.time_at(channel.timebase.seconds(0)):
        tags["Timestamp"] = time.isoformat(timespec="microseconds")
    tags |= {"Samplerate": round(channel.rate), "arfd|UUID": entry_id(entry)}
    texts = {"arfd|Entry": entry.name, "arfd|Channel": channel.name}
    scale, units = channel.calibration
    if units:
        tags["arfd|Scale"], texts["arfd|Units"] = scale, units
    texts |= {f"arfd|Meta|{k}": v for k, v in entry.text_metadata.items() if k.isprintable()}
    tags |= {key: json.dumps(text) for key, text in texts.items()}
    return "\n".join(f"{key}: {value}" for key, value in tags.items())


def _append_chunk(file: IO[bytes], tags: bytes, form: str) -> None:
    end = file.seek(0, os.SEEK_END)
    tags += b" " * (len(tags) % 2)
    file.write(bytes(end % 2) + struct.pack("<4sI", b"guan", len(tags)) + tags)
    size = file.tell() - 8
    at, width = (4, 4) if form == "WAV" else (20, 8)
    file.seek(at)
    file.write(size.to_bytes(width, "little"))


def _rename_comment(fd: int, tags: bytes) -> None:
    """Rename a FLAC file's `comment` tag to `GUANO`, in place.

    libsndfile can write only a few fixed tags. Two trailing spaces make up for the shorter name.
    """
    for kind, start, size in flac_blocks(fd):
        if kind == FLAC_COMMENTS:
            at = os.pread(fd, size, start).index(b"=" + tags[:20]) - len("comment")
            os.pwrite(fd, b"GUANO=" + tags + b"  ", start + at)
