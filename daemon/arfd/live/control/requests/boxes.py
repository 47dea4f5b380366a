"""Find how a `start`, `stop` or `set` affects a box's models and rules, and other boxes."""

from collections.abc import Iterable, Iterator, Mapping

from arfd.arf.model.spec import animal_in
from arfd.config.rig import RecorderConfig, Rig, RuleConfig
from arfd.config.tuning import Tuned
from arfd.live.control.requests.changes import Changes, file_of, listed, metadata_of, stopped_among
from arfd.live.memory.messages import RecorderChanges

Recorders = Mapping[str, RecorderChanges]


def switched_rules(rig: Rig, before: Recorders, after: Recorders) -> list[RuleConfig]:
    """Return the rules that a request pauses or resumes."""
    was, now = stopped_among(before), stopped_among(after)
    return [r for r in rig.rules.values() if rig.is_paused(r, was) != rig.is_paused(r, now)]


def displaced(rig: Rig, changed: Iterable[str], after: Recorders) -> list[str]:
    """Return the stopped recorders whose file a changed recorder now records to."""
    taken = {file_of(rig, name, after[name]) for name in changed if after[name].running}
    stopped = sorted(stopped_among(after))
    return [name for name in stopped if taken and file_of(rig, name, after[name]) in taken]


def warnings(rig: Rig, changes: Changes, after: Recorders) -> list[str]:
    """Return the warnings for a request that leaves the recorders in the state `after`."""
    before = changes.recorders
    found = [
        f'Feedback "{rule.name}" is paused until `start`.'
        for rule in switched_rules(rig, before, after)
        if rig.is_paused(rule, stopped_among(after))
    ]
    for name, recorder in rig.recorders.items():
        was, now = (animal_in(metadata_of(recorder, each[name])) for each in (before, after))
        is_stop = before[name].running and not after[name].running  # which ends its metadata
        if now and now != was and not is_stop:
            found += _inherited(rig, recorder, changes.tuned(rig), now)
    return found


def _inherited(rig: Rig, recorder: RecorderConfig, tuned: Tuned, animal: str) -> Iterator[str]:
    where = f'still applies in "{recorder.name}", now to "{animal}"'
    for name in rig.tunable_of(recorder):
        if name in rig.detectors and (model := tuned[name].get("model")):
            yield f'Model "{model}" of detector "{name}" {where}.'
    for rule in rig.rules_of(recorder):
        yield f'Feedback "{rule.name}" {where}: {listed(tuned[rule.name])}.'
