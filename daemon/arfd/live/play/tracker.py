"""Turn an output's cues, emissions and gaps into rows of `played`.

A sound's row is sent twice: when its onset is known, and when it has ended and no hole can still be
found in it. A sound that begins with a long silence is first sent with the last known delay, so
that no recorder waits for it.

Feedback that never starts is a catch trial or was missed. A request that is dropped because its
device was lost gets one `missed` row, for the first sound that did not start.

This module uses no ring, log or clock.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from arfd.config.rig import OutputConfig
from arfd.live.memory.playback import (
    Cue,
    DecodedSound,
    Emission,
    Outcome,
    OutputStatus,
    Played,
    Rendition,
    Verdict,
)
from arfd.live.memory.ring import NEVER
from arfd.live.play.drift import Drift

_UNREPORTED_DELAY_S = 0.5  # the most that a loopback can show beyond what the driver reports
_PROBE_S = 0.25
_SILENCE_S = 1.0  # how long a sound's first row waits for it to grow loud
_MEASURE_EVERY_S = 0.1  # the clicks of a train share a measurement
_MOST_INCOMPLETE = 100


class Emitted(msgspec.Struct):
    """A sound, with the frames at which it was handed to the card."""

    row: Played  # with no times yet
    sound: int
    request: int  # or 0
    start: int
    stop: int | None = None
    is_whole: bool = True
    clean_until: int = NEVER  # the first hole or gap after its start
    delay: int | None = None  # set once its onset has been reported
    is_foretold: bool = False  # reported early, with the last known delay in place of its own
    is_told: bool = False
    slip: int = 0  # at its start
    slipped: int = 0  # from there to its stop
    is_stretched: bool = False
    own_stretch: float | None = None  # if its loopback showed where it stops


class PlayRequest(msgspec.Struct):
    number: int
    frame: int
    offset: int  # of its cue on the log
    count: int
    started: int = 0
    is_over: bool = False


class TrackerState(msgspec.Struct):
    offsets: list[int] = msgspec.field(default_factory=lambda: [0, 0, 0])  # on the first three logs
    cursor: int = 0
    serial: int = 0
    reported: int = 0  # the delay that the driver reports
    measured: int | None = None
    tried_to: int = 0  # the last measurement holds for sounds that start before this
    was_found: bool = False
    sounds: list[Emitted] = []  # reported sounds stay while a measurement may need them
    requests: list[PlayRequest] = []
    feedback: list[tuple[Cue, int]] = []  # with the frame by which it must have started
    done: int = 0
    incomplete: list[int] = []
    problem: str = ""
    drift: Drift = msgspec.field(default_factory=Drift)

    def carried_delay(self, sound: Emitted, rate: float) -> int | None:
        """Return the delay that the last measurement gives for a later sound, if there was one."""
        if self.measured is None:
            return None
        return self.drift.carry(self.measured, sound.start, sound.slip, rate)


class Measurement(NamedTuple):
    delay: int | None = None
    problem: str | None = None  # None if this sound could not show whether there is one
    stretch: float = 1.0
    shows_stop: bool = False


Measure = Callable[[Emitted, int, int], Measurement]  # up to a frame, and up to a delay


class Tracker:
    def __init__(
        self,
        state: TrackerState,
        output: OutputConfig,
        sounds: list[DecodedSound],
        rate: float,
        cue_at: Callable[[int], Cue],
        measure: Measure | None,
    ) -> None:
        self.state, self._output, self._sounds, self._rate = state, output, sounds, rate
        self._cue_at, self._measure = cue_at, measure
        self.rows: list[Played] = []  # the caller empties these three
        self.renditions: list[Rendition] = []
        self.announcements: list[dict[str, Any]] = []

    def use(self, sounds: list[DecodedSound], measure: Measure | None) -> None:
        """Switch to the sounds and the loopback of a reload. Sounds in use keep their numbers."""
        self._sounds, self._measure = sounds, measure

    @property
    def _delay(self) -> int:
        return self.state.reported if self.state.measured is None else self.state.measured

    @property
    def _longest_delay(self) -> int:
        return self.state.reported + round(_UNREPORTED_DELAY_S * self._rate)

    @property
    def _playing(self) -> Emitted | None:
        return next((each for each in self.state.sounds[-1:] if each.stop is None), None)

    def take(self, emission: Emission) -> None:
        state, frame = self.state, emission.frame
        state.drift.by_clocks = emission.stretch
        if emission.kind == "opened":
            self._abandon(frame, lambda request: request.number <= emission.number)
            self._tell(frame, is_last=True)
            state.reported, state.measured = emission.value, None
            state.drift = Drift(frame)
        elif emission.kind == "start":
            self._start(emission)
        elif emission.kind == "stop" and (playing := self._playing):
            playing.stop = max(frame, playing.start)
            playing.is_whole &= not emission.value
            playing.slipped = emission.slip - playing.slip
        elif emission.kind == "hole":
            # JACK reports an xrun from another thread, and so perhaps a cycle or two late.
            self._spoil(frame - 1, frame - 1 - state.reported)
        elif emission.kind == "done":
            for request in state.requests:
                request.is_over |= request.number <= emission.number

    def gap(self, start: int, stop: int, is_lost: bool) -> None:
        """Record a gap in the device's frames, which spoils the sounds that it overlaps.

        Pass `is_lost` if the stream is gone. Whatever the stream had yet to play is then dropped.
        """
        self._spoil(start, start)
        if is_lost:
            self._abandon(start, lambda request: request.frame < stop)

    def advance(self, head: int, has_ended: bool) -> None:
        """Produce the rows that are known at `head`. Pass all earlier emissions and gaps first."""
        state = self.state
        if has_ended:
            self.gap(head, NEVER, is_lost=True)
        self._tell(head, has_ended)
        unplaced = [each for each in state.sounds if each.delay is None]
        needed = min((each.start for each in unplaced if not each.is_foretold), default=head)
        for cue, last in list(state.feedback):
            if has_ended or (cue.frame < needed and (cue.is_catch or head > last)):
                state.feedback = [each for each in state.feedback if each[0] is not cue]
                start = cue.frame + self._delay  # where it would have been heard
                self._tell_silent(cue, 0, start, "catch" if cue.is_catch else "missed")
                self._conclude(cue, "catch" if cue.is_catch else "missed")
        untold = {each.request for each in state.sounds if not each.is_told}
        while (
            state.requests and state.requests[0].is_over and state.requests[0].number not in untold
        ):
            request = state.requests.pop(0)
            state.done = request.number
            if request.started < request.count:
                self._note_incomplete(request.number)
        self.rows.sort(key=lambda row: row.start)
        since = (unplaced[0].start if unplaced else head) - self._longest_delay
        state.sounds = [
            each
            for each in state.sounds
            if not each.is_told or (self._measure and (each.stop or 0) > since)
        ]

    def settled(self, head: int) -> int:
        """Return the frame before which no future row will start or stop."""
        frames = [head, *(cue.frame for cue, _ in self.state.feedback)]
        for each in (each for each in self.state.sounds if not each.is_told):
            is_begun = each.is_foretold or each.delay is not None
            frames.append((each.stop or head) + (each.delay or 0) if is_begun else each.start)
        return min(frames)

    def status(self) -> OutputStatus:
        state, playing = self.state, self._playing
        name, is_measured = playing.row.name if playing else None, state.measured is not None
        return OutputStatus(
            name, state.done, list(state.incomplete), self._delay, is_measured, state.problem
        )

    def _row(self, cue: Cue, index: int, sound: DecodedSound) -> Played:
        self.state.serial += 1
        details = (cue.gain_of(index), cue.seed, cue.rule, cue.pitch, sound.sha256)
        return Played(
            self.state.serial, self._output.name, sound.name, 0, None, "cut", False, *details
        )

    def _start(self, emission: Emission) -> None:
        state, number, index = self.state, emission.number, 0
        if emission.is_feedback:
            cue = next((cue for cue, _ in state.feedback if cue.number == number), None)
            # Cues are taken in turn, so an earlier one will not start any more.
            others = (each for each in state.feedback if each[0] is not cue)
            state.feedback = [(each, last * (each.number > number)) for each, last in others]
            self._conclude(cue, "played")
        elif request := next((each for each in state.requests if each.number == number), None):
            cue, index = self._cue_at(request.offset), request.started
            request.started += 1
        else:
            cue = None
        row = self._row(cue or Cue(0, 0, gain_db=float("nan")), index, self._sounds[emission.value])
        sound = Emitted(row, emission.value, 0 if emission.is_feedback else number, emission.frame)
        sound.slip = emission.slip
        state.sounds.append(sound)
        self._announce("started", replace(row, start=sound.start + self._delay), sound.request)

    def _conclude(self, trial: Cue | None, outcome: Verdict) -> None:
        if trial and trial.rendition:
            self.renditions.append(replace(trial.rendition, outcome=outcome))

    def _spoil(self, frame: int, since: int) -> None:
        for each in self.state.sounds:
            if not each.is_told and each.start <= frame:
                each.clean_until = min(each.clean_until, since)

    def _abandon(self, frame: int, is_dropped: Callable[[PlayRequest], bool]) -> None:
        if playing := self._playing:
            playing.stop, playing.is_whole = max(frame, playing.start), False
        for request in self.state.requests:
            if is_dropped(request) and not request.is_over:
                request.is_over = True
                if request.started < request.count:
                    cue = self._cue_at(request.offset)
                    # At the last frame before the loss, where there is still an entry to hold it.
                    self._tell_silent(cue, request.started, max(frame - 1, cue.frame), "missed")

    def _tell(self, head: int, is_last: bool) -> None:
        for each in (each for each in self.state.sounds if not each.is_told):
            is_new = each.delay is None
            if is_new and not self._find_onset(each, head, is_last):
                return
            assert each.delay is not None
            row = replace(each.row, start=each.start + each.delay)
            if each.stop is not None and (
                is_last or head - self.state.reported > each.stop + each.delay
            ):
                stop = each.stop + each.delay
                if each.row.exact:
                    stop = row.start + self._heard_frames(each, each.stop)
                is_clean = each.clean_until >= stop
                outcome: Outcome = "played" if each.is_whole and is_clean else "cut"
                row = replace(row, stop=stop, outcome=outcome, exact=row.exact and is_clean)
                self.rows.append(row)
                self._announce("ended" if outcome == "played" else "cut", row, each.request)
                each.is_told = True
                if outcome == "cut" and each.request:
                    self._note_incomplete(each.request)
            elif is_new:
                self.rows.append(row)

    def _heard_frames(self, each: Emitted, stop: int) -> int:
        """Return the length of a sound in the input's frames, allowing for clock drift.

        Over a long sound, the streams' times give a better stretch than the measurement at its
        onset.
        """
        stretch = self.state.drift.likely(stop, self._rate) if each.is_stretched else 1
        return round((stop - each.start - each.slipped) * (each.own_stretch or stretch))

    def _find_onset(self, each: Emitted, head: int, is_last: bool) -> bool:
        """Set a sound's delay. Return False if the loopback has not yet recorded enough of it."""
        state, sound = self.state, self._sounds[each.sound]
        if self._measure and (sound.peak or self._output.marker_column is not None):
            if each.start >= state.tried_to and not self._try(self._measure, each, head, is_last):
                return False
            each.row = replace(each.row, exact=state.was_found)
        carried = state.carried_delay(each, self._rate)
        each.delay = self._delay if carried is None else carried
        each.is_stretched = state.drift.stretch != 1
        return True

    def _try(self, measure: Measure, each: Emitted, head: int, is_last: bool) -> bool:
        """Try to measure a sound's delay, and return False if that must wait for more frames.

        A marker or a faint beginning may show the delay long before the sound is loud.
        """
        state, sound = self.state, self._sounds[each.sound]
        loud = min(each.start + sound.loud_from, each.stop or NEVER)
        at = loud if each.is_foretold else min(loud, each.start + round(_SILENCE_S * self._rate))
        wanted = at + round(_PROBE_S * self._rate) + self._longest_delay
        until = min(wanted, each.clean_until)
        if head < until and not is_last:
            return False
        until = min(until, head)
        found = measure(each, until, self._longest_delay)
        if found.delay is not None:
            state.measured, state.problem, drift = found.delay, "", state.drift
            drift.stretch, drift.measured_start, drift.measured_slip = (
                found.stretch,
                each.start,
                each.slip,
            )
            each.own_stretch = found.stretch if found.shows_stop else None
        elif until == wanted and at < loud and not is_last:
            each.is_foretold = True
            self.rows.append(replace(each.row, start=each.start + self._delay))
            return False
        elif not sound.peak:  # it says nothing of a loopback that is wired to the output
            state.was_found = False
            return True
        elif found.problem and until == wanted and at == loud and each.is_whole:
            state.problem = found.problem
        state.was_found = found.delay is not None
        state.tried_to = min(each.start + round(_MEASURE_EVERY_S * self._rate), until - self._delay)
        return True

    def _tell_silent(self, cue: Cue, index: int, start: int, outcome: Outcome) -> None:
        sound = self._sounds[cue.sound(index)]
        row = replace(
            self._row(cue, index, sound), start=start, stop=start + sound.frames, outcome=outcome
        )
        self.rows.append(row)
        self._announce(outcome, row, 0 if cue.rule else cue.number)

    def _note_incomplete(self, request: int) -> None:
        if request not in self.state.incomplete:
            self.state.incomplete = [*self.state.incomplete, request][-_MOST_INCOMPLETE:]

    def _announce(self, state: str, row: Played, request: int) -> None:
        self.announcements.append(
            {"state": state, "output": row.output, "name": row.name, "request": request or None}
            | {"start": row.start, "stop": row.stop, "exact": row.exact, "gain": row.gain_db}
            | {"rule": row.rule or None, "pitch": row.pitch}
        )
