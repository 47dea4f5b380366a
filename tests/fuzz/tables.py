"""Fuzz the ARFF, HARFF and label parsers: `python -m tests.fuzz.tables [SECONDS [SEED]]`.

A mutated file may be accepted or refused. It may not raise anything but an ArfdError, take long,
or be accepted with values that cannot be stored.
"""

import io
import math
import random
import re
import sys
import tempfile
import time
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from arfd.errors import ArfdError
from arfd.offline.labels.formats.parse import read_labels
from arfd.tables.check import check_table

ID = "0e0e0e0e-1111-4222-8333-444455556666"
SAMPLES = {
    "arff": [
        "% birds\n@relation 'two birds'\n@attribute id string\n@attribute 'a b' real\n"
        "@attribute seen date \"yyyy-MM-dd'T'HH:mm:ss.SSSZ\"\n@attribute day DATE yyyyMMdd\n"
        '@attribute class {a,"b,\\"c",\'?\'}\n\n@data\n'
        f"{ID}:labels:1:2,1e-5,2024-02-29T07:00:00.000+0000,20240229,a\n"
        "'y\\n',?,?,?,'?',{2.5} % weighted\n{0 z,1 -3,4 \"b,\\\"c\"}\n"
    ],
    "harff": [
        '% birds\n@RELATION "two birds"\n@ATTRIBUTE id string % unique\n@ATTRIBUTE x numeric\n'
        '@ATTRIBUTE "a box" {u, v}\n@ATTRIBUTE CLASS HIERARCHICAL root/p, p/p.a, root/q, q/r, p/r\n'
        f"@DATA\n{ID}:labels:1:2, -0.25, u, p@p.a\n2, ?, v, p@q@r\n"
    ],
    "labels": [
        "0.5\t0.75\ta\n\\\t500.0\t8000.0\n1.0\t1.0\t\n1.5\t2.25\tlong call\n",
        "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tBegin File\tFile Offset (s)\t"
        "Note\n"
        "1\tWaveform 1\t1\t0.5\t0.75\tx.wav\t0.5\ta\n"
        "1\tSpectrogram 1\t1\t0.5\t0.75\tx.wav\t0.5\ta\n",
        'Bird 7\n\nOnset (ms);Duration (ms);Label\n500,5;250;"a;b"\n1.500,25;10;\u00e9\n',
        "onset_s,offset_s,label\n0:01.5,0:02.25,a\n3,4,b\n",
        f"id,class\n{ID}:labels:1:2,'=a\n{ID},p@p.a\n",
    ],
}
PIECES = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"'%,./;:?@\\{}-+e09#|\x1a\x85\xff"),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"1e999", b"nan", b"root", b"@data", b"relational", b"''"),
    *(text.encode() for text in ("\u2028", "\u0663", "\u00b2", "\u0130", "\u00df", "\u00a0")),
]
SLOW_S = 1.0


def mutate(data: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice((1, 1, 2, 4, 8))):
        start = rng.randrange(len(data) + 1)
        stop = min(start + rng.choice((0, 1, 1, 3, 20)), len(data))
        lines = data.splitlines(keepends=True) or [b""]
        match rng.randrange(7):
            case 0 | 1:
                data = data[:start] + rng.choice(PIECES) + data[stop:]
            case 2:
                data = data[:start] + rng.randbytes(rng.randrange(3)) + data[stop:]
            case 3:
                repeated = (data[start:stop] or rng.choice(PIECES)) * rng.choice((2, 50, 5000))
                data = data[:start] + repeated + data[stop:]
            case 4:
                lines.insert(rng.randrange(len(lines) + 1), rng.choice(lines))
                data = b"".join(lines)
            case 5:
                lines.pop(rng.randrange(len(lines)))
                data = b"".join(lines)
            case _:
                data = data[:start] if rng.random() < 0.3 else data[:start] + data[stop:]
    return data


def zipped(data: bytes) -> bytes:
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr(zipfile.ZipInfo("x.harff"), data, zipfile.ZIP_DEFLATED)
    return out.getvalue()


def try_table(path: Path) -> bool:
    problems, summary = check_table(path)
    assert all(re.match(r"line \d+: ", problem) for problem in problems), problems
    assert all(line.isprintable() for line in (*problems, summary)), problems
    return not problems


def try_labels(path: Path) -> bool:
    found = read_labels(path)
    for label in found.labels:
        assert math.isfinite(label.start) and label.start <= label.stop < math.inf, label
    for row in (*found.labels, *found.predictions):
        assert b"\0" not in row.name.encode(), row
    return True


def cases(kind: str, seed: int) -> Iterator[tuple[str, bytes, Callable[[Path], bool]]]:
    rng = random.Random(seed)
    while True:
        sample = rng.choice(SAMPLES[kind]).encode()
        if kind == "labels":
            yield "x.csv", mutate(sample, rng), try_labels
        elif kind == "harff" and rng.random() < 0.2:
            yield "x.harff.zip", mutate(zipped(sample), rng), try_table
        else:  # a learner's table is a label file too
            yield f"x.{kind}", mutate(sample, rng), try_labels if rng.random() < 0.2 else try_table


def attempt(folder: Path, name: str, data: bytes, parse: Callable[[Path], bool]) -> bool:
    """Write `data` to a file and parse it. Return whether the file was accepted."""
    (folder / name).write_bytes(data)
    try:
        return parse(folder / name)
    except ArfdError as error:
        assert "\n" not in str(error), error
        return False


def fuzz(kind: str, seconds: float, seed: int, folder: Path) -> Counter[str]:
    outcomes: Counter[str] = Counter()
    end = time.process_time() + seconds
    for number, (name, data, parse) in enumerate(cases(kind, seed)):
        if (began := time.process_time()) > end:
            break
        try:
            outcomes["accepted" if attempt(folder, name, data, parse) else "refused"] += 1
            assert time.process_time() - began < SLOW_S + len(data) / 2e5, "slow"
        except Exception as error:
            outcomes["faults"] += 1
            print(f"{kind} case {number}: {error!r:.200} from {data!r:.300}")
    return outcomes


if __name__ == "__main__":
    seconds, seed = map(int, [*sys.argv[1:], *["120", "1"][len(sys.argv) - 1 :]])
    faults = 0
    with tempfile.TemporaryDirectory() as scratch:
        for kind in SAMPLES:
            outcomes = fuzz(kind, seconds, seed, Path(scratch))
            faults += outcomes["faults"]
            print(kind, dict(outcomes), flush=True)
    sys.exit(bool(faults))
