"""Find the entry that a file's name refers to, and the channel if the name includes one."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import takewhile
from pathlib import Path, PureWindowsPath

from arfd.arf.model.entry import Entry
from arfd.arf.model.spec import SOURCE, SOURCE_PATH
from arfd.arf.read.events import entry_id
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.tags import entry_tag, parse_tag
from arfd.errors import UsageError
from arfd.support.progress import Progress

_ENTRIES_KEPT = 256
_LONGEST_NAME = 255  # of a file. The search for endings is slow on far longer text

# What editors and people add to the audio file's stem.
_ENDING = re.compile(
    r"[._ -]+(table[._ ]?\d*|selections?|annot(ations?|ated)?|label(s|l?ed)?|audacity|raven|praat"
    r"|birdnet|results|detections|predictions|segments|syllables|spikes|manual|kaleidoscope"
    r"|band\.limited\.energy\.detector|stats)$"
    r"| (\d{4}-\d\d|[a-z]{3})-\d\d(-\d{4})? +\d\d?_\d\d [ap]m$"  # when DeepSqueak ran
    r"|\.(not|mat|textgrid|txt|csv|tsv|r|wav|flac|aiff?|mp3|ogg|cbin|w64)$",
    re.IGNORECASE,
)
_UUID = re.compile(r"_?(?:b')?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})'?")


@dataclass(frozen=True)
class Target:
    entry: str
    channel: str | None = None  # set if the audio was one channel extracted from the entry
    is_tied: bool = False  # whether the name rules out the entries of other days


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def stems(name: str) -> Iterator[str]:
    """Yield the name, and then the name with one ending after another removed."""
    yield name
    if len(name) > _LONGEST_NAME:
        return
    if not _ENDING.search(name):
        name = re.sub(r"\.[A-Za-z]\w{0,4}$", "", name)
        yield name
    while name != (name := _ENDING.sub("", name)):
        yield name


def keys_in(name: str) -> list[str]:
    """Return the parts of a file's name that may be in `EntryFinder.keys`, the best first."""
    tag = parse_tag(name)
    return [*map(_fold, stems(name)), *([tag.entry] if tag else [])]


class EntryFinder:
    def __init__(self, arf: ArfReader, progress: Progress) -> None:
        self.arf, self._progress = arf, progress
        self.entry = lru_cache(_ENTRIES_KEPT)(arf.entry)

    @cached_property
    def _outlines(self) -> dict[str, Entry]:
        """Every entry by name, with only the attributes that identify it."""

        found = {}
        for done, name in enumerate(self.arf.entry_names):
            self._progress("Reading entries", done, len(self.arf.entry_names))
            found[name] = self.arf.entry_attrs(name, ("uuid", "timestamp", SOURCE, SOURCE_PATH))
        return found

    @cached_property
    def _by_id(self) -> dict[str, str]:
        """The entries' names, by ID and by the part of the ID that a tag contains."""
        entries = reversed(self._outlines.values())
        return {key: entry.name for entry in entries for key in (entry_id(entry), entry_tag(entry))}

    @cached_property
    def _by_stem(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name, entry in self._outlines.items():
            source = str(entry.attrs.get(SOURCE, ""))
            for key in {_fold(name), _fold(source), _fold(Path(source).stem)} - {""}:
                found.setdefault(key, []).append(name)
        return found

    @property
    def keys(self) -> set[str]:
        """The stems and tags by which a file's name can refer to one of these entries."""
        return {*self._by_stem, *self._by_id}

    def with_id(self, uuid: str) -> Entry | None:
        return self.entry(self._by_id[uuid]) if uuid in self._by_id else None

    def named(self, text: str) -> Target | None:
        """Return the target for a table's cell that contains an entry's name or ID, or None."""
        if text in self._outlines:
            return Target(text)
        if _UUID.fullmatch(text):
            return Target(self._by_id[text], is_tied=True) if text in self._by_id else None
        return self.find(text)

    def find(self, path: str, near: Path | None = None) -> Target | None:
        """Return the target for the path of an audio file or of its label file, or None.

        If the path came from a row of a label file, `near` is that label file.
        """
        written = PureWindowsPath(path)  # which also splits at /
        for stem in stems(written.name):
            if names := self._by_stem.get(_fold(stem)):
                return Target(self._nearest(stem, names, written, near))
        if tag := parse_tag(written.name):
            entry = self.with_id(tag.entry)
            if entry is None or tag.number > len(entry.channels):
                raise self._foreign(path)
            return Target(entry.name, entry.channels[tag.number - 1].name, is_tied=True)
        return next(filter(None, (self._from_arfx(path, s) for s in stems(written.name))), None)

    def _nearest(
        self, stem: str, names: list[str], written: PureWindowsPath, near: Path | None
    ) -> str:
        """Return the entry among `names` whose source folder best matches the file's folder.

        This chooses among entries that were imported from files of the same name.
        """
        sources = {name: self._outlines[name].attrs for name in names}
        exact = [n for n in names if stem in (n, Path(str(sources[n].get(SOURCE, ""))).stem)]
        if len(names := exact or names) == 1:
            return names[0]
        folders = written.parent.parts or (near.absolute().parent.parts if near else ())
        shared = {}
        for name in names:
            own = PureWindowsPath(str(sources[name].get(SOURCE_PATH, ""))).parent.parts
            pairs = zip(reversed(own), reversed(folders), strict=False)
            shared[name] = len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
        best = [name for name in names if shared[name] == max(shared.values())]
        if len(best) > 1:
            choices = " or ".join(f'"{name}"' for name in best[:5])
            raise AmbiguousName(f'"{written.name}" may be entry {choices}. Choose with --entry.')
        return best[0]

    def _from_arfx(self, path: str, stem: str) -> Target | None:
        """Return the target for a name of the form `<entry>_<channel>`, or None.

        The name may include a UUID, and may begin with the ARF file's stem or a value of the
        entry's metadata.
        """
        uuid = _UUID.search(stem)
        parts = _UUID.sub("", stem).strip("_").split("_")[:64]
        for first in range(len(parts)):
            for last in range(len(parts), first, -1):
                if (name := "_".join(parts[first:last])) not in self._outlines:
                    continue
                entry, rest = self.entry(name), "_".join(parts[last:])
                datasets = [channel.dataset for channel in entry.channels]
                prefix = "_".join(parts[:first])
                known = ("", self.arf.path.stem, *entry.text_metadata.values())
                if prefix not in known or rest not in (dataset.name for dataset in datasets):
                    continue
                ids = (entry_id(entry), *(dataset.attrs.get("uuid") for dataset in datasets))
                if uuid and uuid[1] not in ids:
                    raise self._foreign(path)
                return Target(name, rest, is_tied=bool(uuid))
        return None

    def _foreign(self, path: str) -> UsageError:
        return UsageError(
            f'By its name, "{PureWindowsPath(path).name}" is from a recording that is not in '
            f"{self.arf.path}. Give the file that it was taken from. Nothing was changed."
        )


class AmbiguousName(UsageError):
    """A name matches several entries. The user can choose one with --entry."""
