"""Check a `tune` request, and work out its effects."""

from typing import Any

from arfd import protocol
from arfd.config.rig import RuleConfig
from arfd.config.tuning import (
    EXCLUSIVE,
    REFERENCE,
    Tuned,
    Values,
    by_channel,
    channel_key,
    values_for,
)
from arfd.errors import UsageError, suggest
from arfd.live.control.requests.changes import Changes, check_settings, overridden, with_values
from arfd.live.control.requests.refusal import Refusal
from arfd.live.memory.messages import AcceptedRequest
from arfd.live.memory.run import Run
from arfd.live.memory.setup import settings_of


def decide(
    run: Run, changes: Changes, request: protocol.Tune
) -> tuple[AcceptedRequest, dict[str, Any]]:
    """Check a `tune`, and return its effects and its reply."""
    rig, name, channel = run.rig, request.detector, request.channel
    if name not in rig.tunable:
        hint = suggest(name[:50], rig.tunable)
        raise Refusal("unknown_detector", f'There is no detector "{name[:50]}". {hint}')
    key, configured = name, rig.tunable[name]
    if channel is not None:
        if name in rig.rules:
            raise UsageError(f'Feedback "{name}" has one channel. Tune it without naming that.')
        if channel not in (watched := rig.detectors[name].channels):
            hint = suggest(channel[:50], watched)
            raise UsageError(f'Detector "{name}" watches no channel "{channel[:50]}". {hint}')
        key, configured = channel_key(name, channel), {}
    tuned, given = changes.tuned(rig), request.settings
    if REFERENCE in given:
        raise UsageError(f"{REFERENCE} cannot be tuned. Edit the configuration, and reload.")
    if name in rig.rules:
        given = _with_lists(run, rig.rules[name], given)
    current, before = tuned.get(key, {}), dict(tuned)
    for setting, other in EXCLUSIVE.items():
        if given.get(setting) is not None and other in current:
            given = {other: None} | given
    overrides = with_values(configured, changes.detectors.get(key, {}), given)
    tuned[key] = overridden(configured, overrides)
    unset = {setting: None for setting in given if setting not in tuned[key]}
    check_settings(rig, run.setup.sounds, name, tuned | {name: unset | tuned[name]})
    parts = (part for part in run.detector_parts if part.detector.name == name)
    frames = {part.name: run.ring(part.device.name).head for part in parts}
    if name in rig.rules:
        frames[name] = run.ring(rig.part_of(rig.rules[name]).device.name).head
    accepted = AcceptedRequest(detectors={key: overrides}, tuned={key: tuned[key]}, frames=frames)
    warnings = [] if name in rig.rules else _surprises(run, request, before, tuned)
    reply = {"settings": values_for(tuned, name, channel or "")}
    return accepted, reply | ({"warnings": warnings} if warnings else {})


def _surprises(run: Run, request: protocol.Tune, before: Tuned, after: Tuned) -> list[str]:
    """Return warnings about settings that also changed, and channels that kept their own value."""
    name, channel, found = request.detector, request.channel or "", []
    parts = [each for each in run.detector_parts if each.detector.name == name]
    part = next((p for p in parts if any(c.name == channel for c in p.channels)), parts[0])
    old, new = (
        settings_of(part, values_for(tuned, name, channel)).in_force(part.device.rate)
        for tuned in (before, after)
    )
    asked = {*request.settings, *(EXCLUSIVE[key] for key in request.settings if key in EXCLUSIVE)}
    changes = [
        f"{key} from {_shown(old.get(key))} to {_shown(new.get(key))}"
        for key in old | new
        if key not in asked and old.get(key) != new.get(key)
    ]
    if changes:
        found.append(
            f"That also changed {', '.join(changes)}. To choose their values, set them too."
        )
    keeping = [c for c, own in by_channel(after, name).items() if not asked.isdisjoint(own)]
    if keeping and not channel:
        more = f" and {len(keeping) - 8} more" if len(keeping) > 8 else ""
        found.append(f"These channels keep their own setting: {', '.join(keeping[:8])}{more}.")
    return found


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_shown, value))}]"
    return "none" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _with_lists(run: Run, rule: RuleConfig, given: Values) -> Values:
    """Read `sound=a,b` and `after=a,b` as lists, unless something has the name "a,b"."""
    part, values = run.rig.part_of(rule), dict(given)
    syllables = settings_of(part, part.detector.settings).names(part.device.rate)
    for key, known in (("sound", run.sound_numbers[rule.output]), ("after", syllables)):
        if isinstance(text := given.get(key), str) and "," in text and text not in known:
            values[key] = [each.strip() for each in text.strip("[]").split(",")]
    return values
