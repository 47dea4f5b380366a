"""Fuzz the other parsers: `python -m tests.fuzz.files [SECONDS [SEED [KIND...]]]`.

SECONDS is the CPU time for all kinds. A mutated input may be accepted or refused. It may not raise
anything but an ArfdError of one printable line, warn, take long or take a gigabyte. A refusal must
leave the ARF file as it was, and what is accepted must pass `arfd check`.
"""

import hashlib
import io
import json
import math
import os
import random
import re
import signal
import struct
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import chdir, suppress
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from arfd.arf.isolate import limit_memory
from arfd.arf.read.reader import ArfReader
from arfd.arf.verify.check import check_file
from arfd.detectors.syllable_model import decode_model
from arfd.errors import ArfdError
from arfd.live.capture.command.framing import FrameSplitter, Jump
from arfd.live.capture.kinds import load_rig
from arfd.offline.edit.geometry import ProbeEdit
from arfd.offline.edit.run import EditRequest, edit_file, plan
from arfd.offline.importing.request import ImportRequest
from arfd.offline.importing.run import import_sources
from arfd.offline.importing.times import TimeRule
from arfd.offline.labels.apply import LabelRequest, apply_labels
from arfd.offline.view import entry, groups, labels, listing, requests, signals
from arfd.support.progress import unshown
from arfd.support.tags import Tags
from tests.fuzz import samples as fuzz_samples
from tests.fuzz.tables import mutate
from tests.support.edited_rig import toml

Case = tuple[object, Callable[[], object]]  # what shows it, and what tries it

SLOW_S, MOST_BYTES = 3.0, 1 << 30
ARF = Path("../a.arf")
NUMBERS = [0, -1, 1, 2, 255, 65535, 2**31 - 1, 2**31, 2**32 - 1, 2**63 - 1, 2**64, 10**30, 10**400]
NUMBERS += [0.5, -0.0, 1e-9, 1e-320, 1e9, 1e18, 1e308, math.inf, math.nan]
VALUES = [*NUMBERS, None, True, "", "/", "..", "a\0", "a\n\x1b", "\ud800", "x" * 9000, [], {}, [[]]]
TYPES = ["u1", "i8", "u8", "f4", "f8", ">i4", "c8", "?", "S3", "U2", "i2,i2"]


def spoil_number(data: bytes, rng: random.Random) -> bytes:
    """Replace a random number that is written out as text in `data`."""
    if not (found := list(re.finditer(rb"\d+(\.\d+)?", data[:8000]))):
        return data
    at, number = rng.choice(found), rng.choice([*NUMBERS, "9" * 5000, "9999", "00"])
    return data[: at.start()] + str(number).encode() + data[at.end() :]


def spoil_field(data: bytes, rng: random.Random) -> bytes:
    """Overwrite a random binary field of `data`, usually where a header is not zero."""
    reach = rng.choice((64, 200, 700, 6000))
    places = [at for at in range(0, min(len(data), reach), 2) if any(data[at : at + 4])]
    at = rng.choice(places or [0]) if rng.random() < 0.9 else max(len(data) - rng.randrange(200), 0)
    while True:
        with suppress(struct.error, OverflowError):
            field = struct.pack(rng.choice("<<>") + rng.choice("BhHiIIqQfd"), rng.choice(NUMBERS))
            return data[:at] + field + data[at + len(field) :]


def spoil_value(value: object, rng: random.Random) -> object:
    """Return a copy of nested lists and maps, with one random value replaced or deleted."""
    if not (value and isinstance(value, dict | list)) or rng.random() < 0.05:
        return rng.choice(VALUES)
    value, key = (
        value.copy(),
        rng.choice([*value] if isinstance(value, dict) else range(len(value))),
    )
    if rng.random() < 0.1:
        del value[key]
    else:
        value[key] = spoil_value(value[key], rng)
    return value


