"""The scripts of docs/recipes.md print what that page shows."""

import re
import subprocess
import sys

import pytest
import soundfile

import arfd
from tests.support.edited_rig import box, toml
from tests.support.harness import ROOT

PAGE = (ROOT / "docs/recipes.md").read_text()


def recipes(language):
    """Return each script in that language, with the output that follows it."""
    return re.findall(rf"```{language}\n(.*?)```\n\n```text\n(.*?)```", PAGE, re.S)


def printed(lab, *command):
    done = subprocess.run(command, cwd=lab.folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return [line.rstrip() for line in done.stdout.splitlines()]


@pytest.fixture
def bird(lab, data):
    """Import and label the page's bird, as day files."""
    times = ("--time-format", "%d%m%y_%H%M", "--zone", "America/New_York")
    out = ("-o", "data/{animal}/{date}.arf", "--meta", "animal=gy6or6")
    lab.arfd("import", *data.glob("song/gy6or6*.wav"), *out, *times)
    lab.arfd("label", "data/gy6or6", *data.glob("song/gy6or6*[0-9].csv"))


@pytest.mark.long
def test_the_python_recipes_print_what_the_page_shows(lab, bird):
    lab.arfd(*re.search(r"```sh\narfd (.*)", PAGE)[1].split())
    (bouts, days) = recipes("python")
    for script, output in (bouts, days):
        assert printed(lab, sys.executable, "-c", script) == output.splitlines()
    assert (lab.folder / "days.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_the_daily_feature_leaves_out_sounds_during_a_stimulus(lab):
    card = {"kind": "simulated", "rate": 16000, "speed": 0, "start": "2026-05-01T15:00:00Z"}
    tables = {"devices.card": card, "detectors.h": {"kind": "sound", "channels": ["mic1"]}}
    tables["outputs.speaker"] = {"device": "card", "output": 1, "folder": "."}
    tables["feedback.once"] = {"detector": "h", "sound": "noise", "quota": 1}
    soundfile.write(lab.folder / "noise.wav", [0.1] * 80, 16000)
    lab.rig(toml(tables | box(1))).run("--seconds", 5)
    lab.arfd("export", "box1.arf", "-o", "syllables.csv")
    assert "not counted as events" in lab.arfd("summary", "box1.arf").stderr
    script = recipes("python")[1][0].replace('"h"', '"mic1_h"')
    assert printed(lab, sys.executable, "-c", script)[-1].split()[1] == "11"


def test_the_r_recipe_prints_what_the_page_shows(lab, bird, need):
    ((script, output),) = recipes("r")
    (lab.folder / "read.R").write_text(script)
    assert printed(lab, need("Rscript"), "read.R") == output.splitlines()


def test_r_reads_the_same_samples_as_python_from_a_compressed_recording(lab, need):
    card = {"kind": "simulated", "rate": 16000, "speed": 0, "start": "2026-05-01T09:00:00Z"}
    tables = {"devices.card": card, "detectors.song": {"kind": "sound", "channels": ["mic1"]}}
    lab.rig(toml(tables | box(1, compression=True))).run("--seconds", 5)
    ((script, _),) = recipes("r")
    for name, value in {"path": "box1.arf", "channel": "mic1", "events": "mic1_song"}.items():
        script = re.sub(rf'^{name} <- ".*?"', f'{name} <- "{value}"', script, flags=re.M)
    (lab.folder / "read.R").write_text(script)
    with arfd.open(lab.folder / "box1.arf") as file:
        rows = file[0].events["mic1_song"]
        deviation = file[0].channels["mic1"].read(rows["start"][0], rows["stop"][0]).std(ddof=1)
    assert printed(lab, need("Rscript"), "read.R") == [
        f"2026-05-01 09:00:00 UTC  5.0 s  {len(rows)} events  first has SD {deviation:.0f}"
    ]
