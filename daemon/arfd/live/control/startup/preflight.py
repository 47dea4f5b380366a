"""Check a rig as far as possible before anything is started or written."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from arfd.config import pattern
from arfd.config.rig import STIMULUS_TRIGGER, RecorderConfig, Rig
from arfd.errors import UsageError
from arfd.live.capture.kinds import DRIVERS
from arfd.live.capture.probe import ProbeResult, probe
from arfd.live.control.startup.sounds import resampling_warnings
from arfd.live.memory.playback import DecodedSound
from arfd.support.text import count


def check_programs(rig: Rig) -> None:
    """Raise for any fault that a device's driver can find without opening the device."""
    for device in rig.devices.values():
        DRIVERS[device.kind].check(device)


def check_devices(rig: Rig) -> ProbeResult:
    """Probe the devices, and raise for what only the user can fix.

    An absent device is only listed in the result, for the caller to deal with.
    """
    check_programs(rig)
    sought = [each for each in rig.devices.values() if each.kind in ("sound", "lsl")]
    return probe(sought) if sought else ProbeResult()


def refuse_absent(config: Path, disks: list[str], devices: dict[str, str]) -> None:
    """Raise UsageError if any disk or device is absent.

    A start would wait for it, but a user who is checking an edit needs to know.
    """
    for message in disks:
        raise UsageError(f"{config}: {message}")
    for name, message in devices.items():
        raise UsageError(f'{config}: device "{name}": {message}')


def warnings(rig: Rig, report: ProbeResult, sounds: dict[str, list[DecodedSound]]) -> list[str]:
    """Return warnings about faults that do not prevent recording."""
    found = report.warnings + [
        f'Device "{name}" is on JACK, whose samples are exact only with format = "float32".'
        for name, chosen in report.chosen.items()
        if chosen.is_jack
        and rig.devices[name].format != "float32"
        and not rig.devices[name].only_plays
    ]
    found += [
        f'Device "{name}" is a sound server, which may switch to another input without warning '
        "when one is unplugged. Name the card itself, or a source= from `arfd devices`."
        for name, chosen in report.chosen.items()
        if chosen.is_sound_server and not rig.devices[name].only_plays
    ]
    found += [
        f'Device "{name}" leaves out {count(number, "open entry", "open entries")}. Only closed '
        "entries are replayed."
        for name, device in rig.devices.items()
        if (number := device.settings.get("open_entries"))
    ]
    for recorder in rig.recorders.values():
        found += _recorder_warnings(rig, recorder)
    found += resampling_warnings(rig, sounds)
    for name, output in rig.outputs.items():
        if not rig.devices[output.device].has_own_clock:
            found.append(
                f'Output "{name}" is on no sound card: what it plays is stored, but silent.'
            )
        if not any(name in recorder.outputs for recorder in rig.recorders.values()):
            found.append(f'No recorder stores what "{name}" plays. Add it to the `outputs` of one.')
    for name in rig.control.on_problem[:1]:
        if shutil.which(Path(rig.source).parent / name if "/" in name else name) is None:
            found.append(f'control.on_problem: cannot run "{name}", so no alerts can be sent.')
    return found


def _recorder_warnings(rig: Rig, recorder: RecorderConfig) -> Iterator[str]:
    name = recorder.name
    for trigger in recorder.triggers:
        # Its own microphone was probably forgotten if the others belong to other triggered boxes.
        heard = set(rig.trigger_channels(recorder, trigger))
        boxes = (each for each in rig.recorders.values() if trigger in each.triggers)
        owners = [box.name for box in boxes if heard & set(box.channels)]
        if owners and name not in owners:
            yield (
                f'Recorder "{name}" is triggered by the channels of {", ".join(owners)}, since '
                f'"{trigger}" watches none of its own. If that is not intended, add one of its '
                f"channels to detectors.{trigger}.channels."
            )
    for rule in rig.rules_of(recorder):
        if recorder.triggers == [STIMULUS_TRIGGER] and "pitch" in rule.settings:
            yield (
                f'Recorder "{name}" is triggered by stimuli alone, so it would miss the escapes '
                f'of "{rule.name}". Add "{rule.detector}" to its trigger.'
            )
        if recorder.hours and "hours" not in rule.settings:
            yield (
                f'Feedback "{rule.name}" also plays outside the hours of recorder "{name}". '
                "Give the rule the same `hours`."
            )
    replayed = rig.primary(recorder).replayed_entries
    folder = pattern.undated_path(rig, recorder, recorder.metadata).parent
    if any(os.path.normpath(folder) == str(Path(path).parent) for path, _ in replayed):
        yield (
            f'Recorder "{name}" stores this rehearsal in {folder}, beside the recordings that it '
            "replays. Give it a `file` in another folder, to keep the two apart."
        )
