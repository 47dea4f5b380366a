"""The entry point, and the one place where an error becomes a message."""

import atexit
import gc
import io
import os
import sys
from pathlib import Path

from arfd.cli.serving import run_rig
from arfd.errors import ArfdError, from_os_error
from arfd.support.system import require_unix


def _run_command() -> None:
    require_unix()
    match sys.argv[1:]:
        case ["run", config] if not config.startswith("-"):
            run_rig(Path(config), None)  # for months, so without the argument parser's 12 MB
        case _:
            from arfd.cli.app import app

            app(prog_name="arfd")


def main() -> None:
    # Nothing here gains from a pool of BLAS threads, and each process would pay for one.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(20_000)  # the default collects hundreds of times during the imports alone
    atexit.register(gc.freeze)  # else Python spends up to a fifth of a second on its way out
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run_command()
    except ArfdError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
    except OSError as error:
        print(from_os_error(error), file=sys.stderr)
        sys.exit(1)
