import numpy as np
import pytest

from arfd.detectors.events import rows_by_channel
from arfd.detectors.kinds import parse_settings
from arfd.errors import UsageError


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        ("sond", {}, 'kind .*"sound"'),
        ("sound", {"treshold": 3}, 'treshold .*"threshold"'),
        ("sound", {"threshold": float("nan")}, "threshold .*finite"),
        ("sound", {"threshold": 10**400}, "threshold .*finite"),
        ("sound", {"threshold": True}, "threshold .*number"),
        ("sound", {"threshold": 0.5}, "threshold .*from 1"),
        ("sound", {"level": -40}, "level .*decibels"),
        ("sound", {"level": 0}, "level is 0"),
        ("sound", {"level": 5, "threshold": 3}, "level and threshold"),
        ("sound", {"min_gap": 20}, "min_gap .*seconds"),
        ("sound", {"band": 500}, "band .*two"),
        ("sound", {"band": [800, 500]}, "band .*low to high"),
        ("sound", {"band": [500, 16_000]}, "band .*half"),
        ("spikes", {"band": [1, 5000]}, "band .*30 Hz"),
        ("spikes", {"polarity": ["up"]}, "polarity .*negative"),
        ("edges", {"polarity": "both"}, "polarity "),
    ],
)
def test_an_error_starts_with_the_key_and_gives_the_remedy(kind, values, message):
    with pytest.raises(UsageError, match=f"^{message}"):
        parse_settings(kind, values, 32_000)


def test_values_come_back_as_they_were_set_and_none_unsets():
    settings = parse_settings("spikes", {"band": [300, 5000], "level": 40, "threshold": None}, 3e4)
    assert settings.given() == {"level": 40, "band": (300, 5000)}
    assert parse_settings("spikes", settings.given(), 3e4) == settings


def test_intervals_are_clipped_to_an_entry():
    settings = parse_settings("sound", {}, 8000)
    events = [(0, 0, 100, 0), (0, 90, 110, 0), (0, 120, 130, 1), (0, 150, 200, 0), (0, 200, 210, 0)]
    found = np.array(events, settings.found_dtype(8000))
    layout = settings.layout(8000, "mic")
    found = np.concatenate([found, found[::-1]])
    found["channel"][:5] = 3

    def stored(*frames):
        return {n: rows.tolist() for n, rows in rows_by_channel(found, layout, *frames)}

    inside = [(0, 10, 1), (20, 30, 1), (50, 100, 0)]
    assert stored(100, 200) == {0: inside[::-1], 3: inside}
    assert stored(160, 170) == {0: [(0, 10, 1)], 3: [(0, 10, 1)]}
    assert stored(300, 400) == {}
    assert layout.attrs["arfd_band"] == (500, 3600)
