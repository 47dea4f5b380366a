"""Test importing electrophysiology files that the tests build, against the formats' arithmetic."""

import os
import shutil
import sys
from datetime import UTC, datetime
from pathlib import Path

import h5py
import neo.rawio  # noqa: F401 (loaded once, and not in every import's forked process)
import numpy as np
import pytest

import arfd as library
from arfd.arf.read.reader import ArfReader
from arfd.offline.importing.ephys.counter import clip, find_stretches
from arfd.offline.importing.ephys.names import DatasetNames
from arfd.offline.importing.ephys.pulses import LineFollower
from arfd.offline.importing.ephys.session import DigitalLine
from arfd.support.notices import Notices
from tests.support import ephys_files as build
from tests.support.audio_files import noise, save, wav
from tests.support.ephys_files import words

START = datetime(2024, 5, 3, 5, 15, tzinfo=UTC)
FRAMES = 512


@pytest.fixture
def take(arfd):
    def run(*arguments, status=0):
        return arfd("import", *arguments, "-o", "a.arf", "--zone", "UTC", status=status)

    return run


def rows(path):
    with h5py.File("a.arf") as file:
        return file[path][:].tolist()


def attrs(path):
    with h5py.File("a.arf") as file:
        return dict(file[path].attrs)


def assert_values(path, expected, units):
    entry, name = path.split("/")
    with library.open("a.arf") as file:
        channel = file[entry].channels[name]
        assert channel.units == units
        np.testing.assert_allclose(channel.read(), expected, rtol=1e-12, atol=1e-12)


def starts():
    with library.open("a.arf") as file:
        return {entry.name: (entry.time - START).total_seconds() for entry in file}


def cut(path, size):
    os.truncate(path, Path(path).stat().st_size - size)


