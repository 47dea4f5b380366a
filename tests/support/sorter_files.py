"""Build sorters' folders for a probe with known spikes, and the units that they should produce."""

from pathlib import Path

import numpy as np

import arfd as package

RATE = 30_000
LENGTHS = (45_000, 30_001, 60_000)


def spike_frames(entry, channel):
    return np.arange(500 + 300 * channel + 7 * entry, LENGTHS[entry] - 500, 1100)


def kilosort(folder, dat_path, entries=(0, 1, 2), rate=RATE):
    """Write a Kilosort folder. Cluster 7 is a merge of two templates, and cluster 9 is noise."""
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


def exported(channels, ids=""):
    """Write a phy folder as SpikeInterface exports it with no binary.

    The units are on the folder's third and first channels.
    """
    kilosort("phy", "None")
    np.save("phy/channel_map.npy", [0, 1, 2])
    np.save("phy/channel_map_si.npy", channels)
    Path("phy/params.py").write_text(f"dat_path = r'None'\nn_channels_dat = {len(channels)}\n")
    Path("phy/cluster_si_unit_ids.tsv").write_text(f"cluster_id\tsi_unit_id\n{ids}")


def run_folder(name, recording, trains, form):
    """Write a folder as `run_sorter` leaves it. `trains` has each segment's spikes by unit."""
    import spikeinterface.core as si

    sorting, output = si.NumpySorting.from_unit_dict(trains, RATE), Path(name, "sorter_output")
    output.mkdir(parents=True)
    if form == "firings":
        si.NpzSortingExtractor.write_sorting(sorting, output / "firings.npz")
    else:
        sorting.save(folder=output / "sorting")
    recording.dump_to_json(Path(name, "spikeinterface_recording.json"))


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
