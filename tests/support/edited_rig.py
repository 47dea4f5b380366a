"""A rig of boxes on one numbered signal, as tables that a test can edit and reload."""

import json

import numpy as np

from tests.support.harness import entries

STRIDE, HIGH, LOW = 4099, 8192, 8192 - 8192 / 5  # the counter's, and the edges detector's


def toml(tables):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f"{key} = {value(each)}" for key, each in item.items()) + "}"
        return json.dumps(item)

    return "".join(f"{name} = {value(table)}\n" for name, table in tables.items())


def counter(rate, **keys):
    return {"kind": "simulated", "signal": "counter", "rate": rate, **keys}


def box(number, device="card", **keys):
    """Return the tables for a microphone on input `number`, and for its recorder."""
    recorder = {"channels": [f"mic{number}"], "file": f"box{number}.arf", **keys}
    return {
        f"channels.mic{number}": {"device": device, "input": number},
        f"recorders.box{number}": recorder,
    }


def reload(rig, tables, **fields):
    rig.path.write_text(toml(tables))
    return rig.ask("reload", **fields)


def stored_span(path, channel, column):
    """Check that the entries contain the counter unbroken, and return its start and stop frames."""
    found = entries(path)
    first = at = found[0].data_attrs[channel]["arfd_frame"]
    for entry in found:
        samples = entry.data[channel]
        assert entry.data_attrs[channel]["arfd_frame"] == at, entry.name
        expected = np.arange(at, at := at + len(samples)) + STRIDE * column
        assert np.array_equal(samples, expected.astype(np.int16)), entry.name
    return first, at


def pulses(entry, channel, detector="wraps"):
    """Return, for each frame, how many stored events say that the channel is high.

    No event may overlap another, so no count should exceed 1.
    """
    high = np.zeros(len(entry.data[channel]), int)
    for start, stop, cut in entry.data[f"{channel}_{detector}"].tolist():
        assert not cut or start == 0 or stop == len(high), (entry.name, start, stop)
        high[start:stop] += 1
    return high
