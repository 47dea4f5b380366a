import json
import resource
import wave
from pathlib import Path

import numpy as np
import pytest
import soundfile

import arfd as package
from arfd.offline.extract import audio

RNG = np.random.default_rng(0)
SAMPLES = {
    "int16": (RNG.integers(-(2**15), 2**15, 3001).astype("i2"), {}),
    "int24": (RNG.integers(-(2**23), 2**23, 3001).astype("i4"), {"arfd_full_scale": 2**23}),
    "int32": (RNG.integers(-(2**31), 2**31, 3001).astype(">i4"), {}),
    "float32": (RNG.normal(0, 3, 3001).astype("f4"), {}),
    "float64": (RNG.normal(0, 3, 3001), {}),
}


@pytest.mark.parametrize(
    ("kind", "form"),
    [*((kind, "wav") for kind in SAMPLES), ("int16", "flac"), ("int24", "flac"), ("int24", "rf64")],
)
def test_import_restores_samples_time_and_metadata(arfd, add_entry, monkeypatch, kind, form):
    if form == "rf64":
        monkeypatch.setattr(audio, "_MOST_WAV_BYTES", 0)
    samples, attrs = SAMPLES[kind]
    metadata = {"animal": 'é "x"\nTimestamp: 1999', "a:b": "c"}
    add_entry(
        "a.arf", "e", metadata, mic=(samples, {"sampling_rate": 8000, "offset": 4000} | attrs)
    )
    arfd("extract", "a.arf", "-o", "out", "--format", form.replace("rf64", "wav"))
    assert "header" not in arfd("import", "out", "-o", "b.arf").err
    (old,), (new,) = package.open("a.arf"), package.open("b.arf")
    assert np.array_equal(new.channels["ch1"][:], samples)
    assert ((new.time - old.time).total_seconds(), new.metadata) == (0.5, metadata)


@pytest.mark.parametrize("form", ["wav", "flac"])
def test_a_disk_that_fills_at_the_very_end_leaves_no_short_file(arfd, song, form):
    song("a.arf", "e", "ab")
    arfd("extract", "a.arf", "-o", "whole", "--format", form)
    (whole,) = Path("whole").iterdir()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    write = audio.write_audio

    def limited(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (whole.stat().st_size - 9, limits[1]))
        try:
            write(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("arfd.offline.extract.run.write_audio", limited)
        said = arfd("extract", "a.arf", "-o", "short", "--format", form, status=1).err
    assert "Cannot write" in said
    assert not list(Path("short").iterdir())


def test_another_reader_takes_the_wav(arfd, song):
    song("a.arf", "e", "ab")
    arfd("extract", "a.arf", "-o", "out")
    with wave.open(str(*Path("out").iterdir())) as file:
        assert file.readframes(10**6) == package.open("a.arf")["e"].channels["mic"][:].tobytes()


def test_flac_rounds_floats_with_a_notice_and_never_clips(arfd, add_entry):
    add_entry("a.arf", "soft", mic=(np.float32([0.25, -1, 1e-9]), {"sampling_rate": 8000}))
    add_entry("a.arf", "loud", mic=(np.float32([0.25, 1.5]), {"sampling_rate": 8000}))
    flac = ("extract", "a.arf", "-o", "out", "--format", "flac", "--entry")
    assert "rounded" in arfd(*flac, "soft").err
    assert "full scale" in arfd(*flac, "loud", status=1).err
    assert soundfile.read(*Path("out").iterdir())[0].tolist() == [0.25, -1, 0]


def test_names_never_collide_nor_leave_the_folder(arfd, song, tmp_path):
    for box in ("one", "two"):
        (tmp_path / box).mkdir()
        for entry in ("box_000001", "a:b", "a?b", "..\\x", "é" * 200):
            song(f"{box}/day.arf", entry, "a")
    arfd("extract", "one", "two", "-o", "out")
    assert len(list(Path("out").glob("day_*.wav"))) == 10


@pytest.mark.parametrize("rate", [32000, 24414.0625, 384000])
def test_edited_labels_return_to_their_samples_and_no_other_day(arfd, add_entry, stored, rate):
    rows = np.array([(1001, 2002), (99_997, 99_999)], [("start", "i8"), ("stop", "i8")])
    second = {"sampling_rate": rate, "offset": 12.3}
    for day in ("mon.arf", "tue.arf"):
        add_entry(
            day,
            "box_000001",
            a=(np.zeros(100_000, "i2"), {"sampling_rate": rate}),
            b=(np.zeros(100_000, "i2"), second),
            b_song=(rows, second | {"units": ["samples"] * 2, "arfd_channel": "b"}),
        )
    arfd("extract", "mon.arf", "-o", "out", "--events", "song")
    (labels,) = Path("out").glob("*.txt")
    assert labels.with_suffix(".wav").exists() and "_b_" in labels.name
    labels.write_text(edited := labels.read_text().replace("\t\n", "\tx\n"))
    assert "Kept" in arfd("extract", "mon.arf", "-o", "out", "--events", "song", status=1).err
    assert labels.read_text() == edited
    assert "not in tue.arf" in arfd("label", "tue.arf", labels, status=2).err
    arfd("label", "mon.arf", labels)
    assert stored("mon.arf", "box_000001") == [(1001, 2002, "x"), (99_997, 99_999, "x")]


def test_dat_joins_the_entries_of_the_neural_channels(arfd, add_entry):
    probe = RNG.integers(-999, 999, (700, 3)).astype("i2")
    neural = {"sampling_rate": 30000, "datatype": 23, "arfd_scale": 0.195}
    for name, part in (("e1", probe[:400]), ("e2", probe[400:])):
        columns = {f"probe_00{n + 1}": (part[:, n], neural) for n in range(3)}
        add_entry("a.arf", name, mic=(np.zeros(9), {"sampling_rate": 8000}), **columns)
    path = Path(arfd("extract", "a.arf", "-o", "out", "--format", "dat").out.strip())
    sidecar = json.loads(path.with_suffix(".json").read_text())
    samples = np.fromfile(path, sidecar["dtype"]).reshape(-1, sidecar["n_channels"])
    assert np.array_equal(samples, probe) and sidecar["scales"] == [0.195] * 3
    assert [(e["first_frame"], e["frames"]) for e in sidecar["entries"]] == [(0, 400), (400, 300)]
    both = ("--channel", "mic", "--channel", "probe")
    assert "differ" in arfd("extract", "a.arf", "-o", "out", "--format", "dat", *both, status=2).err


@pytest.mark.parametrize("option", ["--entry", "--channel", "--events", "--format"])
def test_a_wrong_name_is_refused_before_anything_is_written(arfd, song, option):
    song("a.arf", "e", "ab")
    assert "nope" in arfd("extract", "a.arf", "-o", "out", option, "nope", status=2).err
    assert not Path("out").exists()
