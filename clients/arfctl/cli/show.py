"""Format replies and messages as text for a terminal."""

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any

from arfctl.replies import Message, PastProblem, Recorder, Status, Today


def printable(text: str) -> str:
    """Escape control characters, so that a label cannot move the cursor or forge a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def pairs(values: Mapping[str, Any]) -> str:
    return printable(" ".join(f"{key}={_value(value)}" for key, value in values.items()))


def _value(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_value, value))
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, str) and " " not in value:
        return value
    return json.dumps(value, ensure_ascii=False)


def duration(seconds: float) -> str:
    for unit, size in (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"


def _disk(recorder: Recorder) -> str:
    if recorder.free_bytes is None:
        return "-"
    left = "" if recorder.seconds_left is None else f", {duration(recorder.seconds_left)}"
    return f"{recorder.free_bytes / 1e9:.1f} GB{left}"


def _today(today: Today) -> list[str]:
    lost = duration(today.lost_s) if today.lost_s >= 1 else f"{today.lost_s:g} s"
    last = f"{datetime.fromtimestamp(today.last_entry):%H:%M:%S}" if today.last_entry else "-"
    times = (duration(today.recorded_s), duration(today.listened_s), lost if today.lost_s else "-")
    return [str(today.entries), *times, last]


def _ms(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds * 1000:.3f} ms"


def _names(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more"


def _table(header: str, rows: Iterable[Sequence[str]]) -> list[str]:
    """Return the lines of a table with aligned columns.

    Lines are never wrapped or cut, so that a path can be copied and a line searched for.
    """
    cells = [header.split(","), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return ["", *lines] if len(lines) > 1 else []


def status(found: Status) -> str:
    lines = [f'Rig "{printable(found.rig)}" is {"healthy" if found.healthy else "UNHEALTHY"}.']
    lines += [f"  ! {printable(problem)}" for problem in found.problems]
    recorders = found.recorders.items()
    lines += _table(
        "RECORDER,STATE,MODE,ENTRY,LAG,DISK LEFT",
        ((n, r.state, r.mode, r.entry or "-", f"{r.lag:.1f} s", _disk(r)) for n, r in recorders),
    )
    lines += _table(
        "RECORDER,FILE,METADATA", ((n, r.file or "-", pairs(r.metadata)) for n, r in recorders)
    )
    lines += _table(
        "RECORDER,ENTRIES TODAY,RECORDED,LISTENED,LOST,LAST ENTRY",
        ((name, *_today(r.today)) for name, r in recorders if r.today),
    )
    lines += _table("RECORDER,OPEN STIMULUS", ((n, s) for n, r in recorders for s in r.stimuli))
    lines += _table(
        "DEVICE,STATE,RUN TIME,LOST FRAMES,MEASURED RATE,CHANNELS",
        (
            (
                *(name, d.state, duration(d.frame / d.rate), str(d.lost_frames)),
                *(f"{d.measured_rate:.1f} Hz", _names(d.channels)),
            )
            for name, d in found.devices.items()
        ),
    )
    lines += _table(
        "DETECTOR,KIND,CHANNELS,SETTINGS",
        (
            (name, d.kind, _names(channels), pairs(settings))
            for name, d in found.detectors.items()
            for channels, settings in (
                (d.channels, d.settings),
                *(([channel], own) for channel, own in d.channel_settings.items()),
            )
        ),
    )
    lines += _table(
        "SYNC LINE,DEVICE,AGAINST,STATE,PAIRS,RESIDUAL,CLOCK ERROR",
        (
            (
                s.detector,
                s.device,
                s.reference,
                s.state,
                str(s.pairs),
                _ms(s.residual),
                _ms(s.clock_error),
            )
            for s in found.sync
        ),
    )
    lines += _table(
        "OUTPUT,PLAYING,REQUESTS,DELAY,SOUNDS",
        (
            (
                *(name, o.playing or "-", str(o.waiting)),
                *(
                    f"{o.delay * 1000:.2f} ms, {'measured' if o.exact else 'inexact'}",
                    _names(o.sounds),
                ),
            )
            for name, o in found.outputs.items()
        ),
    )
    lines += _table(
        "FEEDBACK,STATE,PLAYED TODAY,DETECTOR,OUTPUT,SETTINGS",
        (
            (
                name,
                f.state,
                str(f.played_today),
                f.detector,
                f.output,
                pairs({k: v for k, v in f.settings.items() if v is not None}),
            )
            for name, f in found.feedback.items()
        ),
    )
    lines += _table(
        "PROCESS,RESTARTS", ((n, str(p.restarts)) for n, p in found.processes.items() if p.restarts)
    )
    return "\n".join(lines)


def history(problems: list[PastProblem], hours: float) -> str:
    if not problems:
        return f"Nothing went wrong in the last {hours:g} h."
    rows = (
        (
            f"{datetime.fromtimestamp(each['start']):%Y-%m-%d %H:%M:%S}",
            "still" if each["stop"] is None else duration(each["stop"] - each["start"]),
            each["subject"],
            " ".join(each["message"].split("\n")),
        )
        for each in problems
    )
    return "\n".join(_table("START,LASTED,SUBJECT,WHAT", rows)[1:])


def message(found: Message, arrived: float) -> str:
    body, kind = found.body, found.topic.partition(".")[0]
    when = arrived
    if kind == "event":
        when, text = body["time"], f"{body['kind']} at frame {body['start']}"
        if body["stop"] is not None:
            text += f", {(body['stop'] - body['start']) / body['rate'] * 1000:.1f} ms"
        text += ", cut" * body["cut"] + (f": {body['name']}" if "name" in body else "")
    elif kind == "stimulus":
        text = f"{body['name']} {body['state']}, from frame {body['start']}"
        text += f", by {body['rule']}" if body["rule"] else ""
    elif kind == "entry":
        text = f"{body['entry']} {body['state']} in {body['file']}"
    elif kind == "gap":
        text = f"lost {'about ' * (not body['exact'])}{body['lost_frames']} frames: {body['cause']}"
    elif kind == "health":
        text = "healthy" if body["healthy"] else " ".join(["UNHEALTHY.", *body["problems"]])
    elif kind == "level":
        text = "peaks " + pairs({n: f"{c['peak']:.1%}" for n, c in body["channels"].items()})
    else:
        text = f"{len(found.data)} bytes of {body['dtype']} from frame {body['frame']}"
    clock = datetime.fromtimestamp(when).time().isoformat("milliseconds")
    return printable(f"{clock}  {found.topic}  {text}")


def with_warnings(line: str, reply: Mapping[str, Any]) -> str:
    notes = (f"Note: {each}" for each in reply.get("warnings", ()))
    return "\n".join(map(printable, [line, *notes]))


def _tables(names: list[str]) -> str:
    """Join the names of changed tables, but only count a probe's many channels."""
    others = [name for name in names if not name.startswith("channels.")]
    count = len(names) - len(others)
    return ", ".join([*others, f"{count} channels"] if count > 8 else names)


def reloaded(reply: Mapping[str, Any]) -> str:
    titles = {
        "added": "Added",
        "changed": "Changed",
        "removed": "Removed",
        "reopened": "Reopened, with a gap",
        "split": "Continuing in a new entry",
    }
    lines = [f"{title}: {_tables(reply[key])}" for key, title in titles.items() if reply[key]]
    lines = (lines or ["Nothing has changed."]) + [f"Note: {each}" for each in reply["warnings"]]
    return "\n".join(map(printable, lines))
