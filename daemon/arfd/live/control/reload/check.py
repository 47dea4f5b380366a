"""The process that reads and checks the configuration for a reload.

The check can take seconds, load large libraries or hang, so it cannot run in the supervisor.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
from arfd.live.control.reload.watch import Stamps, files_read_for, stamps_of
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
    is_trial: bool = False  # only to learn whether a start would refuse the file


class CheckedEdit(msgspec.Struct):
    rig: Rig
    sounds: dict[str, list[DecodedSound]]
    library: int
    disks: dict[str, list[str]]  # only the recorders that are new or have another file
    mount_points: list[str]
    warnings: list[str]


class Outcome(msgspec.Struct):
    edit: CheckedEdit | None = None
    refusal: str = ""  # why the edit cannot be reloaded
    start_refusal: str = ""  # why the next start would fail
    stamps: Stamps = {}  # of the files that this depends on, from before they were read


def check(run: Run) -> None:
    """Do the `EditJob` in the run's folder, and write an `Outcome` there."""
    job = msgspec.msgpack.decode((run.folder / JOB).read_bytes(), type=EditJob)
    outcome = Outcome(stamps=stamps_of([job.config, *files_read_for(run.rig)]))
    try:
        _examine(run, job, outcome)
    except (ArfdError, OSError) as error:
        outcome.refusal = _text(error)
    (run.folder / RESULT).write_bytes(msgspec.msgpack.encode(outcome))


def _text(error: ArfdError | OSError) -> str:
    if isinstance(error, OSError):
        error = ArfdError(f"{error.filename or 'The configuration'}: {error.strerror}.")
    return str(error).encode(errors="replace").decode()


@contextmanager
def _refusing_a_start(outcome: Outcome) -> Iterator[None]:
    try:
        yield
    except (ArfdError, OSError) as error:
        outcome.start_refusal = _text(error)
        raise


def _compile_kernels(old: Rig, rig: Rig, generation: int) -> None:
    """Compile the kernels that an edit needs into the cache.

    The processes that serve the other boxes then need not stop to compile them.
    """
    for part in rig.detector_parts():
        if part.generation == generation:
            build_for(part, settings_of(part, part.detector.settings), part.channels)
    for name, recorder in rig.recorders.items():
        for device, channels in rig.by_device(recorder.channels).items():
            config = rig.devices[device]
            is_new = recorder != old.recorders.get(name) or config.generation == generation
            if is_new and len(channels) * config.rate >= WORTH_COMPILING:
                Packer(DatasetForm(np.dtype(config.dtype), 1), [0], compiled=True)


def _examine(run: Run, job: EditJob, outcome: Outcome) -> None:
    config, old, generation = Path(os.fsdecode(job.config)), run.rig, run.generation + 1
    with _refusing_a_start(outcome):
        # Pass it through msgpack, as the running rig was, so that equal values have equal types.
        edited = msgspec.msgpack.decode(msgspec.msgpack.encode(load_rig(config)), type=Rig)
        outcome.stamps = stamps_of(files_read_for(edited)) | outcome.stamps
        library, before = sounds.load_sounds(edited), job.changes.metadata(old)
        job.changes.reconcile(edited, library.by_output)
        rig, metadata = edit.carry_over(old, edited, generation, {}), job.changes.metadata(edited)

        # Check only what the edit changes. A fault in something else is no reason to refuse it.
        moved = {
            name: recorder
            for name, recorder in rig.recorders.items()
            if name not in old.recorders
            or (recorder.file, metadata[name]) != (old.recorders[name].file, before[name])
        }
        found = disks.check(replace(rig, recorders=moved), metadata, job.changes.mount_points)
        opened = {name: d for name, d in rig.devices.items() if d.generation == generation}
        report = preflight.check_devices(replace(rig, devices=opened))
    with suppress(ArfdError), _refusing_a_start(outcome):
        preflight.check_programs(rig)
    if job.is_trial:
        return
    edit.check_live(old, edited)
    edit.check_replays(rig)
    kept = {device.key for device in rig.devices.values()}
    # A card that this run still has open looks absent.
    held = {d.settings.get("device", "") for d in old.devices.values() if d.key not in kept}
    absent = {
        n: why for n, why in report.absent.items() if opened[n].settings.get("device") not in held
    }
    preflight.refuse_absent(config, found.absent, absent)
    warnings = found.warnings + preflight.warnings(rig, report, library.by_output)
    warnings += [
        f'Device "{name}" could not be tested before the reload. Check `arfctl status`.'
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
    outcome.edit = CheckedEdit(
        edited, by_output, number, found.recorders, found.mount_points, warnings
    )
