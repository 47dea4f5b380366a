"""Test a sync line, from the devices through the daemon to every reader."""

import re
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile

import arfd as library
from arfctl import Client
from arfd.arf.read.reader import ArfReader
from arfd.errors import UsageError
from arfd.live.capture.kinds import load_rig
from arfd.offline import plot
from tests.support.harness import BIN, Lab, entries, gaps, log_of
from tests.support.pages import Viewer
from tests.support.playback_rig import played, write_sounds

pytestmark = pytest.mark.long

TWO_SAMPLES = 2 / 30000
# Each device's nominal rate, how fast it really runs, and when it really began.
DEVICES = {
    "amp": (30000, 1, 0),
    "card": (48000, 1 + 80e-6, 0.0073),
    "aux": (44100, 1 - 5e-5, -0.02),
}
CLICKS = 0.7123 + 2.3456 * np.arange(17)  # reach every device, and no sync detector
TRIGGERED = 'mode = "triggered"\ntrigger = "clicks"\npre = 0.05\npost = 0.05\n'


def sample_at(device, seconds):
    rate, pace, began_s = DEVICES[device]
    return np.ceil((seconds - began_s) * rate * pace).astype(int)


def write_device(folder, device, seconds=40, missed=0.1, late_s=0.0, change=lambda line: line):
    rng = np.random.default_rng(list(DEVICES).index(device))
    samples = np.zeros((seconds * DEVICES[device][0], 2), np.int16)
    pulses = 0.4321 + late_s + 1.00003 * np.arange(seconds)
    for column, times in enumerate((pulses[rng.random(seconds) >= missed], CLICKS)):
        for start in times:
            samples[sample_at(device, start) : sample_at(device, start + 0.01), column] = 20000
    samples[:, 0] = change(samples[:, 0])
    soundfile.write(folder / f"{device}.wav", samples, DEVICES[device][0])


def config(devices=("amp", "card"), device="speed = 0", recorder=""):
    text = "".join(
        f"""
[devices.{name}]
kind = "file"
path = "{name}.wav"
{device}
[channels.sync_{name}]
device = "{name}"
input = 1
[channels.{name}]
device = "{name}"
input = 2
"""
        for name in devices
    )
    return f"""{text}
[detectors.pulses]
kind = "edges"
channels = {[f"sync_{name}" for name in devices]}
sync = true
[detectors.clicks]
kind = "edges"
channels = {list(devices)}
[recorders.box]
channels = {list(devices)}
file = "out.arf"
{recorder}
"""


def disagreements(path, device="card", events="clicks", reference="amp", until_s=np.inf):
    """Return how far apart two devices' times are for each event, up to `until_s` into the run."""
    starts, stored = [], entries(path)
    with library.open(path) as file:
        for entry in stored:
            if (left_s := until_s - entry.frame / 30000) > 0:
                tables = (file[entry.name].events[f"{d}_{events}"] for d in (device, reference))
                starts.append([rows["start"][rows["start"] < left_s] for rows in tables])
    assert all(len(ours) == len(theirs) for ours, theirs in starts)
    return np.abs(np.concatenate([ours - theirs for ours, theirs in starts]))


