import json
import os
import pty
import shutil
import signal
import stat
import subprocess
from datetime import datetime
from pathlib import Path

import arf
import h5py
import numpy as np
import pytest
import soundfile

from tests.support import rigs
from tests.support.harness import BIN, account, entries, gaps, log_of, wait_for

FLAT_OUT = "speed = 0\nstart = 2026-05-01T07:00:00Z"
SEVEN = datetime.fromisoformat("2026-05-01T07:00:00Z").timestamp()


def test_real_recording_arrives_bit_for_bit_across_splits(lab, data):
    source = data / "spikes/openephys_ch1-8.wav"
    lab.rig(f"""
        [devices.replay]
        kind = "file"
        path = "{source}"
        {FLAT_OUT}
        [channels.probe]
        device = "replay"
        input = "1-8"
        datatype = "Extrac_Raw"
        scale = 0.05
        units = "uV"
        [recorders.box]
        channels = ["probe"]
        file = "out.arf"
        max_entry = 0.7
        metadata = {{ animal = "möwe", age = 90 }}
    """).run()
    truth, rate = soundfile.read(source, dtype="int16")
    found = entries(lab.folder / "out.arf")
    assert [entry.name for entry in found] == [f"box_{n:06d}" for n in range(1, 6)]
    assert [entry.time - SEVEN for entry in found] == pytest.approx(np.arange(5) * 0.7, abs=1e-6)
    for column in range(8):
        name = f"probe_{column + 1:03d}"
        assert np.array_equal(np.concatenate([e.data[name] for e in found]), truth[:, column])
        assert len({entry.data_attrs[name]["uuid"] for entry in found}) == 1
    attrs = found[1].data_attrs["probe_001"]
    assert (attrs["sampling_rate"], attrs["datatype"], attrs["units"]) == (rate, 23, "")
    assert (attrs["arfd_scale"], attrs["arfd_scale_units"]) == (0.05, "uV")
    assert (found[1].attrs["animal"], found[1].attrs["age"]) == ("möwe", "90")


@pytest.mark.long
@pytest.mark.parametrize("subtype", ["PCM_24", "PCM_32", "FLOAT"])
def test_every_format_is_stored_as_it_came(lab, subtype):
    samples = np.random.default_rng(1).integers(-(2**23), 2**23, 9001, np.int32)
    stored = {"PCM_24": samples, "PCM_32": samples * 255, "FLOAT": samples.astype("f4") / 2**23}
    given = samples << 8 if subtype == "PCM_24" else stored[subtype]
    soundfile.write(lab.folder / "in.wav", given, 8000, subtype)
    lab.rig(rigs.replay("in.wav", 'kind = "edges"')).run()
    lab.arfd("import", "in.wav", "-o", "imported.arf")
    for name, channel in (("out.arf", "mic"), ("imported.arf", "ch1")):
        found = entries(lab.folder / name)[0].data[channel]
        assert found.dtype == stored[subtype].dtype
        assert np.array_equal(found, stored[subtype])


@pytest.mark.long
@pytest.mark.parametrize("sample_format", ["int16", "int24", "float32"])
def test_the_fast_path_stores_a_wide_device_exactly(lab, sample_format):
    lab.rig(f"""
        [devices.card]
        kind = "simulated"
        signal = "counter"
        rate = 30000
        format = "{sample_format}"
        buffer = 4.1
        speed = 0
        [channels.in]
        device = "card"
        input = "2-41"
        [recorders.box]
        channels = ["in"]
        file = "out.arf"
        max_entry = 2.3
    """).run("--seconds", 6)
    found = entries(lab.folder / "out.arf")
    for column in range(1, 41):
        count = np.arange(180000) + 4099 * column
        expected = {"int16": count.astype("i2"), "int24": count, "float32": count / 2**23}
        stored = np.concatenate([entry.data[f"in_{column:03d}"] for entry in found])
        assert np.array_equal(stored, expected[sample_format])


