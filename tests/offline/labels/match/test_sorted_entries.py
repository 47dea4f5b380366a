"""Test finding the entries and the samples that a sorter was given."""

import json
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.support import ephys_files
from tests.support.sorter_files import (
    LENGTHS,
    RATE,
    kilosort,
    run_folder,
    spike_frames,
    truth,
    units,
)

STREAMS = [("imec0.ap", "AP", RATE), ("imec1.ap", "AP", RATE), ("imec1.lf", "LF", 2500)]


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
    said = arfd("label", "day.arf", "s", "--replace").out
    assert "folder had 1 unit (1) on other channels" in said and units() == truth((0, 2))
    assert (
        f"Removed {sum(map(len, truth((0, 2)).values()))} earlier spikes of 2 units (1, 7)" in said
    )
    dat.with_suffix(".json").unlink()
    assert ".json" in arfd("label", "day.arf", "s", "--replace", status=2).err


def test_with_no_record_all_entries_are_taken_only_if_the_spikes_bear_that_out(arfd, probe):
    probe()
    kilosort("one", "x.bin", (1,))
    assert "--entry" in arfd("label", "day.arf", "one", status=2).err
    arfd("label", "day.arf", "one", "--entry", "e1")
    assert units() == truth((1,))
    kilosort("all", "x.bin")
    assert (
        "from another recording" in arfd("label", "day.arf", "all", "--entry", "e1", status=2).err
    )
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


def test_a_sorting_that_nothing_ties_to_the_file_is_stored_with_a_notice(arfd, probe):
    probe()
    kilosort("one", "None", (1,))
    said = arfd("label", "day.arf", "one", "--entry", "e2").out
    assert "Nothing ties one to day.arf" in said and "of 2.0 s" in said and "dump_to_json" in said


def test_spikes_in_the_padding_are_counted_but_many_are_of_another_recording(arfd, probe):
    probe()
    kilosort("ks", "x.bin")
    times = np.load("ks/spike_times.npy")
    times[:2, 0] = sum(LENGTHS) + np.array([0, 60_000])
    np.save("ks/spike_times.npy", times)
    assert "Left out 2 spikes in the sorter's padding" in arfd("label", "day.arf", "ks").out
    assert sum(map(len, units().values())) == len(times) - 3
    times[:30, 0] = sum(LENGTHS) + 1000 + np.arange(30)
    np.save("ks/spike_times.npy", times)
    assert "from another recording" in arfd("label", "day.arf", "ks", "--replace", status=2).err