on_one_worker = pytest.mark.xdist_group("sync")  # so that `recorded` is made once


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Record three devices, and return the file's path.

    The hour changes between the true time of a click and the time that the clocks give it.
    """
    lab = Lab(tmp_path_factory.mktemp("sync"))
    for name in DEVICES:
        write_device(lab.folder, name)
    try:
        lab.rig(config(DEVICES, "speed = 0\nstart = 2026-05-01T06:59:59.2900Z")).run()
    finally:
        lab.close()
    return lab.folder / "out.arf"


@pytest.fixture
def out(recorded, tmp_path):
    (tmp_path / "out.arf").write_bytes(recorded.read_bytes())
    return tmp_path / "out.arf"


def near_clicks(seconds):
    return np.asarray(seconds, float) == pytest.approx(
        sample_at("amp", CLICKS) / 30000, abs=TWO_SAMPLES
    )


@on_one_worker
def test_python_reads_one_moment_at_one_time_and_nothing_is_resampled(out, recorded):
    with library.open(out) as file:
        (entry,) = file
        assert (list(entry.channels), len(entry.events)) == (list(DEVICES), 3)
        for name in DEVICES:
            assert near_clicks(entry.events[f"{name}_clicks"]["start"])
            channel = entry.channels[name]
            rises = [np.argmax(channel.read(at - 0.03, at + 0.03) > 0) for at in CLICKS]
            assert near_clicks(CLICKS - 0.03 + np.array(rises) / channel.rate)
            source = soundfile.read(recorded.parent / f"{name}.wav", dtype="int16")[0]
            assert np.array_equal(channel[:], source[:, 1])


@on_one_worker
def test_export_and_summary_agree_across_devices(out, table, arfd):
    rows = table("out.arf")
    assert len(rows) == 3 * len(CLICKS)
    for name in DEVICES:
        assert near_clicks([row["start"] for row in rows if row["channel"] == name])
    arfd("summary", "out.arf", "--per", "hour", "--events", "card_clicks", "-o", "hours.csv")
    before, after = (line.split(",") for line in Path("hours.csv").read_text().split("\n")[1:3])
    assert (str(len(CLICKS)) in after, "0" in before) == (True, True)


@on_one_worker
def test_extract_and_label_carry_a_time_from_one_device_to_another(out, arfd, table):
    arfd("extract", "out.arf", "-o", "audio", "--channel", "card", "--events", "clicks")
    (track,) = Path("audio").glob("*.txt")
    assert np.array_equal(np.rint(np.loadtxt(track, usecols=0) * 48000), sample_at("card", CLICKS))
    arfd("label", "out.arf", track)
    assert near_clicks([row["start"] for row in table("out.arf", "--events", "labels")])
    with h5py.File(out, "r+") as root:  # marks count the primary device's samples
        marks = root["box_000001"].create_dataset("marks", data=sample_at("amp", CLICKS))
        marks.attrs.update(units="samples", sampling_rate=30000, datatype=1000)
    arfd("extract", "out.arf", "-o", "marked", "--channel", "card", "--events", "marks")
    found = np.loadtxt(next(Path("marked").glob("*.txt")), usecols=0)
    assert found == pytest.approx(sample_at("card", CLICKS) / 48000, abs=TWO_SAMPLES)
    arfd("extract", "out.arf", "-o", "sorter", "--channel", "card", "--format", "dat")


@on_one_worker
def test_a_plot_and_the_viewer_line_the_devices_up(out):
    from matplotlib.figure import Figure

    with ArfReader(out) as arf:
        plot._draw(figure := Figure(), arf, arf.entry("box_000001"))
    assert len(figure.axes) == 3
    for axes in figure.axes:
        assert near_clicks([path.vertices[0, 0] for path in axes.collections[0].get_paths()])
    with Viewer(out.parent) as viewer:
        place = {"file": viewer.key("out.arf"), "entry": "box_000001", "channel": "card"}
        (track,) = viewer.ask("entry", **place)["tracks"]
        assert near_clicks(track["starts"])
        span = {"start": CLICKS[-1] - 0.01, "stop": CLICKS[-1] + 0.01, "columns": 600}
        highs = np.array(viewer.ask("picture", **place, **span, top_hz=8000)["high"], float)
        assert np.argmax(highs > 0) == pytest.approx(300, abs=2)


@pytest.mark.parametrize("recorder", ["", "max_entry = 0.1"])
def test_stored_pulses_are_paired_afterwards_as_well_as_live(lab, arfd, recorder):
    for name in DEVICES:
        write_device(lab.folder, name, seconds=20 if recorder else 40)
    stored = [*DEVICES, *(f"sync_{name}" for name in DEVICES)]
    text = config(DEVICES, recorder=recorder).replace("sync = true", "")
    lab.rig(text.replace(f"{list(DEVICES)}\nfile", f"{stored}\nfile")).run()

    def errors(device):
        """Return the error of each click's onset, in seconds."""
        found, name = [], f"{device}_clicks"
        with library.open("out.arf") as file:
            for entry in entries("out.arf"):
                starts = file[entry.name].events[name]["start"][entry.data[name]["start"] > 0]
                found += list(starts + entry.frame / 30000)
        return np.abs(found - sample_at("amp", CLICKS[: len(found)]) / 30000)

    assert len(errors("card")) >= 9 and errors("card").min() > 0.004
    assert (
        "had devices aligned by the clocks alone"
        in arfd("export", "out.arf", "--events", "clicks", "-o", "a.csv").out
    )
    pairing = ["detect", "out.arf", "--kind", "edges", "--set", "sync=true"]
    assert "one channel on each device" in arfd(*pairing, status=2).err
    pairing += ["--channel", "sync_card", "--channel", "sync_aux"]
    assert 'from device "amp"' in arfd(*pairing, status=2).err
    said = arfd(*pairing, "--channel", "sync_amp").out
    assert said.count("aligned by sync pulses") == 2 and "clocks" not in said
    for device in ("card", "aux"):
        assert errors(device).max() <= TWO_SAMPLES
    assert "clocks" not in arfd("export", "out.arf", "--events", "clicks", "-o", "a.csv").out
    assert "kept the pairs" in arfd(*pairing, "--channel", "sync_amp", "--name", "again").out
    arfd("check", "out.arf")


