"""Collect the subject's and the session's details from the entries' metadata and from `--meta`."""

import difflib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from arfd.errors import UsageError
from arfd.offline.nwb import spellings
from arfd.offline.nwb.session import NwbSession, SessionEntry
from arfd.offline.nwb.signals import EXTRACELLULAR, INTRACELLULAR
from arfd.support.notices import Notices
from arfd.support.text import count


@dataclass(frozen=True)
class _Form:
    read: Callable[[str], str | None]
    hint: str


_FORMS = {
    "animal": _Form(spellings.identifier, "its ID, with no slash: --meta animal=bu38"),
    "species": _Form(spellings.species, 'the Latin name: --meta species="Taeniopygia guttata"'),
    "sex": _Form(spellings.sex, "male, female, unknown or other: --meta sex=male"),
    "age": _Form(spellings.age, "with a unit: --meta age=120d, or --meta date_of_birth=2026-01-31"),
    "date_of_birth": _Form(spellings.day, "year first: --meta date_of_birth=2026-01-31"),
    "weight": _Form(spellings.weight, "with a unit: --meta weight=14g"),
    "session_id": _Form(spellings.identifier, "with no slash: --meta session_id=day3"),
    "cell": _Form(str, "the ID of the cell that was recorded: --meta cell=c1"),
    "location": _Form(str, "the electrodes' area in the Allen mouse atlas: --meta location=VISp"),
}
_FREE_TEXT = ("strain", "genotype", "experimenter", "lab", "institution", "protocol", "description")
_CONSTANT = ("species", "sex", "date_of_birth")
_ALIASES = {
    "animal": ("animal_id", "subject", "subject_id", "bird"),
    "date_of_birth": ("dob", "birth_date", "hatch_date"),
    "session_id": ("session",),
    "description": ("session_description",),
    "cell": ("cell_id",),
    "location": ("area", "brain_area", "region"),
}
_KEYS = {alias: key for key, aliases in _ALIASES.items() for alias in aliases}


def _named(metadata: Mapping[str, str]) -> dict[str, str]:
    """Return the metadata under the keys that this module uses. A key wins over its aliases."""
    plain = {re.sub(r"[\s-]+", "_", k.strip().lower()): v.strip() for k, v in metadata.items()}
    aliased = {_KEYS[key]: value for key, value in plain.items() if key in _KEYS and value}
    return plain | {key: value for key, value in aliased.items() if not plain.get(key)}


class Details:
    """The validated details of the subject and the session.

    The constructor raises one UsageError that lists everything that is missing or malformed.
    """

    def __init__(self, session: NwbSession, given: Mapping[str, str], notices: Notices) -> None:
        self._given = _named(given)
        self._stored = {each.name: _named(each.entry.text_metadata) for each in session.entries}
        self._values: dict[str, str] = {}
        self._problems: dict[str, str] = {}
        known = {*_FORMS, *_FREE_TEXT, *_KEYS}
        self.others = {key: value for key, value in self._given.items() if key not in known}

        self._require_one_animal(session)
        for key in (*_FORMS, *_FREE_TEXT):
            self._settle(key)
        self._require(session)
        if self._problems:
            order = [key for key in _FORMS if key in self._problems]
            lines = [f"  {key} {self._problems[key]}. Give {_FORMS[key].hint}" for key in order]
            head = f"NWB needs {count(len(lines), 'more detail')}. Nothing was written."
            raise UsageError("\n".join([head, *lines]))
        notices.add(*self._overrides(), *spellings.species_notices(self._values["species"]))
        if self.get("species") == spellings.MOUSE:
            self._check_atlas(notices)

    def get(self, key: str) -> str | None:
        return self._values.get(key)

    def of_entry(self, source: SessionEntry, key: str) -> str:
        """Return one entry's `cell` or `location`, which may change within a session."""
        given, stored = self._given.get(key), self._stored[source.name].get(key)
        # --meta may rename a location to suit the atlas, but must never merge two cells into one.
        return (stored or given if key == "cell" else given or stored) or "unknown"

    def all_of(self, key: str) -> list[str]:
        """Return the distinct values of a key, in time order.

        `--meta` overrides the entries, even if its value is empty.
        """
        found = [self._given] if key in self._given else self._stored.values()
        return list(dict.fromkeys(each[key] for each in found if each.get(key)))

    def _require_one_animal(self, session: NwbSession) -> None:
        files = {self._stored[each.name].get("animal", ""): each.path for each in session.entries}
        unnamed, given = files.pop("", None), self._given.get("animal")
        if len(files) > 1:
            which = ", ".join(f'"{animal}" in {path}' for animal, path in list(files.items())[:5])
            raise UsageError(
                f"An NWB file is for one animal, but there is {which}. Export them separately."
            )
        if files and unnamed and not given:
            self._problems["animal"] = f"is missing from entries of {unnamed}"

    def _overrides(self) -> Iterator[str]:
        for key in (key for key in _FORMS if key != "cell" and self._given.get(key)):
            for stored in dict.fromkeys(each.get(key) for each in self._stored.values()):
                if stored and _FORMS[key].read(stored) not in (None, self.get(key)):
                    yield f'The entries have {key} "{stored}"; took "{self._given[key]}" instead.'

    def _settle(self, key: str) -> None:
        if not (typed := self.all_of(key)):
            return
        read = [_FORMS[key].read(each) if key in _FORMS else each for each in typed]
        if key in _CONSTANT and None not in read and len(set(read)) > 1:
            self._problems[key] = f'is both "{typed[0]}" and "{typed[-1]}" in the entries'
        elif None in (read if key in _CONSTANT else read[:1]):
            self._problems[key] = f'cannot be "{typed[read.index(None)]}"'
        else:
            self._values[key] = str(read[0])

    def _require(self, session: NwbSession) -> None:
        born = self.get("date_of_birth")
        if born and born > session.start.date().isoformat():
            self._problems["date_of_birth"] = f"is {born}, after the recording"
        if self.all_of("date_of_birth") and "age" not in self._given:
            self._problems.pop("age", None)  # such as "adult", which the date makes needless
        for key in ("animal", "species", "sex", *["age"] * (not self.all_of("date_of_birth"))):
            if not self.get(key):
                self._problems.setdefault(key, "is missing")
        for each in session.entries:
            datatypes = {channel.dataset.datatype for channel in each.entry.channels}
            needs = ["cell"] if datatypes & INTRACELLULAR else []
            if self.get("species") == spellings.MOUSE and (needs or datatypes & EXTRACELLULAR):
                needs.append("location")
            for key in needs:
                if not (self._given.get(key) or self._stored[each.name].get(key)):
                    self._problems[key] = "is missing"

    def _check_atlas(self, notices: Notices) -> None:
        """Add a notice for each location that is not in the Allen mouse atlas.

        This is not an error, since the atlas lacks the nerves, the retina and the spinal cord.
        """
        for location in self.all_of("location"):
            from nwbinspector._internal_configs._allen_ccf import get_allen_ccf_location_terms

            terms = {term.lower(): term for term in get_allen_ccf_location_terms()}
            if location not in get_allen_ccf_location_terms():
                near = difflib.get_close_matches(location.lower(), terms, n=1)
                hint = f' Did you mean "{terms[near[0]]}"?' if near else ""
                notices.add(f'DANDI will note that "{location}" is not in the Allen atlas.{hint}')
