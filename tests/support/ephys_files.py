"""Build electrophysiology files from the descriptions of their formats."""

import json
import struct
from pathlib import Path

import numpy as np

from tests.support.audio_files import save

BLOCK = 128


def words(*shape, seed=0, top=1 << 16):
    return np.random.default_rng(seed).integers(0, top, shape).astype("<u2")


def _text(text):
    data = text.encode("utf-16-le")
    return struct.pack("<I", len(data)) + data


def intan_header(channels, stimulates=False, rate=20000):
    """Return the bytes of an Intan header.

    Each channel is (native name, the user's name, signal type, native order).
    """
    if stimulates:
        head = struct.pack("<Ihhfh8fh2f", 0xD69127AC, 3, 0, rate, 0, *[0] * 8, 0, 0, 0)
        head += struct.pack("<hh3f", 0, 0, 5e-6, 0, 0)
    else:
        head = struct.pack("<Ihhfh6fh2f", 0xC6912702, 3, 0, rate, 0, *[0] * 6, 0, 0, 0)
    head += _text("left HVC") + _text("") * 2
    head += struct.pack("<hh", stimulates, 13) + _text("n/a") + struct.pack("<h", 1)
    head += _text("Port A") + _text("A") + struct.pack("<3h", 1, len(channels), 0)
    for native, custom, kind, order in channels:
        head += _text(native) + _text(custom) + struct.pack("<4h", order, order, kind, 1)
        head += bytes(2 * (6 + stimulates) + 8)
    return head


def intan_blocks(times, *signals):
    """Return the bytes of Intan data blocks.

    Each signal is an array of frames by channels, at the rate of `times` or a fraction of it.
    """
    count = len(times) // BLOCK
    parts = [np.asarray(times, "<i4").reshape(count, -1).view("u1")]
    for signal in signals:
        blocks = signal.reshape(count, -1, signal.shape[1]).transpose(0, 2, 1)
        parts.append(np.ascontiguousarray(blocks).reshape(count, -1).view("u1"))
    return np.hstack(parts).tobytes()


def amplifiers(count):
    return [(f"A-{n:03}", f"A-{n:03}", 0, n) for n in range(count)]


def rhd(name, times, channels=2, seed=0):
    """Write an Intan .rhd file, and return its samples as signed steps from zero."""
    samples = words(len(times), channels, seed=seed)
    save(name, intan_header(amplifiers(channels)) + intan_blocks(times, samples))
    return samples.astype(int) - 32768


def probe_meta(saved, band="AP", first=0, rate=30000, created="2024-05-03T05:15:00"):
    """Return the SpikeGLX metadata of a Neuropixels 1.0 probe.

    Even channels have the gains 500 and 250, and odd channels have 50.
    """
    gains = "".join(f"({n} 0 0 {'50 50' if n % 2 else '500 250'} 1)" for n in range(384))
    names = "".join(f"({band}{n};{n}:{n})" for n in saved)
    counts = f"{len(saved)},0,1" if band == "AP" else f"0,{len(saved)},1"
    return {
        "acqApLfSy": "384,384,1",
        "fileCreateTime": created,
        "firstSample": first,
        "imAiRangeMax": 0.6,
        "imDatPrb_pn": "PRB_1_4_0480_1",
        "imSampRate": rate,
        "nSavedChans": len(saved) + 1,
        "snsApLfSy": counts,
        "typeThis": "imec",
        "userNotes": "M\xfcller, depth=3",
        "~imroTbl": f"(0,384){gains}",
        "~snsChanMap": f"(384,384,1){names}(SY0;768:768)",
    }


def spikeglx(name, meta, samples):
    save(name, samples.astype("<i2").tobytes())
    lines = {"fileSizeBytes": samples.size * 2} | meta
    text = "".join(f"{key}={value}\r\n" for key, value in lines.items())
    Path(name).with_suffix(".meta").write_bytes(text.encode("latin-1"))


