"""Errors that a user reads: one or two lines with the cause and the remedy."""

import difflib
from collections.abc import Iterable

_LONGEST_LINE = 2000


def escaped(text: str) -> str:
    """On one line, and with control characters shown and not sent to the terminal."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _shortened(line: str) -> str:
    return line if len(line) <= _LONGEST_LINE else f"{line[:1400]} ... {line[-500:]}"


class ArfdError(Exception):
    """The work failed."""

    exit_status = 1

    def __str__(self) -> str:
        """A message quotes files and their names, which may hold anything, at any length."""
        lines = map(escaped, super().__str__().split("\n"))
        return "\n".join(map(_shortened, lines))


class UsageError(ArfdError):
    """The command line or the configuration is wrong."""

    exit_status = 2


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or the choices when none is near."""
    choices = list(known)
    if near := difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.5):
        return f'Did you mean "{near[0]}"?'
    if not choices:
        return "There are none."
    return f"Choose from: {', '.join(choices[:20])}{', ...' if len(choices) > 20 else ''}."


def missing_extra(work: str, packages: str, extra: str) -> str:
    return f"{work} needs {packages}: pip install 'arfd[{extra}]'"
