"""Validate a configuration's sync lines."""

from collections.abc import Mapping
from typing import Any

from arfd.config.rig import Rig
from arfd.errors import UsageError


def asks_for_sync(where: str, kind: str, table: Mapping[str, Any]) -> bool:
    wanted = table.get("sync", False)
    if not isinstance(wanted, bool):
        raise UsageError(f"{where}.sync is {wanted!r}, but must be true or false, with no quotes.")
    if wanted and kind != "edges":
        raise UsageError(f'{where}.sync is for kind = "edges", not "{kind}". Remove it.')
    return wanted


def check_sync_lines(rig: Rig) -> None:
    lines = {d.name: rig.by_device(d.channels) for d in rig.detectors.values() if d.sync}
    for name, devices in lines.items():
        where = f"detectors.{name}"
        if len(devices) < 2 or any(len(channels) > 1 for channels in devices.values()):
            raise UsageError(
                f"{where}.sync needs one channel on each of two or more devices. "
                "List only the channels that the sync pulses reach."
            )
        for other in lines:
            if other != name and len(devices.keys() & lines[other].keys()) > 1:
                raise UsageError(
                    f"{where} and detectors.{other} align the same devices. Remove `sync` from one."
                )
    for recorder in rig.recorders.values():
        primary, *others = rig.by_device(recorder.channels)
        for name, devices in lines.items():
            if primary not in devices and len(reached := [d for d in others if d in devices]) > 1:
                raise UsageError(
                    f'recorders.{recorder.name} takes its times from device "{primary}", which '
                    f'the sync line "{name}" does not reach. '
                    f'Put a channel of "{reached[0]}" first in its channels.'
                )
