"""Test seconds in an entry, and times of day, on devices whose clocks drift."""

from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
import pytest

from arfd.arf.read.reader import ArfReader
from arfd.offline import plot

START = 1_700_000_000.25
FAST, SLOW = 8080.0, 3980.0  # measured, for 8000 and 4000
LATE_S = 0.5  # the slow device's first sample, by the clock
SPAN = [("start", "i8"), ("stop", "i8")]


def channel(device, rate, measured, late_s=None):
    """Return the datasets of a channel with a burst from 15 to 15.1 s, and of that burst's event.

    The channel ends at 20 s. All these times are by the clock.
    """
    first, last = (round((t - (late_s or 0)) * measured) for t in (15, 15.1))
    samples = np.zeros(round((20 - (late_s or 0)) * measured), "i2")
    samples[first:last] = 8000 * np.sin(np.arange(last - first))
    shared = {"sampling_rate": rate} | ({} if late_s is None else {"offset": late_s * rate})
    own = {"units": "", "datatype": 1, "arfd_device": device, "arfd_measured_rate": measured}
    events = {"units": ["samples"] * 2, "datatype": 2000, "arfd_channel": device}
    return {
        device: (samples, shared | own),
        f"{device}_song": (np.array([(first, last)], SPAN), shared | events),
    }


@pytest.fixture
def drifting(add_entry, arfd):
    add_entry("a.arf", "e", **channel("fast", 8000, FAST), **channel("slow", 4000, SLOW, LATE_S))


def clock_s(row):
    return datetime.fromisoformat(row["time"].removesuffix("Z") + "+00:00").timestamp() - START


def test_one_moment_has_one_time_on_every_device(drifting, table):
    rows = table("a.arf")
    assert [row["channel"] for row in rows] == ["fast", "slow"]
    for row in rows:
        assert clock_s(row) == pytest.approx(15, abs=0.0011)
        assert float(row["start"]) == pytest.approx(15.15, abs=0.0003)
        assert float(row["stop"]) == pytest.approx(15.251, abs=0.0003)
        assert float(row["duration"]) == pytest.approx(0.101, abs=0.0003)
        assert float(row["amplitude_mean"]) == pytest.approx(-15.3, abs=1.5)  # the burst itself
    assert rows[1]["id"].endswith(":slow_song:57710:58108")
    with ArfReader(Path("a.arf")) as arf:
        assert arf.entry("e").duration == pytest.approx(20.2)


def test_without_its_primary_device_an_entry_runs_on_the_clock(add_entry, table):
    add_entry("a.arf", "e", **channel("slow", 4000, SLOW, LATE_S))
    (row,) = table("a.arf")
    assert (clock_s(row), float(row["start"])) == pytest.approx((15, 15), abs=0.0011)


def test_with_no_measured_rate_the_nominal_one_holds(drifting, table):
    with h5py.File("a.arf", "r+") as root:
        for name in ("fast", "slow"):
            del root["e"][name].attrs["arfd_measured_rate"]
    for row, seconds in zip(table("a.arf"), (15.15, 14.9275), strict=True):
        assert float(row["start"]) == seconds
        assert clock_s(row) == pytest.approx(seconds, abs=0.0011)


@pytest.mark.parametrize(("late_s", "names_device"), [(0, True), (LATE_S, True), (LATE_S, False)])
def test_labels_from_an_editor_follow_their_channel(add_entry, arfd, table, late_s, names_device):
    add_entry("a.arf", "e", **channel("fast", 8000, FAST), **channel("slow", 4000, SLOW, late_s))
    with h5py.File("a.arf", "r+") as root:
        root["e/fast"].attrs["datatype"] = 0  # so that the labels go to the other
    in_editor = (15 - late_s) * SLOW / 4000
    Path("e.txt").write_text(f"{in_editor}\t{in_editor + 0.1}\ta\n")
    arfd("label", "a.arf", "e.txt")
    if not names_device:  # as the first release stored them
        with h5py.File("a.arf", "r+") as root:
            del root["e/labels"].attrs["arfd_device"]
    (row,) = table("a.arf")
    assert (clock_s(row), float(row["start"])) == pytest.approx((15, 15.15), abs=0.0011)


def test_a_plot_lines_the_devices_up(drifting):
    from matplotlib.figure import Figure

    with ArfReader(Path("a.arf")) as arf:
        plot._draw(figure := Figure(), arf, arf.entry("e"))
    assert len(figure.axes) == 2
    for axes in figure.axes:
        assert axes.lines[0].get_xdata()[-1] == pytest.approx(20.2, abs=0.01)
        assert axes.collections[0].get_paths()[0].vertices[0, 0] == pytest.approx(15.15, abs=0.001)