def spoil_array(data: bytes, rng: random.Random) -> bytes:
    array, out = np.load(io.BytesIO(data)), io.BytesIO()
    with warnings.catch_warnings(action="ignore"), suppress(ValueError, OverflowError):
        array = array[array.dtype.names[0]] if array.dtype.names else array
        array = array.astype(rng.choice(TYPES)) if rng.random() < 0.6 else array
        array.flat[rng.randrange(array.size)] = rng.choice(NUMBERS)
    np.save(
        out, rng.choice([*[array] * 5, array[:0], array[:1], array.flat[0], array[None], array.T])
    )
    return out.getvalue()


def spoil(path: Path, data: bytes, rng: random.Random) -> bytes:
    if path.suffix in (".json", ".oebin") and rng.random() < 0.8:
        return json.dumps(spoil_value(json.loads(data), rng)).encode()
    if path.suffix == ".npy" and rng.random() < 0.7:
        return spoil_array(data, rng)
    ways = [mutate, spoil_number, *[spoil_field] * 5 * (b"\0" in data)]
    for _ in range(rng.choice((1, 1, 2))):
        data = rng.choice(ways)(data, rng)
    return data


def changing(work: Callable[[], object], before: bytes) -> None:
    ARF.write_bytes(before)
    try:
        work()
    except ArfdError:
        assert ARF.read_bytes() == before, "a refusal changed the file"
        raise
    finally:
        assert not Path(f"{ARF}.journal").exists(), "a journal was left"
    problems, _ = check_file(ARF)
    assert not problems, problems


def files(
    write: Callable[[], None], take: Callable[[Path], object], rng: random.Random
) -> Iterator[Case]:
    write()
    before, samples = ARF.read_bytes(), sorted(Path().iterdir())
    for sample in samples:  # unspoilt, each must be accepted
        changing(partial(take, next(sample.iterdir())), before)
    while True:
        sample = rng.choice(samples)
        path = rng.choice(sorted(filter(Path.is_file, sample.rglob("*"))))
        path.write_bytes(data := spoil(path, sound := path.read_bytes(), rng))
        at = next((n for n, byte in enumerate(data) if sound[n : n + 1] != bytes([byte])), 0)
        work = partial(take, min(sample.iterdir()))
        yield (str(path), at, data[max(at - 20, 0) : at + 60]), partial(changing, work, before)
        path.write_bytes(sound)


def label(path: Path, as_trials: bool = False) -> None:
    apply_labels(LabelRequest([path], replace=True, as_trials=as_trials), ARF, unshown)


def place_probe(path: Path) -> None:
    request = EditRequest((), {}, ProbeEdit(path, "probe", ()))
    edit_file(request, plan([ARF], request), ARF)


def configurations(rng: random.Random) -> Iterator[Case]:
    tables, path = fuzz_samples.configuration(), Path("rig.toml")
    path.write_text(toml(tables))
    load_rig(path)
    while True:
        name = rng.choice(list(tables))
        table = spoil_value(tables[name], rng) if rng.random() < 0.6 else tables[name]
        line = toml({name: table}).replace("Infinity", "inf").replace("NaN", "nan").encode()
        if table is tables[name]:
            line = rng.choice((mutate, spoil_number))(line, rng)
        path.write_bytes(line + toml({k: v for k, v in tables.items() if k != name}).encode())
        yield line, partial(load_rig, path)


def take_in(path: Path) -> None:
    request = ImportRequest([path], None, {}, TimeRule(None, None, "UTC"), "")
    try:
        import_sources(request, ARF, unshown)
    except ArfdError as error:  # its last line is advice
        raise ArfdError(str(error).rpartition("\n")[0] or error) from None