def open_ephys(folder, streams, edges=None):
    """Write an Open Ephys recording in the binary format.

    `streams` maps each name to (rate, sample numbers, seconds, samples). `edges` are (sample
    number, state), in the first stream's sample numbers.
    """
    folder, structure = Path(folder), {"continuous": [], "events": []}
    for name, (rate, numbers, seconds, samples) in streams.items():
        own = folder / "continuous" / f"Source-100.{name}"
        save(own / "continuous.dat", samples.astype("<i2").tobytes())
        np.save(own / "sample_numbers.npy", numbers)
        np.save(own / "timestamps.npy", seconds)
        channels = [
            {"channel_name": f"CH{n + 1}", "bit_volts": 0.195, "units": ""}
            for n in range(samples.shape[1])
        ]
        info = {"folder_name": f"{own.name}/", "sample_rate": rate, "stream_name": name}
        structure["continuous"].append(info | {"channels": channels})
    if edges:
        info = structure["continuous"][0]
        own = folder / "events" / info["folder_name"] / "TTL"
        own.mkdir(parents=True)
        np.save(own / "sample_numbers.npy", np.array([number for number, _ in edges]))
        np.save(own / "states.npy", np.array([state for _, state in edges], "<i2"))
        structure["events"].append(info | {"folder_name": f"{info['folder_name']}TTL/"})
    (folder / "structure.oebin").write_text(json.dumps(structure))
    (folder / "sync_messages.txt").write_text(
        "Software Time (milliseconds since midnight Jan 1st 1970 UTC): 1714713300250\n"
    )


def abf1(name, sweeps, starts_ms, offset_mv, tags):
    """Write an ABF 1 file.

    Each sweep has frames of a voltage and a current, at 10 kHz. Each tag is (ms, text).
    """
    head, samples = bytearray(6144), np.concatenate(sweeps).astype("<i2")
    data = samples.tobytes().ljust(-(-samples.nbytes // 512) * 512, b"\0")
    after = (len(head) + len(data)) // 512
    struct.pack_into(
        "<4sfhihiii", head, 0, b"ABF ", 1.83, 5, samples.size, 0, len(sweeps), 20240503, 60
    )
    struct.pack_into("<iii", head, 40, 12, after + 1, len(tags))
    struct.pack_into("<ii", head, 92, after, len(sweeps))
    struct.pack_into("<hfffxxxxi", head, 120, 2, 50, 0, 1000, sweeps[0].size)
    struct.pack_into("<f", head, 178, 2.0)
    struct.pack_into("<fxxxxi", head, 244, 10, 32768)
    struct.pack_into("<16h", head, 410, 0, 1, *[-1] * 14)
    struct.pack_into("10s10s", head, 442, b"Vm/1", b"Im")
    struct.pack_into("8s8s", head, 602, b"mV", b"pA")
    for at, values in {730: (1, 2), 922: (0.5, 0.25), 986: (offset_mv, 0), 1050: (1, 1)}.items():
        struct.pack_into("<2f", head, at, *values)
    listed = b"".join(struct.pack("<ii", ms, sweeps[0].size) for ms in starts_ms).ljust(512, b"\0")
    tagged = b"".join(struct.pack("<i56shh", ms, text.encode(), 1, 0) for ms, text in tags)
    save(name, bytes(head) + data + listed + tagged)


def continuous(folder, label, numbers, step=0.195):
    """Write a legacy Open Ephys channel at 1,024 Hz, whose records have the given `numbers`.

    Each sample's value is its own number, so that a misplaced sample can be detected.
    """
    fields = {"channel": f"'{label}'", "sampleRate": 1024, "bitVolts": step}
    fields["date_created"] = "'3-May-2024 051500'"
    head = "".join(f"header.{key} = {value};\n" for key, value in fields.items())
    records = np.zeros(len(numbers), "<i8,<u2,<u2,(1024,)>i2,(10,)u1")
    records["f0"], records["f1"], records["f4"] = numbers, 1024, [*range(9), 255]
    records["f3"] = np.array(numbers)[:, None] + np.arange(1024)
    return save(f"{folder}/100_{label}.continuous", head.encode().ljust(1024) + records.tobytes())