def test_every_command_says_when_it_went_by_the_clocks(lab, arfd):
    for name in ("amp", "card"):
        write_device(lab.folder, name, seconds=5, missed=1)
    lab.rig(config(device="speed = 0\nstart = 2026-05-01T06:59:59Z")).run()
    across = ("--per", "stimulus", "--stimuli", "amp_clicks", "--events", "card_clicks")
    for words in [
        ("export", *across, "-o", "across.csv"),
        ("export", "-o", "a.csv"),
        ("plot", *across, "-o", "a.png"),
        ("plot", "-o", "a.png"),
        ("summary", "--per", "hour"),
    ]:
        done = arfd(words[0], "out.arf", *words[1:])
        assert "1 of 1 entry had devices aligned by the clocks alone" in done.out + done.err
    assert Path("across.csv").read_text().count(",clocks,") == 2
    within = arfd("export", "out.arf", *across[:3], "card_clicks", *across[4:], "-o", "a.csv")
    assert (
        "clocks" not in within.out + arfd("plot", "out.arf", "--channel", "amp", "-o", "a.png").out
    )
    with h5py.File("out.arf", "r+") as root:
        root["box_000001"].create_dataset("marks", data=[1.0]).attrs["units"] = "s"
    said = arfd("extract", "out.arf", "-o", "w", "--channel", "card", "--events", "marks").err
    assert "had devices aligned by the clocks alone" in said
    with Viewer(lab.folder) as viewer:
        place = {"file": viewer.key("out.arf"), "entry": "box_000001", "channel": "card"}
        assert "had devices aligned by the clocks alone" in viewer.ask("entry", **place)["notes"][0]
    assert "store sync_amp, sync_card too" in lab.arfd("run", "rig.toml", "--check").stdout


@on_one_worker
def test_the_pairs_are_plain_arf_and_go_into_a_copy(out, arfd, need):
    (entry,) = entries(out)
    pairs = entry.data["arfd_sync_card"]
    assert 28 <= len(pairs) < 40
    assert np.abs(pairs["sample"] - sample_at("card", pairs["start"] / 30000)).max() <= 2
    assert 0 < entry.data_attrs["arfd_sync_card"]["arfd_residual"] < 1 / 30000
    arfd("check", "out.arf")
    arfd("copy", "out.arf", "-o", "copies")
    shown = arfd("info", "copies/out.arf").out
    assert f"device card: aligned by {len(pairs)} sync pulses, residual 0.0" in shown
    assert "arfd_sync" not in shown
    for command in ([need("h5dump"), "-H", out], [BIN / "arfx", "-tvf", out]):
        assert b"arfd_sync_card" in subprocess.run(command, capture_output=True, check=True).stdout


def test_entries_that_hold_no_pulse_are_aligned_from_the_first_on(lab):
    for name in ("amp", "card"):
        write_device(lab.folder, name)
    lab.rig(config(recorder=TRIGGERED)).run()
    errors = disagreements(lab.folder / "out.arf")
    assert len(errors) == len(entries(lab.folder / "out.arf")) == len(CLICKS)
    assert errors.max() < TWO_SAMPLES
    lab.arfd("check", "out.arf")


@pytest.mark.parametrize(
    ("fault", "warning"),
    [
        ({"late_s": 0.7}, "is ambiguous"),
        ({"change": lambda line: 20000 - line}, "inverted"),
        ({"missed": 1}, 'no pulses reach "sync_card"'),
    ],
)
def test_a_faulty_line_is_reported_and_the_clocks_hold(lab, arfd, fault, warning):
    write_device(lab.folder, "amp")
    write_device(lab.folder, "card", **fault)
    rig = lab.rig(config(device="speed = 10\nbuffer = 120\nloop = true")).start()
    status = rig.until_problem(warning)
    assert (status["healthy"], status["sync"][0]["pairs"]) == (False, 0)
    rig.stop()
    assert any(warning in line for line in log_of(lab.folder / "out.arf")[1:])
    assert "no sync pulses were paired" in arfd("info", "out.arf").out
    with library.open("out.arf") as file:
        assert file[0].events["card_clicks"]["start"][0] == sample_at("card", CLICKS[0]) / 48000


