"""Run `arfd view`, and send requests to a page's server without a browser."""

import http.client
import json
import os
import re
import signal
import socket
import subprocess
from urllib.parse import urlencode, urlsplit

from tests.support.harness import BIN

NOBODY = 65534


def request(address, path="", body=None, uid=None, host="127.0.0.1"):
    """Send an HTTP request, and return the response's status and body.

    With `uid`, the request is sent from a socket that this user owns, which needs root.
    """
    url, own = urlsplit(address), os.geteuid()
    os.seteuid(own if uid is None else uid)
    try:
        client = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    finally:
        os.seteuid(own)
    with client:
        client.settimeout(60)
        client.connect((host, url.port))
        connection = http.client.HTTPConnection(url.netloc)
        connection.sock = client
        method, data = ("GET", None) if body is None else ("POST", json.dumps(body))
        connection.request(method, url.path + path, data, {"Origin": f"http://{url.netloc}"})
        with connection.getresponse() as response:
            return response.status, response.read()


class Viewer:
    """A running `arfd view`. At the end, Ctrl-C must stop it without an error."""

    def __init__(self, *paths):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self._process = subprocess.Popen([BIN / "arfd", "view", *paths, "--port", "0"], **pipes)
        self.address = re.search(r"http://\S+", self._process.stdout.readline())[0]

    def ask(self, name, status=200, **fields):
        found, body = request(self.address, f"api/{name}", fields)
        assert found == status, body
        return json.loads(body)

    def sound(self, **fields):
        return request(self.address, f"api/sound?{urlencode(fields)}")[1]

    def key(self, name):
        return next(file["key"] for file in self.ask("files") if file["name"] == name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.send_signal(signal.SIGINT)
        try:
            assert (self._process.communicate(timeout=60)[1], self._process.returncode) == ("", 0)
        finally:
            self._process.kill()
