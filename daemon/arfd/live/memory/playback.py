"""The messages that the processes send each other about playback.

Each output has four logs:

    supervisor --requests--+
                           +--> the card's callback --emitted--> play --played--> writers
    detect ------feedback--+

Frames are those of the output's device. `setup.FORMAT` versions these layouts.
"""

import math
import random
from typing import Literal, NamedTuple

import msgspec

from arfd.errors import UsageError, suggest
from arfd.live.memory.message_log import FrameLog, MessageLog

Outcome = Literal["played", "cut", "catch", "missed"]
Verdict = Literal["played", "escape", "catch", "missed", "refractory", "quota"]


class DecodedSound(msgspec.Struct, frozen=True, array_like=True):
    name: str
    first: int  # the index of its first sample among the run's decoded samples
    frames: int
    peak: float
    loud_from: int  # its first frame that is no longer faint
    sha256: str
    is_retired: bool = False  # a reload dropped it, but a cue may still have its number
    kept_power: float = 1.0  # the fraction of its power that is left after resampling


def numbers_by_name(sounds: list[DecodedSound]) -> dict[str, int]:
    return {sound.name: number for number, sound in enumerate(sounds) if not sound.is_retired}


def sound_number(
    sounds: list[DecodedSound], name: str, gain_db: float, numbers: dict[str, int] | None = None
) -> int:
    """Return a sound's number. Raise if there is none of that name, or if it would clip.

    To look up many sounds, pass the result of `numbers_by_name` as `numbers`.
    """
    numbers = numbers or numbers_by_name(sounds)
    if name not in numbers:
        raise UsageError(f'There is no sound "{name[:100]}". {suggest(name[:100], numbers)}')
    if (peak := sounds[numbers[name]].peak) * 10 ** (gain_db / 20) > 1:
        most = math.floor(-200 * math.log10(peak)) / 10
        raise UsageError(
            f'"{name}" would clip at a gain of {gain_db:+g} dB in all. '
            f"Its total gain can be {most:+g} at most."
        )
    return numbers[name]


class Rendition(msgspec.Struct, frozen=True, array_like=True):
    """An event that a feedback rule has judged: a row of the `feedback` table."""

    rule: str
    name: str
    channel: str
    device: str  # the channel's, whose frames `start` and `stop` are
    start: int  # the onset
    stop: int  # the decision
    on_output: tuple[int, int]  # the same two, in the output's frames
    pitch: float
    pitch_low: float
    pitch_high: float
    outcome: Verdict  # in a cue, `played` stands for any trial


class DayPlays(msgspec.Struct, frozen=True, array_like=True):
    """How often a rule has played on one local day."""

    rule: str
    source: str  # empty for a real card
    date: str = ""
    count: int = 0

    @property
    def key(self) -> tuple[str, str]:
        return self.rule, self.source


class Cue(msgspec.Struct, frozen=True, array_like=True):
    """An instruction to play some sounds in turn.

    A request's cue with no sounds means: stop what is playing, and drop what is waiting. A rule's
    cue with no sounds only carries a rendition that got no trial.
    """

    number: int  # counts up in its log
    frame: int  # when it was asked for
    sounds: bytes = b""  # their numbers, in 16 bits each
    gain_db: float = 0.0
    gap_frames: int = 0
    seed: int = -1  # set if the order or the gaps are random
    rule: str = ""  # from here to `rendition` is for feedback
    pitch: float = math.nan
    due_ns: int = 0  # the latest steady time at which it may start; 0 if it is already too late
    is_catch: bool = False
    library: int = 0  # the generation of its sounds; a reader that has older sounds must wait
    rendition: Rendition | None = None
    # These two replace `gain_db`: the list of gains, and each sound's index in that list.
    gains_db: list[float] = []
    gain_numbers: bytes = b""
    gap_spread: int = 0  # each gap is longer than `gap_frames` by up to this many frames

    @property
    def is_trial(self) -> bool:
        """Whether this is a feedback trial, which will end as `played`, `catch` or `missed`."""
        return bool(self.rule) and (self.rendition is None or self.rendition.outcome == "played")

    @property
    def count(self) -> int:
        return len(self.sounds) // 2

    def sound(self, index: int) -> int:
        return memoryview(self.sounds).cast("H")[index]

    def gain_of(self, index: int) -> float:
        return self.gains_db[self.gain_numbers[index]] if self.gain_numbers else self.gain_db

    def gap_before(self, index: int) -> int:
        """Return the frames of silence before a sound. They depend only on the seed."""
        if not self.gap_spread:
            return self.gap_frames
        share = random.Random((self.seed << 32) + index).random()
        return self.gap_frames + round(share * self.gap_spread)


class Emission(msgspec.Struct, frozen=True, array_like=True):
    """An event in an output's stream, at the frame handed to the card (before the card's delay).

    The kinds are:

    - opened: a new stream, which skipped the requests up to `number`. `value` is its delay.
    - start: a sound began. `value` is the sound's number, and `number` is its cue's.
    - stop: the sound ended. `value` is 1 if it was interrupted.
    - done: the requests up to `number` will play nothing more.
    - hole: the card ran out of samples just before this frame.

    `slip` and `stretch` are for an output with a stream of its own. `play/drift.py` defines them.
    """

    kind: Literal["opened", "start", "stop", "done", "hole"]
    frame: int
    number: int = 0
    value: int = 0
    is_feedback: bool = False
    slip: int = 0
    stretch: float = 0.0


class Played(msgspec.Struct, frozen=True, array_like=True):
    """One sound, as it was heard.

    It is sent with no `stop` while the sound plays, and again when the sound has ended.
    """

    serial: int
    output: str
    name: str
    start: int
    stop: int | None
    outcome: Outcome
    exact: bool
    gain_db: float
    seed: int
    rule: str
    pitch: float
    sha256: str

    @property
    def key(self) -> tuple[str, int]:
        return self.output, self.serial

    @property
    def has_sounded(self) -> bool:
        return self.outcome in ("played", "cut")


class PlayedBatch(msgspec.Struct, frozen=True, array_like=True):
    """New rows from the play process, with the state of that process.

    They are one message, so that a new play process neither skips nor repeats a row.
    """

    rows: list[Played]
    state: bytes
    renditions: list[Rendition] = []


class OutputStatus(msgspec.Struct, frozen=True):
    playing: str | None = None
    done: int = 0  # the last request that is over
    incomplete: list[int] = []  # the latest requests of which a sound was cut or not played
    delay_frames: int = 0
    is_measured: bool = False
    problem: str = ""


class PlayStatus(msgspec.Struct, frozen=True):
    outputs: dict[str, OutputStatus] = {}  # by key


class OutputLogs(NamedTuple):
    requests: MessageLog
    feedback: FrameLog
    emitted: MessageLog
    played: FrameLog


def last_number(log: MessageLog) -> int:
    last = log.last()
    return 0 if last is None else msgspec.msgpack.decode(last, type=Cue).number
