"""Test that a change in numba's internals costs only speed or a compile, never the recording."""

import numpy as np
import pytest

from tests.support.harness import account, entries, gaps

# Hides modules from arfd alone, and runs a change as soon as arfd has imported numba.
HOOK = """
import builtins, sys
real, waiting = builtins.__import__, [True]
def import_(name, globals=None, *rest, **options):
    if not (globals or {{}}).get("__name__", "").startswith("arfd."):
        return real(name, globals, *rest, **options)
    if name.startswith({hidden!r}):
        raise ModuleNotFoundError(name)
    found = real(name, globals, *rest, **options)
    if name.startswith("numba") and waiting:
        waiting.clear()
        exec({change!r}, {{}})
    return found
builtins.__import__ = import_
"""
INTERNALS = ("numba.core", "numba.extending", "llvmlite")

OTHER_CACHE = """
from numba.core import caching
class FunctionCache(caching.FunctionCache):
    def __init__(self, function, locator): ...
caching.FunctionCache = FunctionCache
"""
OPTION_REMOVED = """
import numba
real = numba.njit
def njit(*arguments, **options):
    renamed = {key.replace("no_cfunc_wrapper", "gone"): value for key, value in options.items()}
    return real(*arguments, **renamed)
numba.njit = njit
"""
NEEDS_LINALG = """
import numba
real = numba.njit
numba.njit = lambda *given, **options: __import__("scipy.linalg") and real(*given, **options)
"""
NO_SHUFFLE = "from llvmlite import ir; del ir.IRBuilder.shuffle_vector"
WRONG_SHUFFLE = "from llvmlite import ir; ir.IRBuilder.shuffle_vector = lambda _, a, b, picks: a"
CRASH = "from llvmlite import ir; import os; ir.IRBuilder.shuffle_vector = lambda *_: os.abort()"
SPIN = "import itertools\n" + CRASH.replace("os.abort()", "sum(itertools.repeat(0))")

WIDE = """
devices.card = { kind = "simulated", signal = "counter", rate = 30000, buffer = 6 }
channels.in = { device = "card", input = "1-20" }
detectors.wraps = { kind = "edges", channels = ["in_001"], level = 16384 }
recorders.box = { channels = ["in"], file = "out.arf" }
"""
SLOW_START, SLOW_WRITING = "compiles at each start", "takes more CPU time"


def change_numba(lab, hidden=(), change=""):
    lab.customise(HOOK.format(hidden=hidden, change=change))
    lab.env["NUMBA_CACHE_DIR"] = str(lab.folder / "cache")


@pytest.mark.parametrize(
    ("hidden", "change", "warnings"),
    [
        pytest.param(INTERNALS, "", {SLOW_START, SLOW_WRITING}, id="hidden"),
        pytest.param((), OTHER_CACHE, {SLOW_START}, id="other cache", marks=pytest.mark.long),
        pytest.param((), OPTION_REMOVED, {SLOW_START}, id="no option", marks=pytest.mark.long),
        pytest.param((), NEEDS_LINALG, {SLOW_START}, id="needs linalg", marks=pytest.mark.long),
        pytest.param((), NO_SHUFFLE, {SLOW_WRITING}, id="no shuffle", marks=pytest.mark.long),
        pytest.param((), WRONG_SHUFFLE, {SLOW_WRITING}, id="wrong code", marks=pytest.mark.long),
        pytest.param((), CRASH, {SLOW_WRITING}, id="crash", marks=pytest.mark.long),
        pytest.param((), SPIN, {SLOW_WRITING}, id="spin", marks=pytest.mark.long),
        pytest.param((), "", set(), id="as installed", marks=pytest.mark.long),
    ],
)
def test_samples_and_events_are_the_same_and_the_log_names_the_cost(lab, hidden, change, warnings):
    change_numba(lab, hidden, change)
    log = lab.rig(WIDE.replace("buffer", "speed = 0, buffer")).run("--seconds", 3).stderr
    assert {text for text in (SLOW_START, SLOW_WRITING) if text in log} == warnings
    (entry,) = entries(lab.folder / "out.arf")  # which verifies the checksums
    for column in range(20):
        expected = (np.arange(90_000) + 4099 * column).astype(np.int16)
        assert np.array_equal(entry.data[f"in_{column + 1:03}"], expected)
    assert entry.data["in_001_wraps"]["start"].tolist() == [16384, 16384 + 65536]


@pytest.mark.long
def test_a_reload_that_must_compile_in_the_running_processes_costs_no_sample(lab):
    change_numba(lab, change=OTHER_CACHE)
    narrow = WIDE.replace("buffer = 6", "buffer = 60").replace('["in"]', '["in_001"]')
    rig = lab.rig(narrow).start()
    rig.path.write_text(
        narrow
        + 'recorders.wide = { channels = ["in"], file = "wide.arf" }\n'
        + 'detectors.song = { kind = "sound", channels = ["in_002"] }'
    )
    assert rig.send(b'{"op": "reload"}', timeout_s=270)["ok"]
    rig.until(lambda status: status["healthy"] and status["recorders"]["wide"]["entry"], 120)
    rig.stop()
    assert [lost for _, lost in account([lab.folder / "out.arf"], "in_001").values()] == [0]
    assert gaps(lab.folder / "wide.arf") == []
    assert "in_002_song" in entries(lab.folder / "wide.arf")[0].data


@pytest.mark.long
def test_with_no_working_numba_at_all_every_recorder_keeps_everything(lab):
    change_numba(lab, hidden=("numba",))
    triggered = 'channels = ["in_001"], file = "song.arf", mode = "triggered", trigger = "wraps"'
    rig = lab.rig(WIDE + f"recorders.song = {{ {triggered} }}").start()
    assert "The detect process" in " ".join(rig.until_problem("recording everything")["problems"])
    captured = rig.record_for(1)["devices"]["card"]["frame"]
    rig.process.terminate()
    assert rig.process.wait(120) == 0
    for name in ("out.arf", "song.arf"):
        ((stored, _),) = account([lab.folder / name], "in_001").values()
        assert stored >= captured and gaps(lab.folder / name) == []
