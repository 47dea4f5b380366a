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
    """Mark as long every test that can ask for a program with `need`.

    `make test` installs no programs, so these tests are left to `test-all`.
    """
    for item in items:
        if "need" in item.fixturenames:
            item.add_marker(pytest.mark.long)


def pytest_collection_finish():
    """Exclude everything that was imported from garbage collection.

    Otherwise each full collection walks all of it, and in a forked process also copies it.
    """
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """Return the folder of real recordings and other people's files, or skip the test."""
    folder = os.environ.get("ARFD_TEST_DATA")
    if not folder:
        pytest.skip("ARFD_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def need():
    """Return a function that finds a program or a file that the test needs.

    need("h5dump") returns the path. need("root") asks for root and a mount namespace. If what is
    needed is missing, the test fails in CI and is skipped elsewhere.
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
    """Return the imitation USB cards, which are the only cards that the lab sees."""
    need(HEADER)
    return UsbCards(lab)


@pytest.fixture
def lsl(lab, need):
    """Yield a network that has only loopback. All of the lab's programs run in it."""
    need("root")
    need("ip")
    with LslNetwork(lab) as network:
        yield network


@pytest.fixture(params=["chromium", "firefox"])
def page(request, need, tmp_path):
    """Yield a page in each browser, on a small screen. Start its server after this fixture."""
    if request.param == "firefox":
        need("root")
        need("ip")
    start = start_firefox if request.param == "firefox" else start_chromium
    with start(need, tmp_path) as driver:
        yield (page := Page(driver))
        assert page.errors() == []
