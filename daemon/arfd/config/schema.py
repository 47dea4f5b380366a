"""The keys of a configuration file, their types and their limits."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

import msgspec
from msgspec import Meta

from arfd.config.rig import Mode
from arfd.errors import UsageError, suggest

Rate = Annotated[float, Meta(ge=1, le=10_000_000)]
Count = Annotated[int, Meta(ge=1, le=4096)]
Seconds = Annotated[float, Meta(ge=0, le=3600)]
Long = Annotated[float, Meta(gt=0, le=100_000_000)]
Decibels = Annotated[float, Meta(ge=-200, le=100)]
Names = Annotated[list[str], Meta(min_length=1)] | str
Range = Annotated[list[Annotated[float, Meta(ge=0)]], Meta(min_length=2, max_length=2)]


class TopKeys(msgspec.Struct):
    control: dict[str, Any] = {}
    devices: dict[str, Any] = {}
    channels: dict[str, Any] = {}
    detectors: dict[str, Any] = {}
    recorders: dict[str, Any] = {}
    outputs: dict[str, Any] = {}
    feedback: dict[str, Any] = {}


class ControlKeys(msgspec.Struct):
    endpoint: str | None = None
    publish: str | None = None
    authorized_keys: list[str] | str = []
    secret_key: str | None = None
    open_ephys: str | None = None
    open_ephys_recorders: list[str] = []
    on_problem: list[str] = []


class DeviceKeys(msgspec.Struct, kw_only=True):
    """The keys that every device has. Each driver's subclass adds the keys of its kind."""

    has_own_clock: ClassVar[bool] = False

    kind: str = "sound"
    buffer: Annotated[float, Meta(gt=0, le=3600)] = 10.0

    def resolve(self, folder: Path, inputs: Mapping[str, int]) -> dict[str, Any]:
        """Return the device's settings, including `rate`, `channels` and `format`.

        `inputs` gives the column of each of the device's channels. An error's message must start
        with the key that is wrong.
        """
        return msgspec.structs.asdict(self)


class ChannelKeys(msgspec.Struct):
    device: str
    input: int | str
    datatype: str = "undefined"
    scale: Annotated[float, Meta(ge=-1e30, le=1e30)] | None = None
    units: str = ""
    probe: Annotated[str, Meta(min_length=1)] | None = None


class DetectorKeys(msgspec.Struct):
    kind: str
    channels: Names


class OutputKeys(msgspec.Struct):
    device: str
    output: Count
    folder: Annotated[str, Meta(min_length=1)]
    gain: Decibels = 0.0
    marker: Count | None = None
    loopback: str | None = None


class RuleSettings(msgspec.Struct, frozen=True, kw_only=True):
    sound: Names
    name: str | None = None
    after: Names | None = None
    pitch: Range | None = None
    pitch_window: Range | None = None
    pitch_band: Range | None = None
    gain: Decibels = 0.0
    catch: Annotated[float, Meta(ge=0, le=1)] = 0.0
    refractory: Seconds = 0.1
    deadline: Annotated[float, Meta(ge=0.001, le=10)] = 0.1
    quota: Annotated[int, Meta(ge=0, le=100_000_000)] | None = None
    hours: Names | None = None


class RuleKeys(RuleSettings, frozen=True, kw_only=True):
    detector: str
    output: str | None = None
    channel: str | None = None


class RecorderKeys(msgspec.Struct):
    channels: Names
    file: Annotated[str, Meta(min_length=1)]
    mode: Mode = "continuous"
    trigger: Names | None = None
    pre: Seconds | None = None
    post: Seconds | None = None
    min_events: Annotated[int, Meta(ge=1, le=10_000)] = 1
    window: Seconds = 1.0
    expect_trigger: Long | None = None
    max_entry: Long = 3600.0
    compression: bool = False
    hours: Names | None = None
    metadata: dict[str, Any] = {}
    outputs: list[str] | str | None = None


T = TypeVar("T", bound=msgspec.Struct)
V = TypeVar("V")

_WORDS = {
    "`int`": "a whole number",
    "`float`": "a number",
    "`str`": "text in quotes",
    "`array`": "a list in [brackets]",
    "`object`": "a table",
    "`bool`": "true or false",
    "`datetime`": "a time such as 2026-05-01T07:00:00Z",
}


def as_list(names: list[str] | str | None) -> list[str]:
    """Return the value of a key that takes one name or several."""
    return [names] if isinstance(names, str) else names or []


def expand(path: str) -> str:
    """Expand ~ to the home folder. A ~name that is not a user stays as it is."""
    return os.path.expanduser(path)  # noqa: PTH111


def find(where: str, what: str, name: str, known: Mapping[str, V]) -> V:
    if name not in known:
        raise UsageError(f'{where}: there is no {what} "{name}". {suggest(name, known)}')
    return known[name]


def parse(where: str, table: object, schema: type[T]) -> T:
    """Convert one table to `schema`, with error messages that use the configuration's terms."""
    if not isinstance(table, dict):
        raise UsageError(f"{where} must be a table, with a header such as [{where}].")
    prefix = f"{where}." if where else ""
    fields = {field.name: field for field in msgspec.structs.fields(schema)}
    for key in table:
        if key not in fields:
            raise UsageError(f"{prefix}{key} is not a known key. {suggest(key, fields)}")
    values = {}
    for key, field in fields.items():
        if key in table:
            values[key] = _convert(prefix + key, table[key], field.type)
        elif field.required:
            raise UsageError(f"{prefix}{key} is missing. Add it.")
    return schema(**values)


def _convert(where: str, value: object, kind: Any) -> Any:
    if "\0" in "".join(map(str, value if isinstance(value, list) else [value])):
        raise UsageError(f"{where} contains a NUL character. Remove it.")
    info = msgspec.inspect.type_info(kind)
    if isinstance(info, msgspec.inspect.LiteralType):
        choices = [str(choice) for choice in info.values]
        if str(value).lower() not in choices:
            raise UsageError(f'{where} is "{value}", but must be one of: {", ".join(choices)}.')
        return str(value).lower()
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        wanted = re.sub(r", got .*| - at .*| \| null", "", str(error)).removeprefix("Expected ")
        wanted = wanted.replace(" | ", "` or `")
        for name, words in _WORDS.items():
            wanted = wanted.replace(name, words)
        if wanted.startswith("Invalid"):
            wanted = _WORDS["`datetime`"]
        shown = f'"{value}"' if isinstance(value, str) else str(value)
        raise UsageError(f"{where} is {shown[:60]}, but must be {wanted}.") from None
