"""File patterns such as data/{animal}/{date}.arf."""

import glob
import os
import re
from collections.abc import Container, Mapping
from pathlib import Path
from urllib.parse import quote

from arfd.config.rig import RecorderConfig, Rig
from arfd.errors import UsageError

_FIELD = re.compile(r"\{\{|\}\}|\{([^{}]*)\}|[{}]")
_UNSAFE = re.compile(r"[/\\%\x00-\x1f\x7f]|^\.")
_NAME_BYTES = 230  # the usual 255, less room for a sibling's number and the journal's suffix


def _encodable(text: str) -> str:
    """Percent-encode, as UTF-8, each letter that the locale cannot put in a file's name."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return quote(text, errors="replace") if len(text) == 1 else "".join(map(_encodable, text))
    return text


def _fill(
    pattern: str, values: Mapping[str, str], missing: str | None = None, advice: str = ""
) -> str:
    def replace(match: re.Match[str]) -> str:
        if match[1] is None:
            if len(match[0]) == 1:
                raise UsageError(f'The file pattern "{pattern}" has an unmatched brace.')
            return match[0][0]
        if value := values.get(match[1]):
            # Percent-encoded, so that a value is one harmless name, and distinct values differ.
            return _UNSAFE.sub(lambda unsafe: f"%{ord(unsafe[0]):02X}", value)
        if missing is not None:
            return missing
        raise UsageError(f'The file pattern "{pattern}" needs a value for {{{match[1]}}}. {advice}')

    return _encodable(_FIELD.sub(replace, pattern))


def filled(pattern: str, values: Mapping[str, str], advice: str) -> Path:
    """Return the pattern's path. `advice` ends the error for a key that has no value."""
    path = Path(_fill(pattern, values, advice=advice))
    if any(len(part.encode(errors="replace")) > _NAME_BYTES for part in path.parts):
        raise UsageError(f'"{pattern}" gives a name of over {_NAME_BYTES} bytes. Shorten it.')
    return path


def literal(path: Path) -> str:
    """Return the pattern that gives exactly this path."""
    return str(path).replace("{", "{{").replace("}", "}}")


def file_path(
    rig: Rig, recorder: RecorderConfig, metadata: Mapping[str, str], date: str, time: str
) -> Path:
    values = {**metadata, "rig": rig.name, "recorder": recorder.name, "date": date, "time": time}
    advice = "Give it one in the recorder's metadata."
    return Path(rig.source).parent / filled(recorder.file, values, advice)


def undated_path(rig: Rig, recorder: RecorderConfig, metadata: Mapping[str, str]) -> Path:
    """Return the path with placeholders for the date and time, to compare it or find its disk."""
    return file_path(rig, recorder, metadata, "d", "t")


def check_distinct(
    rig: Rig, metadata: Mapping[str, Mapping[str, str]], stopped: Container[str] = ()
) -> None:
    """Raise if two running recorders would write the same file, given their metadata."""
    owners: dict[Path, str] = {}
    for name, recorder in rig.recorders.items():
        path = file_path(rig, recorder, metadata[name], "YYYY-MM-DD", "HHMMSS")
        # Compare only names, since a reply must not wait for the disk. The file's lock catches a
        # symbolic link.
        path = Path(os.path.normpath(path))
        if name not in stopped and owners.setdefault(path, name) != name:
            raise UsageError(
                f'Recorders "{owners[path]}" and "{name}" would both write {path}. '
                "Put {recorder} in the file pattern, or give them different metadata. To swap "
                "their animals, `stop` both recorders, `set` each, and `start` both."
            )


def sibling(path: Path, number: int) -> Path:
    """Return the path itself for number 1, and then name-2.arf, name-3.arf and so on."""
    return path if number == 1 else path.with_name(f"{path.stem}-{number}{path.suffix}")


def existing_folder(path: Path) -> Path:
    """Return the nearest existing folder above a path."""
    return next(folder for folder in path.parents if folder.exists())


def fixed_folder(rig: Rig, recorder: RecorderConfig) -> Path:
    """Return the deepest folder in a recorder's pattern that depends on no date or metadata."""
    values = {"rig": rig.name, "recorder": recorder.name}
    path = Path(rig.source).parent / _fill(recorder.file, values, missing="\0")
    return next(folder for folder in path.parents if "\0" not in str(folder))


def unfiled_name(recorder: RecorderConfig, date: str) -> str:
    """Return the name of the fallback file for entries whose own file cannot be written."""
    return _encodable(f"unfiled-{recorder.name}-{date}.arf")


def any_file(rig: Rig, recorder: RecorderConfig) -> set[str]:
    """Return globs that match every file that the recorder may have written."""
    path = Path(rig.source).parent / _fill(recorder.file, {}, missing="\0")
    unfiled = unfiled_name(recorder, "\0")
    paths = (
        path.with_name(f"{path.stem}\0{path.suffix}"),
        path.with_name(unfiled),
        fixed_folder(rig, recorder) / unfiled,
    )
    return {re.sub("\0+", "*", glob.escape(str(each))) for each in paths}
