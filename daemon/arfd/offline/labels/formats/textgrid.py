"""Read Praat's TextGrid. Its long and short forms have the same values, and differ in comments."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from arfd.errors import shown
from arfd.offline.labels.formats.column import named_column
from arfd.offline.labels.model import BadLine, Label, LabelFile, checked_name

_TOKEN = re.compile(r'"(?:[^"]|"")*+"|![^\n]*+|\[[^\]\n]{0,20}\]|[^\s="]++')


def is_textgrid(text: str) -> bool:
    return bool(re.match(r'\s*(File type\s*=\s*)?"ooTextFile', text[:200]))


class _Values:
    """Reads the quoted texts and the numbers of a TextGrid, in order."""

    def __init__(self, text: str) -> None:
        self.line = 1
        self._tokens = self._scan(text)

    def _scan(self, text: str) -> Iterator[str]:
        position = 0
        for match in _TOKEN.finditer(text):
            if match[0][0] in '"+-.0123456789':
                self.line += text.count("\n", position, match.start())
                position = match.start()
                yield match[0]

    def text(self) -> str:
        if not (token := next(self._tokens, "")).startswith('"'):
            raise self._broken("a text in quotes", token)
        return token[1:-1].replace('""', '"').strip()

    def number(self) -> float:
        token = next(self._tokens, "")
        try:
            if math.isfinite(value := float(token)):
                return value
        except ValueError:
            pass
        raise self._broken("a number", token)

    def end(self) -> None:
        if token := next(self._tokens, ""):
            raise self._broken("the end", token)

    def _broken(self, wanted: str, token: str) -> BadLine:
        found = shown(token) if token else "nothing more"
        return BadLine(self.line, f"expected {wanted}, but found {found}. Save it again in Praat.")


def read_textgrid(path: Path, text: str, tier: str | None) -> LabelFile:
    values = _Values(text)
    if (kind := [values.text(), values.text()][1]) != "TextGrid":
        raise BadLine(values.line, f"this is Praat's {shown(kind)}. Give a TextGrid.")
    first, last = values.number(), values.number()
    tiers = [_tier(values) for _ in range(int(values.number()))]
    values.end()
    if tier is not None:
        tiers = [tiers[named_column(1, [name for name, _ in tiers], tier)]]
    filled = [(name, labels) for name, labels in tiers if labels]
    if len(filled) > 1:
        choices = " or ".join(shown(name) for name, _ in filled[:5])
        raise BadLine(1, f"the labels may be the tier {choices}. Choose with --column.")
    return LabelFile(
        path,
        filled[0][1] if filled else [],
        notices=tuple(
            f"The labels are from the tier {shown(n)}." for n, _ in filled if tier is None
        ),
        duration=None if first else last,  # a part keeps the times of the whole
    )


def _tier(values: _Values) -> tuple[str, list[Label]]:
    kind, name, _, _ = values.text(), values.text(), values.number(), values.number()
    labels = []
    for _ in range(int(values.number())):
        start = values.number()
        stop = values.number() if kind == "IntervalTier" else start
        if stop < start:
            raise BadLine(values.line, f"the label ends ({stop:g}) before it starts ({start:g}).")
        # Intervals fill their tier, so one with no text is the gap between two labels.
        if (mark := values.text()) or kind != "IntervalTier":
            labels.append(Label(values.line, start, stop, checked_name(values.line, mark)))
    return name, labels
