"""Read ARFF as Weka does, and note every fault with its line number."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from arfd.errors import shown
from arfd.tables.dates import DEFAULT_PATTERN, DatePattern
from arfd.tables.lines import NOT_UTF8, Invalid, Lines, Problems
from arfd.tables.table import Column

# Commas separate like spaces. Quotes open only at the start of a token.
_TOKEN = re.compile(
    r"""(?P<brace>[{}])|"(?P<double>(?:[^"\\]|\\.)*+)"|'(?P<single>(?:[^'\\]|\\.)*+)'"""
    r"""|(?P<word>[^\x00-\x20,{}%"']+)|(?P<comment>%)|(?P<open>["'])"""
)
_ESCAPE = re.compile(r"\\([0-3][0-7]{2}|[0-7]{1,2}|.)")
_LETTERS = dict(zip("abfnrtv", "\a\b\f\n\r\t\v", strict=True))
_NUMBER = re.compile(r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?|Infinity)|NaN", re.ASCII)


class Token(NamedTuple):
    text: str
    quoted: bool = False


_MAX_DEPTH = 20  # of relational attributes within each other
_OPEN, _CLOSE, _MISSING = Token("{"), Token("}"), Token("?")


@dataclass(frozen=True)
class Row:
    line: int
    values: dict[int, str | None]  # by column; a sparse row leaves some out, and None is missing
    weight: float


def tokens(line: str) -> list[Token]:
    found = []
    for match in _TOKEN.finditer(line):
        if (kind := match.lastgroup) == "comment":
            break
        if kind == "open":
            raise Invalid(f"the quote at column {match.start() + 1} is never closed")
        if NOT_UTF8 in match[0]:
            raise Invalid(f"{shown(match[0])} is not UTF-8; save the file as UTF-8")
        if kind in ("double", "single"):
            found.append(Token(_ESCAPE.sub(_unescape, match[kind]), quoted=True))
        else:
            found.append(Token(match[0]))
    return found


def _unescape(match: re.Match[str]) -> str:
    code = match[1]
    return chr(int(code, 8)) if code[0] in "01234567" else _LETTERS.get(code, code)


class ArffReader:
    """Reads an ARFF file: the header at once, and the rows on demand.

    An invalid header raises GiveUp.
    """

    def __init__(self, lines: Lines, problems: Problems) -> None:
        self.relation: str | None = None
        self._open = [_Attributes("")]  # the relation's, then each relational one's until its @end
        self.columns = self._open[0].columns
        self.weights = self._open[0].weights
        self._lines, self._problems = lines, problems
        self._read_header()

    def _read_header(self) -> None:
        number, sound = 1, True
        for number, line in self._lines:
            try:
                if not (words := tokens(line)):
                    continue
                keyword = words[0].text.lower()
                if self.relation is None:
                    self._read_relation(number, words)
                elif keyword == "@attribute":
                    self._read_attribute(number, words[1:])
                elif len(self._open) > 1:
                    self._read_end(number, words)
                elif keyword != "@data":
                    found = shown(words[0].text)
                    raise self._problems.fatal(number, f"expected @attribute or @data, not {found}")
                elif not sound:
                    raise self._problems.fatal(number, "fix the header; the rows were not checked")
                elif not self.columns or len(words) > 1:
                    raise self._problems.fatal(
                        number, "@data must be on its own line, after the attributes"
                    )
                else:
                    return
            except Invalid as fault:
                self._problems.add(number, fault)
                self.relation = self.relation or ""
                sound = False
        lacking = "@end" if len(self._open) > 1 else "@data"
        lacking = "@relation" if self.relation is None else lacking
        raise self._problems.fatal(number, f"the file ends without {lacking}")

    def _read_relation(self, number: int, words: list[Token]) -> None:
        if words[0].text.lower() != "@relation":
            found = shown(words[0].text)
            raise self._problems.fatal(number, f"expected @relation or a % comment, not {found}")
        if len(words) != 2:
            raise Invalid("@relation takes one name; quote a name that has spaces")
        self.relation = words[1].text

    def _read_attribute(self, number: int, words: list[Token]) -> None:
        if len(words) < 2:
            raise Invalid("@attribute takes a name and a type")
        name, kind, rest = words[0].text, words[1].text.lower(), words[2:]
        attributes = self._open[-1]
        check: Callable[[str], None]
        if words[1] == _OPEN:
            end = rest.index(_CLOSE) + 1 if _CLOSE in rest else len(rest)
            column, rest = Column(name, "nominal", _choices(rest[:end])), rest[end:]
            check = _one_of(frozenset(column.values))
        elif kind == "date":
            text = rest.pop(0).text if rest and rest[0] != _OPEN else DEFAULT_PATTERN
            pattern = DatePattern(text)
            column, check = Column(name, "date", (pattern.pattern,)), pattern.check
        elif kind in ("numeric", "real", "integer"):
            column, check = Column(name), _check_number
            rest = rest if rest[:1] == [_OPEN] else []  # Weka skips a range that follows
        elif kind == "string":
            column, check = Column(name, "string"), lambda text: None
        elif kind == "relational":
            if len(self._open) > _MAX_DEPTH:
                fault = f"relational attributes are nested more than {_MAX_DEPTH} deep"
                raise self._problems.fatal(number, fault)
            self._open.append(_Attributes(name))
            column, check = Column(name, "relational"), self._open[-1].check_rows
        else:
            raise _no_type(words[1:])
        if rest and rest[0] != _OPEN:
            raise _no_type(words[1:])
        attributes.add(column, check, _attribute_weight(rest))

    def _read_end(self, number: int, words: list[Token]) -> None:
        inner = self._open.pop()
        if [word.text.lower() for word in words] != ["@end", inner.name.lower()]:
            fault = f"expected @attribute, or @end and the name {shown(inner.name)}"
            raise self._problems.fatal(number, fault)
        if not inner.columns:
            raise Invalid(f"the relational attribute {shown(inner.name)} has no attributes")

    def rows(self) -> Iterator[Row]:
        """Yield the valid rows, and note a problem for each invalid row."""
        for number, line in self._lines:
            try:
                if words := tokens(line):
                    yield self._open[0].row(number, words)
            except Invalid as fault:
                self._problems.add(number, fault)


