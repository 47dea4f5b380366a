"""Read outputs and feedback rules, and check that they fit the rest of a rig."""

from pathlib import Path
from typing import Any

from msgspec.structs import replace

from arfd.config import schema
from arfd.config.calendar import parse_hours
from arfd.config.rig import DeviceConfig, OutputConfig, Rig, RuleConfig
from arfd.errors import UsageError

MOST_AFTER = 20
_LEAST_WINDOW_S, _MOST_WINDOW_S, _LATEST_WINDOW_S = 0.004, 0.25, 1.5
_FRAME_S = 0.01  # of the pitch measure that needs no band
_LOWEST_BAND_HZ = 100


def with_playback(rig: Rig, top: schema.TopKeys) -> Rig:
    outputs = {name: _output(rig, name, raw) for name, raw in top.outputs.items()}
    devices = {name: _with_outputs(rig, each, outputs) for name, each in rig.devices.items()}
    for recorder in rig.recorders.values():
        for name in recorder.outputs:
            output = schema.find(f"recorders.{recorder.name}.outputs", "output", name, outputs)
            _check_aligned(f"outputs.{name}", devices[output.device], rig.primary(recorder))
    rig = replace(rig, outputs=outputs, devices=devices)
    return replace(rig, rules={name: _rule(rig, name, raw) for name, raw in top.feedback.items()})


def _check_aligned(where: str, one: DeviceConfig, other: DeviceConfig) -> None:
    if (one.speed, one.start_ns) != (other.speed, other.start_ns):
        raise UsageError(
            f'{where}: devices "{one.name}" and "{other.name}" differ in speed or start, so their '
            "samples cannot be aligned. Give them the same `speed` and `start`."
        )


def _output(rig: Rig, name: str, raw: dict[str, Any]) -> OutputConfig:
    where = f"outputs.{name}"
    table = schema.parse(where, raw, schema.OutputKeys)
    schema.find(f"{where}.device", "device", table.device, rig.devices)
    if table.loopback is not None:
        channel = schema.find(f"{where}.loopback", "channel", table.loopback, rig.channels)
        if channel.device != table.device:
            raise UsageError(
                f'{where}.loopback must be a channel of device "{table.device}". For another '
                "device, record the `marker` there with an edges detector."
            )
    folder = Path(rig.source).parent / schema.expand(table.folder)
    marker = None if table.marker is None else table.marker - 1
    return OutputConfig(
        name, table.device, table.output - 1, str(folder), table.gain, marker, table.loopback
    )


def _with_outputs(rig: Rig, device: DeviceConfig, outputs: dict[str, OutputConfig]) -> DeviceConfig:
    users: dict[int, str] = {}
    for output in (each for each in outputs.values() if each.device == device.name):
        for key, column in (("output", output.column), ("marker", output.marker_column)):
            where = f"outputs.{output.name}.{key}"
            if column is not None and users.setdefault(column, where) != where:
                raise UsageError(
                    f"{where} is {column + 1}, which {users[column]} already uses. Choose another."
                )
    if not users:
        return device
    if device.has_own_clock and all(each.device != device.name for each in rig.channels.values()):
        device = replace(device, channels=1, only_plays=True)
    return replace(device, outputs=max(users) + 1)


def _rule(rig: Rig, name: str, raw: dict[str, Any]) -> RuleConfig:
    where = f"feedback.{name}"
    table = schema.parse(where, raw, schema.RuleKeys)
    if name in rig.detectors:
        raise UsageError(
            f"{where} has a detector's name, so `tune` could not tell the two apart. Rename one."
        )
    watched = schema.find(f"{where}.detector", "detector", table.detector, rig.detectors).channels
    if table.output is None and len(rig.outputs) != 1:
        raise UsageError(f"{where}.output is missing. Name one of the [outputs.NAME] tables.")
    chosen = next(iter(rig.outputs)) if table.output is None else table.output
    output = schema.find(f"{where}.output", "output", chosen, rig.outputs)
    boxes = [each for each in rig.recorders.values() if chosen in each.outputs]
    channels = [each for each in watched if any(each in box.channels for box in boxes)] or watched
    if table.channel is not None:
        schema.find(f"{where}.channel", "watched channel", table.channel, dict.fromkeys(watched))
        channels = [table.channel]
    if len(channels) > 1:
        raise UsageError(
            f'{where} could listen to "{channels[0]}" or "{channels[1]}". Set channel.'
        )
    _check_aligned(where, rig.devices[rig.channels[channels[0]].device], rig.devices[output.device])
    settings = {key: raw[key] for key in schema.RuleSettings.__struct_fields__ if key in raw}
    return RuleConfig(name, table.detector, channels[0], chosen, settings)


def rule_settings(rule: RuleConfig, values: dict[str, Any]) -> schema.RuleSettings:
    """Validate and return a rule's settings, as configured or as tuned.

    A value of None leaves its key unset.
    """
    where = f"feedback.{rule.name}"
    given = {key: value for key, value in values.items() if value is not None}
    given |= {key: _as_names(given[key]) for key in ("name", "sound", "after") if key in given}
    settings = schema.parse(where, given, schema.RuleSettings)
    if settings.pitch and not settings.pitch[0] < settings.pitch[1]:
        raise UsageError(f"{where}.pitch must rise from low to high, as in [0, 2350].")
    if window := settings.pitch_window:
        length_s = round(window[1] - window[0], 9)
        if not (_LEAST_WINDOW_S <= length_s <= _MOST_WINDOW_S and window[1] <= _LATEST_WINDOW_S):
            raise UsageError(
                f"{where}.pitch_window is in seconds from the onset, as in [0.055, 0.070]. It must "
                f"last {_LEAST_WINDOW_S} to {_MOST_WINDOW_S} s, and end by {_LATEST_WINDOW_S} s."
            )
        if length_s < _FRAME_S and not settings.pitch_band:
            raise UsageError(f"{where}.pitch_window is under {_FRAME_S:g} s, and needs pitch_band.")
    if (band := settings.pitch_band) and not _LOWEST_BAND_HZ <= band[0] < band[1]:
        raise UsageError(
            f"{where}.pitch_band is in Hz, and must rise from {_LOWEST_BAND_HZ} or more, as in "
            "[2500, 4500]."
        )
    if len(schema.as_list(settings.after)) > MOST_AFTER:
        raise UsageError(f"{where}.after can name {MOST_AFTER} syllables at most.")
    rule_hours(rule, settings)
    return settings


def rule_hours(rule: RuleConfig, settings: schema.RuleSettings) -> tuple[int, ...] | None:
    """Return a rule's `hours` as `parse_hours` gives them."""
    hours = settings.hours
    return None if hours is None else parse_hours(f"feedback.{rule.name}.hours", hours)


def _as_names(value: object) -> object:
    """Convert integers to text. On a command line, a syllable or sound called 3 is a number."""
    if isinstance(value, list):
        return [str(each) if type(each) is int else each for each in value]
    return str(value) if type(value) is int else value
