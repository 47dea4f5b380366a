"""A fixture that makes a recording for spike sorters."""

import numpy as np
import pytest

from tests.support.sorter_files import LENGTHS, RATE, spike_frames
from tests.support.synthetic import noise, with_spikes

NEURAL = {"sampling_rate": RATE, "datatype": 23, "arfd_scale": 0.002, "arfd_scale_units": "mV"}


@pytest.fixture
def probe(add_entry):
    """Return a function that writes three entries with four probe channels, and returns the traces.

    Neurons fire on the second and fourth channels.
    """

    def add(file="day.arf", size=-600):
        traces = []
        for n, length in enumerate(LENGTHS):
            columns = [noise(length / RATE, 10, 10 * n + c, RATE) for c in range(4)]
            for channel in (1, 3):
                with_spikes(columns[channel], spike_frames(n, channel), size)
            traces.append(np.column_stack(columns).astype("i2"))
            channels = {f"probe_00{c + 1}": (traces[-1][:, c], NEURAL) for c in range(4)}
            add_entry(file, f"e{n}", mic=(np.zeros(99), {"sampling_rate": 8000}), **channels)
        return traces

    return add
