"""The changes that requests have made on top of the configuration. It uses no socket or file."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from arfd.arf.model.spec import check_metadata
from arfd.config import edit, pattern
from arfd.config.rig import RecorderConfig, Rig
from arfd.config.tuning import Tuned, by_channel, channel_key, values_for
from arfd.errors import ArfdError
from arfd.live.control.startup.sounds import check_rule
from arfd.live.memory.messages import AcceptedRequest, Override, RecorderChanges, Reply
from arfd.live.memory.playback import DecodedSound
from arfd.live.memory.setup import settings_of
from arfd.protocol import REPLY_MEMORY_S

Sounds = dict[str, list[DecodedSound]]

FORMAT = 1
_MOST_REPLIES = 100_000


def _over(base: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in {**base, **values}.items() if value is not None}


def overridden(configured: Mapping[str, Any], overrides: Mapping[str, Override]) -> dict[str, Any]:
    return _over(configured, _given(overrides))


def with_values(
    configured: Mapping[str, Any], overrides: Mapping[str, Override], values: Mapping[str, Any]
) -> dict[str, Override]:
    """Return the overrides after a request has set `values`. A value of None deletes its key."""
    merged = {**overrides, **{k: Override(v, configured.get(k)) for k, v in values.items()}}
    return _unedited(configured, merged)


def _unedited(configured: Mapping[str, Any], found: Mapping[str, Override]) -> dict[str, Override]:
    return {k: o for k, o in found.items() if o.configured == configured.get(k) != o.value}


def listed(values: Mapping[str, Any]) -> str:
    return " ".join(f"{k}={'(unset)' if v is None else v}" for k, v in values.items())


def metadata_of(recorder: RecorderConfig, changes: RecorderChanges) -> dict[str, str]:
    return _over(overridden(recorder.metadata, changes.overrides), changes.until_stop)


def file_of(rig: Rig, name: str, changes: RecorderChanges) -> Path:
    """Return a recorder's file path under those changes, ignoring the date."""
    recorder = rig.recorders[name]
    return pattern.undated_path(rig, recorder, metadata_of(recorder, changes))


def stopped_among(recorders: Mapping[str, RecorderChanges]) -> set[str]:
    return {name for name, each in recorders.items() if not each.running}


def check_settings(rig: Rig, sounds: Sounds, name: str, tuned: Tuned) -> None:
    """Raise if the settings of a detector or a feedback rule are invalid.

    For a detector, this also checks the settings of each channel that has its own.
    """
    if name in rig.rules:
        return check_rule(rig, sounds, rig.rules[name], tuned[name])
    own = by_channel(tuned, name)
    for part in rig.parts_of(rig.detectors[name]):
        settings_of(part, tuned[name])
        for channel in own.keys() & {channel.name for channel in part.channels}:
            settings_of(part, values_for(tuned, name, channel))


def check_recorders(rig: Rig, recorders: Mapping[str, RecorderChanges]) -> None:
    """Raise unless each running recorder has a file of its own, now and after a `stop`.

    A stopped recorder may name another's file meanwhile, as when two animals swap boxes.
    """
    now = {name: metadata_of(r, recorders[name]) for name, r in rig.recorders.items()}
    later = {
        name: overridden(r.metadata, recorders[name].overrides) for name, r in rig.recorders.items()
    }
    for metadata in (now, later):
        for values in metadata.values():
            check_metadata(values)
        pattern.check_distinct(rig, metadata, stopped_among(recorders))


class Notices(NamedTuple):
    """Sentences that say which requested changes a configuration edit drops, and which it keeps."""

    dropped: list[str]  # or moved to another name
    kept: list[str]


def _given(overrides: Mapping[str, Override]) -> dict[str, Any]:
    return {key: override.value for key, override in overrides.items()}


def _beaten(configured: Mapping[str, Any], overrides: Mapping[str, Override]) -> dict[str, Any]:
    """Return the values from requests that an edit has replaced with other ones."""
    kept = _unedited(configured, overrides)
    return {k: v for k, v in _given(overrides).items() if k not in kept and v != configured.get(k)}


def _reconciled_recorders(
    before: Mapping[str, RecorderChanges], rig: Rig
) -> tuple[dict[str, RecorderChanges], list[str]]:
    inputs = edit.inputs_of(rig)
    renames = edit.renames({name: each.inputs for name, each in before.items()}, inputs)
    recorders, dropped = {}, list[str]()
    for name, recorder in rig.recorders.items():
        now = RecorderChanges(recorder.mode, recorder.mode != "manual", inputs=inputs[name])
        was = next((old for old, new in renames.items() if new == name), name)
        if old := before.get(was):
            now = replace(now, overrides=_unedited(recorder.metadata, old.overrides))
            if old.mode == recorder.mode:  # under a new name it is safer to record than not to
                running = old.running or (was != name and now.running)
                now = replace(now, running=running, until_stop=old.until_stop)
            dropped += _recorder_notices(recorder, was, old, now)
        recorders[name] = now
    for name in sorted(before.keys() - rig.recorders.keys() - renames.keys()):
        old = before[name]
        if values := _given(old.overrides) | old.until_stop:
            dropped.append(
                f'Recorder "{name}" is gone, so what was set on it is dropped: {listed(values)}.'
            )
        if old.running == (old.mode == "manual"):
            op = "start" if old.running else "stop"
            dropped.append(f'Recorder "{name}" is gone, so its `{op}` no longer applies.')
    return recorders, dropped


