"""The options of an extraction, and the names of the files that it writes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

_MOST_PART_BYTES = 70  # three parts, a tag and an ending then fit in a file's name


@dataclass(frozen=True)
class ExtractRequest:
    folder: Path
    entries: Sequence[str]  # empty means all
    channels: Sequence[str]
    events: str | None
    format: str


def file_stem(*parts: str) -> str:
    """Join the parts into a stem that any file system accepts.

    The last part is a tag, which keeps the stem unique when the others are shortened.
    """
    safe = (re.sub(r"[^\w.+-]", "-", part) for part in parts)
    short = (part.encode()[:_MOST_PART_BYTES].decode(errors="ignore") for part in safe)
    return "_".join(short).lstrip(".-")
