"""Test importing other people's electrophysiology files, against readers other than neo."""

import json
import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

import neo.rawio  # noqa: F401 (loaded once, and not in every import's forked process)
import numpy as np
import pytest

import arfd as library
from tests.support.ephys_files import words


@pytest.fixture
def ephys(data):
    return data / "ephys"


def test_an_rhd_equals_what_rhx_sent_over_tcp_meanwhile(arfd, ephys):
    frame = [("time", "<i4"), ("amplifier", "<u2", 4), ("analog", "<u2"), ("digital", "<u2")]
    sent = np.fromfile(ephys / "intan/demo.tcp", [("magic", "<u4"), ("frames", frame, 128)])
    sent = sent["frames"].ravel()
    arfd("import", ephys / "intan", "-o", "a.arf")
    with library.open("a.arf") as file:
        entry = file["demo"]
        for n in range(4):
            volts = entry.channels[f"A_00{n}"].read()[: len(sent)]
            np.testing.assert_allclose(volts, (sent["amplifier"][:, n] - 32768.0) * 0.195)
        volts = entry.channels["ANALOG_IN_001"].read()[: len(sent)]
        np.testing.assert_allclose(volts, (sent["analog"] - 32768.0) * 312.5e-6)
        levels = np.zeros(len(sent))
        for pulse in entry.events["DIGITAL_IN_001"]:
            levels[round(pulse["start"] * 30000) : round(pulse["stop"] * 30000)] = 1
        assert levels.any() and (levels == sent["digital"] & 1).all()


@pytest.mark.parametrize("name", ["17o05027_ic_ramp", "File_axon_3"])
def test_abf_equals_what_pyabf_reads(arfd, ephys, name):
    import pyabf

    abf = pyabf.ABF(ephys / f"abf/{name}.abf")
    assert (
        "by the ABF header" in arfd("import", abf.abfFilePath, "-o", "a.arf", "--zone", "UTC").err
    )
    with library.open("a.arf") as file:
        assert len(file) == abf.sweepCount
        for sweep, entry in enumerate(file):
            late_s = (entry.time - abf.abfDateTime.replace(tzinfo=UTC)).total_seconds()
            assert late_s == pytest.approx(sweep * (90 if abf.sweepCount == 5 else 1), abs=2e-3)
            for column, channel in enumerate(entry.channels.values()):
                abf.setSweep(sweep, column)
                assert (channel.rate, channel.units) == (abf.dataRate, abf.sweepUnitsY)
                np.testing.assert_allclose(channel.read(), abf.sweepY, rtol=1e-6)


def test_open_ephys_binary_equals_what_its_own_tools_read(arfd, ephys):
    from open_ephys.analysis.formats import BinaryRecording

    folder = ephys / "openephys/binary_DERIVED"
    theirs = BinaryRecording(str(folder / "experiment1/recording1"))
    stream = theirs.continuous[0]
    arfd("import", folder, "-o", "a.arf")
    with library.open("a.arf") as file:
        (entry,) = file
        assert entry.time == datetime(2025, 4, 3, 11, 38, 24, 611000, UTC)
        ours = np.column_stack([channel.read() for channel in entry.channels.values()])
        np.testing.assert_allclose(ours, stream.get_samples(0, 60000))
        edges = theirs.events.assign(at=(theirs.events.sample_number - 40091) / 40000)
        for line, own in edges.groupby("line"):
            pulses = entry.events[f"Network_Events_TTL_{line:03}"]
            assert pulses["start"] == pytest.approx(own[own.state == 1]["at"].to_numpy())
            assert pulses["stop"] == pytest.approx(own[own.state == 0]["at"].to_numpy())
        assert len(edges) == 128 and len(entry.events["marks"]) == 14


def test_open_ephys_legacy_has_its_events_and_survives_a_crash(arfd, ephys):
    shutil.copytree(ephys / "openephys/legacy", "d", copy_function=shutil.copyfile)
    path = Path("d/100_example-data_CH2.continuous")
    records = np.fromfile(
        path, [("head", "V12"), ("samples", ">i2", 1024), ("end", "V10")], offset=1024
    )
    os.truncate(path, 1024 + 2070 * 100 + 12 + 50)
    assert "after 102,425 samples" in arfd("import", "d", "-o", "a.arf").err
    edges = np.fromfile("d/100_example-data.events", "<i8,<i2,u1,u1,u1,u1,<u2", offset=1024)
    with library.open("a.arf") as file:
        entry = file["d"]
        assert entry.time == datetime(2025, 4, 3, 11, 38, 45, 31000, UTC)
        expected = records["samples"].ravel()[:102425] * 0.05
        np.testing.assert_allclose(entry.channels["CH_002"].read(), expected)
        assert len(entry.channels["CH_001"]) == 133120 and len(edges) == 128
        for number, _, _, _, is_rise, line, _ in edges.tolist():
            times = entry.events[f"TTL_{line + 1:03}"]["start" if is_rise else "stop"]
            assert times == pytest.approx([(number - 251635) / 40000])
        assert entry.events["marks"][["start", "name"]][1].tolist() == (
            853 / 40000,
            "TTL Line=3 State=0",
        )
    with Path("d/100_example-data.events").open("r+b") as file:
        file.seek(1024 + 7)
        file.write(b"\x7f")
    assert "its pulses are left out" in arfd("import", "d", "-o", "c.arf").err
    with path.open("r+b") as file:
        file.seek(1024 + 2070 * 3 - 5)
        file.write(bytes(5))
    assert "damaged at sample 2,048" in arfd("import", "d", "-o", "b.arf", status=1).err


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "step", "datatype"),
    [
        ("sample3B_g0_t0.imec1", 0.6e6 / 512 / 500, "extrac_hp"),
        ("sampleNP2.4_4shanks_appVersion20230905", 0.62e6 / 2048 / 100, "extrac_raw"),
    ],
)
def test_spikeglx_has_the_gain_that_its_meta_file_implies(arfd, ephys, name, step, datatype):
    shutil.copyfile(ephys / f"spikeglx/{name}.ap.meta", "x_g0_t0.imec1.ap.meta")
    samples = words(100, 385).view("<i2")
    samples.tofile("x_g0_t0.imec1.ap.bin")
    assert "by fileCreateTime" in arfd("import", "x_g0_t0.imec1.ap.meta", "-o", "a.arf").err
    assert datatype in arfd("info", "a.arf").out
    arfd("extract", "a.arf", "-o", "out", "--format", "dat", "--channel", "imec1_ap")
    assert next(Path("out").rglob("*.dat")).read_bytes() == samples[:, :384].tobytes()
    scales = json.loads(next(Path("out").rglob("*.json")).read_text())["scales"]
    assert scales == pytest.approx([step] * 384)


@pytest.mark.long
@pytest.mark.parametrize(
    ("source", "channel"),
    [("intan", "A"), ("openephys/legacy", "CH"), ("abf/File_axon_3.abf", "VmRK")],
)
def test_the_other_commands_take_what_was_imported(arfd, table, ephys, source, channel):
    arfd("import", ephys / source, "-o", "a.arf")
    arfd("detect", "a.arf", "--kind", "spikes", "--channel", channel)
    arfd("check", "a.arf")
    assert table("a.arf", "--events", "spikes")
    arfd("plot", "a.arf", "-o", "a.png")
    arfd("extract", "a.arf", "-o", "out", "--format", "dat", "--channel", channel)
    assert Path("a.png").stat().st_size and list(Path("out").rglob("*.dat"))
