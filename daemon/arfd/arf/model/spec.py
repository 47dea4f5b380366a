"""Names and codes from the ARF 2.1 specification, and the ones that arfd adds."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

from arfd.errors import UsageError, suggest

ARF_VERSION = "2.1"
FORMAT = 1

# Begins the name of each attribute that arfd adds to ARF, and of its bookkeeping datasets.
PREFIX = "arfd_"

# Datasets at the root
GAPS = "arfd_gaps"
LOG = "arfd_log"
LISTENED = "arfd_listened"

# Attributes of the root
FILE_FORMAT = "arfd_format"  # the FORMAT of the arfd that wrote it
COMMIT = "arfd_commit"  # lets a new writer tell whether the last commit happened
NEWEST = "arfd_newest"  # the last entry recorded, so that finding it takes no search
COPIED = "arfd_copied"  # of a copy: its source's mtime in ns, and its size if it was copied whole
# Two numbers, set during recording. The first is random, and identifies this opening of the file.
# The second is the furthest that the recorder has gone back from the newest entry, in entries, to
# add something such as a late mark.
REACH = "arfd_reach"
COPIED_OPENING = "arfd_copied_opening"  # of a copy: that random number, if it missed nothing

# Attributes of a recorded entry
OPEN = "arfd_open"  # while it is being recorded
RUN = "arfd_run"
FRAME = "arfd_frame"  # also of each channel
MIXERS = "arfd_mixers"  # these two are JSON, by device
STREAMS = "arfd_streams"
CLOCK, CLOCK_UNSET = "arfd_clock", "unset"  # if it was recorded before the clock was set

# Attributes of an imported entry
SOURCE = "arfd_source"
SOURCE_PATH = "arfd_source_path"
SOURCE_HASH = "arfd_source_sha256"
SOURCE_STAT = "arfd_source_stat"  # size and mtime, so a repeated import need not read the file
SOURCE_DIGEST = "arfd_source_digest"
SOURCE_UUID = "arfd_source_uuid"
SOURCE_FORMAT = "arfd_format_name"
SOURCE_NOTES = "arfd_notes"
TIME_FROM = "arfd_time_from"
COUNTED = " and the samples since"  # ends TIME_FROM if the time continues from another file
TIME_EXPANSION = "arfd_time_expansion"

# Attributes of a channel
DEVICE = "arfd_device"  # also of events that count another device's samples
MEASURED_RATE = "arfd_measured_rate"
FULL_SCALE = "arfd_full_scale"
SCALE = "arfd_scale"
SCALE_UNITS = "arfd_scale_units"
SOURCE_CHANNEL = "arfd_source_channel"
SOURCE_INPUT = "arfd_source_input"
CONTACT = "arfd_contact"  # its place on a probe: a line of JSON for each column

# Attributes of events. A detector's settings are stored too, each as PREFIX and its key.
CHANNEL = "arfd_channel"
COLUMN = "arfd_column"
DETECTOR = "arfd_detector"
BAND = "arfd_band"
PEAK_INDEX = "arfd_peak_index"
SPIKE_LABELS = "arfd_spikes"  # on labels that name spikes, and so have no duration
SORTED = "arfd_sorted"  # on a sorter's labels, which every entry that it saw has, even if empty
SORTED_FROM = "arfd_sorted_from"  # the sorter's folder
SORTED_SPAN = "arfd_sorted_span"  # the samples that the sorter saw, unless it saw them all
QUALITY = "arfd_quality"  # on a sorter's labels: each unit's curation on this channel, as JSON
UNITS = "arfd_units"  # on labels of spikes: 1 if they are units, and 0 if they are other points
TRIALS_FROM = "arfd_trials_from"  # on trials: the names of their tables, as JSON
NAME_FIELD = "arfd_name_field"  # on trials: the field that names them
GROUPED = "arfd_grouped"  # on groups: the events that were sorted
GROUPING = "arfd_grouping"  # on groups: a value shared by all groups that were made together
NAMING = "arfd_naming"  # on groups: the names that the viewer last stored for their sounds
RESIDUAL = "arfd_residual"  # on a sync line's pairs
REFERENCE_DEVICE = "arfd_reference_device"  # on pairs made afterwards: whose samples `start` counts

# Datasets in an entry, besides those of EVENT_KINDS below
SKIPPED = "arfd_skipped"  # spans that an imported entry's recorder did not keep
SYNC_PREFIX = "arfd_sync_"  # followed by the other device's name

INTERRUPTED = "interrupted"  # the cause of a gap at the end of a recovered entry
NO_ENTRY = "with no entry open."  # ends the log line for a mark or stimulus outside any entry
SILENT_OUTCOMES = {"catch": "Catch trial", "missed": "Missed stimulus"}  # as such a line names them
EDIT_LINE = "Edit: "  # begins the log's lines for what `arfd edit` did
RENDITION_LINE = "Rendition "  # begins the log line for a `feedback` row outside any entry

ANIMAL_KEYS = ("animal", "bird", "subject")  # the metadata that names an animal, in any letter case

EVENT_UNITS = ("s", "samples")
MAX_KEYS = 100
MAX_TEXT = 4096


class Datatype(IntEnum):
    UNDEFINED = 0
    ACOUSTIC = 1
    EXTRAC_HP = 2
    EXTRAC_LF = 3
    EXTRAC_EEG = 4
    INTRAC_CC = 5
    INTRAC_VC = 6
    EXTRAC_RAW = 23
    EVENT = 1000
    SPIKET = 1001
    BEHAVET = 1002
    INTERVAL = 2000
    STIMI = 2001
    COMPONENTL = 2002


@dataclass(frozen=True)
class EventKind:
    """A table of events that arfd stores in an entry under a fixed name."""

    datatype: Datatype
    fields: Mapping[str, tuple[str, str]]  # each one's numpy type, or "text", and its unit
    only_grows: bool = True  # so a copy never replaces it with a shorter one
    is_summarised: bool = True  # by `arfd summary`, without being asked for


MARKS = "marks"
STIMULI = "stimuli"
PLAYED = "played"
FEEDBACK = "feedback"
SPARE_FEEDBACK = "arfd_feedback"  # its name where a channel or a detector is called `feedback`
LABELS = "labels"
SPARE_LABELS = "arfd_labels"  # follows a channel's name, if its sorted units use `labels`
TRIALS = "trials"  # its fields are those of a user's table, so it is not among EVENT_KINDS
SPARE_TRIALS = "arfd_trials"
GROUPS = "groups"  # follows its channel's name

_TIME, _TEXT, _FLAG = ("<i8", "samples"), ("text", ""), ("u1", "")
_NAMED_SPAN = {"start": _TIME, "stop": _TIME, "name": _TEXT}

EVENT_KINDS = {
    MARKS: EventKind(Datatype.EVENT, {"start": _TIME, "name": _TEXT}),
    STIMULI: EventKind(Datatype.STIMI, _NAMED_SPAN | {"cut": _FLAG}),
    PLAYED: EventKind(
        Datatype.INTERVAL,  # not STIMI, since a catch trial was never heard
        {
            **_NAMED_SPAN,
            "output": _TEXT,
            "gain": ("<f8", "dB"),
            "exact": _FLAG,
            "outcome": _TEXT,
            "rule": _TEXT,
            "pitch": ("<f8", "Hz"),
            "hash": _TEXT,
            "seed": ("<i8", ""),
        },
        is_summarised=False,  # it repeats the stimuli
    ),
    FEEDBACK: EventKind(
        Datatype.INTERVAL,
        {
            "start": _TIME,
            "stop": _TIME,
            "rule": _TEXT,
            "name": _TEXT,
            **dict.fromkeys(("pitch", "pitch_low", "pitch_high"), ("<f8", "Hz")),
            "outcome": _TEXT,
        },
    ),
    LABELS: EventKind(Datatype.COMPONENTL, _NAMED_SPAN, only_grows=False),
}
# No channel or detector may have one of these names, or begin with PREFIX. Add no newer kind: a
# released rig or file may use its name for something else, so its fields identify it.
RESERVED_NAMES = frozenset({MARKS, STIMULI, PLAYED, LABELS})


def rendition_line(rule: str, name: str, pitch: float, outcome: str, where: str) -> str:
    """Return the log line for a `feedback` row that is outside every entry."""
    judged = f'rule "{rule}", pitch {pitch:.1f} Hz, outcome {outcome}'
    return f'{RENDITION_LINE}"{name}" at {where} is outside every entry: {judged}.'


def animal_in(metadata: Mapping[str, str]) -> str:
    """Return the animal that the metadata names, or "" if it names none."""
    lowered = {key.lower(): value for key, value in metadata.items()}
    return next(filter(None, map(lowered.get, ANIMAL_KEYS)), "")


def datatype_name(code: int | None) -> str:
    return next((kind.name.lower() for kind in Datatype if kind == code), str(code))


def sampled_datatype(name: str) -> Datatype:
    known = {kind.name.lower(): kind for kind in Datatype if kind < Datatype.EVENT}
    if name.lower() not in known:
        raise UsageError(f'"{name}" is not a datatype for samples. {suggest(name, known)}')
    return known[name.lower()]


def check_unreserved(where: str, name: str) -> None:
    """Refuse a channel or detector name that is reserved for arfd's own datasets."""
    if name in RESERVED_NAMES or name.startswith(PREFIX):
        raise UsageError(
            f'{where}: the name "{name}" is taken. Choose another: arfd reserves '
            f"{', '.join(sorted(RESERVED_NAMES))} and {PREFIX}* for its own datasets."
        )


def check_file_name(name: str) -> None:
    if name.lower().endswith((".wav", ".flac", ".mp3", ".ogg", ".aiff", ".arff", ".csv")):
        raise UsageError(f'arfd records ARF files, so "{name}" would mislead. End it in .arf.')


def check_text(what: str, text: str) -> None:
    """Refuse text that HDF5 would cut short or cannot encode."""
    if len(text) > MAX_TEXT:
        raise UsageError(f"{what} is longer than {MAX_TEXT} characters.")
    if "\0" in text or any("\ud800" <= letter <= "\udfff" for letter in text):
        raise UsageError(f"{what} contains a NUL or bytes that are not UTF-8.")


def check_metadata(metadata: dict[str, str]) -> None:
    if len(metadata) > MAX_KEYS:
        raise UsageError(f"Metadata has {len(metadata)} keys; the limit is {MAX_KEYS}.")
    for key, value in metadata.items():
        if not key.strip() or len(key) > 100 or not key.isprintable():
            raise UsageError("A metadata key must be 1 to 100 printable characters.")
        if key in ("timestamp", "uuid") or key.startswith(PREFIX):
            raise UsageError(f'The metadata key "{key}" is reserved. Choose another.')
        check_text(f'The metadata "{key}"', value)
