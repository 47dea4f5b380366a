"""Test files that the real arfx-oephys makes, and that the other arfx tools cut."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import arfd as library
from arfd.tables.write_csv import unguard
from tests.support import ephys_files as build

RATE, FIRST, CLICK = 1000, 20123, 500


def arfx(tool, *arguments, **options):
    command = [Path(sys.executable).with_name(f"arfx-{tool}"), *arguments]
    subprocess.run(command, check=True, capture_output=True, text=True, **options)


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    """Return an ARF file that arfx-oephys made from an Open Ephys recording with two streams.

    Record was pressed after 20 s. A click and a pulse come 0.5 s later.
    """
    folder = tmp_path_factory.mktemp("oephys")
    fast, slow = np.zeros((2000, 1)), np.zeros((150, 1))
    fast[CLICK], slow[32] = 10000, 10000
    streams = {"A": (RATE, FIRST + np.arange(2000), [], fast)}
    streams["B"] = (100, 2030 + np.arange(150), [], slow)
    build.open_ephys(folder / "s/r", streams, [(FIRST + CLICK, 1), (FIRST + CLICK + 9, -1)])
    structure = json.loads((path := folder / "s/r/structure.oebin").read_text())
    aux = {"channel_name": "AUX1", "bit_volts": 0.0000374, "units": "mV"}
    structure["continuous"][1]["channels"] = [aux]
    for stream in structure["continuous"]:
        stream["num_channels"] = 1
    structure["events"][0] = {
        "folder_name": "Source-100.A/TTL/",
        "sample_rate": RATE,
        "type": "int16",
    }
    path.write_text(json.dumps(structure | {"GUI version": "0.6.7"}))
    arfx("oephys", "-T", "EXTRAC_RAW", "-f", "lab.arf", "s", cwd=folder)
    return folder / "lab.arf"


@pytest.fixture
def lab(arfd, converted):
    return shutil.copyfile(converted, "lab.arf")


def click_at_pulse(path):
    with library.open(path) as file:
        at = file[0].events["Source-100.A_TTL"]["start"][0]
        return at, file[0].channels["CH1"].read(at, at + 1 / RATE).tolist()


def test_events_and_samples_have_their_true_times_and_units(arfd, table, lab):
    before = Path(lab).read_bytes()
    assert click_at_pulse(lab) == (0.5, [1950])
    with library.open(lab) as file:
        aux = file[0].channels["AUX1"]
        assert (aux.units, aux.read(0.497, 0.507).tolist()) == ("V", [pytest.approx(0.374)])
        assert file[0].duration == 2
    rows = table(lab, "--events", "Source-100.A_TTL")
    assert [(row["start"], unguard(row["class"])) for row in rows] == [
        ("0.5", "1"),
        ("0.509", "-1"),
    ]
    assert rows[0]["time"] == "2024-05-03T05:15:00.750000Z"
    assert "arfx-oephys wrote 1" in arfd("check", lab).out
    assert Path(lab).read_bytes() == before


def test_each_ttl_edge_is_a_stimulus_of_its_own_name(arfd, table, lab):
    Path("s_r.csv").write_text("time,unit\n0.505,7\n")
    arfd("label", lab, "s_r.csv", "--channel", "CH")
    rows = table(lab, "--per", "stimulus", "--stimuli", "Source-100.A_TTL", "--window", "0,0.1")
    assert [unguard(row["class"]) for row in rows] == ["1", "-1"]


def test_what_arfd_adds_lies_on_its_samples_and_so_does_a_copy(arfd, lab):
    arfd("detect", lab, "--kind", "edges", "--set", "level=0.1")
    Path("s_r.txt").write_text("0.32\t0.33\ta\n")
    arfd("label", lab, "s_r.txt", "--channel", "AUX1")
    arfd("copy", lab, "-o", "backup")
    with library.open("backup/lab.arf") as file:
        starts = {name: rows["start"][0] for name, rows in file[0].events.items()}
    expected = {"Source-100.A_TTL": 0.5, "CH1_edges": 0.5, "AUX1_edges": 0.497, "labels": 0.497}
    assert starts == pytest.approx(expected)


def test_events_that_a_release_added_with_the_stated_offset_stay_on_their_samples(lab):
    with h5py.File(lab, "r+") as file:
        for name, sample in {"CH1": CLICK, "AUX1": 32}.items():
            stated = {key: file["s_r"][name].attrs[key] for key in ("offset", "sampling_rate")}
            events = file["s_r"].create_dataset(
                f"{name}_x", data=np.array([(sample,)], [("start", "i8")])
            )
            events.attrs.update(stated, units=["samples"], datatype=1000, arfd_channel=name)
    with library.open(lab) as file:
        starts = [file[0].events[name]["start"][0] for name in ("CH1_x", "AUX1_x")]
    assert starts == pytest.approx([0.5, 0.497])


def test_a_cut_by_arfx_select_is_placed_and_its_lost_events_are_reported(arfd, lab):
    span = json.dumps({"entry": "s_r", "begin": 0.25, "end": 30})
    arfx("select", lab, "cut.arf", input=span)
    assert click_at_pulse("cut.arf") == (0.5, [1950])
    arfx("select", "--preserve-marked", lab, "lost.arf", input=span)
    for name in ("cut.arf", "lost.arf"):
        assert "events are missing or misplaced" in arfd("check", name, status=1).out
    with h5py.File(lab, "r+") as file:  # as if Record had been pressed at once
        file["s_r/CH1"].attrs["offset"] = file["s_r/AUX1"].attrs["offset"] = 0.0
    arfx("select", lab, "sound.arf", input=span)
    arfd("check", "sound.arf")


def test_entries_with_one_timestamp_are_reported(arfd, lab):
    with h5py.File(lab, "r+") as file:
        file.copy("s_r", "second")
        file["second"].attrs["uuid"] = np.bytes_("12345678-1234-1234-1234-123456789012")
    assert "share a timestamp" in arfd("check", lab).out


def test_another_writers_offset_is_in_samples_as_specified(lab):
    with h5py.File(lab, "r+") as file:
        file["s_r"].attrs["entry_creator"] = "org.meliza.jill/jrecord"
    assert click_at_pulse(lab) == (20.623, [])
