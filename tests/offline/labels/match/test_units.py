"""To a spike sorter and back."""

import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest

import arfd as package
from tests.support.synthetic import noise, with_spikes

RATE = 30_000
LENGTHS = (45_000, 30_001, 60_000)
NEURAL = {"sampling_rate": RATE, "datatype": 23, "arfd_scale": 0.002, "arfd_scale_units": "mV"}


def spike_frames(entry, channel):
    return np.arange(500 + 300 * channel + 7 * entry, LENGTHS[entry] - 500, 1100)


@pytest.fixture
def probe(add_entry):
    """Three entries, in which neurons fire on the second and fourth of four channels."""

    def add(file="day.arf"):
        traces = []
        for n, length in enumerate(LENGTHS):
            columns = [noise(length / RATE, 10, 10 * n + c, RATE) for c in range(4)]
            for channel in (1, 3):
                with_spikes(columns[channel], spike_frames(n, channel))
            traces.append(np.column_stack(columns).astype("i2"))
            channels = {f"probe_00{c + 1}": (traces[-1][:, c], NEURAL) for c in range(4)}
            add_entry(file, f"e{n}", mic=(np.zeros(99), {"sampling_rate": 8000}), **channels)
        return traces

    return add


def kilosort(folder, dat_path, entries=(0, 1, 2), rate=RATE):
    """Cluster 7 is a merge of two templates, and cluster 9 is noise."""
    firsts = np.cumsum([0, *(LENGTHS[n] for n in entries)])
    joined = [
        np.concatenate([spike_frames(n, c) + at for n, at in zip(entries, firsts, strict=False)])
        for c in (1, 3)
    ]
    Path(folder).mkdir(parents=True)
    templates = np.zeros((3, 5, 3))
    templates[[0, 1, 2], 2, [2, 0, 1]] = -1
    used = np.concatenate([np.arange(len(joined[0])) % 5 == 0, np.full(len(joined[1]), 1), [2]])
    arrays = {
        "spike_times": np.concatenate([*joined, [5]]).astype("u8")[:, None],
        "spike_clusters": np.repeat([7, 1, 9], [*map(len, joined), 1]),
        "spike_templates": used,
        "templates": templates,
        "channel_map": [3, 0, 1],
    }
    for name, values in arrays.items():
        np.save(f"{folder}/{name}.npy", values)
    Path(folder, "cluster_group.tsv").write_text("cluster_id\tgroup\r\n7\tgood\r\n9\tnoise\r\n")
    params = f"dat_path = '{dat_path}'\nn_channels_dat = 4\ndtype = 'int16'\nsample_rate = {rate}."
    Path(folder, "params.py").write_text(f"{params}\nopen('ran', 'w')\n")


def units(file="day.arf"):
    return {
        (entry.name, name, unit): np.round(rows["start"][rows["name"] == unit] * RATE).tolist()
        for entry in package.open(file)
        for name, rows in entry.events.items()
        for unit in set(rows["name"].tolist())
    }


def truth(entries=(0, 1, 2)):
    own = ((1, "probe_002_labels", "7"), (3, "probe_004_labels", "1"))
    return {(f"e{n}", name, u): spike_frames(n, c).tolist() for n in entries for c, name, u in own}


def test_units_of_joined_entries_return_to_their_samples_and_no_other_day(arfd, probe):
    probe(), probe("other.arf")
    chosen = ("--entry", "e2", "--entry", "e0")
    dat = Path(arfd("extract", "day.arf", "-o", "s", "--format", "dat", *chosen).out.strip())
    kilosort("s/kilosort4", f"D:\\new\\{dat.name}", (2, 0))
    assert "not in other.arf" in arfd("label", "other.arf", "s/kilosort4", status=2).err
    assert "1 cluster marked as noise" in arfd("label", "day.arf", "s").out
    assert units() == truth((0, 2)) and not Path("ran").exists()
    np.save("s/kilosort4/channel_map.npy", [2, 0, 1])
    assert "--replace" in arfd("label", "day.arf", "s", status=1).err
    arfd("label", "day.arf", "s", "--replace")
    assert {name for _, name, _ in units()} == {"probe_002_labels", "probe_003_labels"}
    dat.with_suffix(".json").unlink()
    assert ".json" in arfd("label", "day.arf", "s", "--replace", status=2).err


