"""Test finding each unit's channel, from its mean waveform or else from the sorter's folder."""

import h5py
import numpy as np

from arfd.offline.labels.match.waveforms import choose_spikes
from tests.support.harness import log_of
from tests.support.sorter_files import LENGTHS, RATE, exported, kilosort, spike_frames, truth, units
from tests.support.synthetic import noise


def test_units_that_the_samples_do_not_show_go_by_the_names_of_the_sorted_channels(arfd, probe):
    probe(size=0)
    exported([0, 1, 2])
    assert 'went on "probe_001", for want of a channel' in arfd("label", "day.arf", "phy").out
    np.save("phy/channel_map_si.npy", ["probe_004", "probe_003", "probe_002"])
    said = arfd("label", "day.arf", "phy", "--replace").out
    assert "no waveform for 2 units (1, 7)" in said and units() == truth()
    assert any("no waveform for 2 units" in line for line in log_of("day.arf"))
    np.save("phy/channel_map_si.npy", ["probe_004", "probe_003", "probe_017"])
    assert '"probe_017"' in arfd("label", "day.arf", "phy", "--replace", status=2).err


def test_the_samples_outvote_the_folder_despite_offsets_hum_a_broken_wire_and_an_artefact(
    arfd, probe
):
    probe()
    with h5py.File("day.arf", "a") as file:
        for n, entry in enumerate(file.values()):
            hum = 3000 * np.sin(2 * np.pi * 50 * np.arange(LENGTHS[n]) / RATE)
            entry["probe_001"][:] = noise(LENGTHS[n] / RATE, 4000, n, RATE)
            entry["probe_002"][:] += (9000 + hum).astype("i2")
        file["e0/probe_003"][spike_frames(0, 3)[20]] = 32000
    kilosort("ks3", "temp_wh.dat")
    np.save("ks3/channel_map.npy", [0, 1, 2])
    assert "Placed 2 units" in arfd("label", "day.arf", "ks3").out
    assert units() == truth()


def test_channels_are_compared_in_their_units(arfd, probe):
    probe()
    with h5py.File("day.arf", "a") as file:
        for entry in file.values():
            entry["probe_001"][:] = entry["probe_002"][:] // 2
            entry["probe_001"].attrs["arfd_scale"] = 0.008
    kilosort("ks", "x.bin")
    arfd("label", "day.arf", "ks")
    assert {key[1:] for key in units()} == {("probe_001_labels", "7"), ("probe_004_labels", "1")}


def test_a_folders_whitened_templates_are_turned_back(arfd, probe):
    probe(size=0)
    kilosort("ks", "x.bin")
    mixing = np.eye(3)
    mixing[0, 1] = 2  # the template of cluster 1 is in column 0, which the map makes channel 3
    np.save("ks/whitening_mat_inv.npy", mixing)
    arfd("label", "day.arf", "ks")
    assert {key[1:] for key in units()} == {("probe_002_labels", "7"), ("probe_001_labels", "1")}


def test_every_unit_gets_spikes_from_a_bounded_number_of_blocks():
    rng = np.random.default_rng(0)
    owners = rng.choice(40, 200_000, p=np.geomspace(1, 2000, 40) / np.geomspace(1, 2000, 40).sum())
    blocks = np.sort(rng.integers(0, 3600, len(owners)))
    chosen = choose_spikes(blocks, owners, 41, 150)
    counts = np.bincount(owners[chosen], minlength=41)
    assert len(set(blocks[chosen])) <= 150 and len(set(chosen)) == len(chosen)
    assert (counts[:40].min() >= 5, counts.max(), counts[40]) == (True, 50, 0)
