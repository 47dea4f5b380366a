"""The options of an import, and the report of its result."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from arfd.arf.model.spec import Datatype
from arfd.errors import ArfdError
from arfd.offline.importing.ephys.segments import Segment
from arfd.offline.importing.recording import AudioRecording
from arfd.offline.importing.times import TimeRule
from arfd.support.audio import EmptyFile

Item = AudioRecording | Segment  # what becomes one entry


@dataclass(frozen=True)
class ImportRequest:
    sources: Sequence[Path]
    datatype: int | None
    metadata: Mapping[str, str]
    rule: TimeRule
    prefix: str

    @property
    def audio_datatype(self) -> int:
        return Datatype.ACOUSTIC if self.datatype is None else self.datatype


@dataclass
class ImportReport:
    added: Counter[Path] = field(default_factory=Counter)  # entries, by ARF file
    present: Counter[Path] = field(default_factory=Counter)
    origins: Counter[str] = field(default_factory=Counter)  # of the added entries' times
    given_times: set[int] = field(default_factory=set)  # of the entries timestamped by --time
    assumed_zone: int = 0
    notices: list[str] = field(default_factory=list)  # also in their file's log
    left_out: list[str] = field(default_factory=list)
    unreadable: int = 0
    failure: str = ""  # what stopped it, after some files were finished

    def leave_out(self, error: ArfdError) -> None:
        self.left_out.append(f"{error} It was left out.")
        self.unreadable += not isinstance(error, EmptyFile)