def names(rng: random.Random) -> Iterator[Case]:
    def spoilt(text: str | None, share: float) -> str | None:
        if text is None or rng.random() > share:
            return text
        data = rng.choice((mutate, spoil_number))(text.encode(), rng)
        return os.fsdecode(data.translate(None, b"\0\n")[:200])

    def date(name: str, when: str, pattern: str | None, zone: str) -> None:
        TimeRule(when, pattern, zone).start(Path(f"{name}.wav"), Tags(), 1.0)

    while True:
        pattern = rng.choice((None, None, "%d%m%y_%H%M", "%Y-%m-%dT%H-%M-%S.%f%z", "%Y%j"))
        when = spoilt("2024-05-03T05:15+02", 1) if rng.random() < 0.1 else "name"
        zone = spoilt(rng.choice(("Europe/Berlin", "+02:00", "UTC")), 0.02)
        case = spoilt(rng.choice(fuzz_samples.NAMES), 0.8), when, spoilt(pattern, 0.5), zone
        yield case, partial(date, *case)


def models(rng: random.Random) -> Iterator[Case]:
    """Yield mutated model files. Each has a valid checksum, since no other file is parsed."""
    title, _, sound = fuzz_samples.model()[:-32].partition(b"\n")
    while True:
        body = rng.choice((mutate, spoil_field))(sound, rng)
        with suppress(OverflowError, UnicodeError):
            if rng.random() < 0.6:
                body = msgspec.msgpack.encode(spoil_value(msgspec.msgpack.decode(sound), rng))
        data = b"%s\n%s" % (title, body)
        yield body[:100], partial(decode_model, data + hashlib.sha256(data).digest())


def viewer(rng: random.Random) -> Iterator[Case]:
    def answer(work: Callable[..., object], kind: type, body: bytes) -> None:
        with ArfReader(ARF, lazily=True) as arf:
            msgspec.json.encode(work(arf, requests.decode(body, kind)))

    fuzz_samples.grouped(ARF)
    before, whose = ARF.read_bytes(), {"file": "", "entry": "one", "channel": "probe_001"}
    with ArfReader(ARF) as arf:
        version = entry.describe_entry(arf, requests.EntryRequest(**whose))["version"]
    span = whose | {"start": 0.5, "stop": 2}
    picture = span | {"columns": 100, "top_hz": 4000, "refine_from": None}
    picture |= {"window": 256, "high_pass": True}
    rows = {"file": "", "names": ["one"], "before": None, "after": "one"}
    saved = whose | {
        "version": version,
        "labels": [[0.5, 1, "a"], [1, 2, "b"]],
        "unanswered": [[[0, 1, "a"]]],
    }
    item = {"entry": "one", "channel": "probe_001", "names": ["a", None, ""], "known": [None]}
    named = {"file": "", "grouping": "g", "items": [item | {"groups": {"g01": "a", "g02": None}}]}
    changing(
        partial(answer, groups.name_groups, requests.NamingRequest, json.dumps(named).encode()),
        before,
    )
    ARF.write_bytes(before)
    routes = [
        *[(groups.name_groups, requests.NamingRequest, named)] * 2,
        (listing.list_rows, requests.RowsRequest, rows),
        (listing.count_unnamed, requests.EntriesRequest, rows),
        (entry.describe_entry, requests.EntryRequest, whose | {"lanes": ["mic"]}),
        *[(signals.picture, requests.PictureRequest, picture)] * 3,
        (signals.sound, requests.SoundRequest, span | {"slower": 2}),
        (labels.save_labels, requests.SaveRequest, saved),
    ]
    while True:
        work, kind, fields = rng.choice(routes)
        body = json.dumps(spoil_value(fields, rng) if rng.random() < 0.4 else fields).encode()
        for way in rng.choices((mutate, *[spoil_number] * 5), k=rng.randrange(3)):
            body = way(body, rng)
        attempt = partial(answer, work, kind, body)
        yield body, partial(changing, attempt, before) if fields in (saved, named) else attempt


