"""Test the spike detector's median reference, in the daemon and on stored files."""

import numpy as np
import pytest
import soundfile

from tests.support.edited_rig import reload, toml
from tests.support.harness import entries
from tests.support.synthetic import RATE, noise, with_spikes

pytestmark = pytest.mark.long

SECONDS = 120
SPIKES = np.arange(3000, SECONDS * RATE, 8000)


def found(path, channel, name="units"):
    return np.concatenate([e.data[f"{channel}_{name}"]["start"] + e.frame for e in entries(path)])


def test_a_reference_holds_through_a_channels_tuning_a_reload_and_afterwards(lab, arfd):
    artefacts = with_spikes(np.zeros(SECONDS * RATE), SPIKES + 4000, -3000)
    columns = [noise(SECONDS, seed=c) + artefacts for c in range(5)]
    for channel in (1, 4):
        with_spikes(columns[channel], SPIKES + 500 * channel)
    soundfile.write("amp.wav", np.column_stack(columns).astype("i2"), RATE)
    detector = {"kind": "spikes", "channels": ["probe"], "threshold": 8, "reference": "median"}
    tables = {
        "devices.amp": {"kind": "file", "path": "amp.wav"},
        "channels.probe": {"device": "amp", "input": "1-4"},
        "channels.late": {"device": "amp", "input": 5},
        "detectors.units": detector | {"channels": ["late"]},
        "recorders.box": {"channels": ["probe", "late"], "file": "out.arf"},
    }
    assert "3 or more channels" in lab.rig(toml(tables)).run("--check", status=2).stderr
    rig = lab.rig(toml(tables | {"detectors.units": detector})).start()
    rig.record_for(1)
    rig.ask("tune", detector="units", channel="probe_002", settings={"threshold": 9})
    assert (
        "cannot be tuned"
        in lab.command("arfctl", "tune", "units", "reference=median", status=2).stderr
    )
    rig.record_for(1)
    reload(rig, tables | {"detectors.units": detector | {"channels": ["probe", "late"]}})
    rig.record_for(1.5)
    rig.stop()
    last = entries("out.arf")[-1]
    end = last.frame + len(last.data["late"])
    tuned, added = found("out.arf", "probe_002"), last.data["late_units"]["start"] + last.frame
    assert tuned[tuned < end - 200] == pytest.approx(
        SPIKES[: np.sum(tuned < end - 200)] + 500, abs=1
    )
    assert tuned[-1] > end - 9000 and len(added) >= 4
    assert np.abs(added[:, None] - SPIKES - 2000).min(axis=1).max() <= 1
    assert not len(found("out.arf", "probe_001"))
    arfd(
        "detect", "out.arf", "--kind", "spikes", "--set", "reference=median", "--set", "threshold=8"
    )
    assert len(found("out.arf", "probe_002", "spikes")) >= len(tuned) - 1
    assert not len(found("out.arf", "probe_001", "spikes"))