def test_other_readers_read_our_files(lab, need):
    lab.rig(rigs.pulses(FLAT_OUT, "max_entry = 2.55")).run("--seconds", 6)
    path = lab.folder / "out.arf"
    whole = np.concatenate([entry.data["line"] for entry in entries(path)])
    with arf.open_file(path, "r") as file:
        assert str(arf.check_file_version(file)) == "2.1"
        names = [name for name in arf.keys_by_creation(file) if arf.is_entry(file[name])]
        assert names == ["box_000001", "box_000002", "box_000003"]
        assert arf.get_uuid(file[names[0]]).version == 4
        assert arf.is_time_series(file["box_000001/line"])
        assert arf.is_marked_pointproc(file["box_000001/line_ttl"])
    assert "box_000003" in lab.command("arfx", "-t", "-f", path).stdout
    lab.command("arfx", "-x", "-f", path, "box_000001")
    extracted = soundfile.read(next(lab.folder.glob("*.wav")), dtype="int16")[0]
    assert np.array_equal(extracted, whole[:20400])
    lab.command("arfx-split", "--frame-attr", "arfd_frame", "-T", "100", path, "joined.arf")
    with h5py.File(lab.folder / "joined.arf") as file:
        (joined,) = [node for node in file.values() if isinstance(node, h5py.Group)]
        assert np.array_equal(joined["line"], whole)
    dump = subprocess.run([need("h5dump"), "-pB", path], capture_output=True, text=True, check=True)
    assert "CHECKSUM FLETCHER32" in dump.stdout
    assert "SUPERBLOCK_VERSION 2" in dump.stdout
    lab.arfd("check", path)


@pytest.mark.long
def test_files_roll_at_local_midnight_and_a_restart_appends(lab):
    lab.env["TZ"] = "EST5"
    device = "speed = 0\nstart = 2026-05-02T04:59:57.5Z"
    rig = lab.rig(rigs.counter(device, file="{rig}/{recorder}-{date}.arf"))
    rig.run("--seconds", 5)
    rig.run("--seconds", 3)
    paths = sorted((lab.folder / "rig").iterdir())
    assert [path.name for path in paths] == ["box-2026-05-01.arf", "box-2026-05-02.arf"]
    assert [(e.name, len(e.data["a"])) for e in entries(paths[1])] == [
        ("box_000001", 20000),
        ("box_000002", 4000),
    ]
    assert list(account(paths, "b", column=1).values()) == [(40000, 0), (24000, 0)]
    assert 'signal = "counter"' in log_of(paths[1])[0]


@pytest.mark.long
def test_hours_hold_across_midnight(lab):
    device = "speed = 0\nstart = 2026-05-01T23:57:30Z"
    lab.rig(rigs.counter(device, 'hours = "23:59-00:01"', rate=100)).run("--seconds", 300)
    (entry,) = entries(lab.folder / "out.arf")
    assert (entry.frame, len(entry.data["a"])) == (9000, 12000)
    assert gaps(lab.folder / "out.arf") == []


@pytest.mark.long
def test_an_hour_that_daylight_saving_repeats_overwrites_nothing(lab):
    lab.env["TZ"] = "EST5EDT,M3.2.0,M11.1.0"
    device = "speed = 0\nstart = 2026-11-01T04:30:00Z"
    config = rigs.counter(device, 'hours = "01:10-01:20"', rate=100, file="{date}.arf")
    lab.rig(config).run("--seconds", 7200)
    first, second = entries(lab.folder / "2026-11-01.arf")
    assert second.time - first.time == 3600
    assert len(first.data["a"]) == len(second.data["a"]) == 60000


@pytest.mark.long
def test_metadata_cannot_lead_out_of_the_folder(lab):
    config = rigs.counter(FLAT_OUT, 'metadata = { animal = "../../x" }', file="data/{animal}/f.arf")
    lab.rig(config).run("--seconds", 1)
    (path,) = lab.folder.rglob("*.arf")
    assert path == lab.folder / "data/%2E.%2F..%2Fx/f.arf"
    assert entries(path)[0].attrs["animal"] == "../../x"


