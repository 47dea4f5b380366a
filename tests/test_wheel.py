"""Test the package as a lab gets it: built, installed elsewhere, and used by a non-root user."""

import os
import shutil
import site
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest

from tests.support import rigs
from tests.support.harness import ROOT

NOBODY = 65534


@pytest.fixture
def folder():
    """Yield a temporary folder that, unlike pytest's own, other users can enter."""
    path = Path(tempfile.mkdtemp(prefix="arfd-wheel-"))
    path.chmod(0o755)
    yield path
    shutil.rmtree(path)


@pytest.mark.long
def test_the_wheel_is_whole_and_records_and_exports_from_a_read_only_installation(folder):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        wheel.extractall(folder / "site")
    for source, prefix in (("daemon", ""), ("clients", ""), ("systemd", "arfd/systemd/")):
        for path in (ROOT / source).rglob("*"):
            if path.is_file() and not {"examples", "__pycache__"} & set(path.parts):
                assert f"{prefix}{path.relative_to(ROOT / source)}" in names

    (work := folder / "work").mkdir()
    (work / "rig.toml").write_text(rigs.pulses("speed = 0"))
    # The wheel comes ahead of the checkout, and the dependencies are this environment's.
    path = os.pathsep.join([str(folder / "site"), *site.getsitepackages()])
    env = {"PYTHONPATH": path, "HOME": "/nonexistent", "TMPDIR": str(work), "PATH": os.defpath}
    user = {}
    if os.getuid() == 0:
        shutil.chown(work, NOBODY)
        user = {"user": NOBODY, "group": NOBODY, "extra_groups": []}
        try:
            subprocess.run([sys.executable, "-c", "import numpy"], env=env, check=True, **user)
        except (OSError, subprocess.CalledProcessError):  # this Python is in a private folder
            user = {}
            env["HOME"] = "/proc/nonexistent"

    def python(*arguments):
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=work, env=env, capture_output=True, text=True, **user)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert python("-c", "import arfd; print(arfd.__file__)").startswith(str(folder))
    python("-m", "arfd", "run", "rig.toml", "--seconds", "3")
    assert "3 rows" in python("-m", "arfd", "export", "out.arf", "-o", "out.arff")
    assert list(work.glob("arfd-cache-*/**/*.nbi"))


def test_help_loads_nothing_heavy():
    script = "import sys, arfd.cli.app; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "h5py", "numba", "scipy", "zmq", "sounddevice"} & set(loaded)


def test_the_capture_process_loads_neither_h5py_nor_numba():
    script = "import sys, arfd.live.capture.process, arfd.live.capture.replay; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"h5py", "numba", "scipy", "sounddevice"} & set(loaded)