@pytest.mark.parametrize("layout", ["file", "signals", "channels", "together"])
def test_an_rhd_gives_intans_values_in_every_layout(arfd, take, layout):
    channels = [("A-001", "A-001", 0, 1), ("A-000", "EMG/left", 0, 0), ("A-AUX1", "A-AUX1", 1, 0)]
    channels += [("ANALOG-IN-1", "mic", 3, 0), ("DIGITAL-IN-03", "DIGITAL-IN-03", 4, 2)]
    amplifier, auxiliary, analog = words(FRAMES, 2), words(FRAMES // 4, 1), words(FRAMES, 1, seed=1)
    digital = np.zeros((FRAMES, 1), "<u2")
    digital[:10] = digital[120:300] = 4
    header, times = build.intan_header(channels), np.arange(FRAMES, dtype="<i4")
    name, signed, repeated = "b_240503_051500", amplifier ^ 0x8000, auxiliary.repeat(4, axis=0)
    files = {"analogin": analog, "digitalin": digital}
    if layout == "file":
        blocks = build.intan_blocks(times, amplifier, auxiliary, analog, digital)
        save(f"{name}/{name}.rhd", header + blocks)
    else:
        if layout == "signals":
            files |= {"amplifier": signed, "auxiliary": repeated}
        elif layout == "together":
            files["amplifier"] = np.hstack([signed, repeated ^ 0x8000])
        else:
            files = {"amp-A-001": signed[:, 0], "amp-A-000": signed[:, 1], "aux-A-AUX1": repeated}
            files |= {"board-ANALOG-IN-1": analog, "board-DIGITAL-IN-03": digital // 4}
        save(f"{name}/info.rhd", header)
        for stem, samples in (files | {"time": times}).items():
            save(f"{name}/{stem}.dat", samples.tobytes())
    save(f"{name}/notes.txt", b"200, 00:00:00, lowered, a bit\r\n")
    assert take(name, "--meta", "animal=bu38").err == "Dated 1 entry by name.\n"
    assert starts() == {name: 0}
    assert_values(f"{name}/A_001", (amplifier[:, 0] - 32768.0) * 0.195, "uV")
    assert_values(f"{name}/EMG_left", (amplifier[:, 1] - 32768.0) * 0.195, "uV")
    assert_values(f"{name}/mic", (analog[:, 0] - 32768.0) * 312.5e-6, "V")
    slow = auxiliary if layout == "file" else repeated
    assert_values(f"{name}/A_AUX_001", slow[:, 0] * 37.4e-6, "V")
    assert attrs(f"{name}/A_AUX_001")["sampling_rate"] == 20000 * len(slow) / FRAMES
    assert rows(f"{name}/DIGITAL_IN_003") == [(0, 10, 1), (120, 300, 0)]
    assert rows(f"{name}/marks") == [(200, b"lowered, a bit")]
    assert attrs(f"{name}/EMG_left")["arfd_source_input"] == "A-000"
    assert [attrs(f"{name}/{channel}")["datatype"] for channel in ("A_001", "mic")] == [23, 0]
    assert (attrs(name)["animal"], attrs(name)["arfd_notes"]) == ("bu38", "left HVC")
    arfd("check", "a.arf")


@pytest.mark.parametrize("layout", ["file", "signals", "channels"])
def test_an_rhs_gives_its_currents_and_their_flags(take, layout):
    amplifier, direct = words(FRAMES, 1), words(FRAMES, 1, top=1024)
    stim, times = np.zeros((FRAMES, 1), "<u2"), np.arange(FRAMES, dtype="<i4")
    stim[10:20], stim[20:30] = 0x100 | 7, 0x8000 | 7
    header = build.intan_header(build.amplifiers(1), stimulates=True)
    if layout == "file":
        save("d/s.rhs", header + build.intan_blocks(times, amplifier, direct, stim))
    else:
        save("d/s/info.rhs", header)
        stems = (
            "amplifier dcamplifier stim" if layout == "signals" else "amp-A-000 dc-A-000 stim-A-000"
        )
        signals = [times, amplifier ^ 0x8000, direct, stim]
        for stem, samples in zip(["time", *stems.split()], signals, strict=True):
            save(f"d/s/{stem}.dat", samples.tobytes())
    assert "by mtime" in take("d").err
    assert_values("s/A_000", (amplifier[:, 0] - 32768.0) * 0.195, "uV")
    assert_values("s/dc_A_000", (direct[:, 0] - 512.0) * -19.23, "mV")
    assert_values("s/stim_A_000", np.repeat([0, -35, 35, 0], [10, 10, 10, FRAMES - 30]), "uA")
    assert rows("s/stim_A_000_compliance") == [(20, 30, 0)]


def test_a_wide_probe_is_exact_over_several_chunks(arfd, take):
    samples = build.rhd("x.rhd", np.arange(128 * 161), channels=40)
    take("x.rhd")
    arfd("extract", "a.arf", "-o", "out", "--format", "dat", "--channel", "A")
    assert next(Path("out").rglob("*.dat")).read_bytes() == samples.astype("<i2").tobytes()


def test_a_gap_starts_an_entry_at_its_true_time_and_a_cut_file_keeps_its_blocks(take):
    samples = build.rhd("x.rhd", np.r_[0:200, 2000:2440])
    cut("x.rhd", 100)
    said = take("x.rhd", "--time", "2024-05-03T05:15:00", "--prefix", "p_").err
    assert "lost 1,800 samples, in 1 place" in said and "x.rhd is cut short" in said
    assert "at once" not in said
    assert starts() == {"p_x_001": 0, "p_x_002": 0.1}
    assert rows("p_x_001/A_001") + rows("p_x_002/A_001") == samples[:512, 1].tolist()


def test_files_that_follow_each_other_are_timed_by_their_samples(take):
    for seed, (clock, first) in enumerate([("051500", 0), ("051600", 1_206_000), ("051700", 0)]):
        build.rhd(f"d/b_240503_{clock}.rhd", first + np.arange(128), seed=seed)
    assert "1 entry by name and the samples since" in take("d").err
    assert list(starts().values()) == [0, 60.3, 120]
    assert "1 already there" in take("d/b_240503_051600.rhd").out


def test_a_repeat_adds_nothing_and_refuses_what_it_would_not_do(arfd, take):
    name = "b_240503_051500.rhd"
    build.rhd(f"d/{name}", np.r_[0:128, 500:628])
    take("d")
    shutil.move("d", "e")
    assert "added 0 entries, 2 already there" in take("e").out
    assert "datatype would differ" in take(f"e/{name}", "--datatype", "extrac_lf", status=1).err
    other_zone = arfd("import", f"e/{name}", "-o", "a.arf", "--zone", "+02:00", status=1)
    assert "time would differ" in other_zone.err
    build.rhd(f"e/{name}", np.r_[0:128, 500:628], seed=1)
    assert "not known to be" in take("e", status=1).err


def test_spikeglx_streams_keep_their_gains_starts_and_pulses(arfd, take):
    ap, lf, ni = (words(n, width, top=500) for n, width in [(600, 3), (50, 3), (100, 2)])
    ap[:, 2] = lf[:, 2] = ni[:, 1] = 0
    ap[100:200, 2], ap[300:310, 2], ni[20:30, 1], ni[:, 0] = 64, 1, 0x8001, 0
    ni[40:60, 0] = 20000
    card = {"typeThis": "nidq", "niSampRate": 25000.5, "firstSample": 50001, "nSavedChans": 2}
    card |= {"niAiRangeMax": 5, "niMNGain": 200, "niMAGain": 1, "snsMnMaXaDw": "0,0,1,1"}
    card |= {"syncNiChanType": 1, "syncNiChan": 0, "syncNiThresh": 1.1}
    card["~snsChanMap"] = "(0,0,1,1,1)(XA0;0:0)(XD0;1:1)"
    probe = "r_g0/r_g0_imec0/r_g0_t{}.imec0.{}.bin"
    build.spikeglx(probe.format(2, "ap"), build.probe_meta([5, 8], first=59970), ap)
    build.spikeglx(probe.format(2, "lf"), build.probe_meta([5, 8], "LF", 4998, 2500), lf)
    build.spikeglx("r_g0/r_g0_t2.nidq.bin", card, ni)
    build.spikeglx(probe.format(10, "ap"), build.probe_meta([5, 8], first=74970), ap)
    cut(probe.format(10, "ap"), 7)
    save("r_g0/r_g0_t10.nidq.meta", b"")
    said = take("r_g0").err
    assert "it has 598 of 600 samples" in said and "r_g0_t10.nidq.meta has no .bin" in said
    assert starts() == {"r_g0_t2": 0, "r_g0_t10": 0.5}
    step = 0.6 / 512 * 1e6
    assert_values("r_g0_t2/imec0_ap_005", ap[:, 0] * step / 50, "uV")
    assert_values("r_g0_t2/imec0_ap_008", ap[:, 1] * step / 500, "uV")
    assert_values("r_g0_t2/imec0_lf_008", lf[:, 1] * step / 250, "uV")
    assert_values("r_g0_t2/nidq_XA_000", ni[:, 0] * 5.0 / 32768, "V")
    assert [attrs(f"r_g0_t2/imec0_{band}_005")["datatype"] for band in ("ap", "lf")] == [2, 3]
    assert rows("r_g0_t2/imec0_ap_sync") == [(100, 200, 0)]
    assert rows("r_g0_t2/nidq_line_000") == rows("r_g0_t2/nidq_line_015") == [(20, 30, 0)]
    with library.open("a.arf") as file:
        assert file["r_g0_t2"].events["nidq_sync"]["start"] == pytest.approx([0.001 + 40 / 25000.5])
    arfd("check", "a.arf")


def test_open_ephys_streams_follow_its_synchronized_clock(arfd, take):
    slow, fast = np.arange(5000, 6000), np.arange(90000, 93000)
    streams = {
        "Card": (1000, slow, 10.5 + (slow - 5000) / 1000.5, words(1000, 1)),
        "ProbeA-AP": (3000, fast, 10 + (fast - 90000) / 3000, words(3000, 2)),
    }
    build.open_ephys("s/Record Node 101/experiment1/recording1", streams, [(5800, 2), (5900, -2)])
    take("s")
    assert starts() == {"s_experiment1_recording1": 0.25}
    with library.open("a.arf") as file:
        (entry,) = file
        assert list(entry.channels) == ["Card_CH_001", "ProbeA_AP_CH_001", "ProbeA_AP_CH_002"]
        assert entry.events["Card_TTL_002"]["start"] == pytest.approx([0.5 + 800 / 1000.5])
    arfd("check", "a.arf")


def test_a_crashed_open_ephys_recording_keeps_its_samples_and_every_pulse(take):
    numbers, samples = np.r_[100:200, 300:400], words(200, 2, top=99)
    edges = [(110, -1), (150, 1), (320, -1), (250, 2), (260, -2), (390, 1)]
    build.open_ephys("r", {"A": (1000, numbers, numbers / 1000, samples)}, edges)
    path = Path("r/continuous/Source-100.A/sample_numbers.npy")
    path.write_bytes(path.read_bytes().replace(b"(200,)", b"(0,)  "))
    take(path.with_name("continuous.dat"))
    assert starts() == {"r_001": 0.25, "r_002": 0.45}
    assert rows("r_002/CH_002") == samples[100:, 1].tolist()
    assert rows("r_001/TTL_001") == [(0, 10, 1), (50, 100, 1)]
    assert rows("r_002/TTL_001") == [(0, 20, 1), (90, 100, 1)]
    assert (rows("r_001/TTL_002"), rows("r_002/TTL_002")) == ([(150, 160, 0)], [])


@pytest.mark.long
def test_abf_sweeps_keep_their_times_tags_and_offset(arfd, take):
    sweeps = [words(1000, 2, seed=seed).view("<i2") for seed in range(2)]
    build.abf1("c.abf", sweeps, [500, 2750], -12.5, [(2760, "TTX")])
    assert "offset of -12.5 mV" in take("c.abf").err
    minute = (datetime(2024, 5, 3, 0, 1, tzinfo=UTC) - START).total_seconds()
    assert starts() == {"c_001": minute + 0.5, "c_002": minute + 2.75}
    assert_values("c_002/Vm_001", sweeps[1][:, 0] * 10.0 / 32768 / 0.5 - 12.5, "mV")
    assert_values("c_002/Im", sweeps[1][:, 1] * 10.0 / 32768 / 0.5, "pA")
    assert [attrs(f"c_001/{name}")["datatype"] for name in ("Vm_001", "Im")] == [5, 0]
    assert rows("c_002/marks") == [(100, b"TTX")]
    arfd("detect", "a.arf", "--kind", "spikes", "--channel", "Vm")
    os.truncate("c.abf", 6144 + 6000)
    said = take("c.abf", "--prefix", "cut_").err
    assert "1,500 of 2,000" in said and "timed by the protocol" in said
    assert starts()["cut_c_002"] == minute + 2
    assert rows("cut_c_002/Im") == sweeps[1][:500, 1].tolist()


@pytest.mark.parametrize(
    "name", ["x.rhd", "x.abf", "x.nidq.bin", "x.continuous", "structure.oebin"]
)
def test_nonsense_is_refused_by_name_and_left_out_of_a_folder(take, name):
    save(f"d/{name}", words(3000).tobytes())
    save("d/song.wav", wav(noise(100)))
    assert "Nothing was imported" in take(f"d/{name}", status=1).err
    assert not Path("a.arf").exists()
    result = take("d", status=1)
    assert "It was left out" in result.err and "added 1 entry" in result.out


def test_without_neo_the_line_that_installs_it_is_given(take, monkeypatch):
    monkeypatch.setitem(sys.modules, "neo", None)
    build.rhd("d/song.rhd", np.arange(128))
    save("d/song.wav", wav(noise(100)))
    assert "pip install 'arfd[neo]'" in take("d/song.rhd", status=1).err
    assert "pip install 'arfd[neo]'" in take("d", status=1).err
    assert list(starts()) == ["song"]


@pytest.mark.parametrize(
    ("numbers", "expected", "notice"),
    [
        (np.arange(2**31 - 3, 2**31 + 3), [(0, 6, 2**31 - 3)], ""),
        ([5, 6, 9999, -4, 9, 10], [(0, 6, 5)], "damaged near sample 2"),
        ([5, 6, 7, 0, 0, 0], [(0, 3, 5), (3, 3, 8)], "no sense from sample 3"),
        ([5, 6, 7, 9999, 40, 77], [(0, 3, 5), (3, 3, 8)], "no sense from sample 3"),
        ([-2, -1, 5, 6, 9, 10], [(0, 2, -2), (2, 2, 5), (4, 2, 9)], "7 samples, in 2 places"),
    ],
)
def test_sample_numbers_tell_gaps_from_damage(numbers, expected, notice):
    numbers, notices = np.array(numbers).astype("<i4"), Notices()
    found = clip(find_stretches(lambda a, b: numbers[a:b], 6, notices), 6)
    assert [(s.index, s.frames, s.number) for s in found] == expected
    assert notice in "".join(notices) and len(notices) == bool(notice)


@pytest.mark.parametrize("seed", range(10))
def test_pulses_do_not_depend_on_the_blocks(seed):
    levels, size = words(50, 1, seed=seed, top=2), seed + 1
    follower, rebuilt = LineFollower(DigitalLine("x", 0, 1), 50), np.zeros(50)
    pulses = np.concatenate([follower.feed(levels[n : n + size], n) for n in range(0, 50, size)])
    for start, stop, _ in pulses:
        rebuilt[start:stop] += 1
    assert (rebuilt == levels[:, 0]).all() and (pulses["start"][1:] > pulses["stop"][:-1]).all()


def test_names_are_safe_and_distinct():
    names, labels = DatasetNames(), ["CH1", "ch 1", "../x", "", "marks", "arfd_log", "7"]
    expected = ["CH_001", "ch_2_001", "x", "ch", "marks_2", "ch_arfd_log", "ch_007"]
    assert [names.new("", label) for label in labels] == expected


@pytest.mark.parametrize(("hours", "card_late_s"), [(0, 0.0), (0, 0.3), (7, 0.0)])
def test_spikeglx_streams_are_aligned_by_their_sync_pulses(arfd, take, hours, card_late_s):
    """After seven hours, the streams' stated rates put them a whole square-wave period apart."""
    clicks, expected = np.array([1.234, 6.789, 11.5]), {}
    for stream, band, rate, ppm, late_s in [
        ("imec0.ap", "AP", 30000, 0, 0),
        ("imec1.ap", "AP", 30000, -20, 0),
        ("imec1.lf", "LF", 2500, -20, 0),
        ("nidq", "", 25000, 40, card_late_s),
    ]:
        true_rate, began_s = rate * (1 + ppm * 1e-6), hours * 3600 + 0.25
        first = round((began_s + late_s) * true_rate)
        times = (first + np.arange(12 * rate)) / true_rate
        samples = np.column_stack([np.zeros(len(times)), 64 * (times % 1 < 0.5)])
        expected[stream] = np.searchsorted(times, began_s + clicks), times - began_s
        meta = build.probe_meta([0], band, first, rate)
        if not band:
            meta = {"typeThis": "nidq", "niSampRate": rate, "firstSample": first, "nSavedChans": 2}
            meta |= {"niAiRangeMax": 5, "niMNGain": 200, "niMAGain": 1, "snsMnMaXaDw": "0,0,1,1"}
            meta |= {"syncNiChanType": 0, "syncNiChan": 6}
            meta["~snsChanMap"] = "(0,0,1,1,1)(XA0;0:0)(XD0;1:1)"
        build.spikeglx(f"r_g0/r_g0_t0.{stream}.bin", meta, samples)
    said = take("r_g0").err
    assert "aligned nidq with imec0.ap by 1" in said and "aligned imec1.ap with" in said
    with ArfReader(Path("a.arf")) as arf:
        entry = arf.entry("r_g0_t0")
    timebases = {channel.device: channel.timebase for channel in entry.channels}
    for stream, (samples, true_s) in expected.items():
        found = timebases[stream].seconds(samples) - timebases["imec0.ap"].seconds(0)
        assert found == pytest.approx(true_s[samples], abs=2 / 30000), stream
    assert entry.aligned_by(*entry.datasets.values()) == "sync"
    arfd("check", "a.arf")


def test_spikeglx_streams_with_no_pulses_are_said_to_go_by_the_clocks(arfd, take):
    for stream, band, rate in [
        ("imec0.ap", "AP", 30000),
        ("imec0.lf", "LF", 2500),
        ("imec1.ap", "AP", 30000),
    ]:
        build.spikeglx(
            f"r_g0/r_g0_t0.{stream}.bin", build.probe_meta([0], band, 0, rate), np.zeros((99, 2))
        )
    said = take("r_g0").err
    assert said.count("no sync pulses align") == 1 and "align imec1.ap with imec0.ap" in said
    plot = ("plot", "a.arf", "-o", "a.png", "--channel")
    assert "clocks" in arfd(*plot, "imec1_ap").out and "clocks" not in arfd(*plot, "imec0_lf").out


@pytest.mark.parametrize("number", [2**63 - 1, -(2**63)])
def test_events_at_impossible_samples_are_left_out_and_the_samples_kept(take, number):
    numbers = np.arange(FRAMES)
    streams = {"A": (30000, numbers, numbers / 30000, np.zeros((FRAMES, 1)))}
    build.open_ephys("d", streams, [(number, 1), (9, -1)])
    assert "missing or damaged" in take("d").err
    with library.open("a.arf") as file:
        assert len(file[0].channels["CH_001"]) == FRAMES and not file[0].events


def test_an_intan_line_that_cannot_exist_is_refused(take):
    header = build.intan_header([*build.amplifiers(1), ("DIN-00", "sync", 4, 20_000)])
    save("x.rhd", header + build.intan_blocks(range(FRAMES), words(FRAMES, 1), words(FRAMES, 1)))
    assert "outside the 16" in take("x.rhd", status=1).err


def test_a_streams_name_may_hold_any_character(take):
    numbers = np.arange(FRAMES)
    build.open_ephys("d", dict.fromkeys("AB", (30000, numbers, numbers / 30000, words(FRAMES, 1))))
    path = Path("d/structure.oebin")
    path.write_text(path.read_text().replace('"A"', '"A\\u0000"'))
    take("d")
    assert attrs("d/A_x00_CH_001")["arfd_device"] == "A\\x00"