def test_a_spikeglx_binary_tells_its_trigger_its_probe_and_its_sync_word(arfd):
    for trigger, stream, band, rate in [(t, *s) for t in (0, 1) for s in STREAMS]:
        meta = ephys_files.probe_meta(range(4), band, 10 * rate * trigger, rate)
        samples = np.zeros((LENGTHS[0] * rate // RATE, 5))
        ephys_files.spikeglx(f"r_g0/r_g0_t{trigger}.{stream}.bin", meta, samples)
    arfd("import", "r_g0", "-o", "day.arf")
    kilosort("ks", "D:/r_g0/r_g0_t1.imec1.ap.bin", (0,))
    Path("ks/params.py").write_text(Path("ks/params.py").read_text().replace("= 4", "= 5"))
    arfd("label", "day.arf", "ks")
    assert set(units()) == {
        ("r_g0_t1", "imec1_ap_001_labels", "7"),
        ("r_g0_t1", "imec1_ap_003_labels", "1"),
    }
    kilosort("run/sorter_output", "recording.dat", (0,))
    record = {"class": "SpikeGLXRecordingExtractor", "kwargs": {"stream_id": "imec1.ap"}}
    Path("run/spikeinterface_recording.json").write_text(json.dumps(record))
    arfd("label", "day.arf", "run", "--entry", "r_g0_t0")
    assert ("r_g0_t0", "imec1_ap_001_labels", "7") in units()


@pytest.mark.long
@pytest.mark.parametrize("form", ["firings", "saved"])
def test_run_sorters_folder_is_traced_through_segments_slices_copies_and_files(
    arfd, probe, table, form
):
    import spikeinterface.core as si

    from arfd.spikeinterface import read_arf

    probe(), probe("other.arf")
    own = [{"7": spike_frames(n, 1), "1": spike_frames(n, 3)} for n in range(3)]
    firsts = np.cumsum([0, *LENGTHS])
    joined = {unit: np.concatenate([own[n][unit] + firsts[n] for n in range(3)]) for unit in "71"}
    recording = read_arf("day.arf")
    whole = si.concatenate_recordings([recording])
    dat = arfd("extract", "day.arf", "-o", "s", "--format", "dat").out.strip()
    both = si.concatenate_recordings([read_arf("other.arf"), recording])
    for name, seen, trains in [
        ("segments", recording, own),
        ("copy", whole.save(folder="cache", progress_bar=False), [joined]),
        ("binary", si.read_binary(dat, RATE, "i2", 4), [joined]),
        ("files", both, [{unit: np.r_[t, t + firsts[3]] for unit, t in joined.items()}]),
    ]:
        run_folder(name, seen, trains, form)
        assert "ties" not in arfd("label", "day.arf", name, "--replace").out
        assert units() == truth()

    part = {unit: t[(t >= 20_000) & (t < firsts[2])] - 20_000 for unit, t in joined.items()}
    run_folder("slice", whole.frame_slice(20_000, firsts[2]), [part], form)
    arfd("label", "day.arf", "slice", "--replace")
    cut = {key: [f for f in t if f >= 20_000] for key, t in truth((0,)).items()}
    assert units() == truth() | cut
    with h5py.File("day.arf", "a") as file:
        file["e0"].create_dataset("stimuli", data=[0.6]).attrs["units"] = "s"
    rows = table("day.arf", "--per", "stimulus", "--window", "0,0.2", "--bin", 0.1)
    assert {(row["bin_0_0.1"], bool(row["bin_0.1_0.2"])) for row in rows} == {("", True)}
    Path("s", Path(dat).with_suffix(".json").name).unlink()
    run_folder(
        "unknown", si.read_binary(dat, RATE, "i2", 4).frame_slice(20_000, None), [part], form
    )
    assert "cannot trace" in arfd("label", "day.arf", "unknown", "--replace", status=2).err


@pytest.mark.long
def test_a_runs_final_result_is_taken_and_never_a_step_before_it(arfd, probe):
    """Tridesclous 2 and Lupin leave these three sortings."""
    import spikeinterface.core as si

    from arfd.spikeinterface import read_arf

    probe()
    own = [{"7": spike_frames(n, 1), "1": spike_frames(n, 3)} for n in range(3)]
    run_folder("shanks/0", read_arf("day.arf"), own, "saved")
    output = Path("shanks/0/sorter_output")
    for step in ("sorting_pre_peeler", "analyzer/sorting"):
        trains = [{"5": each["7"]} for each in own]
        si.NumpySorting.from_unit_dict(trains, RATE).save(folder=output / step)
    for given in ("shanks/0", output, "shanks"):
        assert "ties" not in arfd("label", "day.arf", given, "--replace").out
        assert units() == truth()
    shutil.copytree("shanks/0", "shanks/1")
    assert "several sortings" in arfd("label", "day.arf", "shanks", "--replace", status=2).err
    shutil.rmtree(output / "sorting")
    for given in ("shanks/0", output, "shanks"):
        assert "no final result" in arfd("label", "day.arf", given, "--replace", status=2).err
    assert units() == truth()


@pytest.mark.long
def test_an_analyzers_folder_tells_which_samples_were_sorted(arfd, probe):
    import spikeinterface.core as si

    from arfd.spikeinterface import read_arf

    probe(), probe("other.arf")
    recording = read_arf("day.arf", entries="e1")
    recording.set_dummy_probe_from_locations(np.arange(8).reshape(4, 2) * 20)
    trains = {"7": spike_frames(1, 1), "1": spike_frames(1, 3)}
    sorting = si.NumpySorting.from_unit_dict(trains, RATE)
    si.create_sorting_analyzer(sorting, recording, "binary_folder", "analyzer", sparse=False)
    assert "not in other.arf" in arfd("label", "other.arf", "analyzer", status=2).err
    assert "ties" not in arfd("label", "day.arf", "analyzer").out
    assert units() == truth((1,))
