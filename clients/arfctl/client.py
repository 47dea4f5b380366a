"""One rig, as an experiment script sees it."""

import logging
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from time import monotonic, sleep
from typing import Any, Self, TypeVar

import msgspec

from arfctl import address, keys
from arfctl.errors import Error, NoAnswer, Refused
from arfctl.link import Link
from arfctl.replies import Event, Message, PastProblem, Samples, Status
from arfctl.subscription import SampleReader, Subscription, as_event

T = TypeVar("T")
Recorders = str | Sequence[str] | None
Metadata = Mapping[str, str | int | float | bool | None]

_TOPICS = ("event", "entry", "gap", "health", "level", "samples", "stimulus")
_TIMED = ("mark", "begin", "end")
_LATE_S = 0.5
_POLL_S = 0.1
_PLAY_POLL_S = 0.03

_log = logging.getLogger("arfctl")


class Client:
    """Talks to the rig of that name, the one at `endpoint`, or else the only one running.

    `recorder` is the default for every call. A call is retried for `timeout` seconds, and takes
    effect once at most. `key` (your .key_secret file) and `server_key` (the rig's .key file) are
    for a rig that asks for CURVE. Threads may share a client.
    """

    def __init__(
        self,
        rig: str | None = None,
        *,
        endpoint: str | None = None,
        recorder: Recorders = None,
        timeout: float = 15.0,
        key: keys.KeyFile | None = None,
        server_key: keys.KeyFile | None = None,
    ) -> None:
        if rig is not None and endpoint is not None:
            raise Error("Give a rig's name or an endpoint, not both.")
        if rig is not None and "/" in rig:
            raise Error(f'"{rig}" is no name of a rig. If it is an address, give it as endpoint.')
        self._recorder, self._timeout_s = recorder, _positive(timeout)
        where = None if endpoint is None else address.checked(endpoint)
        self._link = Link(rig, where, keys.load(key, server_key))

    def request(self, op: str, /, **fields: Any) -> dict[str, Any]:
        """Any request of the protocol, and its whole reply. Fields that are None are left out."""
        if fields.get("recorder") is None:
            fields["recorder"] = self._recorder
        given = {key: value for key, value in fields.items() if value is not None}
        asked_at = monotonic()
        reply = self._link.ask(op, given, self._timeout_s)
        if op in _TIMED and "time" not in given and (late_s := monotonic() - asked_at) > _LATE_S:
            text = "The %s of %r may lie up to %.1f s late: the daemon was slow to answer."
            _log.warning(text, op, given.get("name"), late_s)
        return reply

    def status(self) -> Status:
        return msgspec.convert(self.request("status"), Status)

    def history(self, hours: float = 24.0) -> list[PastProblem]:
        """Return what went wrong in the last `hours`, the oldest first.

        Each item is a dictionary of `start`, `stop`, `subject` and `message`.
        """
        return list(self.request("history", hours=hours)["history"])

    def wait(self, timeout: float = 60.0) -> Status:
        """Until the rig answers and is healthy."""
        deadline = monotonic() + _positive(timeout)
        while True:
            # The last look gets time enough to say what is wrong.
            reply = self._link.ask("status", {}, max(deadline - monotonic(), 1.0))
            if (status := msgspec.convert(reply, Status)).healthy:
                return status
            if monotonic() >= deadline:
                problems = " ".join(status.problems)
                raise Error(f'Rig "{status.rig}" is still unhealthy. {problems}', "unhealthy")
            sleep(_POLL_S)

    def _order(self, op: str, **fields: Any) -> dict[str, Any]:
        """Make a request, and log the warnings in its reply."""
        reply = self.request(op, **fields)
        for warning in reply.get("warnings", ()):
            _log.warning("%s", warning)
        return reply

    def _frame(self, op: str, **fields: Any) -> int:
        return int(self._order(op, **fields)["frame"])

    def start(self, metadata: Metadata | None = None, *, recorder: Recorders = None) -> int:
        """Start or resume recording. The metadata lasts until `stop`. Returns the frame."""
        return self._frame("start", metadata=dict(metadata or {}), recorder=recorder)

    def stop(self, *, recorder: Recorders = None) -> int:
        """Close the entry. The recorder stays stopped, and its feedback rules paused."""
        return self._frame("stop", recorder=recorder)

    def split(self, *, new_file: bool = False, recorder: Recorders = None) -> int:
        """Go on in a new entry, or in a new file."""
        return self._frame("split", new_file=new_file, recorder=recorder)

    def set(self, metadata: Metadata, *, recorder: Recorders = None) -> int:
        """Change the metadata of the entries that follow. None deletes a key."""
        return self._frame("set", metadata=dict(metadata), recorder=recorder)

    def mark(self, name: str, *, time: float | None = None, recorder: Recorders = None) -> int:
        """A point event, at `time` (Unix seconds) or else on arrival."""
        return self._frame("mark", name=name, time=time, recorder=recorder)

    def begin(self, name: str, *, time: float | None = None, recorder: Recorders = None) -> int:
        """The start of a stimulus."""
        return self._frame("begin", name=name, time=time, recorder=recorder)

    def end(self, name: str, *, time: float | None = None, recorder: Recorders = None) -> int:
        """The end of a stimulus."""
        return self._frame("end", name=name, time=time, recorder=recorder)

    def tune(
        self, detector: str, /, *, channel: str | None = None, **settings: Any
    ) -> dict[str, Any]:
        """Change a detector or a feedback rule. None restores a default. Returns what is set.

        With `channel`, only that one changes, and None restores the detector's own setting.
        """
        reply = self._order("tune", detector=detector, channel=channel, settings=settings)
        return dict(reply["settings"])

    def reload(self, timeout: float = 300.0) -> dict[str, Any]:
        """Have the daemon read its configuration again. Returns the reply: what has changed."""
        self.status()  # so that a rig that is not there is not waited for as long as a check
        return self._link.ask("reload", {}, _positive(timeout))

    def play(
        self,
        names: str | Sequence[str],
        *,
        output: str | None = None,
        gain: float | Sequence[float] = 0.0,
        repeats: int = 1,
        shuffle: bool = False,
        seed: int | None = None,
        gap: float | Sequence[float] = 0.0,
        wait: bool = False,
    ) -> dict[str, Any]:
        """Play sounds in turn, after what is already waiting. Returns the reply.

        With several gains, each sound is played at each. With two gaps, each silence is drawn
        between them. With `wait`, returns once they are over, and raises unless each was played
        whole.
        """
        order = {"repeats": repeats, "shuffle": shuffle, "seed": seed, "gap": gap}
        listed = [names] if isinstance(names, str) else list(names)
        reply = self.request("play", names=listed, output=output, gain=gain, **order)
        while wait:
            status = self.status()
            if status.run != reply["run"]:
                raise Error("The daemon was restarted, which ended the playback.", "incomplete")
            found = status.outputs.get(reply["output"])
            if found is None or found.done + found.waiting < reply["request"]:
                raise Error("A reload changed the output, which ended the playback.", "incomplete")
            if found.done >= reply["request"]:
                if reply["request"] in found.incomplete:
                    raise Error("A sound was cut or not played. `played` says which.", "incomplete")
                break
            sleep(_PLAY_POLL_S)
        return reply

    def interrupt(self, output: str | None = None) -> None:
        """Stop the sound that is playing, and drop those that wait."""
        self.request("interrupt", output=output)

    def shutdown(self, timeout: float = 60.0) -> None:
        """Stop the daemon, and wait until it has closed its files."""
        deadline = monotonic() + _positive(timeout)
        self.request("shutdown")
        while address.is_listening(self._link.endpoint or ""):
            if monotonic() >= deadline:
                raise NoAnswer(f"The daemon is still stopping after {timeout:g} s. See its log.")
            sleep(_POLL_S / 2)

    @contextmanager
    def recording(
        self, metadata: Metadata | None = None, *, recorder: Recorders = None
    ) -> Iterator[int]:
        """`start`, and `stop` however the block ends."""
        frame = self.start(metadata, recorder=recorder)
        try:
            yield frame
        finally:
            self.stop(recorder=recorder)

    @contextmanager
    def stimulus(self, name: str, *, recorder: Recorders = None) -> Iterator[int]:
        """`begin`, and `end` however the block ends."""
        frame = self.begin(name, recorder=recorder)
        try:
            yield frame
        finally:
            try:
                self.end(name, recorder=recorder)
            except Refused as refusal:
                if refusal.code != "not_begun":
                    raise
                _log.warning("Stimulus %r had already ended, as it does at a restart.", name)

    def events(
        self, detector: str | None = None, channel: str | None = None
    ) -> Subscription[Event]:
        """What the detectors find from now on: all of them, or one, on all channels or one."""
        status = self.status()
        known = status.detectors
        if not known:
            raise Error(f'Rig "{status.rig}" has no detector. Add one to its configuration.')
        names = list(known) if detector is None else _chosen("detector", detector, known)
        topics = [f"event.{name}" for name in names]
        if channel is not None:
            watched = {each: None for name in names for each in known[name].channels}
            members = _chosen("channel with a detector", channel, watched)
            topics = [f"{topic}.{member}" for topic in topics for member in members]
        return self._subscribe(status, topics, as_event)

    def samples(self, channel: str, /, *more: str) -> Subscription[Samples]:
        """Blocks of those channels from now on, as numpy arrays."""
        status = self.status()
        known = [name for device in status.devices.values() for name in device.channels]
        names = [name for each in (channel, *more) for name in _chosen("channel", each, known)]
        return self._subscribe(status, [f"samples.{name}" for name in names], SampleReader())

    def messages(self, topic: str, /, *more: str) -> Subscription[Message]:
        """What is published under those topics, such as "gap" or "entry.box1"."""
        status = self.status()
        known = _topics(status)
        topics = [name for each in (topic, *more) for name in _chosen("topic", each, known)]
        return self._subscribe(status, topics, lambda message: message)

    def _subscribe(
        self, status: Status, topics: list[str], convert: Callable[[Message], T]
    ) -> Subscription[T]:
        where = address.publish_address(self._link.endpoint or "", status.publish)
        return Subscription(self._link, where, topics, convert, self._timeout_s)

    def close(self) -> None:
        """Also closes this client's subscriptions. No other thread may still be using them."""
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _positive(timeout: float) -> float:
    if not timeout > 0:
        raise Error(f"The timeout is {timeout}, but must be more than 0 seconds.")
    return timeout


def _topics(status: Status) -> list[str]:
    topics = [*_TOPICS, *(f"entry.{name}" for name in status.recorders)]
    topics += [f"stimulus.{name}" for name in status.outputs]
    for name, device in status.devices.items():
        topics += [f"gap.{name}", f"level.{name}", *(f"samples.{c}" for c in device.channels)]
    for name, detector in status.detectors.items():
        topics += [f"event.{name}", *(f"event.{name}.{c}" for c in detector.channels)]
    return topics + [f"preview.{each}" for each in topics if each.startswith(("samples", "event"))]


def _chosen(what: str, name: str, known: Collection[str]) -> list[str]:
    """That name, or the members of the range that it stands for. A slip would wait for ever."""
    if name in known:
        return [name]
    member = re.compile(rf"{re.escape(name)}_\d{{3,}}")
    if members := list(filter(member.fullmatch, known)):
        return members
    choices = ", ".join(list(known)[:20]) + ", ..." * (len(known) > 20)
    raise Error(f'There is no {what} "{name}". Choose from: {choices}.')
