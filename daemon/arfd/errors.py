"""Errors for users to read: one or two lines that give the cause and the remedy."""

import difflib
import heapq
from collections.abc import Iterable
from itertools import pairwise

_LONGEST_LINE = 2000
_MOST_COMPARED = 200
_NEAR, _SURE = 0.5, 0.75  # shares of the letters that match


def escaped(text: str) -> str:
    """Return text on one line, with control characters escaped so that a terminal shows them."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def shown(text: str) -> str:
    """Return a user's text quoted, shortened and printable, for use in a message."""
    return f'"{escaped(text[:60])}{"..." if len(text) > 60 else ""}"'


def _shortened(line: str) -> str:
    return line if len(line) <= _LONGEST_LINE else f"{line[:1400]} ... {line[-500:]}"


class ArfdError(Exception):
    """The work failed."""

    exit_status = 1

    def __str__(self) -> str:
        """Return the message, with control characters escaped and very long lines shortened.

        A message can quote a file's name or contents, which may contain anything and be of any
        length.
        """
        lines = map(escaped, super().__str__().split("\n"))
        return "\n".join(map(_shortened, lines))


class UsageError(ArfdError):
    """The command line or the configuration is wrong."""

    exit_status = 2


def from_os_error(error: OSError) -> ArfdError:
    """Return the system's error as a message, with the file that it concerns."""
    where = f"{error.filename}: " if error.filename else ""
    return ArfdError(f"{where}{error.strerror or error}.")


def _nearest(word: str, choices: list[str]) -> list[str]:
    """Return up to four choices that are most like `word`, ignoring letter case.

    If the best match is poor, matches that are nearly as good are included.
    """
    matcher, scores = difflib.SequenceMatcher(b=word.casefold()), {}
    if len(choices) > _MOST_COMPARED:  # a typo in a request must not stall the daemon
        pairs = set(pairwise(word.casefold()))
        choices = heapq.nlargest(
            _MOST_COMPARED, choices, lambda each: len(pairs.intersection(pairwise(each.casefold())))
        )
    for choice in choices:
        matcher.set_seq1(choice.casefold())
        if matcher.real_quick_ratio() >= _NEAR and (score := matcher.ratio()) >= _NEAR:
            scores[choice] = score
    best = max(scores.values(), default=0.0)
    near = [each for each in scores if scores[each] >= best - (0.1 if best < _SURE else 0.0)]
    return sorted(near, key=lambda each: -scores[each])[:4]


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the nearest known words, or else lists the choices."""
    choices = list(known)
    if near := [f'"{each}"' for each in _nearest(word, choices)]:
        return f"Did you mean {' or '.join(filter(None, (', '.join(near[:-1]), near[-1])))}?"
    if not choices:
        return "There are none."
    return f"Choose from: {', '.join(choices[:20])}{', ...' if len(choices) > 20 else ''}."


def missing_extra(work: str, packages: str, extra: str) -> str:
    return f"{work} needs {packages}: pip install 'arfd[{extra}]'"
