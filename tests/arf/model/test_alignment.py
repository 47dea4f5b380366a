"""Test aligning an hour's recording on two devices by its stored sync pairs."""

import h5py
import numpy as np
import pytest

from arfd.arf.errors import Damaged
from arfd.arf.model.sync import PAIR_ROW
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader

TWO_SAMPLES = 2 / 30000
MOMENTS = np.linspace(0, 3600, 20001)
PULSES = 0.4321 + 1.00003 * np.arange(3599)


def on_card(seconds, wander_ppm):
    """Convert the primary device's seconds to frames of a card, 80 ppm fast and 7 ms late."""
    return (seconds * (1 + 80e-6) - 0.007 + wander_ppm * 3e-4 * np.sin(seconds / 300)) * 48000


@pytest.fixture
def aligned(tmp_path, add_entry):
    def read(pulses, wander_ppm=2):
        starts, samples = np.ceil(pulses * 30000), np.ceil(on_card(pulses, wander_ppm))
        pairs = np.array(list(zip(starts, samples, strict=True)), PAIR_ROW)
        timing = {"units": ["samples", ""], "sampling_rate": 30000, "datatype": 1000}
        add_entry("a.arf", "e", arfd_sync_card=(pairs, timing))
        second = {"offset": -12.5, "arfd_measured_rate": 48000 * (1 + 80e-6)}
        with h5py.File(tmp_path / "a.arf", "r+") as root:
            for name, rate, more in (("amp", 30000, {}), ("card", 48000, second)):
                channel = root["e"].create_dataset(name, (3600 * rate,), "i2", chunks=(rate,))
                channel.attrs.update(units="", sampling_rate=rate, arfd_device=name, **more)
        with ArfReader(tmp_path / "a.arf") as arf:
            return arf.entry("e").channels[1]

    return read


def worst_s(channel, wander_ppm=2):
    return np.abs(channel.timebase.seconds(on_card(MOMENTS, wander_ppm)) - MOMENTS).max()


def test_missed_pulses_and_a_silent_minute_leave_less_than_a_sample(aligned):
    kept = (np.random.default_rng(0).random(len(PULSES)) > 0.1) & (np.abs(PULSES - 900) > 30)
    assert worst_s(aligned(PULSES[kept])) < 1 / 30000


@pytest.mark.parametrize("part", [slice(0, 1), slice(0, 4), slice(1500, 2100), slice(-4, None)])
def test_the_rate_holds_far_beyond_the_last_pulse(aligned, part):
    assert worst_s(aligned(PULSES[part], 0), 0) < TWO_SAMPLES


def test_seconds_lead_back_to_their_samples_also_in_a_part_of_the_channel(aligned):
    channel = aligned(PULSES[100:-100])
    positions = np.linspace(-1e6, 2e8, 1001)
    assert channel.timebase.position(channel.timebase.seconds(positions)) == pytest.approx(
        positions, abs=1e-3
    )
    part = ChannelReader(None, "e", channel, 1000.0, np.inf)
    assert part.timebase.seconds(0) == pytest.approx(1000, abs=1 / 48000)
    assert part.timebase.seconds(part.length) == channel.timebase.seconds(3600 * 48000)


def test_pairs_out_of_order_are_damage_and_give_no_wrong_time(aligned):
    with pytest.raises(Damaged, match="arfd_sync_card are out of order"):
        aligned(PULSES[[0, 2, 1]])
