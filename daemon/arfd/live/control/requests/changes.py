"""What requests have changed, laid over the configuration. Knows no socket or file."""

from collections.abc import Mapping
from typing import Any

import msgspec

from arfd.arf.model.spec import check_metadata
from arfd.config import pattern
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
    return _over(configured, {key: override.value for key, override in overrides.items()})


def with_values(
    configured: Mapping[str, Any], overrides: Mapping[str, Override], values: Mapping[str, Any]
) -> dict[str, Override]:
    """The overrides after a request has set those values, or deleted them with None."""
    merged = {**overrides, **{k: Override(v, configured.get(k)) for k, v in values.items()}}
    return _unedited(configured, merged)


def _unedited(configured: Mapping[str, Any], found: Mapping[str, Override]) -> dict[str, Override]:
    return {k: o for k, o in found.items() if o.configured == configured.get(k) != o.value}


def _listed(values: Mapping[str, Any]) -> str:
    return " ".join(f"{k}={'(unset)' if v is None else v}" for k, v in values.items())


def metadata_of(recorder: RecorderConfig, changes: RecorderChanges) -> dict[str, str]:
    return _over(overridden(recorder.metadata, changes.overrides), changes.until_stop)


def check_settings(rig: Rig, sounds: Sounds, name: str, tuned: Tuned) -> None:
    """Those of one detector, with each of its channels' own, or of one feedback rule."""
    if name in rig.rules:
        return check_rule(rig, sounds, rig.rules[name], tuned[name])
    own = by_channel(tuned, name)
    for part in rig.parts_of(rig.detectors[name]):
        settings_of(part, tuned[name])
        for channel in own.keys() & {channel.name for channel in part.channels}:
            settings_of(part, values_for(tuned, name, channel))


def check_recorders(rig: Rig, recorders: Mapping[str, RecorderChanges]) -> None:
    """The metadata must give every recorder a file of its own, now and after a `stop`."""
    now = {name: metadata_of(r, recorders[name]) for name, r in rig.recorders.items()}
    later = {
        name: overridden(r.metadata, recorders[name].overrides) for name, r in rig.recorders.items()
    }
    for metadata in (now, later):
        for values in metadata.values():
            check_metadata(values)
        pattern.check_distinct(rig, metadata)


class Changes(msgspec.Struct):
    recorders: dict[str, RecorderChanges] = {}
    detectors: dict[str, dict[str, Override]] = {}  # also by `channel_key`
    replies: dict[bytes, Reply] = {}
    mount_points: list[str] = []  # the disks of the last run, which the next one waits for
    run: str = ""  # these hold that run's requests up to this offset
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

    def reconcile(self, rig: Rig, sounds: Sounds) -> list[str]:
        """Fit these to the configuration as it now is: an edit wins. Says what still differs."""
        recorders = {}
        for name, recorder in rig.recorders.items():
            old = self.recorders.get(name)
            overrides = _unedited(recorder.metadata, old.overrides if old else {})
            if old and old.mode == recorder.mode:
                recorders[name] = msgspec.structs.replace(old, overrides=overrides)
            else:
                recorders[name] = RecorderChanges(
                    recorder.mode, recorder.mode != "manual", overrides
                )
        try:
            check_recorders(rig, recorders)
        except ArfdError as error:
            raise type(error)(f"{error} (This counts metadata that `arfctl set` gave.)") from None
        self.recorders = recorders
        detectors = {}
        dropped = []
        for name, settings in rig.tunable.items():
            detectors[name] = _unedited(settings, before := self.detectors.get(name, {}))
            if edited := ", ".join(key for key in before if key not in detectors[name]):
                dropped.append(f'"{name}" has the edited {edited} in place of what was tuned.')
            tuned = {name: overridden(settings, detectors[name])}
            try:
                check_settings(rig, sounds, name, tuned)
            except ArfdError as error:
                detectors[name], tuned = {}, {name: settings}
                dropped.append(f'"{name}" is back at its configured settings: {error}')
            for channel in rig.detectors[name].channels if name in rig.detectors else ():
                if own := self.detectors.get(key := channel_key(name, channel)):
                    try:
                        check_settings(rig, sounds, name, tuned | {key: overridden({}, own)})
                        detectors[key] = own
                    except ArfdError as error:
                        dropped.append(f'"{channel}" is back at the settings of "{name}": {error}')
        self.detectors = detectors
        return dropped + self._differences(rig)

    def _differences(self, rig: Rig) -> list[str]:
        lines = []
        for name, changes in self.recorders.items():
            recorder = rig.recorders[name]
            if not changes.running and recorder.mode != "manual":
                lines.append(f'Recorder "{name}" stays stopped until `arfctl start`.')
            if metadata_of(recorder, changes) != recorder.metadata:
                given = {key: o.value for key, o in changes.overrides.items()} | changes.until_stop
                lines.append(f'Recorder "{name}" keeps what was set: {_listed(given)}.')
        for key, overrides in self.detectors.items():
            if values := _listed({setting: o.value for setting, o in overrides.items()}):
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
        """A clean stop of the daemon ends a manual recording; a crash does not."""
        for name, changes in self.recorders.items():
            if changes.mode == "manual":
                self.recorders[name] = RecorderChanges(changes.mode, False, changes.overrides)
