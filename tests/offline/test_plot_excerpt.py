import numpy as np
import pytest
from matplotlib.figure import Figure

from arfd.arf.read.reader import ArfReader
from arfd.offline import plot


def test_an_excerpt_has_its_channels_samples_and_names_at_their_times(add_entry, tmp_path):
    ramp = (np.arange(10_000.0), {"sampling_rate": 100, "datatype": 5})
    marks = np.array([(n / 10, f"m{n}") for n in range(1000)], [("start", "f8"), ("name", "S9")])
    add_entry("a.arf", "e", a=ramp, b=ramp, marks=(marks, {"units": ["s", ""]}))
    with ArfReader(tmp_path / "a.arf") as arf:
        plot._draw(figure := Figure(), arf, arf.entry("e"), part=plot.Excerpt(["b"], 50, 50.25))
    events, trace = figure.axes
    assert [name.get_text() for name in events.texts] == ["m500", "m501", "m502"]
    assert (trace.get_ylabel(), trace.get_xlim()) == ("b", (50, 50.25))
    times, values = trace.lines[0].get_data()
    assert np.allclose(values, 100 * times) and (values[0], values[-1]) == (5000, 5024)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--channel mik", '"mic"'),
        ("--start 9", "lasts 0.500"),
        ("--start 0.2 --stop 0.1", "before"),
    ],
)
def test_an_excerpt_that_is_not_there_is_refused(arfd, song, options, cause):
    song("a.arf", "e", "ab")
    assert cause in arfd("plot", "a.arf", "-o", "a.png", *options.split(), status=2).err
    arfd("plot", "a.arf", "-o", "a.png", "--start", 0.1, "--stop", 0.101, "--channel", "mic")
