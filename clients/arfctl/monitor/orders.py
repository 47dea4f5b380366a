"""Send a page's command to a rig, and describe the result."""

import time
from typing import Any, Literal

import msgspec

from arfctl.errors import Error
from arfctl.monitor.activity import Line, Tone
from arfctl.monitor.board import failure
from arfctl.monitor.watch import RigWatch

Json = dict[str, Any]

_FOLLOW_LEVEL = ("band", "polarity", "dead_time")  # their defaults depend on whether it is set


class PageOrder(msgspec.Struct):
    rig: str
    op: Literal["start", "stop", "split", "mark", "tune"]
    fields: dict[Literal["recorder", "name", "detector", "channel", "settings"], Any]


def carry_out(order: PageOrder, rig: RigWatch) -> Json:
    """Send a command and return the rig's reply, with the `lines` added to its activity log."""
    before, fields = rig.status, {str(key): value for key, value in order.fields.items()}
    try:
        fields = _with_filter_kept(fields, rig) if order.op == "tune" else fields
        reply = rig.client.request(order.op, **fields)
    except Error as error:
        reply = failure(error)
        told: list[tuple[str, Tone]] = [(f"Could not {order.op}: {error}", "bad")]
    else:
        rig.refresh()
        told = [(_tuned(fields), "")] if order.op == "tune" else []
        for name in reply.get("frames", ()):
            entries = (each.get("recorders", {}).get(name, {}) for each in (before, rig.status))
            told.append(_outcome(order, name, *(each.get("entry") for each in entries)))
        told += [(warning, "warn") for warning in reply.get("warnings", ())]
    lines = [Line(time.time(), *each) for each in told]
    for line in lines:
        rig.note(line)
    return reply | {"lines": lines}


def _with_filter_kept(fields: Json, rig: RigWatch) -> Json:
    """Return the fields of a `tune`, extended so that a spike detector's filter stays the same.

    Setting `level` for the first time would change the defaults of other settings, so their current
    values are added. When a channel's `level` is removed, the channel's values for those settings
    are removed too, if they only repeat the detector's.
    """
    detector = rig.client.status().detectors.get(str(fields.get("detector")))
    typed, channel = fields.get("settings"), str(fields.get("channel"))
    if not (detector and detector.kind == "spikes" and isinstance(typed, dict)):
        return fields
    now, own = (
        detector.channel_in_force.get(channel, detector.settings),
        detector.channel_settings.get(channel, {}),
    )
    more = {}
    if typed.get("level") is not None and "level" not in now:
        more = {key: now[key] for key in _FOLLOW_LEVEL}
    elif "level" in own and "level" in typed and typed["level"] is None:
        more = {
            key: None
            for key in _FOLLOW_LEVEL
            if key in own and own[key] == detector.settings.get(key)
        }
    return fields | {"settings": more | typed}


def _tuned(fields: Json) -> str:
    changes = (f"{key} {'unset' if v is None else v}" for key, v in fields["settings"].items())
    where = fields.get("channel") or "all its channels"
    return f"Tuned {fields['detector']} on {where}: {', '.join(changes)}"


def _outcome(order: PageOrder, recorder: str, was: str | None, now: str | None) -> tuple[str, Tone]:
    """Describe a command's effect on a recorder, given its open entry before and after."""
    if order.op == "mark":
        name = f"\u201c{order.fields['name']}\u201d"
        if now:
            return f"Marked {name} in {now}", ""
        return f"No entry is open on {recorder}, so the mark {name} goes to the file's log.", "warn"
    if order.op == "split" and not (was or now):
        return f"No entry is open on {recorder}, so there was nothing to split.", "warn"
    done = {"start": "Started", "stop": "Stopped", "split": "Split"}
    return f"{done[order.op]} {recorder}", ""
