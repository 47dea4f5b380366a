"""Test what pynwb reads from an export. Each export is also validated and inspected."""

from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pytest

import arfd as library
from arfd.arf.model.layouts import GAP_ROW, LOG_ROW, TEXT, event_layout
from arfd.arf.model.spec import PLAYED
from arfd.offline.nwb.signals import stretches
from tests.support.rigs import counter

START = 1_700_000_000
NOISE = np.random.default_rng(0).integers(-32768, 32768, (70_001, 20)).astype("i2")
MICROVOLTS = {"arfd_scale": 0.195, "arfd_scale_units": "uV"}


def channel(data, datatype, rate=30000, **attrs):
    return data, {"units": "", "sampling_rate": rate, "datatype": datatype, **attrs}


def events(rows, fields, datatype, rate=30000, **attrs):
    timing = {"units": "samples", "sampling_rate": rate, "datatype": datatype}
    return np.array(rows, fields), timing | attrs


def named(rows, datatype=2002, **attrs):
    return events(rows, [("start", "i8"), ("stop", "i8"), ("name", TEXT)], datatype, **attrs)


def start_at(file, entry, seconds):
    with h5py.File(file, "a") as root:
        root[entry].attrs["timestamp"] = (START + seconds, 250_000)


@pytest.mark.long
def test_a_song_box_keeps_its_samples_labels_marks_and_gaps(add_entry, exported):
    card = {"arfd_measured_rate": 30003.0, "arfd_device": "card"}
    for name, at in (("late", 100), ("early", 0)):
        add_entry(
            "a.arf",
            name,
            {"animal": "bu38", "arfd_run": "r", "id": "3", "lights_time": "7:00", "a/b": "ü"},
            mic=channel(NOISE[:, 0], 1, **card),
            labels=named([(30003, 60006, "é"), (0, 3, "a"), (9, 9, "click")]),
            marks=events([(60006, "lights on")], [("start", "i8"), ("name", TEXT)], 1000),
            mic_song=named([]),
        )
        start_at("a.arf", name, at)
    with h5py.File("a.arf", "a") as root:
        gaps = [("r", "card", 5, 60006, 1, "overflow", START + 10, 250_000)]
        gaps += [("r", "card", 9, 0, 0, "interrupted", START + 50, 250_000)]
        root["arfd_gaps"] = np.array(gaps, GAP_ROW)
        stray = 'Mark "fed" at frame 3 of device "card", with no entry open.'
        root["arfd_log"] = np.array([(START, 0, "private"), (START + 7, 0, stray)], LOG_ROW)

    nwb = exported("a.arf", room="12")
    assert nwb.session_start_time == datetime.fromtimestamp(START + 0.25, UTC)
    subject = nwb.subject
    assert (subject.subject_id, subject.sex, subject.age) == ("bu38", "M", "P120D")
    assert subject.species == "http://purl.obolibrary.org/obo/NCBITaxon_59729"
    assert "Taeniopygia guttata" in subject.description
    mic = nwb.acquisition["late_mic"]
    assert mic.neurodata_type == "AcousticWaveformSeries" and mic.data.dtype == "i2"
    assert np.array_equal(mic.data, NOISE[:, 0])
    assert (mic.starting_time, mic.rate) == (100, pytest.approx(30003, abs=1e-7))
    labels = nwb.intervals["labels"].to_dataframe()
    assert list(labels.label) == ["a", "é", "a", "é"]
    assert list(labels.start_time) == pytest.approx([0, 1, 100, 101], abs=1e-9)
    assert labels.stop_time[3] == pytest.approx(102, abs=1e-9)
    assert list(nwb.events["labels"]["annotation"][:]) == ["click", "click"]
    assert nwb.events["marks"]["timestamp"][:] == pytest.approx([2, 102], abs=1e-9)
    assert nwb.events["between_entries"].to_dataframe().to_numpy().tolist() == [[6.75, stray]]
    epoch = nwb.epochs.to_dataframe().iloc[1]
    assert (epoch.entry, epoch.a_b, epoch.room, epoch.lights_time_) == ("late", "ü", "12", "7:00")
    assert epoch.stop_time == pytest.approx(100 + 70001 / 30003, abs=1e-9)
    assert nwb.invalid_times.to_dataframe().to_numpy().tolist() == [
        [10, 12, "card", "overflow", 60006, True],
        [50, 100, "card", "interrupted", 0, False],
    ]


