"""Decode text from editors and spreadsheets, and format text for people to read."""

import codecs
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from arfd.errors import UsageError, escaped

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def count(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def first_few(items: Sequence[str], most: int = 8) -> str:
    """Return the first `most` items separated by commas, and a count of the rest."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return escaped(", ".join(items[:most])) + more


def aligned(table: Sequence[Sequence[str]], texts: int) -> Iterator[str]:
    """Yield a table's lines. The first `texts` columns are aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        sized = enumerate(zip(row, widths, strict=True))
        yield "  ".join(
            cell.ljust(width) if n < texts else cell.rjust(width) for n, (cell, width) in sized
        )


def month_number(name: str) -> int:
    """Return the number of an English month, whatever the locale, or raise ValueError."""
    return _MONTHS.index(name[:3].lower()) + 1


def natural_order(name: str | Path) -> list[tuple[str, int]]:
    """Return a sort key that compares numbers by value, so that unit 10 follows unit 9."""
    parts = re.findall(r"([^0-9]*)([0-9]{0,18})", str(name))
    return [(word, int(number or -1)) for word, number in parts]


def read_text(path: Path, max_bytes: int) -> str:
    """Return a file's text, with plain line ends and no byte-order mark.

    One legacy code page cannot be told from another, so bytes in such an encoding become U+FFFD.
    That is harmless in a comment, but the caller should refuse it in any text that it keeps.
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > max_bytes:
        raise UsageError(f"{path} is larger than {max_bytes:,} bytes. Is it the right file?")
    return decode_text(data)


def decode_text(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:200]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")
