"""Recognise kinds of file that arfd cannot read labels from, so that the error can name them."""

import re
from pathlib import Path

from arfd.errors import ArfdError

HEAD_BYTES = 512

_EXPORT = "Export a table from the program that wrote it, as CSV or tab-separated text."
_SAVE = "Save it from the spreadsheet as CSV."
_BINARY = {
    rb"ooBinaryFile": ("a binary Praat file", 'In Praat, choose "Save as text file".'),
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": ("a spreadsheet or an archive, not a text file", _SAVE),
    rb"\x89HDF": ("HDF5, not a text file", _EXPORT),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file, not a text file", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array, not a text file", "For a sorter's units, give its folder."),
    rb"SQLite format 3": ("a database, such as an Audacity project, not a text file", _EXPORT),
    rb"%PDF-|\{\\rtf": ("a document, not a table", _EXPORT),
    rb"(RIFF|RF64)....WAVE|fLaC\0|OggS\0|FORM....AIF": ("audio", "`arfd import` takes that."),
}
# A title line may start with a bracket too, so the end of the text must also fit.
_TEXT = {
    r"<(!doctype html|html)\b.*>": "a web page",
    r"<(\?xml\b.*|[!\w].*(</[\w:.-]+|/)>)": "XML",
    r"(\{\s*\"|\[\s*[\[{\"]).*[\]}]|\[[-+\d.e,\s]+\]": "JSON",
}
_YAML_ENDINGS = (".yaml", ".yml")


def refuse_binary(path: Path, head: bytes) -> None:
    """Raise if a file that starts with `head` is of a known binary kind."""
    for start, (kind, advice) in _BINARY.items():
        if re.match(start, head, re.DOTALL):
            raise ArfdError(f"{path} is {kind}. {advice}")


def refuse_other_text(path: Path, text: str) -> None:
    """Raise if the text is markup, or no text at all."""
    if "\0" in text[:1000]:
        raise ArfdError(f"{path} is not a text file. {_SAVE}")
    ends = text[:HEAD_BYTES].lstrip() + text[HEAD_BYTES:][-HEAD_BYTES:]
    kinds = [k for form, k in _TEXT.items() if re.fullmatch(rf"(?is)(?:{form})\s*", ends)]
    if kinds or path.suffix.lower() in _YAML_ENDINGS:
        raise ArfdError(f"{path} is {[*kinds, 'YAML'][0]}, which arfd does not read. {_EXPORT}")