class _Attributes:
    """The attributes of the relation, or those nested in a relational attribute.

    Each value of a relational attribute consists of rows of its nested attributes.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.columns: list[Column] = []
        self.weights: dict[str, float] = {}  # those that are not 1
        self._checks: list[Callable[[str], None]] = []
        self._names: set[str] = set()

    def add(self, column: Column, check: Callable[[str], None], weight: float) -> None:
        if column.name in self._names:
            raise Invalid(f"the attribute {shown(column.name)} is declared twice")
        self._names.add(column.name)
        self.columns.append(column)
        self._checks.append(check)
        if weight != 1:
            self.weights[column.name] = weight

    def check_rows(self, text: str) -> None:
        for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
            try:
                if words := tokens(line):
                    self.row(number, words)
            except Invalid as fault:
                raise Invalid(f"its row {number}: {fault}") from None

    def row(self, number: int, words: list[Token]) -> Row:
        weight = 1.0
        if len(words) > 3 and words[-3] == _OPEN and words[-1] == _CLOSE:
            text = words[-2].text
            if not _NUMBER.fullmatch(text) or not 0 <= (weight := float(text)) < math.inf:
                raise Invalid(f"the weight {shown(text)} is not a number of 0 or more")
            words = words[:-3]
        if words[0] == _OPEN:
            cells = self._sparse(words)
        elif len(words) == len(self.columns):
            cells = dict(enumerate(words))
        else:
            raise Invalid(
                f"{len(words)} values for {len(self.columns)} attributes; separate them by commas, "
                "quote any value that has spaces, and write ? for a missing value"
            )
        for index, cell in cells.items():
            try:
                if cell in (_OPEN, _CLOSE):
                    raise Invalid("a brace in a value needs quotes")
                if cell != _MISSING:
                    self._checks[index](cell.text)
            except Invalid as fault:
                raise Invalid(f"attribute {shown(self.columns[index].name)}: {fault}") from None
        return Row(number, {i: None if c == _MISSING else c.text for i, c in cells.items()}, weight)

    def _sparse(self, words: list[Token]) -> dict[int, Token]:
        if words[-1] != _CLOSE or len(words) % 2:
            raise Invalid("a sparse row must be pairs of index and value, within braces")
        cells, last = {}, -1
        for key, value in zip(words[1:-1:2], words[2:-1:2], strict=True):
            if not re.fullmatch(r"[0-9]{1,9}", key.text) or int(key.text) >= len(self.columns):
                raise Invalid(
                    f"{shown(key.text)} is not an index from 0 to {len(self.columns) - 1}"
                )
            if int(key.text) <= last:
                raise Invalid(f"index {key.text} follows {last}, but indices must ascend")
            last = int(key.text)
            cells[last] = value
        return cells


def _no_type(words: list[Token]) -> Invalid:
    return Invalid(
        f"{shown(' '.join(word.text for word in words))} is not a type; use numeric, string, "
        "date, relational or {values}, and quote a name or format that has spaces"
    )


def _attribute_weight(words: list[Token]) -> float:
    """Return the weight that may follow an attribute's type since Weka 3.9, or else 1."""
    if not words:
        return 1.0
    if len(words) != 3 or words[2] != _CLOSE or not _NUMBER.fullmatch(words[1].text):
        raise Invalid("an attribute's weight is one number in braces, such as {0.5}")
    return float(words[1].text)


def _choices(words: list[Token]) -> tuple[str, ...]:
    if words[-1:] != [_CLOSE] or _OPEN in words or _CLOSE in words[:-1]:
        raise Invalid("nominal values go within one pair of braces, on one line")
    values = tuple(word.text for word in words[:-1])
    if len(set(values)) < len(values):
        raise Invalid("a nominal value is listed twice; quote values that have spaces")
    return values


def _one_of(values: frozenset[str]) -> Callable[[str], None]:
    def check(text: str) -> None:
        if text not in values:
            raise Invalid(f"{shown(text)} is not among its declared values")

    return check


def _check_number(text: str) -> None:
    if not _NUMBER.fullmatch(text):
        raise Invalid(f"{shown(text)} is not a number; write ? for a missing value")
