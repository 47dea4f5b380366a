"""Build audio files as recorders write them."""

import io
import json
import struct
from pathlib import Path

import numpy as np
import soundfile


def noise(frames=4000, channels=1, seed=0):
    return np.random.default_rng(seed).integers(-9000, 9000, (frames, channels), np.int16)


def encoded(samples, form, subtype=None, rate=8000, **options):
    buffer = io.BytesIO()
    soundfile.write(buffer, samples, rate, subtype, format=form, **options)
    return buffer.getvalue()


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def guano(*lines):
    return chunk(b"guan", "\n".join(["GUANO|Version: 1.0", *lines]).encode())


def comment(text):
    return chunk(b"LIST", b"INFO" + chunk(b"ICMT", text.encode() + b"\0"))


def wav(samples, before=b"", after=b"", rate=8000, stated=None):
    """Return the bytes of a WAV file. `stated` overrides the samples' size in the header."""
    width, data = 2 * samples.shape[1], samples.tobytes()
    layout = struct.pack("<HHIIHH", 1, samples.shape[1], rate, rate * width, width, 16)
    size = len(data) if stated is None else stated
    head = b"WAVE" + chunk(b"fmt ", layout) + before + b"data" + struct.pack("<I", size)
    whole = min(len(head) + size + len(after), 0xFFFFFFFF)
    return b"RIFF" + struct.pack("<I", whole) + head + data + after


def flac(samples, *comments):
    data = encoded(samples, "FLAC")
    fields = b"".join(struct.pack("<I", len(c.encode())) + c.encode() for c in comments)
    block, at = struct.pack("<II", 0, len(comments)) + fields, 4
    while True:
        is_last, at = data[at] & 0x80, at + 4 + int.from_bytes(data[at + 1 : at + 4])
        if is_last:
            return data[:42] + b"\x84" + len(block).to_bytes(3) + block + data[at:]


def save(path, data):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def evtaf(name, samples, created="Fri, May 03, 2024, 05:15:09.25", lines=(), **fields):
    """Write a .cbin file at 8 kHz, whose sound began 2 s in, and its .rec file."""
    head = [f"File created: {created}", "", "     begin rec = 0 ms", "     trig time  = 2000 ms"]
    head += [f"     rec end = {len(samples) // 8} ms", ""]
    fields = {"ADFREQ": "  8000", "Chans": samples.shape[1], "Samples": len(samples)} | fields
    head += [f"{key} = {value}" for key, value in fields.items()]
    text = "\r\n".join([*head, "Feedback information: ", "", *lines, ""])
    path = save(name, samples.astype(">i2").tobytes())
    path.with_suffix(".rec").write_bytes(text.encode())
    return path


def opensoundscape(old_comment, start=None):
    """Return the comment that OpenSoundscape 0.13 saves."""
    tags = {"comment": old_comment, "opso_metadata_version": "v0.1"}
    return comment(
        "opso_metadata" + json.dumps(tags | ({"recording_start_time": start} if start else {}))
    )
