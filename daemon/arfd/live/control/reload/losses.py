"""Describe the work that is cut short or moved when a reload takes away a recorder or an output."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

from arfd.config import edit, pattern
from arfd.config.rig import Rig
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.requests import playback, status
from arfd.live.memory.playback import last_number
from arfd.live.memory.run import Run
from arfd.support.text import count

Metadata = Mapping[str, Mapping[str, str]]  # by recorder


def leaving_recorders(
    processes: ChildProcesses, before: Metadata, rig: Rig, after: Metadata, disks: list[list[str]]
) -> dict[str, str]:
    """Return a warning for each recorder that cannot write, and that the edit moves or removes.

    `disks` has each writer's recorders after the edit.
    """
    old = processes.run
    stuck = {name for name, each in status.recorder_statuses(old).items() if each.state == "failed"}
    for writer, staying in zip(processes.writers, disks, strict=False):
        if writer.is_waiting_for_disk:
            stuck |= set(writer.recorders or ()) - set(staying)
    renames, found = edit.renames(edit.inputs_of(old.rig), edit.inputs_of(rig)), {}
    for name in sorted(stuck):
        where = f"in {Path(rig.source).parent}, or else in another recorder's folder"
        if recorder := rig.recorders.get(renames.get(name, name)):
            was = pattern.undated_path(old.rig, old.rig.recorders[name], before[name])
            if was == pattern.undated_path(rig, recorder, after[recorder.name]):
                continue
            where = "near its new file"
        found[name] = (
            f'Recorder "{name}" could not write. Its unstored entries go to an `unfiled` file '
            f"{where}."
        )
    return found


def cut_short(old: Run, rig: Rig, open_stimuli: Mapping[str, Counter[str]]) -> Iterator[str]:
    for name, stimuli in open_stimuli.items():
        if stimuli and name not in rig.recorders:
            names = ", ".join(f'"{each}"' for each in stimuli)
            yield f'Recorder "{name}" is gone, so its open stimuli are cut: {names}.'
    for name, output in playback.output_statuses(old).items():
        if name in rig.outputs and rig.outputs[name].key == old.rig.outputs[name].key:
            continue
        why = "is reopened" if name in rig.outputs else "is gone"
        if output.playing:
            yield f'Output "{name}" {why}, so "{output.playing}" is cut.'
        if waiting := last_number(old.output_logs(name).requests) - output.done:
            requests = count(waiting, "request")
            yield f'Output "{name}" {why}, so the rest of {requests} is not played.'