def framing(rng: random.Random) -> Iterator[Case]:
    """Yield mutated streams of framed samples.

    However the bytes are cut into pieces, they must give the same frames and jumps.
    """

    def split(data: bytes, cuts: list[int]) -> list[object]:
        splitter, found = FrameSplitter(6, True, 1000), []
        try:
            for start, stop in zip([0, *cuts], [*cuts, None], strict=True):
                for piece in splitter.split(memoryview(data)[start:stop]):
                    assert piece.frames <= 1000 if isinstance(piece, Jump) else len(piece) % 6 == 0
                    found += [piece] if isinstance(piece, Jump) else piece
        except ArfdError as error:
            found.append(str(error))
        return found

    def compare(data: bytes, cuts: list[int]) -> None:
        found = split(data, [])
        assert found == split(data, cuts)
        if found and isinstance(found[-1], str):
            raise ArfdError(found[-1])

    sound = b"".join(struct.pack("<QI", n, 3) + rng.randbytes(18) for n in (0, 3, 9, 12, 15))
    while True:
        data = rng.choice((mutate, spoil_field))(sound, rng)
        yield data, partial(compare, data, sorted(rng.choices(range(160), k=20)))


# Each with its share of the time.
KINDS = {
    "labels": (4, partial(files, fuzz_samples.labels, label)),
    "sortings": (4, partial(files, fuzz_samples.sortings, label)),
    "trials": (2, partial(files, fuzz_samples.trials, partial(label, as_trials=True))),
    "probes": (2, partial(files, fuzz_samples.probes, place_probe)),
    "configurations": (2, configurations),
    "audio": (6, partial(files, fuzz_samples.audio, take_in)),
    "electrophysiology": (10, partial(files, fuzz_samples.electrophysiology, take_in)),
    "viewer": (3, viewer),
    "names": (0.5, names),
    "models": (0.3, models),
    "framing": (0.2, framing),
}


class TooSlow(BaseException):
    """Raised when a case takes too long.

    It is not an Exception, so that a parser cannot catch it and report it as damage.
    """


def outcome(attempt: Callable[[], object]) -> str:
    def interrupt(*_: object) -> None:
        raise TooSlow

    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, SLOW_S)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            try:
                attempt()
                found = "accepted"
            except ArfdError as error:
                is_clear = str(error).isprintable() and len(str(error)) <= 2000
                found = "refused" if is_clear else f"unclear: {str(error)[-60:]!r}"
        return f"warned at {caught[0].filename}:{caught[0].lineno}" if caught else found
    except (Exception, TooSlow) as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = [frame for frame in frames if "/arfd/" in frame.filename] or frames
        return f"{error!r:.100} at {ours[-1].filename}:{ours[-1].lineno}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def fuzz(kind: str, seconds: float, seed: int) -> Counter[str]:
    outcomes, end = Counter[str](), math.inf
    with tempfile.TemporaryDirectory() as scratch, chdir(tempfile.mkdtemp(dir=scratch)):
        fuzz_samples.recording(ARF)
        for number, (shown, attempt) in enumerate(KINDS[kind][1](random.Random(seed))):
            if time.process_time() > (end := min(end, time.process_time() + seconds)):
                break
            outcomes[found := outcome(attempt)] += 1
            if found not in ("accepted", "refused") and outcomes[found] == 1:
                print(f"{kind} case {number}: {found} from {shown!r:.250}", flush=True)
    return outcomes


if __name__ == "__main__":
    seconds, seed, *kinds = [*sys.argv[1:], *["180", "1"][len(sys.argv) - 1 :]]
    limit_memory(MOST_BYTES)
    faults, whole = 0, sum(KINDS[kind][0] for kind in kinds or KINDS)
    for kind in kinds or KINDS:
        outcomes = fuzz(kind, float(seconds) * KINDS[kind][0] / whole, int(seed))
        good = {key: outcomes.pop(key, 0) for key in ("accepted", "refused")}
        print(kind, good, "faults:", outcomes.total(), flush=True)
        faults += outcomes.total()
    sys.exit(bool(faults))
