"""Test stored units alongside other labels and sortings, and in the responses."""

from pathlib import Path

import h5py
import pytest

from tests.support.sorter_files import exported, kilosort, run_folder, spike_frames, truth, units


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


def test_the_curation_reaches_the_responses(arfd, probe, table):
    probe()
    with h5py.File("day.arf", "a") as file:
        file["e1"].create_dataset("stimuli", data=[0.5]).attrs["units"] = "s"
    kilosort("ks", "x.bin")
    Path("ks/cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n7\tmua\n1\tmua\n")
    assert "1 mua, 1 good" in arfd("label", "day.arf", "ks").out
    options = ("day.arf", "--per", "stimulus", "--window", "0,0.1")
    assert {row["unit"]: row["quality"] for row in table(*options)} == {"7": "good", "1": "mua"}
    assert [row["class"] for row in table(*options, "--classes", "quality")] == ["good", "mua"]
    arfd("export", *options, "-o", "r.arff")
    assert "@ATTRIBUTE quality {good,mua}" in Path("r.arff").read_text()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("rows", ["start,stop,label\n0.1,0.2,tone\n", "time,label\n0.1,tone\n"])
def test_units_and_other_labels_of_one_channel_keep_each_other(arfd, probe, table, order, rows):
    probe()
    kilosort("ks", "x.bin")
    Path("e0.csv").write_text(rows)
    steps = [("e0.csv", "--channel", "probe_002"), ("ks",)][::order]
    for words in [*steps, *((*step, "--replace") for step in steps)]:
        arfd("label", "day.arf", *words)
    found = units()
    (tone,) = (key for key in found if key[2] == "tone")
    assert found.pop(tone) == [3000] and found == truth()
    assert [row["class"] for row in table("day.arf", "--events", "labels")] == ["tone"]
    assert {row["class"] for row in table("day.arf", "--events", "units")} == {"1", "7"}
    responses = table("day.arf", "--per", "stimulus", "--stimuli", "labels", "--window", "0,0.1")
    assert [(row["unit"], row["class"]) for row in responses] == [("7", "tone"), ("1", "tone")]
    Path("e0.csv").write_text(rows.replace("tone", "noise"))
    said = arfd("label", "day.arf", *steps[::order][0], "--replace").out
    assert "Removed 1 earlier label (tone) from" in said


def test_labels_make_way_for_units_under_a_name_of_their_own_and_a_copy_follows(arfd, probe):
    probe()
    kilosort("ks", "x.bin")
    Path("e0.csv").write_text(
        "start,stop,label,channel\n0.1,0.2,a,probe_002\n0.1,0.2,b,probe_003\n"
    )
    arfd("label", "day.arf", "e0.csv")
    arfd("copy", "day.arf", "-o", "copies")
    assert 'labels in "probe_002_arfd_labels"' in arfd("label", "day.arf", "ks").out
    arfd("copy", "day.arf", "-o", "copies")
    others = {("e0", "probe_002_arfd_labels", "a"): [3000], ("e0", "probe_003_labels", "b"): [3000]}
    assert units("copies/day.arf") == truth() | others


def test_a_sorting_of_nothing_but_noise_removes_the_earlier_units(arfd, probe):
    probe()
    kilosort("ks", "x.bin")
    arfd("label", "day.arf", "ks")
    Path("ks/cluster_group.tsv").write_text("cluster_id\tgroup\n1\tnoise\n7\tnoise\n9\tnoise\n")
    assert "of 2 units (1, 7)" in arfd("label", "day.arf", "ks", "--replace").out
    assert units() == {}


@pytest.mark.long
def test_shanks_and_spans_that_were_sorted_apart_stay_apart(arfd, probe, table):
    import pynwb

    from arfd.spikeinterface import read_arf

    probe()
    with h5py.File("day.arf", "a") as file:
        for n, entry in enumerate(file.values()):
            entry.attrs["timestamp"] = (1_700_000_000 + 10 * n, 0)
            entry.create_dataset("stimuli", data=[0.5]).attrs["units"] = "s"

    def sort(name, channels, entries, unit, channel):
        recording = read_arf("day.arf", entries=[f"e{n}" for n in entries]).select_channels(
            channels
        )
        run_folder(name, recording, [{unit: spike_frames(n, channel)} for n in entries], "firings")
        return name

    arfd("label", "day.arf", sort("left", ["probe_001", "probe_002"], (0, 1, 2), "7", 1))
    arfd("label", "day.arf", sort("right", ["probe_003", "probe_004"], (0,), "1", 3))
    said = arfd("label", "day.arf", sort("anew", ["probe_002"], (2,), "8", 1), "--replace").out
    assert "of 1 unit (7) from 1 entry, in probe_002_labels" in said
    assert "2 other entries keep the units of an earlier sorting (e0, e1)" in said
    rows = table("day.arf", "--per", "stimulus", "--window", "0,0.1")
    assert [(row["entry"], row["unit"]) for row in rows] == [
        ("e0", "7"),
        ("e0", "1"),
        ("e1", "7"),
        ("e2", "8"),
    ]
    arfd(
        "export",
        "day.arf",
        "-o",
        "a.nwb",
        *(f"--meta={m}" for m in ("animal=x", "species=rat", "sex=M", "age=1y")),
    )
    with pynwb.NWBHDF5IO("a.nwb") as io:
        found = io.read().units.to_dataframe()
    starts = {row.label: row.obs_intervals[:, 0].tolist() for row in found.itertuples()}
    assert starts == {"7": [0, 10], "1": [0], "8": [20]}
