"""The process that reads and checks the configuration for a reload.

That can take seconds, load large libraries or hang, and the supervisor must not.
"""

import os
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from arfd.arf.model.layouts import DatasetForm
from arfd.arf.write.chunks import WORTH_COMPILING, Packer
from arfd.config import edit
from arfd.config.rig import Rig
from arfd.errors import ArfdError
from arfd.live.capture.kinds import load_rig
from arfd.live.control.requests.changes import Changes
from arfd.live.control.startup import disks, preflight, sounds
from arfd.live.memory.playback import DecodedSound
from arfd.live.memory.run import Run, write_sounds
from arfd.live.memory.setup import build_for, settings_of, sounds_file

JOB, RESULT = "check.job", "check.result"


class EditJob(msgspec.Struct):
    config: bytes  # its path as the user gave it, which messages repeat
    changes: Changes
    idle_outputs: list[str]


class CheckedEdit(msgspec.Struct):
    rig: Rig
    sounds: dict[str, list[DecodedSound]]
    library: int
    disks: dict[str, list[str]]  # only the recorders that are new or have another file
    mount_points: list[str]
    warnings: list[str]


def check(run: Run) -> None:
    """Leaves a CheckedEdit, or the reason for a refusal."""
    job = msgspec.msgpack.decode((run.folder / JOB).read_bytes(), type=EditJob)
    try:
        result: CheckedEdit | str = _examine(run, job)
    except ArfdError as error:
        result = str(error).encode(errors="replace").decode()
    except OSError as error:
        result = f"{error.filename or 'The configuration'}: {error.strerror}."
    (run.folder / RESULT).write_bytes(msgspec.msgpack.encode(result))


def _compile_kernels(old: Rig, rig: Rig, generation: int) -> None:
    """Into the cache, so that the processes which serve the other boxes need not stop for that."""
    for part in rig.detector_parts():
        if part.generation == generation:
            build_for(part, settings_of(part, part.detector.settings), part.channels)
    for name, recorder in rig.recorders.items():
        for device, channels in rig.by_device(recorder.channels).items():
            config = rig.devices[device]
            is_new = recorder != old.recorders.get(name) or config.generation == generation
            if is_new and len(channels) * config.rate >= WORTH_COMPILING:
                Packer(DatasetForm(np.dtype(config.dtype), 1), [0], compiled=True)


def _examine(run: Run, job: EditJob) -> CheckedEdit:
    config, old, generation = Path(os.fsdecode(job.config)), run.rig, run.generation + 1
    # As the old one did, it goes through msgpack, so that equal values have equal types.
    edited = msgspec.msgpack.decode(msgspec.msgpack.encode(load_rig(config)), type=Rig)
    library, before = sounds.load_sounds(edited), job.changes.metadata(old)
    job.changes.reconcile(edited, library.by_output)
    edit.check_live(old, edited)
    rig, metadata = edit.carry_over(old, edited, generation, {}), job.changes.metadata(edited)

    # What is in use and unchanged is not looked at: its troubles are no reason to refuse an edit.
    moved = {
        name: recorder
        for name, recorder in rig.recorders.items()
        if name not in old.recorders
        or (recorder.file, metadata[name]) != (old.recorders[name].file, before[name])
    }
    found = disks.check(replace(rig, recorders=moved), metadata, job.changes.mount_points)
    opened = {name: d for name, d in rig.devices.items() if d.generation == generation}
    report = preflight.check_devices(replace(rig, devices=opened))
    kept = {device.key for device in rig.devices.values()}
    # A card that this run has yet to let go of looks absent.
    held = {d.settings.get("device") for d in old.devices.values() if d.key not in kept}
    absent = {
        n: why for n, why in report.absent.items() if opened[n].settings["device"] not in held
    }
    preflight.refuse_absent(config, found.absent, absent)
    warnings = found.warnings + preflight.warnings(rig, report)
    warnings += [
        f'Device "{name}" could not be tried beforehand. Look at `arfctl status`.'
        for name in report.absent
    ]

    _compile_kernels(old, rig, generation)
    is_new = any(output.generation == generation for output in rig.outputs.values())
    if is_new or sounds.other_sounds(run.setup.sounds, library.by_output):
        library = sounds.renumbered(run, rig, library, job.idle_outputs)
        write_sounds(run.folder / sounds_file(generation), library.samples)
        by_output, number = library.by_output, generation
    else:
        by_output = {name: run.setup.sounds[name] for name in rig.outputs}
        number = run.setup.library
    return CheckedEdit(edited, by_output, number, found.recorders, found.mount_points, warnings)
