"""A process that does the server's work on files, since HDF5 can crash or hang on a damaged one.

It persists between requests, and keeps its file open. It has no threads, so it may fork.
"""

import os
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from arfd.arf.errors import Crashed
from arfd.arf.isolate import die_if_stuck
from arfd.arf.read.reader import ArfReader
from arfd.errors import ArfdError
from arfd.offline.view.files import stamp

T = TypeVar("T")


class FileWorker:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._start()

    def _start(self) -> None:
        # In a session of its own, Ctrl-C cannot cut a save short. It ends when its input does.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )

    def call(self, work: Callable[[ArfReader, Any], T], path: Path, request: object) -> T:
        """Run `work(reader, request)` in the worker process, and return the result."""
        with self._lock:
            if self._process.poll() is not None:
                self.close()
                self._start()
            process = self._process
            assert process.stdin and process.stdout
            try:
                pickle.dump((work, path, request), process.stdin)
                process.stdin.flush()
                refusal, value = pickle.load(process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                self.close()
                raise Crashed(path) from None
        if refusal:
            raise ArfdError(refusal)
        result: T = value
        return result

    def close(self) -> None:
        with suppress(OSError), self._process:
            pass  # leaving closes the pipes, and waits


def _serve() -> None:
    die_if_stuck()
    # With PYTHONUNBUFFERED, `sys.stdout` drops the rest of a write that a signal interrupts.
    replies = os.fdopen(sys.stdout.fileno(), "wb", closefd=False)
    arf, opened = None, None
    while True:
        work, path, request = pickle.load(sys.stdin.buffer)
        try:
            if arf is None or opened != (path, stamp(path)):
                if arf is not None:
                    arf.close()
                arf, opened = None, (path, stamp(path))
                arf = ArfReader(path, lazily=True)
            reply = "", work(arf, request)
        except ArfdError as error:
            reply = str(error), None
        except OSError as error:
            reply = f"{path}: {error.strerror or error}.", None
        except Exception as error:
            traceback.print_exc()
            reply = f"Cannot show {path}: {error!r}. Try `arfd check`.", None
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError):
        _serve()
    os._exit(0)  # HDF5's own tidying up can crash on a damaged file