@pytest.mark.long
def test_a_probe_on_a_second_device_keeps_spikes_units_and_stimuli(add_entry, exported):
    amp = {"arfd_device": "amp", "offset": -15.0, "arfd_measured_rate": 29997.0, **MICROVOLTS}
    shapes = NOISE[:3].astype("f4")
    fields = [("start", "i8"), ("waveform", "f4", (20,))]
    on_probe = {"arfd_channel": "probe_002", "offset": -15.0}
    spikes = list(zip((29997, 3, 50000), shapes, strict=True))
    played = [(0, 30003, "A", "left", -10, 1, "catch", "escape", 2300, "ab12", -1)]
    for name, at in (("one", 0), ("two", 10)):
        probe = {f"probe_{n + 1:03}": channel(NOISE[:, n], 23, **amp) for n in range(20)}
        probe["probe_020"][1]["arfd_scale"] = 0.39
        add_entry(
            "a.arf",
            name,
            {"animal": "m1", "Brain Area": "VISp"},
            mic=channel(NOISE[:, 0], 1, arfd_measured_rate=30003.0),
            **probe,
            probe_002_units=events(spikes, fields, 1001, arfd_threshold=4.5, **on_probe),
            labels=named(
                [(3, 3, "7"), (5, 5, "8"), (29997, 29997, "7")], arfd_spikes=1, **on_probe
            ),
            stimuli=named([(30003, 60006, "B")], 2001),
            played=events(played, event_layout(PLAYED, 1).dtype, 2000),
        )
        start_at("a.arf", name, at)

    nwb = exported("a.arf", species="mouse")
    (notice,) = exported.result.err.splitlines()
    assert "2 of 2 entries had devices aligned by the clocks alone" in notice
    assert list(nwb.epochs["aligned_by"][:]) == ["clocks"] * 2
    entry_s = START + 10.25 - nwb.session_start_time.timestamp()
    first_s, near = entry_s - 15 / 30000, {"abs": 1e-6}
    series = nwb.acquisition["two_probe"]
    assert np.array_equal(series.data, NOISE)
    assert (series.starting_time, series.rate) == pytest.approx((first_s, 29997), **near)
    volts = series.conversion * series.channel_conversion[:]
    assert volts == pytest.approx([0.195e-6] * 19 + [0.39e-6], rel=1e-12, abs=0)
    assert list(series.electrodes[:].channel_name) == list(probe)
    assert list(nwb.electrodes["location"][:]) == ["VISp"] * 20

    found = nwb.processing["ecephys"]["probe_002_units"]
    assert np.array_equal(found.data[:, 0], shapes[[1, 0, 2, 1, 0, 2]])
    assert found.timestamps[3:] == pytest.approx(first_s + np.r_[3, 29997, 50000] / 29997, **near)
    assert found.conversion == pytest.approx(0.195e-6, rel=1e-12, abs=0)
    assert list(found.electrodes[:].channel_name) == ["probe_002"]
    assert "threshold = 4.5" in found.description
    assert list(nwb.units["label"][:]) == ["7", "8"]
    fired = first_s + np.r_[-10 + 3 / 29997, -9, 3 / 29997, 1]
    assert nwb.units["spike_times"][0] == pytest.approx(fired, **near)
    assert nwb.units["spike_times"][1] == pytest.approx(fired[::2] + 2 / 29997, **near)
    assert nwb.intervals["stimuli"]["start_time"][1] == pytest.approx(entry_s + 1, **near)
    trial = nwb.intervals["played"].to_dataframe().iloc[1]
    assert (trial.label, trial.outcome, trial.gain, trial.pitch) == ("A", "catch", -10, 2300)


@pytest.mark.long
def test_each_kind_of_channel_has_its_type_and_no_invented_calibration(add_entry, exported):
    def scaled(scale, units):
        return {"arfd_scale": scale, "arfd_scale_units": units}

    few = NOISE[:999, 0]
    channels = {
        "vm": (channel(few, 5, **scaled(0.5, "mV")), "CurrentClampSeries", "volts", 5e-4),
        "im": (channel(few / 3, 6, units="pA"), "VoltageClampSeries", "amperes", 1e-12),
        "command": (channel(few, 5, **scaled(2, "nA")), "TimeSeries", "amperes", 2e-9),
        "bare": (channel(few, 6), "TimeSeries", "a.u.", 1),
        "raw": (channel(NOISE[:999], 2), "TimeSeries", "a.u.", 1),
        "lfp": (channel(few.astype(">i4"), 3, 1000, units="µV"), "ElectricalSeries", "volts", 1e-6),
        "air": (channel(few, 0, **scaled(3, "Pa")), "TimeSeries", "Pa", 3),
    }
    datasets = {name: each[0] for name, each in channels.items()}
    fields = [("start", "i8"), ("waveform", "f4", (2,))]
    for name in ("raw_001", "vm"):
        datasets[f"{name}_spikes"] = events([(7, (1, 2))], fields, 1001, arfd_channel=name)
    add_entry("a.arf", "e", {"animal": "r1", "cell": "c4"}, **datasets)
    nwb = exported("a.arf", cell="other")
    for name, ((data, _), kind, unit, conversion) in channels.items():
        series = nwb.acquisition[f"e_{name}"]
        assert (series.neurodata_type, series.unit, series.conversion) == (kind, unit, conversion)
        assert np.array_equal(series.data[:].squeeze(), data)
    assert nwb.acquisition["e_vm"].electrode.cell_id == "c4"
    assert np.isnan(nwb.processing["ecephys"]["raw_001_spikes"].conversion)
    assert nwb.events["vm_spikes"]["waveform"][:].tolist() == [[1, 2]]
    assert '"raw" has no calibration in volts' in exported.result.err