def test_with_no_record_all_entries_are_taken_only_if_the_spikes_bear_that_out(arfd, probe):
    probe()
    kilosort("one", "x.bin", (1,))
    assert "--entry" in arfd("label", "day.arf", "one", status=2).err
    arfd("label", "day.arf", "one", "--entry", "e1")
    assert units() == truth((1,))
    kilosort("all", "x.bin")
    assert "another one" in arfd("label", "day.arf", "all", "--entry", "e1", status=2).err
    assert "all 3 entries" in arfd("label", "day.arf", "all", "--replace").out
    assert units() == truth()
    kilosort("fast", "x.bin", rate=25_000)
    assert "25000" in arfd("label", "day.arf", "fast", status=2).err
    np.save("fast/spike_times.npy", np.array([{}], object))
    assert "Cannot read" in arfd("label", "day.arf", "fast", status=2).err


@pytest.mark.long
def test_the_whole_way_through_spikeinterface(arfd, probe, table, monkeypatch):
    import spikeinterface.core as si
    from probeinterface import generate_linear_probe
    from spikeinterface.exporters import export_to_phy
    from spikeinterface.postprocessing import template_similarity
    from spikeinterface.sortingcomponents.peak_detection import detect_peaks

    from arfd.spikeinterface import read_arf

    # Its own way without numba, which compiles for 20 s to compare two templates.
    if plain := getattr(template_similarity, "_compute_similarity_matrix_numpy", None):
        monkeypatch.setattr(template_similarity, "_compute_similarity_matrix", plain)
    traces = probe()
    recording = read_arf("day.arf", channels="probe")
    recording.dump_to_json("saved.json")
    for each in (recording, pickle.loads(pickle.dumps(recording)), si.load("saved.json")):
        for segment, wanted in enumerate(traces):
            assert np.array_equal(each.get_traces(segment), wanted)
            snippet = each.get_traces(segment, 29_900, 29_960, ["probe_004", "probe_001"])
            assert np.array_equal(snippet, wanted[29_900:29_960, [3, 0]])
        assert each.get_channel_gains().tolist() == [2] * 4
    assert json.loads(Path("saved.json").read_text())["kwargs"]["entries"] == ["e0", "e1", "e2"]

    layout = generate_linear_probe(4, ypitch=200)
    layout.set_device_channel_indices(range(4))
    recording.set_probe(layout)
    joined = si.concatenate_recordings([recording])
    jobs = {"n_jobs": 2, "mp_context": "spawn", "progress_bar": False}
    settings = {"detect_threshold": 20, "exclude_sweep_ms": 1, "noise_levels": np.full(4, 10.0)}
    peaks = detect_peaks(joined, method="by_channel", method_kwargs=settings, job_kwargs=jobs)
    clusters = peaks["channel_index"]
    sorting = si.NumpySorting.from_samples_and_labels([peaks["sample_index"]], [clusters], RATE)
    analyzer = si.create_sorting_analyzer(sorting, joined)
    analyzer.compute(["random_spikes", "templates"], progress_bar=False)
    export_to_phy(
        analyzer, "phy", compute_pc_features=False, compute_amplitudes=False, verbose=False
    )

    assert "Nothing but its binary's size ties" in arfd("label", "day.arf", "phy").out
    joined.remove_channels(["probe_001"]).dump_to_json("phy/spikeinterface_recording.json")
    assert "ties" not in arfd("label", "day.arf", "phy", "--replace").out
    found = {key[:2]: frames for key, frames in units().items()}
    assert found.keys() == {key[:2] for key in truth()}
    for key, frames in truth().items():
        np.testing.assert_allclose(found[key[:2]], frames, atol=2)
    assert {row["class"] for row in table("day.arf")} == {"1", "3"}
    Path("phy/recording.dat").write_bytes(bytes(800))
    assert "another length" in arfd("label", "day.arf", "phy", "--replace", status=2).err