SIMULATED = """
devices.amp = { kind = "simulated", signal = "pulses", rate = 30000, speed = 4, buffer = 90 }
channels.amp = { device = "amp", input = 1 }
channels.card = { device = "card", input = 1 }
detectors.pulses = { kind = "edges", channels = ["card", "amp"], sync = true }
recorders.box = { channels = ["amp", "card"], file = "out.arf", max_entry = 3.3 }
[devices.card]
kind = "simulated"
signal = "pulses"
drift_ppm = 80
jitter = 0.004
speed = 4
buffer = 90
"""


def test_alignment_survives_the_death_of_each_process(lab):
    rig = lab.rig(SIMULATED).start()
    for process in ("detect", "writer", "capture.card", None):
        count = rig.status()["sync"][0]["pairs"]
        rig.until(lambda status, count=count: status["sync"][0]["pairs"] >= count + 6)
        if process:
            lab.kill(rig.pid(process))
            rig.until(lambda status, name=process: status["processes"][name]["restarts"])
    with Client(endpoint=rig.endpoint) as client:
        (sync,) = client.status().sync
    assert (sync.device, sync.reference, sync.state) == ("card", "amp", "aligned")
    assert sync.residual < TWO_SAMPLES
    shown = lab.command("arfctl", "status", status=None).stdout
    assert re.search(r"pulses +card +amp +aligned +\d+ +0.000 ms", shown)
    rig.stop()
    (gap,) = gaps(lab.folder / "out.arf")
    both = [entry for entry in entries(lab.folder / "out.arf") if "card" in entry.data]
    assert len(both) > 5
    with library.open(lab.folder / "out.arf") as file:
        for entry in both:
            first, pairs = entry.data_attrs["card"]["arfd_frame"], entry.data["arfd_sync_card"]
            assert set(first + pairs["sample"] < gap["frame"]) == {first < gap["frame"]}
            found = file[entry.name].events["card_pulses"]
            seconds = found["start"][found["cut"] == 0] + entry.frame / 30000
            assert seconds % 1 == pytest.approx(0.5, abs=TWO_SAMPLES)


def test_short_entries_are_aligned_across_a_hung_detector_and_a_crash(lab):
    for name in ("amp", "card"):
        write_device(lab.folder, name)
    rig = lab.rig(config(device="speed = 2\nbuffer = 20", recorder="max_entry = 0.41")).start()
    rig.until(lambda status: status["sync"][0]["pairs"])
    lab.stall(rig.pid("detect"), 1.5)
    rig.record_for(3)
    rig.kill_all()
    lab.arfd("recover", rig.path)
    assert not gaps(lab.folder / "out.arf")
    # The kill ends each device at another moment, so the last entries may hold only one of them.
    found = entries(lab.folder / "out.arf")
    ends_s = [sum(len(e.data.get(d, ())) for e in found) / DEVICES[d][0] for d in ("amp", "card")]
    errors = disagreements(lab.folder / "out.arf", until_s=min(ends_s) - 0.02)
    assert len(errors) > 3
    assert errors.max() < TWO_SAMPLES


def test_what_another_device_played_is_placed_by_the_pulses(lab):
    write_sounds(lab.folder)
    for name in ("amp", "card"):
        write_device(lab.folder, name)
    extra = """
[outputs.speaker]
device = "card"
output = 1
folder = "sounds"
[feedback.escape]
detector = "clicks"
channel = "card"
sound = "click"
[recorders.own]
channels = ["card"]
file = "own.arf"
outputs = ["speaker"]
"""
    lab.rig(config(recorder='outputs = ["speaker"]') + extra).run()
    ours, own = ([row["start"] for row in played(lab.folder / f)] for f in ("out.arf", "own.arf"))
    assert len(ours) == len(CLICKS)
    in_card = sample_at("card", np.array(ours[4:]) / 30000)
    assert in_card == pytest.approx(own[4:], abs=TWO_SAMPLES * 48000)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sync = true", 'sync = "yes"', "must be true or false"),
        ('"edges"', '"sound"', 'sync is for kind = "edges"'),
        ("'sync_card', 'sync_aux'", "", "two or more devices"),
        ("'sync_aux'", "'card'", "one channel on each"),
        ("'sync_amp', ", "", 'Put a channel of "card" first'),
        ("[detectors.clicks]", "[detectors.clicks]\nsync = true", "align the same devices"),
    ],
)
def test_a_sync_line_that_cannot_work_is_refused(tmp_path, old, new, message):
    for name in DEVICES:
        write_device(tmp_path, name, seconds=1)
    (tmp_path / "rig.toml").write_text(config(DEVICES).replace(old, new, 1))
    with pytest.raises(UsageError, match=message):
        load_rig(tmp_path / "rig.toml")
