"""Names and codes from the ARF 2.1 specification, and the ones that arfd adds."""

from enum import IntEnum

from arfd.errors import UsageError, suggest

ARF_VERSION = "2.1"
FORMAT = 1

GAPS = "arfd_gaps"
LOG = "arfd_log"
OPEN = "arfd_open"  # on an entry, while it is being recorded
COMMIT = "arfd_commit"  # on the root: lets a new writer tell whether the last commit happened
NEWEST = "arfd_newest"  # on the root: the last entry recorded, so that finding it takes no search
SKIPPED = "arfd_skipped"  # in an imported entry: spans that its recorder did not keep
PLAYED = "played"
SOURCE, SOURCE_PATH = "arfd_source", "arfd_source_path"  # on an imported entry

INTERRUPTED = "interrupted"  # the cause of a gap at the end of a recovered entry
NO_ENTRY = "with no entry open."  # ends the log's line for a mark or stimulus that is there instead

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


def datatype_name(code: int | None) -> str:
    return next((kind.name.lower() for kind in Datatype if kind == code), str(code))


def sampled_datatype(name: str) -> Datatype:
    known = {kind.name.lower(): kind for kind in Datatype if kind < Datatype.EVENT}
    if name.lower() not in known:
        raise UsageError(f'"{name}" is no datatype for samples. {suggest(name, known)}')
    return known[name.lower()]


def check_file_name(name: str) -> None:
    if name.lower().endswith((".wav", ".flac", ".mp3", ".ogg", ".aiff", ".arff", ".csv")):
        raise UsageError(f'arfd records ARF files, so "{name}" would mislead. End it in .arf.')


def check_text(what: str, text: str) -> None:
    """Refuse text that HDF5 would cut short or cannot encode."""
    if len(text) > MAX_TEXT:
        raise UsageError(f"{what} is longer than {MAX_TEXT} characters.")
    if "\0" in text or any("\ud800" <= letter <= "\udfff" for letter in text):
        raise UsageError(f"{what} holds a NUL or bytes that are not UTF-8.")


def check_metadata(metadata: dict[str, str]) -> None:
    if len(metadata) > MAX_KEYS:
        raise UsageError(f"Metadata has {len(metadata)} keys; the limit is {MAX_KEYS}.")
    for key, value in metadata.items():
        if not key.strip() or len(key) > 100 or not key.isprintable():
            raise UsageError("A metadata key must be 1 to 100 printable characters.")
        if key in ("timestamp", "uuid") or key.startswith("arfd_"):
            raise UsageError(f'The metadata key "{key}" is reserved. Choose another.')
        check_text(f'The metadata "{key}"', value)
