"""Read the lines of an ARFF or HARFF file, and collect the problems found in them."""

import codecs
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from arfd.errors import ArfdError
from arfd.support.progress import Progress, unshown

Lines = Iterator[tuple[int, str]]

MAX_LINE = 16_000_000
MAX_PROBLEMS = 1000
NOT_UTF8 = "\ufffd"

_PROGRESS_STEP = 1 << 16  # characters
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)


class Invalid(Exception):
    """The current line is invalid. The message says why."""


class GiveUp(Exception):
    """The rest of the file cannot be checked. The reason is among the problems."""


class Problems:
    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, line: int, message: object) -> None:
        self.found.append(f"line {line}: {message}")
        if len(self.found) >= MAX_PROBLEMS:
            self.found.append(f"line {line}: too many problems, so the rest was not checked")
            raise GiveUp

    def fatal(self, line: int, message: object) -> GiveUp:
        self.found.append(f"line {line}: {message}")
        return GiveUp()


def read_lines(path: Path, problems: Problems, progress: Progress = unshown) -> Lines:
    """Yield numbered lines without their line ends. For a zip, read its first member."""
    if path.exists() and not path.is_file():
        raise ArfdError(f"{path} is not a file.")
    number = 0
    try:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            size, unreported = os.fstat(file.fileno()).st_size, 0
            text = io.TextIOWrapper(_open(path, file, stack, problems), "utf-8", errors="replace")
            while line := text.readline(MAX_LINE + 1):
                number += 1
                if len(line) > MAX_LINE:
                    raise problems.fatal(number, f"longer than {MAX_LINE:,} characters")
                if (unreported := unreported + len(line)) > _PROGRESS_STEP:
                    progress(f"Reading {path.name}", file.tell(), size)
                    unreported = 0
                yield number, line.removesuffix("\n")
    except (OSError, *_ZIP_ERRORS) as error:
        if isinstance(error, OSError) and error.filename:
            raise ArfdError(f"Cannot read {path}: {error.strerror}.") from None
        raise problems.fatal(number + 1, f"cannot be read ({error}); make the file again") from None


def _open(path: Path, file: IO[bytes], stack: ExitStack, problems: Problems) -> IO[bytes]:
    if path.name.lower().endswith(".zip"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        members = archive.infolist()
        if not members or members[0].filename.endswith("/"):
            raise problems.fatal(1, "the zip's first member must be the data; zip the file alone")
        file = stack.enter_context(archive.open(members[0]))
    head = file.read(4)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in head:
        raise problems.fatal(1, "this is UTF-16 or not text, which learners refuse; save as UTF-8")
    marked = head.startswith(codecs.BOM_UTF8)
    if marked:
        problems.add(1, "learners refuse a byte-order mark; save as UTF-8 without one")
    file.seek(len(codecs.BOM_UTF8) if marked else 0)
    return file
