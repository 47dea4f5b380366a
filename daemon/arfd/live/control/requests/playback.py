"""Deciding `play` and `interrupt`."""

import random
import secrets
from array import array
from typing import Any

import msgspec

from arfd import protocol
from arfd.errors import suggest
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.requests.refusal import Refusal
from arfd.live.memory.playback import Cue, OutputStatus, PlayStatus, last_number, sound_number
from arfd.live.memory.run import Run

Body = dict[str, Any]

_MOST_WAITING = 100


def output_statuses(run: Run) -> dict[str, OutputStatus]:
    posted = (run.status("play", PlayStatus) if run.rig.outputs else None) or PlayStatus()
    return {name: posted.outputs.get(o.key, OutputStatus()) for name, o in run.rig.outputs.items()}


def interrupt(run: Run, output: str, frame: int) -> None:
    log = run.output_logs(output).requests
    log.append(msgspec.msgpack.encode(Cue(last_number(log) + 1, frame)))


def decide(
    processes: ChildProcesses, request: protocol.Play | protocol.Interrupt
) -> tuple[str, Cue, Body]:
    """Check a `play` or an `interrupt`, and return the output, its cue and the reply."""
    run, name = processes.run, _output(processes.run, request.output)
    output, log = run.rig.outputs[name], run.output_logs(name).requests
    number, frame = last_number(log) + 1, processes.frame_now(output.device)
    body: Body = {"output": name, "request": number, "run": run.setup.uuid}
    if number - output_statuses(run)[name].done > _MOST_WAITING * (
        1 if isinstance(request, protocol.Play) else 10
    ):
        raise Refusal(
            "busy", f'Output "{name}" has {_MOST_WAITING} requests waiting. Send one list.'
        )
    if isinstance(request, protocol.Interrupt):
        return name, Cue(number, frame), body
    if (state := processes.devices[output.device].state) != "running":
        raise Refusal(
            "device_down", f'Output "{name}" cannot play: device "{output.device}" is {state}.'
        )
    if why := processes.devices[output.device].warnings.get("output"):
        raise Refusal("device_down", f'Device "{output.device}": {why}')
    if len(request.names) * request.repeats > protocol.MAX_SOUNDS:
        raise Refusal(
            "bad_value", f"A request can play {protocol.MAX_SOUNDS:,} sounds, with repeats."
        )
    sounds, gain_db = run.setup.sounds[name], output.gain + request.gain
    known, distinct = run.sound_numbers[name], dict.fromkeys(request.names)
    numbers = {each: sound_number(sounds, each, gain_db, known) for each in distinct}
    seed = secrets.randbits(31) if request.seed is None else request.seed
    rng, order = random.Random(seed), array("H")
    for _ in range(request.repeats):
        # Only random() is promised to stay the same in every Python.
        turn = (
            sorted(request.names, key=lambda _: rng.random()) if request.shuffle else request.names
        )
        order.extend(numbers[each] for each in turn)
    rate = run.rig.devices[output.device].rate
    cue = Cue(
        number,
        frame,
        order.tobytes(),
        gain_db,
        round(request.gap * rate),
        seed if request.shuffle else -1,
        library=run.setup.library,
    )
    frames = sum(sounds[each].frames for each in order) + cue.gap_frames * (len(order) - 1)
    body |= {
        "count": len(order),
        "seconds": frames / rate,
        "seed": seed if request.shuffle else None,
    }
    return name, cue, body


def _output(run: Run, name: str | None) -> str:
    known = list(run.rig.outputs)
    if not known:
        raise Refusal("unknown_output", "This rig has no outputs. Add one to its configuration.")
    if name is None and len(known) > 1:
        raise Refusal("output_needed", f"Name an output: {', '.join(known)}.")
    if name is not None and name not in known:
        raise Refusal(
            "unknown_output", f'There is no output "{name[:50]}". {suggest(name[:50], known)}'
        )
    return name or known[0]
