import gc
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support.browsers import Page, start_chromium, start_firefox
from tests.support.harness import IN_MOUNT_NAMESPACE, Lab
from tests.support.lsl_network import LslNetwork
from tests.support.usb_card import HEADER, UsbCards

# A shell starts a background job with Ctrl-C ignored, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

pytest_plugins = ["tests.support.offline_fixtures"]

gc.set_threshold(20_000)  # as any command that runs in this process would


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`make test` installs no program, so a test that can ask for one is left to `test-all`."""
    for item in items:
        if "need" in item.fixturenames:
            item.add_marker(pytest.mark.long)


def pytest_collection_finish():
    """Else each full collection walks all that was imported, and in a fork copies it too."""
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings and other people's files."""
    folder = os.environ.get("ARFD_TEST_DATA")
    if not folder:
        pytest.skip("ARFD_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def need():
    """need("h5dump") gives a program's path, or a file's. Its absence is a failure in CI.

    need("root") asks for root, and a mount namespace.
    """

    def find(tool):
        if tool == "root":
            trial = [*IN_MOUNT_NAMESPACE, "true"]
            found = os.geteuid() == 0 and subprocess.run(trial).returncode == 0
        else:
            found = tool if Path(tool).is_absolute() and Path(tool).exists() else shutil.which(tool)
        if not found:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this test needs {tool}")
        return found

    return find


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    lab.close()


@pytest.fixture
def usb(lab, need):
    """Imitation USB cards, which are the only ones that the lab sees."""
    need(HEADER)
    return UsbCards(lab)


@pytest.fixture
def lsl(lab, need):
    """A network with only loopback. All of the lab's programs run in it."""
    need("root")
    need("ip")
    with LslNetwork(lab) as network:
        yield network


@pytest.fixture(params=["chromium", "firefox"])
def page(request, need, tmp_path):
    """A page in each browser, on a small screen. Start its server after this fixture."""
    if request.param == "firefox":
        need("root")
        need("ip")
    start = start_firefox if request.param == "firefox" else start_chromium
    with start(need, tmp_path) as driver:
        yield (page := Page(driver))
        assert page.errors() == []
