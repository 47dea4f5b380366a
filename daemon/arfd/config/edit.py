"""Work out how an edited configuration affects a running rig. No process or file is used here."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from arfd.config.rig import (
    ChannelConfig,
    ChannelGroup,
    DetectorConfig,
    DeviceConfig,
    RecorderConfig,
    Rig,
)
from arfd.config.tuning import REFERENCE
from arfd.errors import UsageError

_FIXED_CONTROL = ("endpoint", "publish", "open_ephys", "authorized_keys", "secret_key")
_SHORT_RING_S = 4.0  # up to here, the ring's length limits that of an entry's chunks


def check_live(old: Rig, new: Rig) -> None:
    """Raise UsageError if the edit changes something that needs a restart."""
    fixed = [
        f"control.{key}"
        for key in _FIXED_CONTROL
        if getattr(old.control, key) != getattr(new.control, key)
    ]
    if fixed := ["the rig's path"] if new.source != old.source else fixed:
        raise UsageError(
            f"{' and '.join(fixed)} cannot be changed while the rig runs. "
            "Undo the change, or restart the daemon."
        )


def carry_over(old: Rig, new: Rig, generation: int, frames: Mapping[str, int]) -> Rig:
    """Return the new rig, with the old keys kept for everything that can continue running.

    `frames` gives the current frame of each old device at the reload.
    """
    devices = {}
    for name, device in new.devices.items():
        if (was := old.devices.get(name)) and _can_stay_open(was, device):
            devices[name] = replace(was, ring_frames=max(was.ring_frames, device.ring_frames))
        else:
            devices[name] = replace(device, generation=generation)
    frames = {name: frames.get(name, 0) for name, d in devices.items() if d.generation < generation}

    outputs = {}
    for name, output in new.outputs.items():
        before = old.outputs.get(name)
        wired = before and replace(before, gain=output.gain, folder=output.folder, generation=0)
        is_same = wired == output and output.device in frames
        if is_same and output.loopback:
            is_same = old.channels[output.loopback].column == new.channels[output.loopback].column
        outputs[name] = replace(
            output, generation=before.generation if before and is_same else generation
        )

    rules = {}
    for name, rule in new.rules.items():
        device_name, earlier = new.channels[rule.channel].device, old.rules.get(name)
        first = frames.get(device_name, 0)
        if earlier and old.channels[earlier.channel].device == device_name and first:
            first = earlier.first_frame
        rules[name] = replace(rule, first_frame=first)

    recorders = {
        name: replace(r, generation=old.recorders[name].generation)
        if name in old.recorders
        else replace(r, generation=generation)
        for name, r in new.recorders.items()
    }
    detectors = {
        name: replace(detector, groups=_groups(old, new, detector, generation, frames))
        for name, detector in new.detectors.items()
    }
    return replace(
        new, devices=devices, outputs=outputs, rules=rules, recorders=recorders, detectors=detectors
    )


def _can_stay_open(old: DeviceConfig, new: DeviceConfig) -> bool:
    """Return whether a device can stay open when its configuration changes from `old` to `new`.

    The numbers of inputs and outputs and the ring's length depend on the other sections, so they
    need not be equal.
    """
    stated = replace(
        new,
        channels=old.channels,
        has_stated_channels=old.has_stated_channels,
        outputs=old.outputs,
        only_plays=old.only_plays,
        ring_frames=old.ring_frames,
        generation=old.generation,
    )
    if stated != old or (new.has_own_clock and new.outputs > old.outputs):
        return False
    if not new.paced and new.ring_frames > old.ring_frames:  # it would wait for room for ever
        return False
    if new.only_plays or old.only_plays:
        return new.only_plays
    return new.channels == old.channels if new.has_stated_channels else new.channels <= old.channels


def _source(channel: ChannelConfig) -> tuple[object, ...]:
    """Return the properties of a channel that matter to a detector."""
    return channel.name, channel.device, channel.column, channel.scale


def _identity(rig: Rig, detector: DetectorConfig) -> tuple[object, ...]:
    referenced = detector.channels if detector.settings.get(REFERENCE) else []
    return detector.kind, detector.files, {_source(rig.channels[name]) for name in referenced}


def _groups(
    old: Rig, new: Rig, detector: DetectorConfig, generation: int, frames: Mapping[str, int]
) -> list[ChannelGroup]:
    """Return a detector's groups of channels after a reload.

    A detector starts afresh if its kind, model or reference changes, or if the channels of its
    reference change. A change to any other setting is applied as tuning.
    """
    waiting = {_source(new.channels[name]): name for name in detector.channels}
    groups, was = [], old.detectors.get(detector.name)
    if was and _identity(old, was) == _identity(new, detector):
        for part in old.parts_of(was):
            if part.device.name not in frames or (detector.sync and len(part.channels) > 1):
                continue
            channels = [replace(c, name=waiting.pop(_source(c), "")) for c in part.channels]
            if any(channel.name for channel in channels):
                groups.append(ChannelGroup(channels, part.generation, part.first_frame))
    added = new.by_device(list(waiting.values())).items()
    return groups + [ChannelGroup(each, generation, frames.get(name, 0)) for name, each in added]


def check_replays(rig: Rig) -> None:
    """Raise if a recorder would align replays that were opened at different times.

    A replay with another `speed` or `start` keeps its own time, counted from when it was opened.
    """
    for name, recorder in rig.recorders.items():
        used = [*rig.devices_of(recorder), *(rig.outputs[each].device for each in recorder.outputs)]
        devices = [rig.devices[each] for each in used]
        is_live = devices[0].speed == 1 and devices[0].start_ns is None
        if not is_live and len({device.generation for device in devices}) > 1:
            raise UsageError(
                f"recorders.{name} would align replays with a `speed` or `start` that were "
                "opened at different times. Restart the daemon to apply this change."
            )


def entry_form(rig: Rig, recorder: RecorderConfig) -> object:
    """Return the settings that must stay the same for an open entry to continue after a reload."""
    devices, stored = rig.by_device(recorder.channels), set(recorder.channels)
    return (
        replace(recorder, outputs=[], expect_trigger=None),
        [rig.channels[name] for name in recorder.channels],
        [(rig.devices[d].key, min(rig.devices[d].ring_s, _SHORT_RING_S)) for d in devices],
        {(p.name, c.name) for p in rig.detector_parts() for c in p.channels if c.name in stored},
        {link.name for link in rig.sync_links_of(recorder) if link.other.device.name in devices},
    )


def differences(old: Rig, new: Rig, other_sounds: list[str]) -> dict[str, list[str]]:
    """Return the lists of changes for a reload's reply.

    `other_sounds` names the outputs whose sound files have changed.
    """
    before, after = _tables(old), _tables(new)
    for name in other_sounds:
        after[f"outputs.{name}"] = None
    devices = [(old.devices[name], d) for name, d in new.devices.items() if name in old.devices]
    pairs = [(old.recorders[name], r) for name, r in new.recorders.items() if name in old.recorders]
    return {
        "added": [name for name in after if name not in before],
        "changed": [name for name in after if name in before and before[name] != after[name]],
        "removed": [name for name in before if name not in after],
        "reopened": [now.name for was, now in devices if was.key != now.key],
        "split": [now.name for was, now in pairs if entry_form(old, was) != entry_form(new, now)],
    }


def _tables(rig: Rig) -> dict[str, Any]:
    """Return the configuration's tables by header, without what the run has added to them."""
    sections: dict[str, Mapping[str, Any]] = {
        "devices": {name: device.key for name, device in rig.devices.items()},
        "channels": rig.channels,
        "detectors": {name: replace(d, groups=[]) for name, d in rig.detectors.items()},
        "outputs": {name: replace(o, generation=0) for name, o in rig.outputs.items()},
        "feedback": {name: replace(rule, first_frame=0) for name, rule in rig.rules.items()},
        "recorders": rig.recorders,
    }
    tables = {f"{s}.{name}": table for s, each in sections.items() for name, table in each.items()}
    return tables | {"control": (rig.control.on_problem, rig.control.open_ephys_recorders)}


def inputs_of(rig: Rig) -> dict[str, list[str]]:
    """Return each recorder's inputs, in a form that does not depend on the channels' names."""
    return {
        name: sorted(f"{rig.channels[c].device}:{rig.channels[c].column}" for c in each.channels)
        for name, each in rig.recorders.items()
    }


def renames(old: Mapping[str, list[str]], new: Mapping[str, list[str]]) -> dict[str, str]:
    """Return the new name of each renamed recorder. Both arguments come from `inputs_of`.

    A recorder counts as renamed if it is gone, and exactly one new recorder has its inputs.
    """
    gone, added = ([name for name in a if name not in b] for a, b in ((old, new), (new, old)))
    pairs = [(was, now) for was in gone for now in added if old[was] == new[now]]
    counts = Counter(name for pair in pairs for name in pair)
    return {was: now for was, now in pairs if counts[was] == counts[now] == 1}