@pytest.mark.long
def test_several_files_join_and_their_units_stay_apart(add_entry, exported):
    for file in ("a.arf", "b.arf"):
        wire = channel(NOISE[:99, 0], 2, **MICROVOLTS)
        labels = named([(5, 5, "1")], arfd_spikes=1)
        add_entry(file, "e", {"animal": "x"}, wire=wire, labels=labels, note=(np.ones(3), {}))
    Path("copy.arf").write_bytes(Path("a.arf").read_bytes())
    nwb = exported("a.arf", "b.arf", "copy.arf")
    assert list(nwb.acquisition) == ["a_e_wire", "b_e_wire"]
    assert list(nwb.units["file"][:]) == ["a.arf", "b.arf"]
    assert "copy.arf: left out the entries that are also in a.arf" in exported.result.err
    assert 'b.arf: left out "note"' in exported.result.err
    assert (len(nwb.epochs), len(nwb.intervals["entries"])) == (1, 2)
    assert "1 entry overlaps another" in exported.result.err


@pytest.mark.long
def test_units_are_observed_in_every_sorted_entry_even_a_silent_one(add_entry, exported):
    wire = channel(NOISE[:30000, 0], 2, **MICROVOLTS)
    for number, rows in enumerate([[(5, 5, "1")], [], None]):
        found = {} if rows is None else {"labels": named(rows, arfd_spikes=1, arfd_sorted=1)}
        add_entry("a.arf", f"e{number}", {"animal": "x"}, wire=wire, **found)
        start_at("a.arf", f"e{number}", 10 * number)
    assert exported("a.arf").units["obs_intervals"][0].tolist() == [[0, 1], [10, 11]]


def test_what_the_daemon_recorded_comes_back(lab, exported):
    lab.rig(counter()).run("--seconds", "1")
    nwb = exported("out.arf", animal="none")
    with library.open("out.arf") as file:
        assert len(file) == len(nwb.epochs) > 0
        for entry in file:
            series = nwb.acquisition[f"{entry.name}_b"]
            assert np.array_equal(series.data, entry.channels["b"][:])


@pytest.mark.long
@pytest.mark.parametrize("name", ["jill-2.1.3_cpparf-2.5.1", "pyarf-2.0.0_py27"])
def test_other_programs_files_come_back_whole(data, exported, name):
    path = data / "arf" / f"{name}.arf"
    nwb = exported(path, inspect="jill" in name, animal="x")  # the other spans three years
    tables = [each.to_dataframe() for each in (*nwb.events.values(), *nwb.intervals.values())]
    with library.open(path) as file:
        expected = len(file)
        for entry in file:
            for each in entry.channels.values():
                series = nwb.acquisition[f"{entry.name}_{each.name}"]
                assert np.array_equal(series.data, each[:]) and series.rate == each.rate
            expected += sum(map(len, entry.events.values()))
    assert sum(map(len, tables)) == expected


def test_a_clock_that_wanders_is_cut_into_stretches_but_one_that_jitters_is_not():
    rate, pulses = 30000, np.arange(3601) * 30000.0
    jitter = np.random.default_rng(0).uniform(-0.9, 0.9, len(pulses))

    def clock(errors):
        return lambda at: (at + np.interp(at, pulses, errors)) / rate

    assert len(list(stretches(clock(jitter), 0, 3600 * rate, rate, 1 / rate))) == 1
    times = clock(15 * np.sin(pulses / pulses[-1] * 7))
    parts = list(stretches(times, 0, 3600 * rate, rate, 1 / rate))
    assert 1 < len(parts) < 20
    assert [part.first for part in parts] + [3600 * rate] == [0] + [part.stop for part in parts]
    for part in parts:
        at = np.arange(part.first, part.stop, 997)
        assert np.abs(part.start_s + (at - part.first) / part.rate - times(at)).max() <= 1 / rate


@pytest.mark.long
def test_a_bent_timebase_gives_parts_that_hold_every_sample(add_entry, exported, monkeypatch):
    def bent(self, position):
        return np.interp(position, [0, 35000, 70001], [0, 1.2, 2.3])

    monkeypatch.setattr("arfd.arf.model.times.Timebase.seconds", bent)
    add_entry("a.arf", "e", {"animal": "x"}, mic=channel(NOISE[:, 0], 1))
    parts = list(exported("a.arf").acquisition.values())
    assert np.array_equal(np.concatenate([part.data for part in parts]), NOISE[:, 0])
    times = np.concatenate([part.get_timestamps() for part in parts])
    assert times == pytest.approx(bent(None, np.arange(70001)), abs=1 / 30000)
