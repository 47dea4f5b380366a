"""Test who may use the monitor and the viewer."""

import os
import socket
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from arfctl.monitor.owner import connection_owner
from tests.support.pages import NOBODY, Viewer, request


@pytest.fixture(params=["monitor", "view"])
def served(request, tmp_path):
    """Start the monitor or the viewer. Yield its printed address, and a request's path and body."""
    if request.param == "monitor":
        address = request.getfixturevalue("monitor")("--rig", "absent", "--timeout", "0.1")
        yield address, "api/updates", {}
    else:
        request.getfixturevalue("song")("a.arf", "e", "a")
        with Viewer(tmp_path / "a.arf") as viewer:
            yield viewer.address, "api/files", {}


def test_a_page_serves_its_own_user_and_others_only_with_the_token(served, need):
    printed, *asked = served
    plain = printed.rsplit("/", 2)[0] + "/"
    earlier = f"{plain}{'0' * 32}/"
    hosts = ["127.0.0.1", *["::ffff:127.0.0.1"] * Path("/proc/net/tcp6").exists()]
    for host in hosts:
        for address in (printed, plain, earlier):
            assert request(address, host=host)[0] == request(address, *asked, host=host)[0] == 200
    assert request(printed.rstrip("/"))[0] == 307
    need("root")  # to act as a second user
    for host in hosts:
        for what in ([""], ["main.js"], asked):
            assert request(printed, *what, uid=NOBODY, host=host)[0] == 200
            for address in (plain, earlier):
                status, body = request(address, *what, uid=NOBODY, host=host)
                assert status == 403 and b"Another user" in body


def test_a_connection_that_was_closed_is_nobodys_and_not_roots():
    with socket.create_server(("127.0.0.1", 0)) as server:
        client = socket.create_connection(server.getsockname())
        with server.accept()[0]:
            ends = client.getsockname(), server.getsockname()
            assert connection_owner(*ends) == os.geteuid()
            client.close()
            assert connection_owner(*ends) is None


@pytest.mark.long
def test_a_request_that_is_never_finished_does_not_hold_up_ctrl_c(tmp_path):
    with socket.socket() as stalled:
        with Viewer(tmp_path) as viewer:
            place = urlsplit(viewer.address)
            stalled.connect((place.hostname, place.port))
            lines = [
                "POST /api/names HTTP/1.1",
                f"Host: {place.netloc}",
                f"Origin: http://{place.netloc}",
                "Expect: 100-continue",
                "Content-Length: 9",
            ]
            stalled.sendall("\r\n".join([*lines, "", ""]).encode())
            assert b"100 Continue" in stalled.recv(1000)
        assert stalled.recv(1000) == b""
