"""Accept or refuse requests. Each accepted request becomes one message on the log of requests."""

import hashlib
import time
from collections import Counter, defaultdict, deque
from typing import Any, get_args

import msgspec
from msgspec.structs import replace

from arfd import protocol
from arfd.arf.model.spec import check_metadata, check_text
from arfd.config.load import as_text
from arfd.config.rig import RecorderConfig, Rig
from arfd.config.tuning import owner
from arfd.errors import ArfdError, suggest
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.requests import boxes, playback, tune
from arfd.live.control.requests import changes as rules
from arfd.live.control.requests.backlog import Backlog
from arfd.live.control.requests.changes import Changes
from arfd.live.control.requests.refusal import Refusal
from arfd.live.control.requests.status import recorder_statuses
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.messages import (
    AcceptedRequest,
    Op,
    Order,
    RecorderChanges,
    Reply,
)
from arfd.live.memory.run import Run

Body = dict[str, Any]

_OPS = {kind.__struct_config__.tag: kind for kind in get_args(protocol.AnyRequest)}
_ORDERS: dict[type[protocol.Request], Op] = {
    protocol.Start: "start",
    protocol.Stop: "stop",
    protocol.Split: "split",
    protocol.Set: "set",
    protocol.Mark: "mark",
    protocol.Begin: "begin",
    protocol.End: "end",
}
_PAST_S, _FUTURE_S = 3600.0, 60.0
_MOST_ORDERS = 200
_MORE_FOR_A_CURE = 10  # times as many, for a `set` that moves a recorder off a failed disk
_MOST_OPEN_STIMULI = 100


def parse(data: bytes) -> tuple[protocol.AnyRequest, bytes | None]:
    """Return the decoded request, and its digest if it has an ID. Raise Refusal if invalid."""
    if len(data) > protocol.MAX_REQUEST_BYTES:
        raise Refusal(
            "too_large", f"A request can have at most {protocol.MAX_REQUEST_BYTES} bytes."
        )
    try:
        raw = msgspec.json.decode(data)
        op = raw.get("op") if isinstance(raw, dict) else None
        if not isinstance(op, str):
            raise Refusal("bad_request", 'A request is a JSON object with an "op".')
        if op not in _OPS:
            raise Refusal("unknown_op", f'There is no op "{op[:50]}". {suggest(op[:50], _OPS)}')
        fields = ("op", *_OPS[op].__struct_fields__)
        for key in raw.keys() - fields:
            hint = suggest(key[:50], fields)
            raise Refusal("bad_request", f'"{op}" has no field "{key[:50]}". {hint}')
        request: protocol.AnyRequest = msgspec.convert(raw, _OPS[op])
        canonical = msgspec.json.encode(raw, order="sorted")
    except (ValueError, RecursionError, OverflowError, msgspec.MsgspecError) as error:
        raise Refusal("bad_request", f"{error}.") from None
    return request, None if request.id is None else hashlib.sha256(canonical).digest()[:16]


def _concerns(rig: Rig, accepted: AcceptedRequest, recorder: RecorderConfig) -> bool:
    if accepted.generation or recorder.name in accepted.orders:
        return True
    tuned = set(map(owner, accepted.tuned))
    return bool(tuned) and not tuned.isdisjoint(rig.tunable_of(recorder))


