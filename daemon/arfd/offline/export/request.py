"""The options of an export, and the report of its result."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from arfd.arf.model.clock_tally import ClockTally
from arfd.errors import UsageError
from arfd.offline.export.per import Per
from arfd.responses.bins import Window, check_bins
from arfd.support.notices import Notices
from arfd.support.text import count
from arfd.tables.table import Form, form_of

MAX_JOBS = 256


@dataclass(frozen=True)
class ExportRequest:
    files: Sequence[Path]
    out: Path
    events: str | None = None
    channel: str | None = None
    per: Per = Per.EVENT
    classes: tuple[str, ...] | None = None
    context: bool = False
    sparse: bool = False
    like: Path | None = None
    jobs: int | None = None  # by default one for each core
    scheduler: str | None = None
    window: Window | None = None
    bin_s: float | None = None
    stimuli: str | None = None
    without_stimuli: bool = False

    @property
    def form(self) -> Form:
        if form := form_of(self.out):
            return form
        raise UsageError(f"{self.out} must end in .arff, .harff, .harff.zip, .csv or .nwb.")

    @property
    def has_context(self) -> bool:
        return self.context or self.form == "csv"

    def validate(self) -> None:
        check_bins(self.window, self.bin_s)
        if self.without_stimuli and self.per is Per.STIMULUS:
            raise UsageError("--without-stimuli is for sounds. Leave it out with --per stimulus.")
        name = self.out.name
        if (
            self.form == "harff"
            and name.lower().endswith("zip")
            and not name.endswith(".harff.zip")
        ):
            raise UsageError(f"End {self.out} in lower-case .harff.zip, as the pipeline needs.")
        if self.out.is_dir() or not self.out.parent.is_dir():
            raise UsageError(f"Cannot write {self.out}: it is a folder, or its folder is missing.")
        inputs = [path for path in (*self.files, self.like) if path and path.exists()]
        if self.out.exists() and any(map(self.out.samefile, inputs)):
            raise UsageError(f"{self.out} is also an input. Choose another name for the output.")
        if self.sparse and self.form != "arff":
            raise UsageError("Only ARFF has a sparse form. Leave out --sparse, or write .arff.")
        if self.jobs is not None and not 1 <= self.jobs <= MAX_JOBS:
            raise UsageError(f"--jobs must be from 1 to {MAX_JOBS}.")
        if (self.jobs or 1) > 1 and self.scheduler is not None:
            raise UsageError("Give --jobs or --scheduler, not both.")
        if self.like and (self.form == "csv" or form_of(self.like) != self.form):
            raise UsageError(
                "--like needs a baseline and an output both in HARFF, or both in ARFF."
            )
        if self.classes is not None and len(set(self.classes) - {""}) < max(len(self.classes), 1):
            raise UsageError(
                "--classes takes different fields separated by commas, as in animal,name."
            )


@dataclass
class ExportReport:
    rows: int = 0
    columns: int = 0
    left_out: Counter[str] = field(default_factory=Counter)  # events, by reason
    during_stimuli: int = 0  # sounds that overlap one, and were kept
    notices: Notices = field(default_factory=Notices)
    clocks: ClockTally = field(default_factory=ClockTally)
    failures: list[str] = field(default_factory=list)  # what could not be read

    def fail(self, text: str) -> None:
        if text not in self.failures[-1:]:
            self.failures.append(text)

    def omissions(self) -> list[str]:
        left_out = (+self.left_out).items()
        return [f"Left out {count(number, 'event')} {reason}." for reason, number in left_out]