@pytest.mark.long
@pytest.mark.xdist_group("ultrasound")  # a large group is begun first, and this is long
@pytest.mark.timeout(1200)
def test_drifting_jittery_clocks_stay_within_a_millisecond_for_a_day(lab):
    def device(name, rate, ppm):
        return f"""
            [devices.{name}]
            kind = "simulated"
            signal = "counter"
            rate = {rate}
            drift_ppm = {ppm}
            jitter = 0.005
            seed = {rate}
            {FLAT_OUT}
            [channels.{name}]
            device = "{name}"
            input = 1
        """

    recorder = '[recorders.box]\nchannels = ["a", "b"]\nfile = "out.arf"\nmax_entry = 600'
    lab.rig(device("a", 400, 60) + device("b", 500, -40) + recorder).run(
        "--seconds", 86400, timeout_s=1100
    )
    found = entries(lab.folder / "out.arf")
    assert len(found) >= 144
    for entry in found[1:144]:
        second = entry.data_attrs["b"]
        assert entry.time - SEVEN == pytest.approx(entry.frame / 400.024, abs=0.001)
        assert entry.time - SEVEN + second["offset"] / 500 == pytest.approx(
            second["arfd_frame"] / 499.98, abs=0.001
        )
        assert second["arfd_measured_rate"] == pytest.approx(499.98, rel=5e-6)
    assert list(account([lab.folder / "out.arf"], "b").values()) == [(86400 * 500, 0)]


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_whole_group_stores_everything_and_leaves_nothing(lab, number):
    rig = lab.rig(rigs.counter()).start()
    status = rig.record_for(1.3)
    private = [rig.home, *rig.home.rglob("*")]
    assert not [path for path in private if path.exists() and path.stat().st_mode & 0o077]
    assert stat.S_IMODE(Path(rig.endpoint[6:]).stat().st_mode) == 0o660
    os.killpg(rig.process.pid, number)
    rig.finish()
    ((stored, lost),) = account([lab.folder / "out.arf"], "a").values()
    assert stored >= status["devices"]["card"]["frame"]
    assert lost == 0
    assert not rig.home.exists()
    assert not list((lab.runtime / "arfd").iterdir())
    assert [path.name for path in lab.folder.glob("*out*")] == ["out.arf"]


@pytest.mark.long
def test_a_manual_recorder_keeps_from_pre_to_stop(lab):
    second = '[recorders.all]\nchannels = ["b"]\nfile = "all.arf"'
    rig = lab.rig(rigs.counter("", 'mode = "manual"\npre = 0.5', second)).start()
    assert rig.record_for(1)["recorders"]["box"]["state"] == "stopped"
    assert rig.send(b'{"op": "stop"}')["error"]["code"] == "recorder_needed"
    start = rig.ask("start", recorder="box", metadata={"trial": 1})["frame"]
    rig.record_for(0.3)
    split = rig.ask("split", recorder="box")["frame"]
    rig.record_for(0.3)
    stop = rig.ask("stop", recorder="box")["frame"]
    rig.record_for(0.7)
    again = rig.ask("start", recorder="box")["frame"]
    rig.ask("shutdown")
    rig.finish()
    found = entries(lab.folder / "out.arf")
    spans = [(entry.frame, entry.frame + len(entry.data["a"])) for entry in found]
    assert spans[:2] == [(start - 4000, split), (split, stop)]
    assert spans[2][0] == again - 4000
    assert [entry.attrs.get("trial") for entry in found] == ["1", "1", None]
    assert len(account([lab.folder / "all.arf"], "b", column=1)) == 1


