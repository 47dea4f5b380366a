"""Test a probe's geometry, from each of its sources to each of its readers."""

import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import probeinterface
import pytest

from arfd.errors import UsageError
from arfd.probes import contacts_of, probe_group, read_probe_file
from tests.support import ephys_files
from tests.support.edited_rig import reload, toml
from tests.support.harness import entries, log_of

WIRING = [5, 2, 7, 0, 3, 6, 1, 4]
ELECTRODE = {"sampling_rate": 30000, "datatype": 23, "units": "uV"}
SUBJECT = [f"--meta={each}" for each in ("animal=x", "species=rat", "sex=M", "age=1y")]


def two_shanks(path="p.json", wiring=WIRING, pitch=25):
    """Write a probe, and return the position of each device channel."""
    probe = probeinterface.Probe(model_name="A2x4")
    sites = [[200 * (n // 4), pitch * (n % 4)] for n in range(8)]
    probe.set_contacts(sites, "square", {"width": 11}, shank_ids=["left"] * 4 + ["right"] * 4)
    if wiring:
        probe.set_device_channel_indices(wiring)
    probeinterface.write_probeinterface(path, probe)
    return {
        channel: site for channel, site in zip(wiring or (), sites, strict=False) if channel >= 0
    }


def in_order(positions):
    return [positions[channel] for channel in sorted(positions)]


def extracted(arfd, *options):
    """Extract a binary, and return each column's shank and position as Kilosort reads them."""
    shutil.rmtree("s", ignore_errors=True)
    arfd("extract", "a.arf", "-o", "s", "--format", "dat", *options)
    names = {}
    exec("".join(path.read_text() for path in Path("s").glob("*.prb")), {}, names)
    groups = names.get("channel_groups", {}).items()
    return {c: (shank, own["geometry"][c]) for shank, own in groups for c in own["channels"]}


@pytest.fixture
def stored(add_entry):
    samples = np.random.default_rng(0).integers(-9, 9, (99, 8)).astype("i2")
    for name in ("e1", "e2"):
        columns = {f"probe_{n + 1:03}": (samples[:, n], ELECTRODE) for n in reversed(range(8))}
        add_entry("a.arf", name, **dict(reversed(columns.items())), deep=(samples, ELECTRODE))


def test_channels_that_a_probe_leaves_without_a_position_are_pointed_out(arfd, stored):
    probe = probeinterface.generate_linear_probe(2)
    probe.set_device_channel_indices([0, 1])
    probeinterface.write_probeinterface("p.json", probe)
    said = arfd("edit", "a.arf", "--probe", "p.json", "--channel", "probe").out
    assert "no position for 6 channels" in said
    said = arfd("extract", "a.arf", "-o", "s", "--format", "dat", "--channel", "probe").err
    assert "2 of the binary's 8" in said and "a sorter will ignore them" in said


def test_an_edit_reaches_the_binarys_probe_and_logs_what_it_replaces(arfd, stored):
    positions = two_shanks()
    assert extracted(arfd, "--channel", "probe") == {}
    arfd("copy", "a.arf", "-o", "copies")
    edit = ("edit", "a.arf", "--probe", "p.json", "--channel")
    assert "8 channels" in arfd(*edit, "probe", "--entry", "e2").out
    assert arfd("info", "a.arf").out.count("placed on probe") == 1
    found = extracted(arfd, "--channel", "probe")
    assert {column: place for column, (_, place) in found.items()} == positions
    assert len({(shank, place[0]) for shank, place in found.values()}) == 2
    wider = two_shanks(pitch=50)
    arfd(*edit, "probe", "--entry", "e1")
    assert extracted(arfd, "--channel", "probe") == {}
    assert "in the file's log" in arfd(*edit, "probe").out
    assert (
        json.loads(log_of("a.arf")[-1].partition(" was ")[2])["probe_003"]["position"]
        == positions[2]
    )
    arfd(*edit, "deep")
    both = [
        place
        for _, (_, place) in sorted(extracted(arfd, "--channel=probe", "--channel=deep").items())
    ]
    assert both == in_order(wider) + [[x + 1200, y] for x, y in in_order(wider)]
    assert '"probe_001"' in arfd(*edit, "prob", status=2).err
    assert "no entry" in arfd(*edit, "probe", "--entry", "e3", status=2).err
    arfd("copy", "a.arf", "-o", "copies"), arfd("check", "copies/a.arf")
    with h5py.File("copies/a.arf") as file:
        assert json.loads(file["e1/probe_006"].attrs["arfd_contact"])["shank"] == "left"


@pytest.mark.parametrize(
    ("wiring", "cause"),
    [(None, "wired to"), ([*range(7), 8], "only channels 0 to 7"), ([0] * 8, "device channel 0")],
)
def test_a_probe_with_no_usable_wiring_is_refused(tmp_path, wiring, cause):
    two_shanks(tmp_path / "p.json")
    written = json.loads((tmp_path / "p.json").read_text())
    written["probes"][0]["device_channel_indices"] = wiring
    (tmp_path / "p.json").write_text(json.dumps(written), "utf-16")
    with pytest.raises(UsageError, match=cause):
        read_probe_file(tmp_path / "p.json", "probe", 8)


@pytest.mark.parametrize("value", ["n/a", None, float("nan")])
@pytest.mark.parametrize("key", ["contact_positions", "contact_plane_axes", "contact_shape_params"])
def test_a_contact_that_could_not_be_read_back_is_refused(tmp_path, key, value):
    two_shanks(tmp_path / "p.json")
    written = json.loads((tmp_path / "p.json").read_text())
    written["probes"][0][key][3] = {
        "contact_positions": [0, value],
        "contact_plane_axes": [[1, 0], [0, value]],
        "contact_shape_params": {"width": value},
    }[key]
    (tmp_path / "p.json").write_text(json.dumps(written))
    with pytest.raises(UsageError, match="not a probe"):
        read_probe_file(tmp_path / "p.json", "probe", 8)


def test_another_format_or_a_missing_extra_is_named(arfd, stored, monkeypatch):
    Path("p.json").write_text('{"chanMap": [0], "xc": [0], "yc": [0]}')
    edit = ("edit", "a.arf", "--probe", "p.json", "--channel", "probe")
    assert "probeinterface's JSON" in arfd(*edit, status=2).err
    monkeypatch.setitem(sys.modules, "probeinterface", None)
    assert "arfd[probe]" in arfd(*edit, status=1).err
    ephys_files.spikeglx("r_g0_t0.imec0.ap.bin", ephys_files.probe_meta([0]), np.zeros((9, 2)))
    assert "arfd[probe]" in arfd("import", "r_g0_t0.imec0.ap.bin", "-o", "b.arf").err


@pytest.mark.parametrize("ndim", [2, 3])
def test_contacts_give_back_the_probe_that_they_came_from(ndim):
    probe = probeinterface.generate_multi_shank(
        contact_shapes="rect", contact_shape_params={"width": 3, "height": 4}
    )
    shanks, probe = probe.shank_ids, probe.to_3d() if ndim == 3 else probe
    probe.set_shank_ids(shanks)
    order = np.random.default_rng(0).permutation(probe.get_contact_count())
    probe.set_device_channel_indices(order)
    (again,) = probe_group(in_order(contacts_of(probe, "p"))).probes
    for name in ("contact_positions", "shank_ids", "contact_plane_axes", "contact_shape_params"):
        assert np.array_equal(getattr(again, name)[order], getattr(probe, name))


@pytest.mark.long
def test_spikeinterface_and_nwb_get_each_probe_and_shank(arfd, stored):
    import pynwb
    from spikeinterface.extractors import read_nwb_recording

    from arfd.spikeinterface import read_arf

    whole, partial = two_shanks(), two_shanks("q.json", [5, -1, 7, 0, 3, 6, 1, 4])
    arfd("edit", "a.arf", "--probe", "p.json", "--channel", "probe")
    arfd("edit", "a.arf", "--probe", "q.json", "--channel", "deep")
    recording = read_arf("a.arf", "probe")
    assert recording.get_channel_locations().tolist() == in_order(whole)
    assert recording.get_channel_groups().tolist() == [x // 200 for x, _ in in_order(whole)]
    with pytest.warns(match="Left out .* deep_003"):
        assert read_arf("a.arf", "deep").get_channel_locations().tolist() == in_order(partial)
    with pytest.warns(match="no probe"):
        assert not read_arf("a.arf", ["deep_002", "deep_003"]).has_probe()
    with pytest.warns(match="side by side"):
        assert len(read_arf("a.arf", ["probe", "deep_001", "deep_002"]).get_probes()) == 2
    arfd("export", "a.arf", "-o", "a.nwb", *SUBJECT)
    (plain := probeinterface.generate_linear_probe(8)).set_device_channel_indices(range(8))
    probeinterface.write_probeinterface("q.json", plain)
    arfd("edit", "a.arf", "--probe", "q.json", "--channel", "deep")
    with pytest.warns(match="side by side"):
        assert len(set(read_arf("a.arf").get_channel_groups())) == 3
    assert pynwb.validate(path="a.nwb") == []
    with pynwb.NWBHDF5IO("a.nwb") as io:
        groups = set(io.read().electrode_groups)
    assert groups == {
        "deep",
        *(f"{p}_shank{s}" for p in ("probe", "deep") for s in ("left", "right")),
    }
    again = read_nwb_recording("a.nwb", electrical_series_path="acquisition/e1_probe")
    assert again.get_channel_locations().tolist() == in_order(whole)


@pytest.mark.long
def test_a_rig_stores_its_probe_and_a_reload_takes_an_edited_one(lab):
    tables = {
        "devices.amp": {"kind": "simulated", "rate": 8000},
        "channels.probe": {"device": "amp", "input": "3-10", "probe": "p.json"},
        "recorders.box": {"channels": ["probe"], "file": "out.arf"},
    }
    said = lab.rig(toml(tables)).run("--check", status=2).stderr
    assert "channels.probe.probe" in said and "p.json" in said
    before = two_shanks(lab.folder / "p.json")
    rig = lab.rig(toml(tables)).start()
    rig.record_for(0.5)
    assert reload(rig, tables)["split"] == []
    after = two_shanks(lab.folder / "p.json", pitch=50)
    assert reload(rig, tables)["split"] == ["box"]
    rig.record_for(0.5)
    rig.stop()
    first, *_, last = entries(lab.folder / "out.arf")
    for entry, positions in ((first, before), (last, after)):
        contacts = (entry.data_attrs[f"probe_{n + 1:03}"]["arfd_contact"] for n in range(8))
        assert [json.loads(each)["position"] for each in contacts] == in_order(positions)


@pytest.mark.long
@pytest.mark.parametrize("name", ["sample3B_g0_t0.imec1", "sampleNP2.4_4shanks_appVersion20230905"])
def test_a_spikeglx_import_has_what_spikeinterface_finds_in_the_original(arfd, data, name):
    from spikeinterface.extractors import read_nwb_recording
    from spikeinterface.extractors.neuropixels_utils import get_neuropixels_sample_shifts_from_probe
    from spikeinterface.preprocessing import phase_shift

    from arfd.spikeinterface import read_arf

    shutil.copyfile(data / f"ephys/spikeglx/{name}.ap.meta", meta := Path("x_g0_t0.imec1.ap.meta"))
    ephys_files.words(500, 385).tofile("x_g0_t0.imec1.ap.bin")
    original = probeinterface.read_spikeglx(meta)
    arfd("import", meta, "-o", "a.arf")
    arfd("export", "a.arf", "-o", "a.nwb", *SUBJECT)
    series = "acquisition/x_g0_t0_imec1_ap"
    for recording in (
        read_arf("a.arf"),
        read_nwb_recording("a.nwb", electrical_series_path=series),
    ):
        assert np.array_equal(recording.get_channel_locations(), original.contact_positions)
        assert len(set(recording.get_channel_groups())) == original.get_shank_count()
        shifts = get_neuropixels_sample_shifts_from_probe(original)
        assert np.array_equal(recording.get_property("inter_sample_shift"), shifts)
        assert phase_shift(recording, margin_ms=1).get_traces().shape == (500, 384)
    if "snsGeomMap" in meta.read_text():  # which serves for a probe that is too new
        meta.write_text(meta.read_text().replace("imDatPrb_pn=NP2", "imDatPrb_pn=NP9"))
        assert "no sample shifts" in arfd("import", meta, "-o", "b.arf").err
        moved = read_arf("b.arf").get_channel_locations() - original.contact_positions
        assert np.ptp(moved, axis=0).tolist() == [0, 0]


def test_a_subset_of_spikeglxs_channels_keeps_its_own_contacts_in_both_bands(arfd):
    for band, rate in (("AP", 30000), ("LF", 2500)):
        meta = ephys_files.probe_meta([5, 8], band, rate=rate)
        ephys_files.spikeglx(f"r_g0/r_g0_t0.imec0.{band.lower()}.bin", meta, np.zeros((9, 3)))
    arfd("import", "r_g0", "-o", "a.arf")
    for group in ("imec0_ap", "imec0_lf"):
        assert [place[1] for _, place in extracted(arfd, "--channel", group).values()] == [40, 80]


def test_open_ephyss_settings_give_a_neuropixels_probe_its_geometry(arfd):
    banks = " ".join(f'CH{n}="{n % 2}"' for n in range(384))
    chosen = " ".join(f'CH{n}="{n + 384 * (n % 2)}"' for n in range(384))
    Path("node").mkdir()
    Path("node/settings.xml").write_text(f"""<SETTINGS><INFO><VERSION>0.6.7</VERSION></INFO>
        <SIGNALCHAIN><PROCESSOR name="Neuropix-PXI" libraryVersion="0.7.0" nodeId="100">
        <STREAM name="ProbeA-AP"/><EDITOR>
        <NP_PROBE probe_part_number="PRB_1_4_0480_1" probe_serial_number="1">
        <CHANNELS {banks}/><SELECTED_ELECTRODES {chosen}/></NP_PROBE>
        </EDITOR></PROCESSOR></SIGNALCHAIN></SETTINGS>""")
    for number, width in ((1, 384), (2, 100)):
        stream = (30000, np.arange(9), np.arange(9) / 30000, np.zeros((9, width)))
        ephys_files.open_ephys(f"node/experiment1/recording{number}", {"ProbeA-AP": stream})
    arfd("import", "node/experiment1/recording1", "-o", "a.arf")
    assert [extracted(arfd)[n][1][1] for n in range(3)] == [0, 3840, 20]
    said = arfd("import", "node/experiment1/recording2", "-o", "b.arf").err
    assert "384 contacts for 100 channels" in said