class RequestHandler:
    def __init__(self, processes: ChildProcesses, changes: Changes) -> None:
        self._processes, self.changes = processes, changes
        self.is_unsaved = False
        self.open_stimuli: dict[str, Counter[str]] = defaultdict(Counter)
        self._least_frames: dict[str, int] = defaultdict(int)
        self._backlog = Backlog(processes)
        # By recorder: the offsets of the starts, stops, splits and sets that it may not have read.
        self._unread: dict[str, deque[int]] = defaultdict(deque)

    @property
    def _run(self) -> Run:
        return self._processes.run

    @property
    def rig(self) -> Rig:
        return self._run.rig

    def follow_reload(self, old: Rig) -> None:
        for name, recorder in old.recorders.items():
            now = self.rig.recorders.get(name)
            if now is None:
                self.open_stimuli.pop(name, None)
                self._unread.pop(name, None)
            if now is None or self.rig.primary(now).key != old.primary(recorder).key:
                self._least_frames.pop(name, None)

    def decide(self, request: protocol.AnyRequest, digest: bytes | None = None) -> bytes:
        with self._run.placing_request():
            return self._decide(request, digest)

    def _decide(self, request: protocol.AnyRequest, digest: bytes | None) -> bytes:
        if digest in self.changes.replies:
            return self.changes.replies[digest or b""].body
        if self._processes.stopping and not isinstance(request, protocol.Shutdown):
            raise Refusal("stopping", "The daemon is shutting down.")
        cue = None
        try:
            if isinstance(request, protocol.Play | protocol.Interrupt):
                output, cue, body = playback.decide(self._processes, request)
                accepted = AcceptedRequest()
            else:
                accepted, body = self._effects(request)
        except ArfdError as error:
            raise Refusal("bad_value", str(error)) from None
        reply = msgspec.json.encode({"ok": True, **body})
        if digest:
            accepted = replace(accepted, replies={digest: Reply(reply, time.time())})
        moves_file = any(self._moves_file(*each) for each in accepted.recorders.items())
        self._processes.stopping |= isinstance(request, protocol.Shutdown)
        self.accept(accepted, is_urgent=isinstance(request, protocol.Shutdown) or moves_file)
        if cue:  # after the reply is kept, so that no retry can play it twice
            self._run.output_logs(output).requests.append(msgspec.msgpack.encode(cue))
        return reply

    def accept(self, accepted: AcceptedRequest, is_urgent: bool) -> None:
        """Commit a request to the log and apply it, or raise and change nothing."""
        readers = [r.key for r in self.rig.recorders.values() if _concerns(self.rig, accepted, r)]
        self._backlog.append(msgspec.msgpack.encode(accepted), readers, is_urgent)
        self.changes.apply(accepted)
        self.changes.offset, self.is_unsaved = self._run.requests.end, True
        for name, order in accepted.orders.items():
            if order.op in ("begin", "end"):
                self.open_stimuli[name][order.name] += 1 if order.op == "begin" else -1
                self.open_stimuli[name] = +self.open_stimuli[name]
            elif order.op != "mark":
                self._unread[name].append(self.changes.offset)
        if accepted.tuned:
            self._run.wakeup.send()

    def _effects(self, request: protocol.Request) -> tuple[AcceptedRequest, Body]:
        if isinstance(request, protocol.Shutdown):
            return AcceptedRequest(), {}
        if isinstance(request, protocol.Tune):
            return tune.decide(self._run, self.changes, request)
        names = self._recorders(request.recorder)
        for name in names:
            devices = self.rig.by_device(self.rig.recorders[name].channels)
            if all(self._run.ring(device).ended for device in devices):
                raise Refusal("stopping", f'The replay of recorder "{name}" has ended.')
        op, now_ns, warnings = _ORDERS[type(request)], steady_ns(), list[str]()
        if isinstance(request, protocol.Timed):
            self._check_annotation(request, names)
            frames = {name: self._frame(name, now_ns, request.time) for name in names}
            accepted = AcceptedRequest(
                {name: Order(op, frames[name], request.name) for name in names}
            )
        else:
            changed = {name: self._changed(name, request) for name in names}
            rules.check_recorders(self.rig, self.changes.recorders | changed)
            self._check_orders(request, changed)
            frames = {name: self._frame(name, now_ns, None) for name in names}
            new_file = isinstance(request, protocol.Split) and request.new_file
            orders = {}
            for name in names:
                metadata = rules.metadata_of(self.rig.recorders[name], changed[name])
                # What was marked before this request belongs before it, and what follows after.
                frames[name] = self._least_frames[name] = frames[name] + 1
                orders[name] = Order(op, frames[name], "", metadata, new_file)
            after = self.changes.recorders | changed
            for name in boxes.displaced(self.rig, names, after):
                orders[name] = Order("release", self._frame(name, now_ns, None))
            warnings = boxes.warnings(self.rig, self.changes, after)
            at = {
                rule.name: self._processes.frame_now(self.rig.part_of(rule).device.name, now_ns) + 1
                for rule in boxes.switched_rules(self.rig, self.changes.recorders, after)
            }
            accepted = AcceptedRequest(orders, changed, frames=at)
        body: Body = {"frame": frames[names[0]], "frames": frames}
        return accepted, body | ({"warnings": warnings} if warnings else {})

    def _recorders(self, wanted: protocol.Recorders) -> list[str]:
        known = list(self.rig.recorders)
        if wanted is None and len(known) > 1:
            raise Refusal(
                "recorder_needed", f'Name a recorder, or "*" for all: {", ".join(known)}.'
            )
        names = [wanted] if isinstance(wanted, str) else wanted or known
        for name in names:
            if name != "*" and name not in known:
                hint = suggest(name[:50], known)
                raise Refusal("unknown_recorder", f'There is no recorder "{name[:50]}". {hint}')
        return known if "*" in names else list(dict.fromkeys(names))

    def _check_orders(self, request: protocol.Request, changed: dict[str, RecorderChanges]) -> None:
        """Refuse the request if a recorder already has too many orders waiting.

        Each order may need a new entry or file, so a flood of them would lose samples.
        """
        statuses = recorder_statuses(self._run)
        for name in changed:
            unread, status = self._unread[name], statuses[name]
            while unread and unread[0] <= status.commands:
                unread.popleft()
            most = max(_MOST_ORDERS // (1 + len(self.rig.recorders[name].channels) // 16), 8)
            stops = isinstance(request, protocol.Stop) and self.changes.recorders[name].running
            if status.state == "failed" and self._moves_file(name, changed[name]):
                most *= _MORE_FOR_A_CURE
            if len(unread) + status.orders >= most and not stops:
                raise Refusal(
                    "busy",
                    f'Recorder "{name}" has {most} changes to make already. '
                    "Send requests more slowly.",
                )

    def _moves_file(self, name: str, changes: RecorderChanges) -> bool:
        now = rules.file_of(self.rig, name, self.changes.recorders[name])
        return now != rules.file_of(self.rig, name, changes)

    def _check_annotation(self, request: protocol.Timed, names: list[str]) -> None:
        check_text("name", request.name)
        for name in names:
            stimuli = self.open_stimuli[name]
            if isinstance(request, protocol.End) and not stimuli[request.name]:
                raise Refusal("not_begun", f'"{request.name}" has not begun on recorder "{name}".')
            if isinstance(request, protocol.Begin) and stimuli.total() >= _MOST_OPEN_STIMULI:
                raise Refusal("bad_value", f"{stimuli.total()} stimuli have not ended. End some.")

    def _frame(self, recorder: str, now_ns: int, unix_s: float | None) -> int:
        """Return the frame of the recorder's primary device at `unix_s`, or now if that is None."""
        device = self.rig.primary(self.rig.recorders[recorder]).name
        ring, frame = self._processes.clock_of(device), self._processes.frame_now(device, now_ns)
        if unix_s is None or ring is None:
            self._least_frames[recorder] = max(frame, self._least_frames[recorder])
            return self._least_frames[recorder]
        ahead_s = unix_s - ring.utc_at(frame) / 1e9
        if not -_PAST_S <= ahead_s <= _FUTURE_S:
            raise Refusal(
                "bad_value",
                f"time is {ahead_s:+.0f} s from the rig's clock, but must be Unix seconds from an "
                "hour ago to a minute ahead.",
            )
        return round(ring.frame_at(round(unix_s * 1e9) - ring.anchor().utc_offset_ns))

    def _changed(self, name: str, request: protocol.Request) -> RecorderChanges:
        old = self.changes.recorders[name]
        if isinstance(request, protocol.Stop):
            return replace(old, running=False, until_stop={})
        if not isinstance(request, protocol.Start | protocol.Set):
            return old
        values = {k: None if v is None else as_text(v) for k, v in request.metadata.items()}
        check_metadata({key: value or "" for key, value in values.items()})
        if isinstance(request, protocol.Start):
            return replace(old, running=True, until_stop=values or old.until_stop)
        overrides = rules.with_values(self.rig.recorders[name].metadata, old.overrides, values)
        kept = {key: value for key, value in old.until_stop.items() if key not in values}
        return replace(old, overrides=overrides, until_stop=kept)