def _recorder_notices(
    recorder: RecorderConfig, was: str, old: RecorderChanges, now: RecorderChanges
) -> Iterator[str]:
    name = recorder.name
    if was != name and (values := _given(now.overrides) | now.until_stop):
        yield f'Recorder "{name}" takes over what was set on "{was}": {listed(values)}.'
    if old.inputs not in ([], now.inputs) and (values := _given(now.overrides) | now.until_stop):
        yield (
            f'Recorder "{name}" has other inputs now. What was set stays with its name, and does '
            f"not follow the old inputs: {listed(values)}. Check that this is intended."
        )
    if values := _beaten(recorder.metadata, old.overrides):
        yield (
            f'Recorder "{name}" drops what was set, because an edit of the configuration '
            f"replaces it: {listed(values)}."
        )
    if old.until_stop and not now.until_stop:
        yield f'Recorder "{name}" drops the metadata of its `start`: {listed(old.until_stop)}.'
    if old.running == (old.mode == "manual") and old.running != now.running:
        what = (
            "is stopped, though it had been started"
            if old.running
            else "runs, though it had been stopped"
        )
        key = "mode" if was == name else "name"
        yield f'Recorder "{name}" {what}, because its {key} has changed.'


def _reconciled_detectors(
    before: Mapping[str, dict[str, Override]], rig: Rig, sounds: Sounds
) -> tuple[dict[str, dict[str, Override]], list[str]]:
    detectors, dropped, tried = {}, [], set(rig.tunable)
    for name, settings in rig.tunable.items():
        detectors[name] = _unedited(settings, overrides := before.get(name, {}))
        if values := _beaten(settings, overrides):
            dropped.append(
                f'"{name}" drops what was tuned, because an edit of the configuration '
                f"replaces it: {listed(values)}."
            )
        tuned = {name: overridden(settings, detectors[name])}
        try:
            check_settings(rig, sounds, name, tuned)
        except ArfdError as error:
            values, detectors[name], tuned = _given(detectors[name]), {}, {name: settings}
            dropped.append(f'"{name}" drops what was tuned, {listed(values)}: {error}')
        for channel in rig.detectors[name].channels if name in rig.detectors else ():
            tried.add(key := channel_key(name, channel))
            if own := before.get(key):
                try:
                    check_settings(rig, sounds, name, tuned | {key: overridden({}, own)})
                    detectors[key] = own
                except ArfdError as error:
                    values = _given(own)
                    dropped.append(f'"{name}" drops {listed(values)} on "{channel}": {error}')
    for key in sorted(before.keys() - tried):
        if values := _given(before[key]):
            name, _, channel = key.partition(".")
            what = f'"{name}" on "{channel}"' if channel else f'"{name}"'
            dropped.append(f"{what} is gone, so what was tuned is dropped: {listed(values)}.")
    return detectors, dropped


class Changes(msgspec.Struct):
    recorders: dict[str, RecorderChanges] = {}
    detectors: dict[str, dict[str, Override]] = {}  # also by `channel_key`
    replies: dict[bytes, Reply] = {}
    mount_points: list[str] = []  # the disks of the last run, which the next one waits for
    run: str = ""  # the changes include this run's requests up to `offset`
    offset: int = 0
    format: int = FORMAT

    def apply(self, accepted: AcceptedRequest) -> None:
        if accepted.generation:
            self.recorders, self.detectors = {}, {}
        self.recorders |= accepted.recorders
        self.detectors |= accepted.detectors
        self.replies |= accepted.replies

    def forget_replies(self, now: float) -> None:
        excess = len(self.replies) - _MOST_REPLIES
        old: list[bytes] = []
        for digest, reply in self.replies.items():
            if len(old) >= excess and abs(now - reply.time) < REPLY_MEMORY_S:
                break
            old.append(digest)
        for digest in old:
            del self.replies[digest]

    def reconcile(self, rig: Rig, sounds: Sounds) -> Notices:
        """Fit these changes to the current configuration. Where they conflict, an edit wins."""
        recorders, dropped = _reconciled_recorders(self.recorders, rig)
        try:
            check_recorders(rig, recorders)
        except ArfdError as error:
            raise type(error)(f"{error} (This counts metadata that `arfctl set` gave.)") from None
        detectors, untuned = _reconciled_detectors(self.detectors, rig, sounds)
        self.recorders, self.detectors = recorders, detectors
        return Notices(dropped + untuned, self._differences(rig))

    def _differences(self, rig: Rig) -> list[str]:
        lines = []
        for name, changes in self.recorders.items():
            recorder = rig.recorders[name]
            if not changes.running and recorder.mode != "manual":
                rules = ", and its feedback paused," * bool(rig.rules_of(recorder))
                lines.append(f'Recorder "{name}" stays stopped{rules} until `arfctl start`.')
            if metadata_of(recorder, changes) != recorder.metadata:
                given = _given(changes.overrides) | changes.until_stop
                lines.append(f'Recorder "{name}" keeps what was set: {listed(given)}.')
        for key, overrides in self.detectors.items():
            if values := listed(_given(overrides)):
                name, _, channel = key.partition(".")
                what = "Feedback" if name in rig.rules else "Detector"
                where = f' on "{channel}"' if channel else ""
                lines.append(f'{what} "{name}" stays tuned{where} to {values}.')
        return lines

    def metadata(self, rig: Rig) -> dict[str, dict[str, str]]:
        return {name: metadata_of(r, self.recorders[name]) for name, r in rig.recorders.items()}

    def tuned(self, rig: Rig) -> Tuned:
        configured = rig.tunable
        return {key: overridden(configured.get(key, {}), o) for key, o in self.detectors.items()}

    def stop_manual_recorders(self) -> None:
        """Stop the manual recorders, as a clean stop of the daemon does and a crash does not."""
        for name, changes in self.recorders.items():
            if changes.mode == "manual":
                self.recorders[name] = replace(changes, running=False, until_stop={})
