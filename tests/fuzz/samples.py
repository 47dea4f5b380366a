"""Valid files of each kind that `files.py` mutates. Each is written into the current folder."""

import json
import os
import shutil
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.io import savemat

from arfd.arf.model.layouts import event_layout
from arfd.arf.model.spec import CHANNEL, GROUPED, GROUPING, LABELS
from arfd.arf.write.store import ArfFile
from arfd.detectors import syllable_model
from arfd.detectors.bands import BANDS
from tests.support import ephys_files as ephys
from tests.support.audio_files import (
    chunk,
    comment,
    encoded,
    evtaf,
    flac,
    guano,
    noise,
    opensoundscape,
    save,
    wav,
)

RATE, FRAMES = 8000, 24000
TEXTGRID = """File type = "ooTextFile"\nObject class = "TextGrid"\n\nxmin = 0\nxmax = 3
tiers? <exists>\nsize = 2\nitem []:\n item [1]:\n  class = "IntervalTier"\n  name = "song"
  xmin = 0\n  xmax = 3\n  intervals: size = 2\n  intervals [1]:\n   xmin = 0\n   xmax = 0.5
   text = ""\n  intervals [2]:\n   xmin = 0.5\n   xmax = 3\n   text = "a ""b"" c"
"TextTier" "marks" 0 3 0\n"""
TABLES = {
    "birdnet": "Start (s),End (s),Scientific name,Common name,Confidence,File\n"
    "0.0,3.0,Turdus merula,Blackbird,0.91,d/one.wav\n",
    "warbler": '"sound.files","channel","start","end","label"\n"one.wav",1,0.5,0.75,"a"\n',
    "raven": "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tBegin Path\tAnnotation\n"
    "1\tSpectrogram 1\t2\t0.5\t0.75\tC:\\d\\one.wav\ta\n",
    "deepsqueak": "File,Label,Accepted,Begin Time (s),End Time (s)\n"
    "one 2024-05-03 10_15 AM.mat,USV,TRUE,0.5,0.75\none.mat,USV,0,1,1.5\n",
    "das": "name,start_seconds,stop_seconds,channel\npulse,0.5,0.5,0.0\nsine,,0.0,-1\n",
    "spikes": "sample;unit;channel\n100;3;1\n2000;4;probe_002\n",
    "export": "file,entry,time,start,stop,name\na.arf,one,2023-11-14T22:13:20.5Z,0.5,0.75,a\n",
}
NAMES = [
    *("20240503_051500", "x_2024-05-03T05-15-00.250Z", "S4A_20240503$051500_(-0500)", "5E8F1A2B"),
    *("bu38_45415.18900000_5_3_5_15_0", "2024-10-27 at 02.30.00 UTC+2", "030524_0515"),
]


def recording(path: Path) -> None:
    with ArfFile(path, create=True) as store:
        entry = store.create_entry("one", 1_700_000_000 * 10**9, {"animal": "bu38"})
        for n, samples in enumerate(noise(FRAMES, 2).T, 1):
            attrs = {"units": "", "sampling_rate": RATE, "datatype": 23}
            entry.create_channel(f"probe_{n:03}", samples.dtype, RATE, attrs).append(samples)
        layout = event_layout(LABELS, RATE)
        entry.events("labels", layout).append(np.array([(10, 400, "a")], layout.dtype))


def labels() -> None:
    save("textgrid/one.TextGrid", TEXTGRID.encode())
    for name, text in TABLES.items():
        save(f"{name}/one.csv", text.encode())
    for packed, names in ((False, "ab"), (True, np.array(["a", "bc"], object))):
        values = {"onsets": [100.0, 500], "offsets": [200.0, 700], "labels": names}
        savemat(save(f"notmat{packed}/one.wav.not.mat", b""), values, do_compression=packed)