def test_units_have_responses_in_just_the_entries_that_were_sorted(arfd, probe, table):
    probe()
    with h5py.File("day.arf", "a") as file:
        for entry in file.values():
            entry.create_dataset("stimuli", data=[0.5]).attrs["units"] = "s"
    chosen = ("--entry", "e0", "--entry", "e2")
    dat = Path(arfd("extract", "day.arf", "-o", "s", "--format", "dat", *chosen).out.strip())
    kilosort("s/kilosort4", dat.name, (0, 2))
    arfd("label", "day.arf", "s")
    rows = table("day.arf", "--per", "stimulus", "--window", "0,0.11", "--bin", 0.11)
    wanted = [(entry, unit, "3") for entry in ("e0", "e2") for unit in ("7", "1")]
    assert [(row["entry"], row["unit"], row["bin_0_0.11"]) for row in rows] == wanted


def exported(channels, ids=""):
    """As SpikeInterface leaves it with no binary. The units are on its third and first channel."""
    kilosort("phy", "None")
    np.save("phy/channel_map.npy", [0, 1, 2])
    np.save("phy/channel_map_si.npy", channels)
    Path("phy/params.py").write_text(f"dat_path = r'None'\nn_channels_dat = {len(channels)}\n")
    Path("phy/cluster_si_unit_ids.tsv").write_text(f"cluster_id\tsi_unit_id\n{ids}")


def test_a_sorting_that_nothing_ties_to_the_file_is_stored_with_a_notice(arfd, probe):
    probe()
    kilosort("one", "None", (1,))
    said = arfd("label", "day.arf", "one", "--entry", "e2").out
    assert "Nothing ties one to day.arf" in said and "of 2.0 s" in said and "dump_to_json" in said


def test_units_go_by_the_names_of_the_channels_that_were_sorted(arfd, probe):
    probe()
    exported([0, 1, 2])
    assert "keep the names that read_arf gives" in arfd("label", "day.arf", "phy").out
    np.save("phy/channel_map_si.npy", ["probe_004", "probe_003", "probe_002"])
    arfd("label", "day.arf", "phy", "--replace")
    assert units() == truth()
    np.save("phy/channel_map_si.npy", ["probe_004", "probe_003", "probe_017"])
    assert '"probe_017"' in arfd("label", "day.arf", "phy", "--replace", status=2).err


def test_a_cluster_that_phy_made_never_takes_the_id_of_another_unit(arfd, probe):
    probe()
    exported(["probe_004", "probe_003", "probe_002"], "0\t3\n1\t7\n2\t31\n")
    arfd("label", "day.arf", "phy")
    wanted = {("probe_004_labels", "7"), ("probe_002_labels", "phy7")}
    assert {key[1:] for key in units()} == wanted


def test_a_channel_without_units_says_that_its_detected_spikes_were_counted(arfd, probe):
    probe()
    with h5py.File("day.arf", "a") as file:
        for entry in file.values():
            entry.create_dataset("stimuli", data=[0.5]).attrs["units"] = "s"
            spikes = entry.create_dataset("probe_001_spikes", data=[0.55])
            spikes.attrs.update(units="s", datatype=1001, arfd_channel="probe_001")
    kilosort("all", "x.bin")
    arfd("label", "day.arf", "all")
    for channel, is_said in (("probe_001", True), ("probe_002", False)):
        options = ("--per", "stimulus", "--window", "0,0.1", "--channel", channel)
        said = arfd("export", "day.arf", *options, "-o", f"{channel}.csv")
        assert ("No sorted unit is on" in said.out + said.err) == is_said
