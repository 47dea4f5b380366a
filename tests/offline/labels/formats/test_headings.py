"""Test that a heading's unit is understood or refused.

No column of channels may be ignored without a message.
"""

import pytest

from arfd.errors import ArfdError
from arfd.offline.labels.formats.parse import read_labels


@pytest.fixture
def read(tmp_path):
    def read(header, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(f"{header}\n1500000,2000000,3\n".encode(encoding))
        return read_labels(tmp_path / "a.csv")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252", "mac-roman", "cp437"])
@pytest.mark.parametrize("heading", ["Time (\xb5s)", "time_\xb5s", "Timestamp [\xb5sec]"])
def test_microseconds_are_the_same_in_any_encoding(read, heading, encoding):
    assert read(f"{heading},Unit,Channel", encoding).labels[0].start == 1.5


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Time (?s),unit,channel", "ascii"),
        ("Time (%),unit,channel", "ascii"),
        ("Time (\u043c\u0441),unit,channel", "cp1251"),
        ("Time (\u03bcs),unit,channel", "shift-jis"),
        ("time_ns,unit,channel", "ascii"),
        ("onset,offset (min),label", "ascii"),
        ("onset,duration_min,label", "ascii"),
        ("start (h),time,label", "ascii"),
    ],
)
def test_an_unknown_unit_is_refused(read, header, encoding):
    with pytest.raises(ArfdError, match=r"line 1: the unit of .* is not known"):
        read(header, encoding)


def test_a_spike_table_says_which_column_gave_the_channels_or_was_not_read(read):
    found = read("timestamp,unit,electrode")
    assert found.labels[0].channel == "3" and "electrode" in found.notices[-1]
    assert read("time,unit,site").notices[-1].startswith('Did not read "site"')