@pytest.mark.long
def test_a_live_file_is_locked_to_others_but_not_to_us_until_handed_over(lab):
    rig = lab.rig(rigs.counter("", "max_entry = 0.5")).start()
    path = lab.folder / "out.arf"
    rig.until(lambda status: (status["recorders"]["box"]["entry"] or "") >= "box_000003")
    with pytest.raises(OSError, match="lock"):
        h5py.File(path)
    info = json.loads(lab.arfd("info", path, "--json").stdout)
    assert info["unfinished"]
    assert {entry["duration"] for entry in info["entries"]} == {0.5}
    lab.arfd("check", path)
    assert "being recorded" in lab.arfd("detect", path, "--kind", "edges", status=1).stderr
    rig.ask("split", new_file=True)
    rig.until(lambda status: (status["recorders"]["box"]["file"] or "").endswith("out-2.arf"))
    assert entries(path)
    rig.stop()
    assert [lost for _, lost in account([path, lab.folder / "out-2.arf"], "a").values()] == [0]


@pytest.mark.long
def test_a_second_daemon_is_refused_and_harms_nothing(lab):
    rig = lab.rig(rigs.counter()).start()
    assert "already running" in rig.run(status=1).stderr
    (lab.folder / "elsewhere").mkdir()
    (lab.folder / "elsewhere/rig.toml").write_text(rigs.counter())
    assert "already running" in lab.arfd("run", "elsewhere/rig.toml", status=1).stderr
    assert rig.status()["healthy"]
    rig.stop()
    assert len(account([lab.folder / "out.arf"], "a")) == 1


def test_a_target_that_is_not_arf_is_refused_untouched(lab):
    path = lab.folder / "out.arf"
    path.write_text("my thesis")
    assert "not an ARF file" in lab.rig(rigs.counter()).run(status=2).stderr
    assert path.read_text() == "my thesis"
    h5py.File(path, "w").close()
    assert "not ARF" in lab.rig(rigs.counter()).run(status=2).stderr
    assert not list(lab.folder.glob("*.journal"))


def test_an_unwritable_folder_is_named(lab):
    (lab.folder / "data").write_text("a file where a folder should be")
    error = lab.rig(rigs.counter(file="data/x/out.arf")).run(status=2).stderr
    assert f"Cannot write in {lab.folder}/data" in error


@pytest.mark.long
def test_recording_adds_to_another_programs_file(lab, data):
    path = lab.folder / "out.arf"
    path.write_bytes((data / "arf/pyarf-2.0.0_py27.arf").read_bytes())
    before = entries(path)
    lab.rig(rigs.counter(FLAT_OUT)).run("--seconds", 2)
    after = {entry.name: entry for entry in entries(path)}
    assert len(after["box_000001"].data["a"]) == 16000
    assert all(np.array_equal(after[old.name].data["pcm"], old.data["pcm"]) for old in before)


@pytest.mark.long
def test_the_demo_records_exports_and_draws(lab):
    screen, terminal = pty.openpty()
    command = [BIN / "arfd", "demo", "--out", "d", "--seconds", "5"]
    demo = subprocess.Popen(command, cwd=lab.folder, env=lab.env, stderr=terminal, stdout=-1)
    os.set_blocking(screen, False)
    shown = []

    def drained_and_done():
        try:
            shown.append(os.read(screen, 1 << 16))
        except BlockingIOError:
            return demo.poll() is not None

    wait_for(drained_and_done, 170)
    assert demo.returncode == 0, b"".join(shown)
    assert b"00:00:03" in b"".join(shown)
    assert b" dB" in b"".join(shown)
    lab.arfd("check", *lab.folder.glob("d/*.arf"), "d/syllables.arff")
    assert (lab.folder / "d/song.png").read_bytes().startswith(b"\x89PNG")
    program, *arguments = demo.stdout.read().decode().splitlines()[-1].split(": ")[1].split()
    assert arguments == ["view", "d"]
    assert Path(shutil.which(program, path=lab.env["PATH"])) == BIN / "arfd"