def sortings() -> None:
    for kind in ("guessed", "sidecar", "spikeinterface"):
        params = "dat_path = r'C:\\x.dat'\nn_channels_dat = 2\ndtype = 'int16'\nsample_rate = 8000."
        folder = save(f"{kind}/phy/params.py", params.encode()).parent
        arrays = {"spike_times": np.array([[5], [90], [7000]], "u8"), "channel_map": [0, 1]}
        arrays |= {"spike_clusters": [0, 1, 1], "spike_templates": np.array([0, 1, 1], "u4")}
        arrays |= {"templates": noise(8, 2).reshape(2, 4, 2) / 9, "template_ind": [[0, 1], [1, 0]]}
        for name, values in arrays.items():
            np.save(folder / name, values)
        save(folder / "cluster_info.tsv", b"cluster_id\tch\tgroup\n0\t1\tgood\n1\t0\tmua\n")
        save(folder / "cluster_group.tsv", b"cluster_id\tgroup\n0\tgood\n1\tnoise\n")
    with ArfFile(Path("../a.arf")) as store:
        uuid, channels = store.describe("one").uuid, ["probe_001", "probe_002"]
    sidecar = {"channels": channels, "entries": [{"uuid": uuid, "frames": FRAMES}]}
    save("sidecar/phy/x.json", json.dumps(sidecar).encode())
    saved = {"class": "a.ArfRecording", "kwargs": {"uuids": [uuid], "channels": channels}}
    save("spikeinterface/phy/spikeinterface_recording.json", json.dumps(saved).encode())
    part = {"recording": saved, "start_frame": 9, "end_frame": 7500}
    saved = {"class": "a.FrameSliceRecording", "kwargs": part}
    for kind in ("firings", "saved"):
        save(f"{kind}/run/spikeinterface_recording.json", json.dumps(saved).encode())
    spikes = {"spike_indexes_seg0": [5, 400, 7000], "spike_labels_seg0": [1, 2, 2]}
    path = save("firings/run/sorter_output/firings.npz", b"")
    np.savez(path, num_segment=[1], sampling_frequency=[RATE], **spikes)
    info = {"sampling_frequency": RATE, "unit_ids": ["a", "b"], "num_segments": 1}
    path = save("saved/run/sorter_output/sorting/numpysorting_info.json", json.dumps(info).encode())
    fields = [(f"{name}_index", "i8") for name in ("sample", "unit", "segment")]
    np.save(path.with_name("spikes.npy"), np.array([(5, 0, 0), (400, 1, 0)], fields))


