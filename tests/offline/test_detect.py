"""Test `arfd detect` and `arfd plot`."""

import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from arfd.arf.model.layouts import event_layout
from arfd.arf.model.spec import MARKS
from arfd.arf.verify.check import check_file
from arfd.arf.write.store import ArfFile
from arfd.cli.app import app
from arfd.errors import ArfdError, UsageError
from tests.support.detecting import run
from tests.support.synthetic import RATE, noise, with_spikes, with_tones

SONG = with_tones(noise(2), [(0.5, 0.6), (1.5, 1.7)]).astype(np.int16)


def arfd(*words):
    result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def write(path, channels, **attrs):
    """Write an ARF file with plain h5py, as another program would."""
    with h5py.File(path, "w") as file:
        file.attrs["arf_version"] = "2.1"
        entry = file.create_group("e")
        entry.attrs.update(timestamp=[1, 0], uuid=np.bytes_("9efe9bef-6abe-466d-8c4b-fa447a31bc03"))
        for name, samples in channels.items():
            dataset = entry.create_dataset(name, data=samples, fletcher32=samples.size > 0)
            dataset.attrs.update({"sampling_rate": RATE, "units": "", "datatype": 1} | attrs)
    return path


def stored(path, name):
    with h5py.File(path) as file:
        return file["e"][name][:], dict(file["e"][name].attrs)


def test_detect_stores_what_the_detector_finds_and_alters_no_sample(tmp_path):
    path = write(tmp_path / "a.arf", {"mic": SONG, "idle": SONG * 0, "none": SONG[:0]}, offset=7)
    assert "2 events" in arfd("detect", path, path, "--kind", "sound", "--set", "band=900,8000")
    rows, attrs = stored(path, "mic_sound")
    wanted = run("sound", SONG, RATE, band=[900, 8000])
    assert rows.tolist() == wanted[["start", "stop", "cut"]].tolist()
    assert (attrs["arfd_channel"], attrs["offset"], attrs["arfd_band"][0]) == ("mic", 7, 900)
    assert len(stored(path, "idle_sound")[0]) == len(stored(path, "none_sound")[0]) == 0
    np.testing.assert_array_equal(stored(path, "mic")[0], SONG)
    assert not check_file(path)[0]
    arfd("detect", path, "--kind", "sound", "--set", "min_duration=0.15", "--replace")
    assert len(stored(path, "mic_sound")[0]) == 1


def test_each_column_gets_its_own_events_and_the_scale_applies(tmp_path):
    probe = np.column_stack([with_spikes(noise(1), [peak]) for peak in (100, 900)]).astype(">i2")
    path = write(tmp_path / "a.arf", {"probe": probe}, arfd_scale=0.1)
    arfd("detect", path, "--kind=spikes", "--name=u", "--set=level=30", "--set=band=[300,6000]")
    for name, peak in [("probe_001_u", 100), ("probe_002_u", 900)]:
        np.testing.assert_allclose(stored(path, name)[0]["start"], [peak], atol=1)


@pytest.mark.parametrize(("dtype", "high"), [("i4", 2**22), ("i4", 2**30), ("u1", 255), ("f8", 1)])
def test_the_default_edge_level_suits_the_sample_format(tmp_path, dtype, high):
    line = np.array([0, high // 10, high, 0], dtype)
    path = write(tmp_path / "a.arf", {"ttl_001": line, "other": line})
    assert "1 event " in arfd("detect", path, "--kind", "edges", "--channel", "ttl")
    assert stored(path, "ttl_001_edges")[0].tolist() == [(2, 3, 0)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--kind", "sond"], '"sound"'),
        (["--kind", "sound", "--channel", "mik"], '"mic"'),
        (["--kind", "sound", "--set", "band=500,20000"], "half the sampling rate"),
        (["--kind", "sound", "--set", "threshold=high"], "threshold"),
        (["--kind", "sound", "--name", "a/b"], "--name"),
        *(
            (["--kind", "sound", "--name", name], f'"{name}" is taken')
            for name in ("labels", "marks", "played", "stimuli", "arfd_labels")
        ),
        (["--kind", "sound", "--name", "raw", "--replace"], "holds no events"),
        (["--kind", "edges"], "--replace"),
    ],
)
def test_a_bad_request_changes_no_file(tmp_path, words, message):
    first = write(tmp_path / "a.arf", {"mic": SONG})
    second = write(tmp_path / "b.arf", {"mic": SONG, "mic_raw": SONG})
    arfd("detect", second, "--kind", "edges")
    before = first.read_bytes(), second.read_bytes()
    with pytest.raises(ArfdError, match=message):
        arfd("detect", first, second, *words)
    assert (first.read_bytes(), second.read_bytes()) == before


def test_damage_found_half_way_leaves_the_file_as_it_was(tmp_path):
    path = write(tmp_path / "a.arf", {"a": SONG, "b": SONG[:-1]})
    with h5py.File(path) as file:
        at = file["e/b"].id.get_chunk_info(1).byte_offset
    damaged = bytearray(path.read_bytes())
    damaged[at] ^= 1
    path.write_bytes(damaged)
    done = CliRunner().invoke(app, ["detect", str(path), "--kind", "sound"])
    assert done.exit_code == 1 and "damaged" in done.output
    assert path.read_bytes() == damaged
    assert list(tmp_path.iterdir()) == [path]


def test_memory_does_not_grow_with_the_recording(tmp_path, monkeypatch):
    def here(tasks, processes=None):  # where tracemalloc sees it
        return (task.work(task.path, *task.listeners) for task in tasks)

    for module in ("arfd.arf.parallel", "arfd.offline.detect.run"):
        monkeypatch.setattr(f"{module}.in_parallel", here)
    short = write(tmp_path / "short.arf", {"mic": SONG})
    long = write(tmp_path / "long.arf", {"mic": np.tile(SONG, 250)})
    arfd("detect", short, "--kind", "sound")
    tracemalloc.start()
    try:
        assert "500 events" in arfd("detect", long, "--kind", "sound")
        assert 1 << 22 < tracemalloc.get_traced_memory()[1] < 250 * SONG.nbytes * 0.6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["jill-2.1.3_cpparf-2.5.1.arf", "pyarf-2.0.0_py27.arf"])
