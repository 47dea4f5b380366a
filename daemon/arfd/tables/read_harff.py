"""Read HARFF by the rules of the hierarchy decomposition pipeline, and note every fault.

HARFF looks like ARFF but differs: a comma always splits, and % always starts a comment.
"""

import graphlib
import re
from collections.abc import Iterator

from arfd.errors import shown
from arfd.tables.hierarchy import ROOT
from arfd.tables.lines import NOT_UTF8, Invalid, Lines, Problems
from arfd.tables.read_arff import Row
from arfd.tables.table import Column

CLASS = "CLASS"
MIN_PAIRS = 3

_CLASS_LINE = "@ATTRIBUTE CLASS HIERARCHICAL"
_NAME = r"""("[^"]*+"|'[^']*+'|[^ "'{]++)"""
_RELATION = re.compile(rf"@RELATION ++{_NAME}", re.IGNORECASE)
_ATTRIBUTE = re.compile(
    rf"@ATTRIBUTE ++{_NAME}(?: ++(string|numeric)| *+\{{([^{{}}]*+)\}})", re.IGNORECASE
)
_LABEL = re.compile(r"[A-Za-z0-9.]+")
_NUMBER = re.compile(r"-?[0-9]++(?:\.[0-9]++)?")


class HarffReader:
    """Reads a HARFF file: the header at once, and the rows on demand.

    An invalid header raises GiveUp.
    """

    def __init__(self, lines: Lines, problems: Problems) -> None:
        self.relation: str | None = None
        self.columns: list[Column] = []
        self.labelled = 0
        self._parents: dict[str, set[str]] = {}
        self._names: set[str] = set()
        self._class_line = 0
        self._problems = problems
        self._lines = self._content(lines)
        self._read_header()

    def _content(self, lines: Lines) -> Lines:
        for number, whole in lines:
            line, comment, _ = whole.partition("%")
            line = line.strip(" \t")
            if "\t" in line:
                self._problems.add(number, "HARFF allows no tab; use spaces")
            if NOT_UTF8 in line:
                self._problems.add(number, "this is not UTF-8; save the file as UTF-8")
            if line or not comment:
                yield number, line.replace("\t", " ")

    def _read_header(self) -> None:
        number, sound = 1, True
        for number, line in self._lines:
            try:
                if not line:
                    if self.relation is None or len(self.columns) == 1:
                        where = "before @RELATION" if self.relation is None else "after the ID"
                        self._problems.add(number, f"the pipeline refuses a blank line {where}")
                elif self.relation is None:
                    self._read_relation(number, line)
                elif line.upper() == "@DATA":
                    if not sound:
                        raise self._problems.fatal(number, "fix the header; no row was checked")
                    if not self._class_line:
                        raise self._problems.fatal(number, f"{_CLASS_LINE} must come before @DATA")
                    return
                elif not line.upper().startswith("@ATTRIBUTE"):
                    found = shown(line)
                    raise self._problems.fatal(number, f"expected @ATTRIBUTE or @DATA, not {found}")
                elif self._class_line:
                    raise Invalid("CLASS must be the last attribute")
                elif line.upper().split()[1:3] == ["CLASS", "HIERARCHICAL"]:
                    self._class_line = number
                    self._read_hierarchy(line, sound)
                else:
                    self._read_attribute(line)
            except Invalid as fault:
                self._problems.add(number, fault)
                sound = False
        lacking = "@RELATION" if self.relation is None else "@DATA"
        raise self._problems.fatal(number, f"the file ends without {lacking}")

    def _read_relation(self, number: int, line: str) -> None:
        if not line.upper().startswith("@RELATION"):
            raise self._problems.fatal(number, f"expected @RELATION, not {shown(line)}")
        self.relation = ""
        if not (match := _RELATION.fullmatch(line)):
            raise Invalid("@RELATION takes one name; quote a name that has spaces")
        self.relation = match[1].strip("\"'")

    def _read_attribute(self, line: str) -> None:
        match = _ATTRIBUTE.fullmatch(line)
        is_string = bool(match and (match[2] or "").lower() == "string")
        if not self.columns:
            self.columns.append(Column(match[1] if match else "", "string"))
            if not is_string:
                raise Invalid("the first attribute must be the ID: @ATTRIBUTE ID string")
        elif match is None or is_string:
            raise Invalid("a feature must be numeric or {values}; quote a name that has spaces")
        elif (name := match[1].strip("\"'")) in self._names:
            raise Invalid(f"the attribute {shown(name)} is declared twice")
        else:
            self._names.add(name)
            values = () if match[2] else tuple(value.strip() for value in match[3].split(","))
            self.columns.append(Column(match[1], "nominal" if values else "numeric", values))
            if values == ("",):
                raise Invalid("a nominal feature needs at least one value")

    def _read_hierarchy(self, line: str, sound: bool) -> None:
        if not line.startswith(" CLASS HIERARCHICAL", len("@ATTRIBUTE")):
            raise Invalid(f"write exactly {_CLASS_LINE}")
        if sound and len(self.columns) < 2:
            raise Invalid("an ID and at least one feature must come before CLASS")
        pairs = []
        for pair in line[len(_CLASS_LINE) :].split(","):
            labels = [label.strip() for label in pair.split("/")]
            if len(labels) != 2 or not all(map(_LABEL.fullmatch, labels)):
                raise Invalid(f"{shown(pair.strip())} is not parent/child in letters, digits and .")
            parent, child = labels
            if child == ROOT or parent in self._parents.setdefault(child, set()):
                raise Invalid(f"the pair {shown(pair.strip())} is repeated, or leads to root")
            self._parents[child].add(parent)
            pairs.append(f"{parent}/{child}")
        if len(pairs) < MIN_PAIRS:
            raise Invalid(f"the hierarchy needs at least {MIN_PAIRS} parent/child pairs")
        if tops := set().union(*self._parents.values()) - self._parents.keys() - {ROOT}:
            raise Invalid(f"the label {shown(min(tops))} cannot be reached from root")
        try:
            graphlib.TopologicalSorter(self._parents).prepare()
        except graphlib.CycleError as cycle:
            raise Invalid(f"the hierarchy has a cycle: {shown('/'.join(cycle.args[1]))}") from None
        self.columns.append(Column(CLASS, "hierarchical", tuple(pairs)))

    def traps(self) -> Iterator[str]:
        """Yield anything that passes the pipeline's checker, but breaks its learner."""
        if "0" in self._parents:
            yield 'the label "0"'
        if ROOT in self._parents.get("n", ()):
            yield 'the top-level label "n"'
        if ROOT not in self._parents[first := min(self._parents)]:
            yield f"a hierarchy whose alphabetically first label, {shown(first)}, is not top-level"
        names = (column.name for column in self.columns[1:-1])
        if odd := [n for n in names if n.startswith(("class", "'")) or n in self._parents]:
            yield (
                'a feature whose name starts with "class", equals a label or is in single quotes, '
                f"such as {shown(odd[0])}"
            )

    def rows(self) -> Iterator[Row]:
        """Yield the valid rows. Problems that concern the whole table are noted at the end."""
        choices = [frozenset(column.values) for column in self.columns[1:-1]]
        ids: set[str] = set()
        used: set[str] = set()
        first_unlabelled = number = 0
        for number, line in self._lines:
            cells = [cell.strip() for cell in line.split(",")]
            labels = set(cells[-1].split("@"))
            used |= labels & self._parents.keys()
            try:
                self._check_features(cells, choices)
                if cells[0] in ids:
                    raise Invalid(f"the ID {shown(cells[0])} is used twice")
                ids.add(cells[0])
                if labels == {ROOT}:
                    first_unlabelled = first_unlabelled or number
                else:
                    self._check_labels(labels)
                    self.labelled += 1
            except Invalid as fault:
                self._problems.add(number, fault)
            else:
                yield Row(number, {i: None if c == "?" else c for i, c in enumerate(cells)}, 1.0)
        if not number:
            self._problems.add(self._class_line, "there are no rows, but each label needs one")
        if self.labelled and first_unlabelled:
            self._problems.add(
                first_unlabelled,
                "an unlabelled (root) row is among labelled rows; move it to another file",
            )
        if used and (unused := self._parents.keys() - used):
            self._problems.add(self._class_line, f"no row has {shown(', '.join(sorted(unused)))}")

    def _check_features(self, cells: list[str], choices: list[frozenset[str]]) -> None:
        if cells == [""]:
            raise Invalid("the pipeline refuses a blank line after @DATA")
        if len(cells) != len(self.columns):
            raise Invalid(f"{len(cells)} comma-separated values for {len(self.columns)} attributes")
        if cells[0] in ("", "?") or cells[0].startswith("@"):
            raise Invalid("an ID cannot be missing, or start with @")
        if all(cell == "?" for cell in cells[1:-1]):
            raise Invalid("every feature is missing")
        for column, allowed, cell in zip(self.columns[1:], choices, cells[1:], strict=False):
            if not (cell in allowed if allowed else _NUMBER.fullmatch(cell)) and cell != "?":
                wanted = "among its declared values" if allowed else "a plain number such as -0.25"
                name = column.name.strip("\"'")
                raise Invalid(f"attribute {shown(name)}: {shown(cell)} is not {wanted}")

    def _check_labels(self, labels: set[str]) -> None:
        if ROOT in labels:
            raise Invalid("root cannot be combined with labels: it marks a row of unknown class")
        if labels & {"", "?"}:
            raise Invalid("a label is missing; write root alone for a class that is not known")
        for label in sorted(labels):
            if label != label.strip():
                raise Invalid("there must be no space between @ and a label")
            if label not in self._parents:
                raise Invalid(f"the label {shown(label)} is not in the hierarchy")
            if lacking := self._parents[label] - labels - {ROOT}:
                raise Invalid(f"{shown(label)} is listed without its parent {shown(min(lacking))}")
