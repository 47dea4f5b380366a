"""Start a program without waiting for the disk that contains it or its working folder."""

import os
import subprocess
from pathlib import Path

_ENTER_AND_RUN = '{ [ "$1" = . ] || cd "$1"; } && shift && exec "$@"'


def start(
    command: list[str], stdin: int, folder: Path | None = None, stderr: int | None = None
) -> subprocess.Popen[bytes]:
    """Start `command` in `folder`, and return at once.

    `Popen` would wait until the folder is entered and the program is loaded, which can take for
    ever on a network share. It therefore starts the system's shell, which does both. The shell does
    not interpret the command's words.
    """
    words = ["/bin/sh", "-c", _ENTER_AND_RUN, "arfd", str(folder.absolute() if folder else ".")]
    # With PWD, the shell would look at the working folder. With `close_fds`, Popen would wait for
    # files to be closed, and on a share that writes them out. They are closed by the exec instead.
    environment = {key: value for key, value in os.environ.items() if key not in ("PWD", "OLDPWD")}
    return subprocess.Popen(
        [*words, *command], 0, stdin=stdin, stderr=stderr, env=environment, close_fds=False
    )
