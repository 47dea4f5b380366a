"""Encode any text as a legal HARFF label, and decode it again.

A label is its whole path, joined by dots, so one name under two parents makes two labels. Within a
level, every byte except a letter or digit becomes `xx` and two hexadecimal digits: `?` is `xx3F`.
"""

import re
from collections.abc import Collection, Iterable, Sequence

ROOT = "root"
AND = " + "  # between the classes in an entry's label, which is one text

_TO_ESCAPE = re.compile(rb"[^A-Za-z0-9]|x(?=x[0-9A-F]{2})")
_ESCAPED = re.compile(rb"xx([0-9A-F]{2})")
_EMPTY = "xxFF"  # a byte that UTF-8 never uses
# The pipeline's checker accepts the last two at the top level, and its learner then misreads them.
_RESERVED = (ROOT, "0", "n")


def encode_level(text: str) -> str:
    return _TO_ESCAPE.sub(lambda m: b"xx%02X" % m[0][0], text.encode()).decode() or _EMPTY


def encode_value(text: str) -> str:
    """Encode a nominal value as a level is encoded, but keep underscores, dots and hyphens."""
    return re.sub(r"[^_.-]+", lambda match: encode_level(match[0]), text)


def encode(path: Sequence[str], taken: Collection[str] = ()) -> str:
    """Return the label for a path. `taken` has the columns' names, which no label may equal."""
    top, *rest = map(encode_level, path)
    if top in _RESERVED or top in taken:
        top = f"xx{ord(top[0]):02X}{top[1:]}"
    return ".".join([top, *rest])


def decode(label: str) -> tuple[str, ...] | None:
    """Return the path that `encode` made a label from, or None if it is not such a label."""
    if not re.fullmatch(r"[A-Za-z0-9]+(\.[A-Za-z0-9]+)*", label):
        return None
    levels = ("" if level == _EMPTY else level for level in label.split("."))
    try:
        return tuple(
            _ESCAPED.sub(lambda m: bytes([int(m[1], 16)]), level.encode()).decode()
            for level in levels
        )
    except UnicodeDecodeError:
        return None


def lineage(label: str) -> list[str]:
    """Return a label's ancestors from the top down, followed by the label itself."""
    levels = label.split(".")
    return [".".join(levels[: depth + 1]) for depth in range(len(levels))]


def leaves(labels: Collection[str]) -> list[str]:
    """Return the labels that are not an ancestor of any other."""
    above = {node for label in labels for node in lineage(label)[:-1]}
    return [label for label in dict.fromkeys(labels) if label not in above]


def join(labels: Iterable[str]) -> str:
    """Return an example's class as HARFF lists it: every label once, after its ancestors."""
    return "@".join(dict.fromkeys(node for label in labels for node in lineage(label)))


def pairs(labels: Iterable[str]) -> tuple[str, ...]:
    """Return every parent/child pair from the root down to the labels, parents first."""
    nodes = sorted({node for label in labels for node in lineage(label)})
    return tuple(f"{node.rpartition('.')[0] or ROOT}/{node}" for node in nodes)
