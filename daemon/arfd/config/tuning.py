"""The current settings of each detector and feedback rule, and the overrides of single channels."""

from typing import Any

Values = dict[str, Any]
Tuned = dict[str, Values]

EXCLUSIVE = {"level": "threshold", "threshold": "level"}  # setting one unsets the other
REFERENCE = "reference"  # the setting that ties channels together, and so cannot be tuned


def channel_key(detector: str, channel: str) -> str:
    """Return the key of a channel's overrides. It is unambiguous, since no name contains a dot."""
    return f"{detector}.{channel}"


def owner(key: str) -> str:
    return key.partition(".")[0]


def of_detector(tuned: Tuned, detector: str) -> Tuned:
    return {key: values for key, values in tuned.items() if owner(key) == detector}


def by_channel(tuned: Tuned, detector: str) -> Tuned:
    """Return a detector's overrides by channel, for the channels that have any."""
    found = of_detector(tuned, detector).items()
    return {key.partition(".")[2]: own for key, own in found if own and key != detector}


def values_for(tuned: Tuned, detector: str, channel: str) -> Values:
    own = tuned.get(channel_key(detector, channel), {})
    return {key: v for key, v in tuned[detector].items() if EXCLUSIVE.get(key) not in own} | own
