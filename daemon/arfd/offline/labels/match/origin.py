"""Signs that labels were made on another recording than their entry, such as another day's."""

import os
from contextlib import suppress
from filecmp import cmp
from pathlib import Path, PureWindowsPath

import numpy as np

from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.model.spec import SOURCE, SOURCE_PATH
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader
from arfd.offline.labels.match.entries import stems
from arfd.offline.labels.model import Label

_COMPARED = 8192  # samples


def row_doubt(arf: ArfReader, entry: Entry, label: Label, duration: float) -> str | None:
    """For a row that gives its time of day, or its ARF file."""
    if label.unix_time is not None and entry.timestamp is not None:
        is_inside = -1 <= label.unix_time - entry.timestamp <= duration * 1.001 + 1
        return None if is_inside else "its time is not within that entry"
    name = PureWindowsPath(label.recording).name if label.recording else ""
    if name.lower().endswith(".arf") and name != arf.path.name:
        return f"it is from {name}"
    return None


def audio_doubt(
    arf: ArfReader, entry: Entry, channel: StoredChannel, labels: Path, recording: str | None
) -> str | None:
    """For the audio file that the rows name, or that lies beside a label file, if it is there."""
    source = Path(str(entry.attrs.get(SOURCE, "")))
    if source.name and source.stem in stems(Path(recording or labels).name):
        named = labels.parent / (recording or source.name)
        imported = Path(str(entry.attrs.get(SOURCE_PATH, "")))
        with suppress(OSError, ValueError):  # either is gone
            comparable = named.name == imported.name and named.is_file() and imported.is_file()
            if comparable and not named.samefile(imported) and not cmp(named, imported, False):
                return f"{named} is not the file that was imported, {imported}"
        return None
    for beside in (labels.parent / f"{stem}.wav" for stem in stems(labels.name)):
        if beside.is_file() and _differs(beside, ChannelReader(arf, entry.name, channel)):
            return f"{beside} beside it holds other samples"
    return None


def is_other_audio(arf: ArfReader, entry: Entry, path: Path) -> bool:
    """Whether that file is there, and holds none of the entry's channels."""
    readers = (ChannelReader(arf, entry.name, channel) for channel in entry.channels)
    with suppress(OSError):  # a name that no file can have
        return path.is_file() and all(_differs(path, reader) for reader in readers)
    return False


def _differs(path: Path, stored: ChannelReader) -> bool:
    """Gain and sample format do not count."""
    import soundfile

    try:
        with soundfile.SoundFile(os.fsencode(path)) as audio:
            if audio.frames != stored.length:
                return True
            columns = audio.read(_COMPARED, always_2d=True).T
    except (soundfile.SoundFileError, TypeError):  # the second for a name that ends in .raw
        return False
    ours = stored.read(0, columns.shape[1])
    if not len(ours) or not np.ptp(ours):
        return False
    return not any(np.ptp(theirs) and np.corrcoef(ours, theirs)[0, 1] > 0.9 for theirs in columns)
