"""The `Client` with which an experiment script controls one rig."""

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
    """A connection to one running rig.

    A client connects at its first call, so you can make it before the daemon starts. It then stays
    with that rig. Threads may share a client, but a forked process needs its own. Use it in a
    `with` block, or call `close` at the end.

    A call is repeated until the daemon answers or `timeout` has passed, and takes effect at most
    once. Every method that talks to the daemon can raise `Refused` if the daemon rejects the
    request, and `NoAnswer` if it does not answer in time. Warnings in a reply go to the logger
    `arfctl`.

    Several methods take `recorder`: a recorder's name, a list of names, or `"*"` for all. They
    return the *frame* at which the request took effect. That is the number of a sample on the first
    recorder's primary device, counted from 0 at the daemon's start.

    Args:
        rig: The name of a rig on this computer. By default, the only one that is running.
        endpoint: The rig's address, such as `tcp://rig7:5555`, in place of its name.
        recorder: The default `recorder` of every call. A rig with one recorder needs none.
        timeout: How long each call waits for an answer, in seconds.
        key: Your `.key_secret` file, for a rig that encrypts its connections.
        server_key: That rig's `.key` file.

    Raises:
        Error: If both `rig` and `endpoint` are given, or the address or a key is not valid.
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
            raise Error(
                f'"{rig}" is not the name of a rig. If it is an address, give it as endpoint.'
            )
        self._recorder, self._timeout_s = recorder, _positive(timeout)
        where = None if endpoint is None else address.checked(endpoint)
        self._link = Link(rig, where, keys.load(key, server_key))

    def request(self, op: str, /, **fields: Any) -> dict[str, Any]:
        """Send any request of the protocol, and return the whole reply as a dictionary.

        Args:
            op: The request's name, such as `"mark"`.
            **fields: The request's fields. Those that are None are left out.
        """
        if fields.get("recorder") is None:
            fields["recorder"] = self._recorder
        given = {key: value for key, value in fields.items() if value is not None}
        asked_at = monotonic()
        reply = self._link.ask(op, given, self._timeout_s)
        if op in _TIMED and "time" not in given and (late_s := monotonic() - asked_at) > _LATE_S:
            text = "The %s of %r may be up to %.1f s late: the daemon was slow to answer."
            _log.warning(text, op, given.get("name"), late_s)
        return reply

    def status(self) -> Status:
        """Return the state of the rig, and of its recorders, devices and detectors."""
        return msgspec.convert(self.request("status"), Status)

    def history(self, hours: float = 24.0) -> list[PastProblem]:
        """Return what has gone wrong lately, the oldest problem first.

        Args:
            hours: How far to look back.

        Returns:
            A dictionary for each problem, with `start`, `stop`, `subject` and `message`. The
                times are Unix seconds, and `stop` is None while the problem lasts.
        """
        return list(self.request("history", hours=hours)["history"])

    def wait(self, timeout: float = 60.0) -> Status:
        """Wait until the rig answers and is healthy, and return its status.

        Args:
            timeout: The longest wait, in seconds.

        Raises:
            Error: With the code `unhealthy`, if the rig still has a problem after `timeout`.
            NoAnswer: If the rig has not answered by then.
        """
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
        """Start or resume recording, and return the frame.

        Args:
            metadata: Values to store with each entry until `stop`, such as `{"trial": 3}`.
            recorder: Which recorders to start.
        """
        return self._frame("start", metadata=dict(metadata or {}), recorder=recorder)

    def stop(self, *, recorder: Recorders = None) -> int:
        """Close the open entry and stop recording, and return the frame.

        The recorder stays stopped until `start`. Unless it is a manual recorder, its feedback rules
        are paused until then too.

        Args:
            recorder: Which recorders to stop.
        """
        return self._frame("stop", recorder=recorder)

    def split(self, *, new_file: bool = False, recorder: Recorders = None) -> int:
        """Continue recording in a new entry with no sample lost, and return the frame.

        Args:
            new_file: Also close the file and continue in a new one, so that other programs can
                open the old one.
            recorder: Which recorders to split.
        """
        return self._frame("split", new_file=new_file, recorder=recorder)

    def set(self, metadata: Metadata, *, recorder: Recorders = None) -> int:
        """Change the metadata from now on, and return the frame.

        An open entry is split there, so that each entry has one set of metadata.

        Args:
            metadata: The keys to change, such as `{"animal": "bu38"}`. None deletes a key.
            recorder: Which recorders to change.
        """
        return self._frame("set", metadata=dict(metadata), recorder=recorder)

    def mark(self, name: str, *, time: float | None = None, recorder: Recorders = None) -> int:
        """Store a named point in time, and return its frame.

        Args:
            name: The text to store, such as `"peck"`.
            time: When it happened, in Unix seconds, from an hour ago to a minute ahead. By
                default, when the request reaches the daemon.
            recorder: Which recorders store it.
        """
        return self._frame("mark", name=name, time=time, recorder=recorder)

    def begin(self, name: str, *, time: float | None = None, recorder: Recorders = None) -> int:
        """Store the start of a stimulus that your script presents, and return its frame.

        Args:
            name: The stimulus. Give the same name to `end`.
            time: When it began, in Unix seconds. By default, when the request arrives.
            recorder: Which recorders store it.
        """
        return self._frame("begin", name=name, time=time, recorder=recorder)

    def end(self, name: str, *, time: float | None = None, recorder: Recorders = None) -> int:
        """Store the end of a stimulus, and return its frame.

        Args:
            name: The name that was given to `begin`.
            time: When it ended, in Unix seconds. By default, when the request arrives.
            recorder: Which recorders store it.

        Raises:
            Refused: With the code `not_begun`, if no stimulus of that name is open.
        """
        return self._frame("end", name=name, time=time, recorder=recorder)

    def tune(
        self, detector: str, /, *, channel: str | None = None, **settings: Any
    ) -> dict[str, Any]:
        """Change a running detector or feedback rule, and return the settings that are now set.

        Args:
            detector: The name of the detector or the rule.
            channel: Change the detector only on this channel.
            **settings: New values, with the configuration's names and units, such as
                `threshold=5`. None restores the default, or with `channel` the value that the
                whole detector has.

        Raises:
            Refused: With the code `unknown_detector` or `bad_value`.
        """
        reply = self._order("tune", detector=detector, channel=channel, settings=settings)
        return dict(reply["settings"])

    def reload(self, timeout: float = 300.0) -> dict[str, Any]:
        """Make the daemon read its configuration file again, and return what has changed.

        Args:
            timeout: The longest wait, in seconds.

        Returns:
            The reply. Its lists `added`, `changed` and `removed` name the configuration's tables.
                It also has `reopened`, `split`, `frames` and `warnings`.

        Raises:
            Refused: With the code `bad_config`, if the file has a mistake or the change needs a
                restart. The rig then continues as it was.
        """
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
        """Play sounds one after another, after any that are already waiting.

        Args:
            names: The names of files in the output's folder, without their endings.
            output: The output to play on. A rig with one output needs none.
            gain: Decibels to add to the output's own gain. With a list, each sound is played at
                each gain.
            repeats: How many times to go through the list.
            shuffle: Use a new random order each time.
            seed: Give an earlier reply's `seed` to repeat its order and its gaps.
            gap: The silence between two sounds, in seconds. With a pair such as `(2, 4)`, each
                silence is drawn at random from that range.
            wait: Return only when the last sound has ended.

        Returns:
            The reply, with the `output`, the `count` of sounds, their total `seconds`, the
                `seed`, the number of this `request`, and the daemon's `run`.

        Raises:
            Refused: If a sound or the output is unknown, a gain would clip, or the card is not
                running.
            Error: With `wait`, and with the code `incomplete`, if a sound was cut or not played.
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
                    raise Error(
                        "A sound was cut or not played. See the `played` table.", "incomplete"
                    )
                break
            sleep(_PLAY_POLL_S)
        return reply

    def interrupt(self, output: str | None = None) -> None:
        """Stop the sound that is playing, and cancel those that are waiting.

        Args:
            output: The output to silence. A rig with one output needs none.
        """
        self.request("interrupt", output=output)

    def shutdown(self, timeout: float = 60.0) -> None:
        """Stop the daemon, and wait until it has closed its files.

        Args:
            timeout: The longest wait, in seconds.

        Raises:
            NoAnswer: If the daemon is still running after `timeout`.
        """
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
        """Record for the length of a `with` block, which gets the first frame.

        This calls `start`, and then `stop` even if the block raises an exception.

        Args:
            metadata: Values to store with each entry, as for `start`.
            recorder: Which recorders to start and stop.
        """
        frame = self.start(metadata, recorder=recorder)
        try:
            yield frame
        finally:
            self.stop(recorder=recorder)

    @contextmanager
    def stimulus(self, name: str, *, recorder: Recorders = None) -> Iterator[int]:
        """Store a stimulus that lasts as long as a `with` block, which gets the first frame.

        This calls `begin`, and then `end` even if the block raises an exception. If a restart of
        the daemon has already ended the stimulus, a warning is logged.

        Args:
            name: The stimulus.
            recorder: Which recorders store it.
        """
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
        """Subscribe to the events that detectors find from now on.

        Args:
            detector: Only this detector's events. By default, those of all detectors.
            channel: Only those of this channel. `"probe"` also means `probe_001` and so on.

        Raises:
            Error: If the rig has no such detector or channel.
        """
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
        """Subscribe to the samples of one or more channels from now on, in blocks.

        Args:
            channel: A channel's name. `"probe"` also means `probe_001` and so on.
            *more: Further channels.

        Raises:
            Error: If the rig has no such channel.
        """
        status = self.status()
        known = [name for device in status.devices.values() for name in device.channels]
        names = [name for each in (channel, *more) for name in _chosen("channel", each, known)]
        return self._subscribe(status, [f"samples.{name}" for name in names], SampleReader())

    def messages(self, topic: str, /, *more: str) -> Subscription[Message]:
        """Subscribe to what the daemon publishes under one or more topics.

        Args:
            topic: A topic of the protocol, such as `"gap"` or `"entry.box1"`.
            *more: Further topics.

        Raises:
            Error: If the rig has no such topic.
        """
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
        """Close the connection and this client's subscriptions.

        No other thread may still be using them.
        """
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
    """Return that name, or the channels of the range that it stands for.

    An unknown name raises an error, because a subscription to it would wait for ever.
    """
    if name in known:
        return [name]
    member = re.compile(rf"{re.escape(name)}_\d{{3,}}")
    if members := list(filter(member.fullmatch, known)):
        return members
    choices = ", ".join(list(known)[:20]) + ", ..." * (len(known) > 20)
    raise Error(f'There is no {what} "{name}". Choose from: {choices}.')
