"""Write a table to disk, either completely or not at all."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, TextIO

from arfd.offline.export.request import ExportRequest
from arfd.support.files import replacing
from arfd.tables.table import Table
from arfd.tables.write_arff import write_arff
from arfd.tables.write_csv import write_csv
from arfd.tables.write_harff import write_harff


def write_table(request: ExportRequest, table: Table) -> None:
    with replacing(request.out) as file, _text(file, request.out.name) as out:
        if request.form == "arff":
            write_arff(out, table, request.sparse)
        elif request.form == "harff":
            write_harff(out, table)
        else:
            write_csv(out, table)


@contextmanager
def _text(file: IO[bytes], name: str) -> Iterator[TextIO]:
    with ExitStack() as stack:
        if name.endswith(".zip"):
            # A member's date is left at its default, so that the same rows give the same bytes.
            member = zipfile.ZipInfo(name.removesuffix(".zip").encode(errors="replace").decode())
            member.compress_type, member.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
            archive = stack.enter_context(zipfile.ZipFile(file, "w"))
            file = stack.enter_context(archive.open(member, "w", force_zip64=True))
        text = io.TextIOWrapper(file, "utf-8", newline="")
        try:
            yield text
        finally:
            text.detach()
