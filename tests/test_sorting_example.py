"""Test the manual's whole example with the real programs, from a simulation to pynapple."""

import csv
import os
import re
import subprocess

import numpy as np
import pytest

import arfd as library
from tests.support.harness import BIN, ROOT

RATE = 30000


def follow_the_manual(lab):
    """Save the example's files and run its commands. Return what they print."""
    example = (ROOT / "docs/sorting.md").read_text().split("\n## ")[1]
    blocks = re.findall(r"```(\w+)\n(.*?)```", example, re.S)
    for text in (text for kind, text in blocks if kind in ("python", "toml")):
        (lab.folder / text.split("\n")[0].removeprefix("# ")).write_text(text)
    script = "".join(text for kind, text in blocks if kind == "sh")
    env = lab.env | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    options = {"cwd": lab.folder, "env": env, "capture_output": True, "text": True}
    done = subprocess.run(["sh", "-ec", script], **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def agreement(found, true):
    """Return the share of two trains' spikes that coincide within 0.3 ms."""
    hits = np.sum(np.abs(found[:, None] - true).min(axis=0) <= 9)
    return hits / (len(found) + len(true) - hits)


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.filterwarnings("ignore:Some starts and ends are equal")
def test_simulated_neurons_come_back_through_a_sorter_responses_and_nwb(lab, monkeypatch):
    import probeinterface
    import pynapple
    from spikeinterface.extractors import read_nwb_recording, read_nwb_sorting
    from spikeinterface.sorters import read_sorter_folder

    said = follow_the_manual(lab)
    monkeypatch.chdir(lab.folder)
    assert "by the clocks" not in said and "Nothing ties" not in said and "no waveform" not in said
    signal = np.fromfile("signal.dat", "<i2").reshape(-1, 9)[: 30 * RATE, :8]
    truth, sorting = list(np.load("truth.npz").values()), read_sorter_folder("sorted")
    sorted_ = {str(unit): sorting.get_unit_spike_train(unit) for unit in sorting.unit_ids}
    stored, channels = {}, {}
    with library.open("day.arf") as file:
        for number, entry in enumerate(file):
            for name, rows in ((n, r) for n, r in entry.events.items() if n.endswith("_labels")):
                for start, unit in rows[["start", "name"]].tolist():
                    stored.setdefault(unit, []).append(round((start + 10 * number) * RATE))
                    channels[unit] = int(name.split("_")[1]) - 1
    assert stored == {unit: train.tolist() for unit, train in sorted_.items()}
    best = [max(sorted_, key=lambda unit: agreement(sorted_[unit], true)) for true in truth]
    for unit, true in zip(best, truth, strict=True):
        # The sorter can split a few spikes off a neuron.
        assert agreement(sorted_[unit], true) > 0.7
        assert channels[unit] == signal[true].mean(axis=0).argmin()

    with open("responses.csv") as table:  # noqa: PTH123
        rows = [row for row in csv.DictReader(table) if row["unit"] == best[0]]
    for tone, spikes in (("1000", 0), ("4000", 5)):
        counts = [int(row["bin_0_0.15"]) for row in rows if row["class"] == tone]
        assert len(counts) == 15 and np.median(counts) == spikes
    assert {row["choice"] for row in rows} == {"left", "right"}

    recording = read_nwb_recording(
        "day.nwb", electrical_series_path="acquisition/booth_000001_probe"
    )
    assert np.array_equal(recording.get_traces(), signal)
    (probe,) = probeinterface.read_probeinterface("probe.json").probes
    wired = recording.get_channel_locations()[probe.device_channel_indices]
    assert np.array_equal(wired, probe.contact_positions)
    timing = {
        "sampling_frequency": recording.sampling_frequency,
        "t_start": recording.get_start_time(),
    }
    again = read_nwb_sorting("day.nwb", **timing)
    for unit, label in zip(again.unit_ids, again.get_property("label"), strict=True):
        assert again.get_unit_spike_train(unit).tolist() == stored[label]

    nwb = pynapple.load_file("day.nwb")
    units, trials = nwb["units"], nwb["trials"]
    assert list(nwb["epochs"].animal) == ["st11"] * 3 and len(trials) == 30
    (tuned,) = units.index[np.asarray(units.label) == best[0]]
    high, low = (len(units[tuned].restrict(trials[trials.tone_hz == hz])) for hz in (4000, 1000))
    assert high >= 70 and low <= 5
