"""Read a configuration, and check that its parts fit together."""

import math
import re
import socket
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import NAMESPACE_URL, uuid5

from msgspec.structs import asdict, replace

from arfd.arf.model import spec
from arfd.config import pattern, schema, sockets
from arfd.config.calendar import parse_hours
from arfd.config.playback import with_playback
from arfd.config.rig import (
    STIMULUS_TRIGGER,
    ChannelConfig,
    DetectorConfig,
    DeviceConfig,
    RecorderConfig,
    Rig,
)
from arfd.config.sync import asks_for_sync, check_sync_lines
from arfd.detectors.kinds import KINDS, parse_settings, read_file
from arfd.errors import ArfdError, UsageError, escaped, suggest
from arfd.probes import read_probe_file
from arfd.support.text import read_text

DeviceKinds = Mapping[str, type[schema.DeviceKeys]]

_MOST_BYTES = 1 << 20
_RING_SLACK_S = 2.0  # a chunk and a commit
_DETECTOR_S = 2.0  # the least time for which a recorder can wait for events
_PLAYED_S = 3.0  # the same, for the measured onset of a sound that was played
_OUTAGE_S = 6.0  # how long a dead device can keep a recorder from its other devices
_FLAT_OUT_RING_BYTES = 4 << 20


def load(path: Path, kinds: DeviceKinds, to_run: bool = True) -> Rig:
    """Read and validate a configuration file, and return its rig.

    If `to_run` is false, the probe files and the detectors' settings and files are not read.
    """
    text = read_text(path, max_bytes=_MOST_BYTES)
    with _within(f"{path}: "):
        return resolve(_toml(text), path.stem, path.absolute(), text, kinds, to_run)


def on_problem_in(path: Path) -> list[str]:
    """Return a configuration's `on_problem`, even if it has a mistake elsewhere, or else []."""
    with suppress(ArfdError, OSError):
        control = _toml(read_text(path, max_bytes=_MOST_BYTES)).get("control")
        if isinstance(control, dict) and "on_problem" in control:
            given = {"on_problem": control["on_problem"]}
            return schema.parse("control", given, schema.ControlKeys).on_problem
    return []


