"""Check `play` and `interrupt` requests, and build their cues."""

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
            "busy",
            f'Output "{name}" has {_MOST_WAITING} requests waiting. '
            "Send the sounds as one list, in a single request.",
        )
    if isinstance(request, protocol.Interrupt):
        return name, Cue(number, frame), body
    if (state := processes.devices[output.device].state) != "running":
        raise Refusal(
            "device_down", f'Output "{name}" cannot play: device "{output.device}" is {state}.'
        )
    if why := processes.devices[output.device].warnings.get("output"):
        raise Refusal("device_down", f'Device "{output.device}": {why}')
    cue, sounds = _cue(run, name, request, number, frame), run.setup.sounds[name]
    frames = sum(sounds[cue.sound(index)].frames for index in range(cue.count))
    frames += sum(map(cue.gap_before, range(1, cue.count)))
    body |= {
        "count": cue.count,
        "seconds": frames / run.rig.devices[output.device].rate,
        "seed": None if cue.seed < 0 else cue.seed,
    }
    return name, cue, body


def _cue(run: Run, name: str, request: protocol.Play, number: int, frame: int) -> Cue:
    """Return the cue that plays each sound at each gain, once in every repeat."""
    output, sounds = run.rig.outputs[name], run.setup.sounds[name]
    gains = request.gain if isinstance(request.gain, list) else [request.gain]
    gains_db = [output.gain + gain for gain in gains]
    shortest, longest = request.gap if isinstance(request.gap, list) else [request.gap] * 2
    if shortest > longest:
        raise Refusal("bad_value", f"Give the shorter gap first: {longest:g},{shortest:g}.")
    if len(request.names) * len(gains) * request.repeats > protocol.MAX_SOUNDS:
        raise Refusal(
            "bad_value",
            f"A request can play at most {protocol.MAX_SOUNDS:,} sounds, "
            "counting its gains and repeats.",
        )
    known, distinct = run.sound_numbers[name], dict.fromkeys(request.names)
    numbers = {each: sound_number(sounds, each, max(gains_db), known) for each in distinct}
    seed = secrets.randbits(31) if request.seed is None else request.seed
    turn = [(numbers[each], gain) for each in request.names for gain in range(len(gains))]
    rng, order = random.Random(seed), []
    for _ in range(request.repeats):
        # Only random() is promised to stay the same in every Python.
        order += sorted(turn, key=lambda _: rng.random()) if request.shuffle else turn
    rate = run.rig.devices[output.device].rate
    return Cue(
        number,
        frame,
        array("H", (sound for sound, _ in order)).tobytes(),
        gap_frames=round(shortest * rate),
        seed=seed if request.shuffle or shortest < longest else -1,
        library=run.setup.library,
        gains_db=gains_db,
        gain_numbers=bytes(gain for _, gain in order),
        gap_spread=round((longest - shortest) * rate),
    )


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