def probes() -> None:
    import probeinterface

    for name, count in {"one": 2, "two": 1}.items():
        group = probeinterface.ProbeGroup()
        for shift in range(2 // count):
            probe = probeinterface.generate_linear_probe(count)
            probe.move([100 * shift, 0])
            probe.annotate(manufacturer="a", model_name="b")
            group.add_probe(probe)
        group.set_global_device_channel_indices([1, 0])
        probeinterface.write_probeinterface(save(f"{name}/probe.json", b""), group)


def grouped(path: Path) -> None:
    """Add three sounds in two groups to `recording`, as `arfd group` would."""
    layout = event_layout(LABELS, RATE)
    attrs = {**layout.attrs, GROUPED: "song", GROUPING: "g", CHANNEL: "probe_001"}
    rows = [(10, 400, "g01"), (900, 1500, "g02"), (2000, 2500, "g01")]
    with ArfFile(path) as store:
        column = store.entry("one").events("probe_001_groups", replace(layout, attrs=attrs))
        column.append(np.array(rows, layout.dtype))


def configuration() -> dict[str, dict[str, object]]:
    """Return the tables of a rig that uses most keys, and write the files that it names."""
    probes()
    save("bird.model", model())
    save("sounds/a.wav", wav(noise(300, 1)))
    rule = {"detector": "names", "name": "b", "after": ["a"], "sound": ["a"], "catch": 0.1}
    rule |= {"pitch_window": [0.055, 0.07], "pitch_band": [2500, 4500], "pitch": [0, 3000]}
    recorder = {"channels": ["mic", "probe", "eeg"], "file": "{animal}/{date}.arf", "pre": 1}
    recorder |= {"mode": "triggered", "trigger": ["song", "stimuli"], "metadata": {"animal": "a"}}
    stream = {"stream": "amp", "markers": ["task"], "rate": 1000, "channels": 4, "format": "int16"}
    return {
        "devices.card": {"device": "UMC1820", "rate": 48000, "latency": 0.1, "buffer": 10},
        "devices.amp": {"kind": "command", "command": ["cat"], "rate": 30000, "channels": 4},
        "devices.eeg": {"kind": "lsl", **stream},
        "channels.mic": {"device": "card", "input": 1, "datatype": "acoustic"},
        "channels.probe": {"device": "amp", "input": "1-4", "probe": "one/probe.json"},
        "channels.eeg": {"device": "eeg", "input": "1-4", "scale": 0.5, "units": "uV"},
        "detectors.song": {"kind": "song", "channels": ["mic"], "band": [500, 9000]},
        "detectors.names": {"kind": "syllables", "channels": ["mic"], "model": "bird.model"},
        "detectors.units": {"kind": "spikes", "channels": ["probe"], "reference": "median"},
        "outputs.speaker": {"device": "card", "output": 1, "folder": "sounds", "gain": -10},
        "feedback.shift": rule | {"quota": 20, "hours": "08:00-18:00"},
        "recorders.box": recorder | {"hours": ["06:00-12:00", "22:00-04:00"], "max_entry": 60},
    }


def trials() -> None:
    save("seconds/one.csv", b"Box 3\ntrial;start;stop;name;hz\n1;0,1;0,2;a;4.000\n2;0,3;;b;NA\n")
    save("unix/t.csv", b"start_ms,duration,label,cut\n1700000000250,0.5,a,1\n1700000009000,1,b,0\n")
    save("iso/t.csv", b"entry\ttime\tlevel\none\t2023-11-14T23:13:20.5+01:00\t-2.5\n")


def audio() -> None:
    samples = noise(300, 2)
    for form, ending in {"RF64": "wav", "W64": "w64", "AIFF": "aif", "CAF": "caf"}.items():
        save(f"{form}/x.{ending}", encoded(samples, form, "PCM_24"))
    for form in ("AU", "OGG", "MP3"):
        save(f"{form}/x.{form.lower()}", encoded(samples, form))
    save("float/x.wav", encoded(samples / 1e4, "WAVEX", "FLOAT"))
    tags = ["Timestamp: 2024-05-03T05:15:00.25+02:00", "TE: 10", "Samplerate: 80000", "Length: 0.1"]
    tags += ['arfd|Meta|animal: "bu38"', "arfd|UUID: 7"]
    bext = struct.pack(
        "<256s32s32s10s8sQ", b"a", b"b", b"c", b"2024-05-03", b"05:15:00", 18900 * RATE
    )
    wamd = struct.pack("<HI25sHIH", 5, 25, b"2024-05-03 05:15:00-04:00", 15, 2, 10)
    moth = comment("Recorded at 05:15:00 03/05/2024 (UTC+1) by AudioMoth 24 with threshold")
    save("guano/x.wav", wav(samples, after=guano(*tags)))
    save("bext/x.wav", wav(samples, chunk(b"bext", bext), chunk(b"wamd", wamd)))
    save("moth/20240503_051500T.wav", wav(samples[:, :1].copy(), moth, stated=0))
    save("flac/x.flac", flac(samples, "GUANO=" + "\n".join(tags), "comment=a"))
    clip = opensoundscape("Recorded at 05:15:00 03/05/2024 (UTC)", "2024-05-03T05:15:12+00:00")
    save("clip/20240503_051500_12.0s_12.04s.wav", wav(samples, after=clip))
    lines = ["1.2E+11.48E+6 msec: catch", "2.5E+1 msec: FB # C:\\wn.wav : Templ = 1"]
    evtaf("evtaf/b_030524_051509.1.cbin", samples, lines=lines, Catch=0)


def electrophysiology() -> None:
    times, words = np.arange(2 * ephys.BLOCK), ephys.words(2 * ephys.BLOCK, 3)
    channels = [*ephys.amplifiers(2), ("DIN-01", "sync", 4, 1)]
    blocks = ephys.intan_blocks(times, words[:, :2], words[:, 2:] & 2)
    save("rhd/x_240503_051500.rhd", ephys.intan_header(channels) + blocks)
    blocks = ephys.intan_blocks(times, words[:, :1], words[:, 1:2] & 255)
    save("rhs/x.rhs", ephys.intan_header(ephys.amplifiers(1), stimulates=True) + blocks)
    save("intan/x/info.rhd", ephys.intan_header(ephys.amplifiers(3)))
    for name, data in {"time": times.astype("<i4"), "amplifier": words}.items():
        save(f"intan/x/{name}.dat", data.tobytes())
    save("intan/x/notes.txt", b"100, 00:00:00, a note\n")
    ephys.spikeglx("glx/x_g0_t0.imec0.ap.bin", ephys.probe_meta([0, 1]), words & 0x7F)
    catgt = {"catGTCmdline0": "<CatGT -startsecs=1.5>", "catNFiles": 2, "catTVals": "0,1"}
    catgt |= {"fileCreateTime_original": "2024-05-03T05:15:00", "snsSaveChanSubset_orig": "0:1,3"}
    for band, rate in {"ap": 30000, "lf": 2500}.items():
        meta = ephys.probe_meta([0, 1, 2], rate=rate) | catgt | {"nSavedChans": 3}
        ephys.spikeglx(f"catgt/x/x_g0_tcat.imec0.{band}.bin", meta, words & 0x7F)
    for label, numbers in {"CH1": [0, 1024, 2048], "CH2": [1024, 3072], "AUX1": [0, 1024]}.items():
        ephys.continuous("late/x", label, numbers)
    streams = dict.fromkeys("AB", (1000, times, times / 1000, words))
    ephys.open_ephys("binary/x/experiment1/recording1", streams, [(5, 1), (9, -1)])
    header = "header.channel = 'CH1';\nheader.sampleRate = 30000;\nheader.bitVolts = 0.195;\n"
    head = f"{header}header.date_created = '3-May-2024 051500';\n".encode().ljust(1024)
    record = struct.pack("<qHH2048x10B", 0, 1024, 0, *range(9), 255)
    save("legacy/x/100_CH1.continuous", head + record)
    save("legacy/x/all_channels.events", head + struct.pack("<qhBBBBH", 9, 0, 3, 100, 1, 0, 0))
    save("legacy/x/messages.events", b"12 hello\n")
    ephys.abf1("abf1/x.abf", [words[:50, :2]] * 2, [0, 2000], 1.5, [(3, "drug")])
    real = Path(os.environ.get("ARFD_TEST_DATA", "none")).rglob("*.abf")
    version_2 = [path for path in real if path.read_bytes()[:4] == b"ABF2"]
    for path in sorted(version_2, key=os.path.getsize)[:1]:
        shutil.copyfile(path, save("abf2/x.abf", b""))


def model() -> bytes:
    def network(spectra: int, outputs: int) -> syllable_model.Network:
        shapes = (spectra * BANDS + 3, 1), (2, 1), (2, outputs)
        return tuple(np.zeros(shape, np.float32) for shape in shapes)

    sizes = (
        len(syllable_model.SEGMENTER_TAPS),
        syllable_model.PARTS,
        len(syllable_model.CALLER_TAPS),
    )
    networks = map(network, sizes, (1, 3, 3))
    return syllable_model.encode_model(syllable_model.SyllableModel(("a", "b"), 9e3, 2, *networks))
