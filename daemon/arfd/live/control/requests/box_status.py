"""The status of one recorder's box: its totals for today, and the problems that affect it."""

from arfd import protocol
from arfd.config.rig import RecorderConfig, Rig
from arfd.live.control.history import History
from arfd.live.control.problems import Problem
from arfd.live.memory.day_totals import AnimalDay, RuleDay
from arfd.live.memory.levels import channels_listed


def today(
    rig: Rig, recorder: RecorderConfig, animal: str, history: History, date: str
) -> protocol.Today:
    """Return a recorder's totals for a date, with the song and feedback of its animal."""
    day = history.day_of(recorder.name, date)
    own, song = day.animals.get(animal, AnimalDay()), None
    if detector := rig.song_detector_of(recorder):
        last = history.last_sound(recorder.name, animal)
        song = protocol.SongToday(detector, own.sounds_by_hour, own.during_stimuli, last)
    stored = (rule.name for rule in rig.rules_of(recorder) if rule.output in recorder.outputs)
    rules = {name: own.rules.get(name, RuleDay()) for name in stored}
    return protocol.Today(
        entries=day.entries,
        recorded_s=round(day.recorded_s, 3),
        # A manual recorder also records its `pre` and `post`.
        listened_s=round(max(day.listened_s, day.recorded_s), 3),
        lost_s=round(day.lost_s, 3),
        last_entry=day.last_entry,
        animal=animal,
        song=song,
        feedback={name: protocol.RuleToday(r.outcomes, r.pitches) for name, r in rules.items()},
    )


def problems_of(rig: Rig, recorder: RecorderConfig, problems: list[Problem]) -> list[str]:
    """Return the problems of a recorder, of what it uses, and of the rig as a whole."""
    if not problems:
        return []
    subjects = {
        recorder.name,
        *rig.devices_of(recorder),
        *rig.tunable_of(recorder),
        *recorder.outputs,
    }
    triggering = (c for name in recorder.triggers for c in rig.trigger_channels(recorder, name))
    channels = {*recorder.channels, *triggering}

    def affects(problem: Problem) -> bool:
        if (listed := channels_listed(problem.message)) is not None:
            return not channels.isdisjoint(listed)  # eight boxes can share one card
        if problem.kind.startswith("recorder "):  # a recorder can have the name of its rig
            return problem.subject == recorder.name
        return problem.subject in subjects or problem.subject == rig.name

    return list(dict.fromkeys(each.message for each in problems if affects(each)))
