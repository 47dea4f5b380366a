"""Fixtures for the commands that work on stored files."""

import csv
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import arf
import h5py
import numpy as np
import pytest

from arfd.cli.main import main

RATE = 32000


@dataclass
class Result:
    status: int
    out: str
    err: str


@pytest.fixture
def arfd(tmp_path, monkeypatch, capsys):
    """Return a function that runs an `arfd` command in the test's folder.

    The command runs in this process, which saves the time of the imports.
    """
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["arfd", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        result = Result(ended.value.code or 0, *capsys.readouterr())
        assert result.status == status, result
        return result

    return run


@pytest.fixture
def own_cache(tmp_path_factory, monkeypatch):
    """Give this process an empty cache, and return its folder.

    This cache accepts even the results of a brand-new file.
    """
    folder = tmp_path_factory.mktemp("cache") / "index"
    monkeypatch.setattr("arfd.arf.cache._folder", lambda: folder)
    monkeypatch.setattr("arfd.arf.cache._STEP_NS", 0)
    monkeypatch.setattr("arfd.arf.cache._COARSE_STEP_NS", 0)
    return folder


@pytest.fixture
def zone(monkeypatch):
    """Yield a function that sets this process's time zone for the rest of the test."""

    def use(name):
        monkeypatch.setenv("TZ", name)
        time.tzset()

    yield use
    monkeypatch.undo()
    time.tzset()


@pytest.fixture
def table(arfd):
    """Return a function that exports to CSV and returns the rows."""

    def export(*arguments):
        arfd("export", *arguments, "-o", "table.csv")
        with Path("table.csv").open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    return export


@pytest.fixture
def add_entry(tmp_path):
    """Return a function that writes an entry with the reference library.

    Each dataset is given as name=(data, attributes).
    """

    def add(file, entry, attrs=(), **datasets):
        with arf.open_file(tmp_path / file, "a") as root:
            group = arf.create_entry(root, entry, (1_700_000_000, 250_000), **dict(attrs))
            for name, (data, attributes) in datasets.items():
                group.create_dataset(name, data=data).attrs.update(attributes)

    return add


@pytest.fixture
def song(add_entry):
    """Return a function that adds an entry with one labelled tone for each name.

    Tone number i has a pitch of 1000 + 500 i Hz, and starts at 0.1 + 0.2 i s.
    """

    def add(file, entry, names, events="labels", **attrs):
        samples = np.zeros(round((0.2 * len(names) + 0.1) * RATE), np.int16)
        rows = []
        for index, name in enumerate(names):
            start, stop = 3200 + 6400 * index, 6400 + 6400 * index
            turns = (1000 + 500 * (index % 12)) * np.arange(stop - start) / RATE
            samples[start:stop] = 8000 * np.sin(2 * np.pi * turns)
            rows.append((start, stop, name))
        fields = [("start", "i8"), ("stop", "i8"), ("name", h5py.string_dtype())]
        timing = {"units": ["samples", "samples", ""], "sampling_rate": RATE, "datatype": 2002}
        datasets = {"mic": (samples, {"units": "", "sampling_rate": RATE, "datatype": 1})}
        if events:
            datasets[events] = (np.array(rows, fields), timing)
        add_entry(file, entry, attrs, **datasets)

    return add


@pytest.fixture
def stored(tmp_path):
    """Return a function that reads the rows of an event dataset without arfd."""

    def read(file, entry, dataset="labels"):
        with h5py.File(tmp_path / file) as root:
            rows = root[entry][dataset][:].tolist()
        return [tuple(v.decode() if isinstance(v, bytes) else v for v in row) for row in rows]

    return read


@pytest.fixture(scope="session")
def weka(need):
    java = [need("java"), "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
    java += ["-Dfile.encoding=UTF-8", "-Dstdout.encoding=UTF-8", "-Duser.timezone=UTC"]
    java += ["-cp", need("/usr/share/java/weka.jar")]

    def run(name, *arguments):
        command = [*java, f"weka.{name}", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
        assert "Exception" not in done.stderr + done.stdout, done.stderr
        return done.stdout

    return run
