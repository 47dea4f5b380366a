"""Test importing SpikeGLX files that CatGT, SpikeGLX's viewer or the IBL's tools have rewritten."""

import json
import shutil
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import neo.rawio  # noqa: F401 (loaded once, and not in every import's forked process)
import numpy as np
import pytest

from arfd.arf.read.reader import ArfReader
from tests.support import ephys_files as build

RECORDED = datetime(2024, 5, 3, 5, 15, tzinfo=UTC).timestamp()
PROCESSED = {
    "fileCreateTime": "2025-01-01T12:00:00",
    "fileCreateTime_original": "2024-05-03T05:15:00",
}
SAMPLES = build.words(120, 3, top=60)

IBL = """
import json, sys
from pathlib import Path
import neuropixel, spikeglx
converter = neuropixel.NP2Converter(Path(sys.argv[1]), post_check=False, compress=False)
converter.init_params(nwindow=15000)
converter.process()
found = {}
for path in Path("run").glob("probe00?/*.bin"):
    reader = spikeglx.Reader(path, sort=False, ignore_warnings=True)
    own = {key: reader.geometry[key].tolist() for key in ("shank", "sample_shift")}
    found[str(path.absolute())] = own | {"uV": (reader[5, :-1] * 1e6).tolist()}
Path("ibl.json").write_text(json.dumps(found))
"""


@pytest.fixture
def take(arfd):
    def run(*options):
        said = arfd("import", "run", "-o", "a.arf", "--zone", "UTC", *options).err
        with ArfReader(Path("a.arf")) as arf:
            return said, [arf.entry(name) for name in arf.entry_names]

    return run


def write(name="r_g0_tcat.imec0.ap", band="AP", rate=30000, first=900000, **more):
    build.spikeglx(f"run/{name}.bin", build.probe_meta([0, 2], band, first, rate) | more, SAMPLES)


@pytest.mark.parametrize(
    ("options", "seconds", "has_shifts"),
    [
        ("-ap -gblcar", 0, False),
        ("-ap -no_tshift -startsecs=120.5", 120.5, True),
        ("-dir=/d/run-tshift -no_tshift -startsecs=1e2", 100, True),
        ("-aphipass=300 -gbldmx", 0, True),
        ("-aphipass=300 -tshift", 0, False),
    ],
)
def test_a_catgt_run_has_the_recordings_time_and_its_remaining_shifts(
    take, options, seconds, has_shifts
):
    write(**PROCESSED, catGTCmdline0=f"<CatGT {options}>", catNFiles=1, catTVals="0,0")
    said, (entry,) = take()
    assert said == "Dated 1 entry by fileCreateTime_original.\n"
    assert entry.timestamp == RECORDED + seconds and options in entry.attrs["arfd_notes"]
    assert (entry.channels[1].contact.sample_shift > 0) == has_shifts


@pytest.mark.parametrize(
    ("more", "notice"),
    [
        ({"catGTCmdline0": "<a>", "catGTCmdline1": "<b>"}, "when it was processed"),
        ({"catGTCmdline": "<a>", "catNRuns": 2}, "joined 2 runs end to end"),
        ({"catTVals": "0,799"}, "made-up samples"),
        ({"catNFiles": 3, "catGTCmdline0": "<a -zerofillmax=500>"}, "too early"),
        ({"name": "r_g0_t0.exported.imec0.ap"}, "exported from"),
    ],
)
def test_a_time_that_cannot_be_known_is_said_to_be_doubtful(take, more, notice):
    write(**PROCESSED, **more)
    assert notice in take()[0]


def test_a_catgt_file_with_only_one_time_is_doubted(take):
    write(catGTCmdline0="<a>")
    assert "when it was processed" in take()[0]


def test_a_given_time_settles_the_doubt(take):
    write(**PROCESSED, catGTCmdline0="<a>", catGTCmdline1="<b>")
    assert take("--time", "2024-05-01T10:00:00")[0] == "Dated 1 entry by --time.\n"


def test_of_two_streams_that_disagree_the_earlier_is_used_and_both_are_told(take):
    write("r_g0_t0.imec0.ap", fileCreateTime="2025-01-01T12:00:00")
    write("r_g0_t0.imec1.ap", first=900010)
    said, (entry,) = take()
    assert entry.timestamp == RECORDED and "imec0.ap says 2025-01-01 12:00:00" in said


def test_an_lf_file_that_catgt_made_has_the_ap_gain_and_start(take):
    cut = PROCESSED | {"catGTCmdline0": "<CatGT -startsecs=10>"}
    write(**cut)
    write("r_g0_tcat.imec0.lf", "LF", 2500, 100000, snsApLfSy="2,0,1", **cut)
    channels = {channel.name: channel for channel in take()[1][0].channels}
    assert channels["imec0_lf_000"].calibration == channels["imec0_ap_000"].calibration
    assert channels["imec0_lf_000"].timebase.seconds(0) == 0


def test_tables_need_no_tilde_and_an_ibl_lf_file_alone_keeps_its_place(take):
    for name, rate in {"r_g0_t0.imec0.lf": 2500, "r_g0_t0.imec1.ap": 30000}.items():
        write(name, rate=rate)
        path = Path(f"run/{name}.meta")
        path.write_bytes(path.read_bytes().replace(b"~", b""))
    (entry,) = take()[1]
    assert entry.channels[0].name == "imec0_lf_000" and entry.channels[0].contact
    assert [channel.dataset.offset for channel in entry.channels] == [0] * 6


@pytest.mark.long
def test_a_probe_that_the_ibl_split_by_shanks_equals_what_its_reader_gives(take, data):
    binary = Path("run/probe00/x_g0_t0.imec0.ap.bin")
    binary.parent.mkdir(parents=True)
    meta = data / "ephys/spikeglx/sampleNP2.4_4shanks_appVersion20230905.ap.meta"
    shutil.copyfile(meta, binary.with_suffix(".meta"))
    build.words(30000, 385, top=60).tofile(binary)
    subprocess.run([sys.executable, "-c", IBL, binary], check=True, capture_output=True)
    shutil.rmtree(binary.parent)
    expected, (_, entries) = json.loads(Path("ibl.json").read_text()), take()
    assert len(entries) == 4
    with ArfReader(Path("a.arf")) as arf:
        for entry, band in ((entry, band) for entry in entries for band in ("ap", "lf")):
            theirs = expected[entry.attrs["arfd_source_path"].replace(".ap.", f".{band}.")]
            own = [c for c in entry.channels if c.contact and c.device == f"imec0.{band}"]
            values = [arf.read(entry.name, c.name, 5, 6)[0] * c.calibration[0] for c in own]
            np.testing.assert_allclose(values, theirs["uV"], rtol=1e-5)
            assert [int(c.contact.shank) for c in own] == theirs["shank"]
            assert [c.contact.sample_shift for c in own] == pytest.approx(theirs["sample_shift"])
            assert {c.timebase.seconds(0) for c in own} == {0}