def test_other_writers_files_can_be_searched_and_drawn(data, tmp_path, name):
    path = shutil.copyfile(data / "arf" / name, tmp_path / name)
    assert ": 0 events" not in arfd("detect", path, "--kind", "sound")
    arfd("plot", path, "-o", tmp_path / "a.png")
    assert imread(tmp_path / "a.png").std() > 0.05


def test_plot_draws_events_over_the_sounds_that_they_mark(tmp_path):
    path = write(tmp_path / "a.arf", {"mic": SONG}, offset=RATE)
    arfd("detect", path, "--kind", "sound")
    arfd("plot", path, "-o", tmp_path / "a.png")
    red, green, blue, _ = imread(tmp_path / "a.png")[:, 100:1300].transpose(2, 0, 1)
    marked = ((red - blue) > 0.5).any(axis=0)
    middle = slice(len(green) // 2, len(green) * 3 // 4)
    dark = (green[middle] < 0.2).any(axis=0)
    assert marked.sum() > 100
    assert (marked & dark).sum() > 0.9 * max(marked.sum(), dark.sum())


@pytest.mark.long
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("datatype", [0, 1])
def test_plot_takes_odd_samples_and_any_text(tmp_path, datatype):
    channels = {"$\\bad{$": np.full(1, np.nan), "鳥": np.zeros((300, 2), "u1")}
    path = write(tmp_path / "$_$.arf", channels, datatype=datatype)
    with ArfFile(path) as arf:
        layout = event_layout(MARKS, RATE)
        arf.entry("e").events("marks", layout).append(np.array([(5, "$^$\n")], layout.dtype))
    arfd("plot", path, "--entry", "e", "-o", tmp_path / "a.png")
    assert imread(tmp_path / "a.png").std() > 0.05


@pytest.mark.parametrize("words", [["-o", "a.arf"], ["-o", "a.png", "--entry", "x"]])
def test_plot_refuses_a_wrong_output_or_entry(tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError):
        arfd("plot", write(tmp_path / "a.arf", {"mic": SONG}), *words)


@pytest.mark.parametrize(("rest", "pulse"), [(0, 3000), (10_000, 20_000), (0, 1)])
def test_a_line_that_never_crosses_its_level_is_explained(arfd, add_entry, stored, rest, pulse):
    line, attrs = np.full(1000, rest, "i2"), {"sampling_rate": 1000, "arfd_scale": 0.5}
    line[100:110] = pulse
    add_entry("a.arf", "e", ttl=(line, attrs), dead=(0 * line, attrs), fine=(line * 0, attrs))
    add_entry("a.arf", "f", fine=(np.r_[0, 30_000, 0].astype("i2"), attrs))
    _, ttl, dead = arfd("detect", "a.arf", "--kind", "edges").out.splitlines()
    assert ttl.startswith(f'"ttl" runs from {rest / 2:g} to {pulse / 2:g}') and "of 4096" in ttl
    assert dead.startswith('"dead" stays at 0')
    advice = ttl.split(" add ")[1].split(",")[0].split()
    assert "ttl" not in arfd("detect", "a.arf", "--kind", "edges", *advice).out
    assert stored("a.arf", "e", "ttl_edges") == [(100, 110, 0)]