def _toml(text: str) -> dict[str, Any]:
    try:
        contents = repr(tables := tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(_syntax_message(text, str(error))) from None
    except ValueError:  # Python's limit on the digits of an int
        raise UsageError("a number has thousands of digits. Shorten it.") from None
    if undecoded := [part for part in re.split("['\"]", contents) if "\ufffd" in part]:
        raise UsageError(f'"{undecoded[0]}" is in an unknown encoding. Save the file as UTF-8.')
    return tables


def _syntax_message(text: str, error: str) -> str:
    number = re.search(r"line (\d+)", error)
    line = text.rstrip().split("\n")[-1] if number is None else text.split("\n")[int(number[1]) - 1]
    hint = ""
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        hint = ' Use straight quotes ("), not curly ones.'
    elif "\xa0" in line:
        hint = " The line contains a no-break space: type its spaces again."
    elif "\\" in line:
        hint = " Write paths with / between folders."
    elif "overwrite" in error or "twice" in error:
        hint = " That is set twice: remove one."
    elif "Invalid value" in error:
        hint = ' Text needs quotes, as in animal = "bu38".'
    return f"not valid TOML: {error}, in {line.strip()[:60]!r}.{hint}"


@contextmanager
def _within(prefix: str) -> Iterator[None]:
    try:
        yield
    except ArfdError as error:
        raise UsageError(escaped(f"{prefix}{error}")) from None


def source_of(path: Path) -> Path:
    """Return the path that identifies a rig, and therefore its rings and its saved state."""
    return path.parent.resolve() / path.name


def resolve(
    tables: Mapping[str, Any],
    name: str,
    source: Path,
    text: str,
    kinds: DeviceKinds,
    to_run: bool = True,
) -> Rig:
    source = source_of(source)
    top = schema.parse("", tables, schema.TopKeys)
    for section in ("devices", "channels", "detectors", "recorders", "outputs", "feedback"):
        if not getattr(top, section) and section in ("devices", "channels", "recorders"):
            raise UsageError(
                f"there are no [{section}.NAME] tables. "
                "`arfd init` writes a configuration to start from."
            )
        for key, table in getattr(top, section).items():
            if not isinstance(table, dict):
                raise UsageError(f"{section}.{key} needs a named table, such as [{section}.NAME].")
            if not re.fullmatch(r"\w[\w-]{0,63}", key) or key.startswith(spec.PREFIX):
                raise UsageError(
                    f'{section}."{key}" cannot be a name. Use up to 64 letters, digits, _ and -, '
                    "and do not start with arfd_."
                )

    channels, groups = _channels(top, f"{socket.gethostname()}/{name}")
    devices = {
        key: _device(key, table, source.parent, channels, kinds)
        for key, table in top.devices.items()
    }
    for key, members in groups.items():
        device = devices[channels[members[-1]].device]
        if (highest := channels[members[-1]].column + 1) > device.channels:
            raise UsageError(
                f"channels.{key}.input is {highest}, "
                f'but device "{device.name}" has {device.channels} channels.'
            )
    probes = {key: table["probe"] for key, table in top.channels.items() if "probe" in table}
    for key, file in probes.items() if to_run else ():
        with _within(f"channels.{key}.probe: "):
            found = read_probe_file(source.parent / schema.expand(file), key, len(groups[key]))
        for member, contact in zip(groups[key], found, strict=True):
            channels[member] = replace(
                channels[member], contact=contact.encoded() if contact else ""
            )
    groups = {key: [key] for key in channels} | groups
    detectors = {key: _detector(key, table, groups) for key, table in top.detectors.items()}
    usual_outputs = list(top.outputs) if len(top.recorders) == 1 else []
    recorders = {
        key: _recorder(key, table, groups, detectors, usual_outputs)
        for key, table in top.recorders.items()
    }
    table = schema.parse("control", top.control, schema.ControlKeys)
    control = sockets.resolve(table, name, source.parent, list(recorders))
    rig = Rig(name, str(source), text, control, devices, channels, detectors, recorders)
    rig = with_playback(replace(rig, probes=list(probes.values())), top)
    if to_run:
        rig = replace(
            rig, detectors={key: _with_files(rig, each) for key, each in detectors.items()}
        )
    _check_together(rig)
    if not to_run:
        return rig
    return replace(rig, devices={key: _sized(rig, each) for key, each in rig.devices.items()})


def _channels(
    top: schema.TopKeys, rig_id: str
) -> tuple[dict[str, ChannelConfig], dict[str, list[str]]]:
    channels: dict[str, ChannelConfig] = {}
    groups: dict[str, list[str]] = {}
    for key, raw in top.channels.items():
        where = f"channels.{key}"
        table = schema.parse(where, raw, schema.ChannelKeys)
        schema.find(f"{where}.device", "device", table.device, top.devices)
        with _within(f"{where}.datatype: "):
            datatype = int(spec.sampled_datatype(table.datatype))
        spec.check_text(f"{where}.units", table.units)
        if table.scale == 0 or (table.scale is not None and not table.units):
            raise UsageError(f'{where}.scale must not be 0, and needs units, such as "uV".')
        if table.units and table.scale is None:
            raise UsageError(
                f"{where}.units needs a scale: the size of one stored step, in those units."
            )
        span = re.fullmatch(r"\s*(\d{1,4})\s*(?:[-\u2013]\s*(\d{1,4})\s*)?", str(table.input))
        if not span or not 1 <= int(span[1]) <= int(span[2] or span[1]):
            raise UsageError(
                f'{where}.input is {table.input!r}, but must count from 1, as in 3 or "5-8".'
            )
        groups[key] = []
        for index, number in enumerate(range(int(span[1]), int(span[2] or span[1]) + 1)):
            name = f"{key}_{index + 1:03d}" if span[2] else key
            if name != spec.PLAYED:  # older rigs may use it, so it is reserved only with outputs
                spec.check_unreserved(where, name)
            if name in channels or (span[2] and name in top.channels):
                raise UsageError(f'{where}: the name "{name}" is taken. Choose another.')
            uuid = str(uuid5(NAMESPACE_URL, f"arfd://{rig_id}/{table.device}/{number}/{name}"))
            channels[name] = ChannelConfig(
                name, table.device, number - 1, datatype, uuid, table.scale, table.units
            )
            groups[key].append(name)
    return channels, groups


def _device(
    name: str,
    raw: dict[str, Any],
    folder: Path,
    channels: dict[str, ChannelConfig],
    kinds: DeviceKinds,
) -> DeviceConfig:
    where = f"devices.{name}"
    kind = str(raw.get("kind", "sound")).lower()
    table = schema.find(f"{where}.kind", "kind", kind, kinds)
    for other, keys in kinds.items():
        for key in set(raw) & set(keys.__struct_fields__) - set(table.__struct_fields__):
            raise UsageError(f'{where}.{key} is for kind = "{other}", not "{kind}". Remove it.')
    parsed = schema.parse(where, raw, table)
    inputs = {key: channel.column for key, channel in channels.items() if channel.device == name}
    with _within(f"{where}."):
        values = parsed.resolve(folder, inputs)
    values["kind"] = kind
    values["has_stated_channels"] = values["channels"] is not None
    if values["channels"] is None:
        values["channels"] = max(inputs.values(), default=0) + 1
    values["buffer_s"] = values.pop("buffer")
    values["ring_frames"] = math.ceil(values["buffer_s"] * values["rate"])
    common = {key: values.pop(key) for key in DeviceConfig.__struct_fields__ if key in values}
    return DeviceConfig(name=name, has_own_clock=table.has_own_clock, settings=values, **common)


def _members(where: str, names: list[str] | str, groups: dict[str, list[str]]) -> list[str]:
    members: list[str] = []
    for name in schema.as_list(names):
        members += schema.find(f"{where}.channels", "channel", name, groups)
    return list(dict.fromkeys(members))


def _detector(name: str, raw: dict[str, Any], groups: dict[str, list[str]]) -> DetectorConfig:
    where = f"detectors.{name}"
    spec.check_unreserved(where, name)
    fixed = schema.DetectorKeys.__struct_fields__
    # Where a key is missing, an unknown one is more likely its misspelling than a setting.
    own = {key: raw[key] for key in fixed} if all(key in raw for key in fixed) else None
    near = {key: raw[key] for key in raw if key in fixed or "?" in suggest(key, fixed)}
    table = schema.parse(where, own or near, schema.DetectorKeys)
    settings = {key: value for key, value in raw.items() if key not in (*fixed, "sync")}
    kind, channels = table.kind.lower(), _members(where, table.channels, groups)
    return DetectorConfig(name, kind, channels, settings, sync=asks_for_sync(where, kind, raw))


def _with_files(rig: Rig, detector: DetectorConfig) -> DetectorConfig:
    """Check a detector's settings, and return it with the contents of the files that they name.

    The contents are kept because the files may change during a run.
    """
    files: dict[str, bytes] = {}

    def read(name: str) -> bytes:
        return files.setdefault(name, read_file(name, Path(rig.source).parent))

    with _within(f"detectors.{detector.name}."):
        for device, channels in rig.by_device(detector.channels).items():
            rate = rig.devices[device].rate
            settings = parse_settings(detector.kind, detector.settings, rate, read)
            settings.check_channels(len(channels))
    return replace(detector, files=files)


def as_text(value: object) -> str:
    """Return a metadata value as the string that is stored."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def _recorder(
    name: str,
    raw: dict[str, Any],
    groups: dict[str, list[str]],
    detectors: dict[str, DetectorConfig],
    usual_outputs: list[str],
) -> RecorderConfig:
    where = f"recorders.{name}"
    table = schema.parse(where, raw, schema.RecorderKeys)
    triggered, triggers = table.mode == "triggered", sorted(set(schema.as_list(table.trigger)))
    if triggered:
        if table.trigger is None:
            raise UsageError(
                f'{where}.trigger is missing. Name a detector, or "{STIMULUS_TRIGGER}".'
            )
        for each in triggers:
            schema.find(f"{where}.trigger", "detector", each, {**detectors, STIMULUS_TRIGGER: None})
    elif table.trigger is not None or table.expect_trigger is not None:
        raise UsageError(f'{where} has a trigger, but is {table.mode}. Set mode = "triggered".')
    if any(isinstance(value, dict | list) for value in table.metadata.values()):
        raise UsageError(f"{where}.metadata can contain only text and numbers.")
    metadata = {key: as_text(value) for key, value in table.metadata.items()}
    with _within(f"{where}.metadata: "):
        spec.check_metadata(metadata)
    if Path(table.file).name in ("", "..") or table.file.endswith("/"):
        raise UsageError(f'{where}.file is a folder. Add a name, as in "data/{{date}}.arf".')
    spec.check_file_name(Path(table.file).name)
    pre, post = (float(triggered) if span is None else span for span in (table.pre, table.post))
    outputs = usual_outputs if table.outputs is None else table.outputs
    values: dict[str, Any] = asdict(table) | {
        "trigger": triggers[0] if len(triggers) == 1 else triggers or None,
        "outputs": list(dict.fromkeys(schema.as_list(outputs))),
        "channels": _members(where, table.channels, groups),
        "file": schema.expand(table.file),
        "pre": 0.0 if table.mode == "continuous" else pre,
        "post": 0.0 if table.mode == "continuous" else post,
        "hours": None if table.hours is None else parse_hours(f"{where}.hours", table.hours),
        "metadata": metadata,
    }
    return RecorderConfig(name=name, **values)


def _check_together(rig: Rig) -> None:
    datasets = set(rig.channels)
    for part in rig.detector_parts():
        detector = part.detector
        for channel in part.channels:
            if (name := f"{channel.name}_{detector.name}") in datasets:
                raise UsageError(
                    f'detectors.{detector.name}: "{name}" is taken. '
                    "Rename the detector or the channel."
                )
            datasets.add(name)
    for name, recorder in rig.recorders.items():
        if recorder.outputs and spec.PLAYED in recorder.channels:
            raise UsageError(f'recorders.{name}: the name "played" is taken. Rename that channel.')
        devices = [rig.devices[key] for key in rig.devices_of(recorder)]
        if len({(device.speed, device.start_ns) for device in devices}) > 1:
            raise UsageError(
                f"recorders.{name} uses devices that differ in speed or start, so their samples "
                "cannot be aligned. Give them the same `speed` and `start`."
            )
    check_sync_lines(rig)
    pattern.check_distinct(rig, {name: r.metadata for name, r in rig.recorders.items()})


def _sized(rig: Rig, device: DeviceConfig) -> DeviceConfig:
    """Return the device with its ring lengthened to what its recorders need."""
    frames = device.ring_frames
    needed_s = _RING_SLACK_S
    for recorder in rig.recorders.values():
        devices = rig.devices_of(recorder)
        if device.name in devices:
            outage_s = max(_OUTAGE_S, *((rig.devices[d].timeout or 0) + 2 for d in devices))
            kinds = (KINDS[part.detector.kind] for part in rig.detector_parts_of(recorder))
            reports_s = max((_DETECTOR_S + kind.waits_s for kind in kinds), default=0)
            reports_s = max(reports_s, _PLAYED_S * bool(recorder.outputs))
            waits_s = outage_s * (len(devices) > 1) + reports_s
            needed_s = max(needed_s, recorder.look_back_s + waits_s + _RING_SLACK_S)
    if not device.paced:
        frames = max(frames, _FLAT_OUT_RING_BYTES // device.frame_bytes)
        needed_s *= 2
    return replace(device, ring_frames=max(frames, math.ceil(needed_s * device.rate)))
