import re
import signal
import subprocess
import tempfile

import pytest

from tests.support.harness import BIN

COUNTER = """
[devices.model]
kind = "simulated"
signal = "counter"
rate = 8000

[channels.mic1]
device = "model"
input = 1

[channels.mic10]
device = "model"
input = 2

[recorders.box]
channels = ["mic1"]
file = "{rig}.arf"
"""


@pytest.fixture
def lab(lab, monkeypatch):
    """Return the lab, and make clients in this process also find only the lab's daemons."""
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(lab.runtime))
    monkeypatch.setattr(tempfile, "tempdir", str(lab.runtime))
    return lab


@pytest.fixture
def counter(lab):
    """Return a function that makes a rig that records a counter to NAME.arf.

    Its argument `more` continues the table [recorders.box].
    """
    return lambda more="", name="rig": lab.rig(COUNTER + more, name)


@pytest.fixture
def arfctl(lab):
    return lambda *arguments, **options: lab.command("arfctl", *arguments, **options)


@pytest.fixture
def background(lab):
    """Yield a function that starts `arfctl` with pipes for its output.

    Any process that the test leaves running is killed.
    """
    processes = []

    def start(*arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen([BIN / "arfctl", *arguments], env=lab.env, **pipes))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture
def monitor(background):
    """Yield a function that starts `arfctl monitor` with options, and returns the page's address.

    After the test, Ctrl-C must end the monitor without an error.
    """
    processes = []

    def start(*options):
        processes.append(background("monitor", "--port", "0", *options))
        return re.search(r"http://\S+", processes[-1].stdout.readline())[0]

    yield start
    for process in processes:
        process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stderr.read()) == (0, "")
