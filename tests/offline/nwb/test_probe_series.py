"""Test exporting a probe's samples and tables from entries that another device's gaps have cut."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import arfd as library
from arfd.arf.model.layouts import TEXT
from tests.support import ephys_files

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:Some starts and ends are equal")]

RATE, START = 30000, 1_700_000_000
LENGTHS = [40_000, 700, 33_333, 1, 25_000, 9_000, 12_000]
FIRSTS = np.cumsum([0, *LENGTHS])
SAMPLES = np.random.default_rng(0).integers(-999, 999, (FIRSTS[-1], 2)).astype("i2")


@pytest.fixture
def cut(add_entry, tmp_path):
    """Write a probe's recording that is cut into entries by a card's gaps.

    The card is absent from every other entry, and the clocks are up to 20 ms off in each. The probe
    loses a frame before the last entry. Each entry has a spike and a mark.
    """
    rng = np.random.default_rng(1)
    for n, length in enumerate(LENGTHS):
        amp = {"sampling_rate": RATE, "units": "", "datatype": 23, "arfd_device": "amp"}
        amp |= {"arfd_scale": 0.195, "arfd_scale_units": "uV", "offset": rng.uniform(0, 0.4)}
        amp |= {"arfd_frame": FIRSTS[n] + (n == 6), "arfd_measured_rate": rng.normal(RATE, 2)}
        own = SAMPLES[FIRSTS[n] : FIRSTS[n + 1]]
        datasets = {f"probe_00{c + 1}": (own[:, c], amp) for c in range(2)}
        on_probe = {"units": "samples", "sampling_rate": RATE, "offset": amp["offset"]}
        on_probe |= {"arfd_channel": "probe_002", "arfd_spikes": 1, "arfd_sorted": 1}
        spike = np.array(
            [(length - 1,) * 2 + ("3",)], [("start", "i8"), ("stop", "i8"), ("name", TEXT)]
        )
        datasets["probe_002_labels"] = spike, on_probe | {"arfd_quality": '{"3": "mua"}'}
        if n % 2 == 0:
            card = {"sampling_rate": 8000, "units": "", "datatype": 1, "arfd_device": "card"}
            datasets["mic"] = (
                np.zeros(length * 8000 // RATE, "i2"),
                card | {"arfd_frame": 99_999 * n},
            )
            datasets["marks"] = np.array([0.25]), {"units": "s", "datatype": 1000}
        add_entry(
            "a.arf", f"e{n}", {"animal": "x", "arfd_run": "r", "block": n, "end": "x"}, **datasets
        )
        late_us = round(1e6 * (FIRSTS[n] / RATE + rng.uniform(0, 0.02) * (n not in (3, 4))))
        with h5py.File(tmp_path / "a.arf", "a") as file:
            file[f"e{n}"].attrs["timestamp"] = (START + late_us // 10**6, late_us % 10**6)


def test_nwb_has_one_series_in_which_every_spike_and_mark_keeps_its_sample(cut, exported):
    import pynapple

    from arfd.spikeinterface import read_arf

    nwb = exported("a.arf")
    assert [name for name in nwb.acquisition if "probe" in name] == ["e0_probe", "e6_probe"]
    series = nwb.acquisition["e0_probe"]
    assert np.array_equal(series.data, SAMPLES[: FIRSTS[6]])
    assert series.rate == pytest.approx(RATE, abs=3)

    def samples(times):
        return (np.asarray(times) - series.starting_time) * series.rate

    fired = nwb.units["spike_times"][0]
    assert np.isclose(samples(fired)[:, None], FIRSTS[1:7] - 1, 0, 1e-3).any(axis=0).all()
    assert samples(nwb.units["obs_intervals"][0][0, 1]) >= FIRSTS[6] - 1e-3
    assert list(nwb.units["quality"][:]) == ["mua"]
    assert list(nwb.units["electrodes"][0].channel_name) == ["probe_002"]

    recording = read_arf("a.arf", join=True)
    with library.open("a.arf") as file, pytest.warns(match="by the clocks"):
        marks = [
            recording.sample_at(f"e{n}", file[f"e{n}"].events["marks"]["start"]) for n in (0, 2, 4)
        ]
    assert samples(nwb.events["marks"]["timestamp"][:3]) == pytest.approx(np.ravel(marks), abs=0.5)
    assert np.ravel(marks) == pytest.approx(FIRSTS[[0, 2, 4]] + 7500, abs=2)

    epochs = nwb.epochs.to_dataframe()
    assert (epochs.stop_time[:-1].values <= epochs.start_time[1:].values).all()
    assert (epochs.stop_time[:5].values == epochs.start_time[1:6].values).all()
    assert sorted(pynapple.load_file("out.nwb")["epochs"].block) == list("0123456")


def test_pairing_is_advised_only_for_entries_that_have_both_devices(cut, arfd):
    with h5py.File("a.arf", "a") as file:
        file["e1"].create_dataset("marks", data=[0.01]).attrs["units"] = "s"
    picture = ("plot", "a.arf", "-o", "a.png", "--entry")
    assert "`arfd detect" in arfd(*picture, "e0").out
    said = arfd(*picture, "e1").out
    assert (
        "had devices aligned by the clocks alone" in said
        and "was absent" in said
        and "`arfd detect" not in said
    )


def test_read_arf_joins_just_the_entries_that_follow_on(cut, tmp_path):
    import spikeinterface.core as si

    from arfd.spikeinterface import read_arf

    assert read_arf(tmp_path / "a.arf").get_num_segments() == 7
    read_arf(tmp_path / "a.arf", join=True).dump_to_json(tmp_path / "saved.json")
    recording = si.load(tmp_path / "saved.json")
    assert [recording.get_num_samples(n) for n in (0, 1)] == [FIRSTS[6], LENGTHS[6]]
    edges = np.random.default_rng(0).choice([*FIRSTS[:7], *FIRSTS[1:7] - 1, 5, 60_000], (60, 2))
    for start, stop in np.sort(edges).tolist():
        found = recording.get_traces(0, start, stop, ["probe_002"])
        assert np.array_equal(found, SAMPLES[start:stop, 1:])
    with warnings.catch_warnings(action="ignore"):
        assert recording.sample_at("e6", 0.1) == pytest.approx(FIRSTS[6] + 3000, abs=1)
        assert recording.sample_at("e2", -0.01) == pytest.approx(FIRSTS[2] - 300, abs=1)
    for entry, seconds in (("e6", [0.1, -0.01]), ("e0", np.nan), ("e9", 0)):
        with pytest.raises(ValueError, match=entry):
            recording.sample_at(entry, seconds)


def test_an_entry_with_no_samples_is_an_epoch_up_to_its_last_event(add_entry, exported):
    add_entry("a.arf", "e", {"animal": "x"}, licks=(np.array([0.5, 2.5]), {"units": "s"}))
    assert list(exported("a.arf").epochs["stop_time"][:]) == [2.5]


def test_trials_of_tables_with_different_columns_make_one_table(cut, arfd, exported):
    import pynapple

    Path("e0.csv").write_text(
        "start,stop,name,reaction_time,trial_index,end_note\n0.1,0.4,a,0.2,1,ok\n"
    )
    Path("e2.csv").write_text("start,trial_index,id,choice\n0.1,2,17,left\n0.5,3,18,right\n")
    for table in ("e0.csv", "e2.csv"):
        arfd("label", "a.arf", table, "--as", "trials")
    nwb = exported("a.arf")
    trials, epochs = nwb.trials.to_dataframe(), nwb.epochs.to_dataframe().set_index("entry")
    assert (list(trials.trial_index), list(trials.label)) == ([1, 2, 3], ["a", "", ""])
    np.testing.assert_array_equal(
        trials[["reaction_time", "id_"]].T, [[0.2, np.nan, np.nan], [np.nan, 17, 18]]
    )
    after_s = trials.start_time.values - epochs.start_time[trials.entry].values
    assert after_s == pytest.approx([0.1, 0.1, 0.5], abs=1e-4)
    assert trials.stop_time[1] == trials.start_time[2]
    assert list(pynapple.load_file("out.nwb")["trials"].choice) == ["", "left", "right"]


def test_a_species_that_dandi_may_not_know_gets_a_warning(cut, exported):
    assert exported("a.arf", species="rat").subject.species == "Rattus norvegicus"
    assert "species" not in exported.result.err
    assert exported("a.arf", species="Tyto alba").subject.species == "Tyto alba"
    assert 'does not know the species "Tyto alba"' in exported.result.err


@pytest.mark.long
def test_imported_files_are_joined_only_where_they_follow_on(arfd):
    from arfd.spikeinterface import read_arf

    for trigger, first in enumerate((0, 3000, 6001)):  # one frame is missing before the last
        meta = ephys_files.probe_meta(range(4), first=first)
        ephys_files.spikeglx(f"r_g0/r_g0_t{trigger}.imec0.ap.bin", meta, np.zeros((3000, 5)))
    arfd("import", "r_g0", "-o", "a.arf")
    recording = read_arf("a.arf", join=True)
    lengths = [recording.get_num_samples(n) for n in range(recording.get_num_segments())]
    assert lengths == [6000, 3000]
    assert [recording.sample_at(f"r_g0_t{n}", 0.01) for n in range(3)] == [300, 3300, 6300]


def test_a_second_probe_that_sync_pulses_align_is_joined_too(arfd, exported):
    from arfd.spikeinterface import read_arf

    length = 6 * RATE
    for trigger, probe in np.ndindex(2, 2):
        frames = trigger * length + np.arange(length)
        pulses = 64 * (frames / RATE / (1 + probe * 4e-5) % 1 < 0.5)
        meta = ephys_files.probe_meta(range(2), first=frames[0])
        samples = np.column_stack([frames % 999, frames % 77, pulses])
        ephys_files.spikeglx(f"r_g0/r_g0_t{trigger}.imec{probe}.ap.bin", meta, samples)
    assert "aligned imec1.ap" in arfd("import", "r_g0", "-o", "a.arf", "--meta", "animal=x").err
    for probe in ("imec0_ap", "imec1_ap"):
        joined = read_arf("a.arf", probe, join=True).get_traces()
        assert np.array_equal(joined[:, 0], np.arange(2 * length) % 999)
    shapes = [each.data.shape for each in exported("a.arf").acquisition.values()]
    assert shapes.count((2 * length, 2)) == 2
