"""Test training a model from labels, and running it on stored files, block by block, and live."""

import contextlib
import dataclasses
import hashlib
import io
import json
import shutil
import sys
from pathlib import Path
from unittest import mock

import h5py
import msgspec
import numpy as np
import pytest
import soundfile
import zmq

from arfctl import Event
from arfd.cli.main import main
from arfd.detectors.kinds import parse_settings
from arfd.detectors.syllable_model import decode_model, encode_model
from arfd.errors import UsageError
from arfd.offline.train import fit
from arfd.offline.train.score import edit_distance
from tests.support import rigs
from tests.support.accuracy import feedback
from tests.support.accuracy import syllables as accuracy
from tests.support.accuracy.scoring import rows_of
from tests.support.detecting import make, run
from tests.support.edited_rig import toml
from tests.support.harness import entries
from tests.support.playback_rig import played, renditions, write_sounds
from tests.support.synthetic import RATE, noise, with_tones

# So that the model is trained once.
pytestmark = [pytest.mark.long, pytest.mark.xdist_group("train")]

NOTES = {"a": (1500, 0.05), "b": (3000, 0.09), "ü 1": (5500, 0.07)}
DETECTOR = 'kind = "syllables"\nmodel = "bird.model"'


def sing(count, seed, rate=RATE):
    """Return a synthetic song's samples, and each syllable's (start, stop, name) in seconds."""
    rng, rows, at = np.random.default_rng(seed), [], 0.4
    for number in range(count):
        name = list(NOTES)[rng.integers(3)]
        rows.append((at, at + NOTES[name][1], name))
        at = rows[-1][1] + rng.uniform(0.03, 0.08) + 0.5 * (number % 10 == 9)
    samples = noise(at + 0.3, seed=seed, rate=rate)
    for start, stop, name in rows:
        with_tones(samples, [(start, stop)], rng.uniform(2000, 4000), NOTES[name][0], rate)
    return samples.astype(np.int16), rows


def command(*arguments):
    said = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["arfd", *map(str, arguments)]),
        contextlib.redirect_stdout(said),
        contextlib.redirect_stderr(said),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    assert not ended.value.code, said.getvalue()
    return said.getvalue()


def labelled(path, samples, rows, rate=RATE):
    soundfile.write(path.with_suffix(".wav"), samples, rate)
    command("import", path.with_suffix(".wav"), "-o", path, "--time", "mtime")
    if rows:
        lines = "".join(f"{start}\t{stop}\t{name}\n" for start, stop, name in rows)
        path.with_suffix(".txt").write_text(lines, encoding="utf-8")
        command("label", path, path.with_suffix(".txt"))
    return path


def briefly(rounds):
    names = ("_SEGMENTER_ROUNDS", "_NAMER_ROUNDS", "_CALLER_ROUNDS")
    return mock.patch.multiple(fit, **dict.fromkeys(names, rounds))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Train a model on untidy labels, and return its path and the command's result.

    The files have two sampling rates, and one entry is only half labelled. The labels include an
    unnamed one, a rare one and a point.
    """
    folder = tmp_path_factory.mktemp("bird")
    samples, rows = sing(100, 1)
    rows[3], rows[5] = (*rows[3][:2], "?"), (*rows[5][:2], "rare")
    labelled(folder / "half.arf", samples, [(0.1, 0.1, "point"), *rows[:50]])
    labelled(folder / "fast.arf", *sing(30, 2, 44_100), 44_100)
    labelled(folder / "none.arf", sing(10, 3)[0], [])
    with briefly(24):
        return folder / "bird.model", command("train", folder, "-o", folder / "bird.model")


@pytest.fixture
def model(trained, tmp_path):
    return Path(shutil.copy(trained[0], tmp_path))


def assert_same(found, rows, rate=RATE):
    assert [name.decode() for name in found["name"]] == [name for *_, name in rows]
    spans = np.column_stack([found["start"], found["stop"]]) / rate
    np.testing.assert_allclose(spans, [row[:2] for row in rows], atol=0.006)


def test_training_says_what_it_used_and_how_well_it_does(trained):
    said = trained[1]
    assert "3 names from 78 labels in 2 entries" in said
    assert "held-out song: 5.0% (20 labels of 1 entry; 0 missed, 0 extra, 1 misnamed)" in said
    assert "Confused names: 'rare' as" in said
    for part in ("1 label without a name", "'rare'", "Left out 1 label", "song without labels"):
        assert part in said


@pytest.mark.parametrize(("rate", "db"), [(RATE, 0), (RATE, -12), (22_500, 0), (96_000, 6)])
def test_a_model_names_new_song_at_any_rate_and_gain(model, rate, db):
    samples, rows = sing(20, 4, rate)
    samples = (samples * 10 ** (db / 20)).astype(np.int16)
    assert_same(run("syllables", samples, rate, model=str(model)), rows, rate)


def test_knocks_silence_and_bad_samples_get_no_name(model):
    samples = noise(3) / 32768
    for at in range(8000, 60_000, 8000):
        samples[at : at + 3200] += noise(0.1, 0.2, at) * np.exp(-np.arange(3200) / (at / 50))
    samples[70_000:80_000], samples[85_000], samples[90_000:90_010] = 0, np.nan, np.inf
    assert not len(run("syllables", samples, RATE, model=str(model)))


@pytest.mark.parametrize("most", [3, 200, 5000, 10**6])
def test_events_and_early_calls_do_not_depend_on_the_blocks(model, most):
    (samples, rows), rng = sing(5, 5), np.random.default_rng(most)
    both = np.column_stack([np.roll(samples, 999), samples])
    whole, pieces = (make("syllables", both, RATE, model=str(model)) for _ in range(2))
    wanted, wanted_calls = whole.feed(both, 70), whole.early()
    found, calls, at = [], [], 0
    while at < len(both):
        block, settled = both[at : at + rng.integers(most + 1)], pieces.settled
        found.append(pieces.feed(block, 70 + at))
        calls.append(pieces.early())
        assert all(found[-1]["start"] >= settled) and settled <= pieces.settled
        assert all((70 + at < calls[-1]["frame"]) & (calls[-1]["frame"] <= 70 + at + len(block)))
        at += len(block)
    assert sorted(np.concatenate(found).tolist()) == sorted(wanted.tolist())
    assert sorted(np.concatenate(calls).tolist()) == sorted(wanted_calls.tolist())
    own = wanted_calls[wanted_calls["channel"] == 1]
    assert [name.decode() for name in own["name"]] == [name for *_, name in rows]
    np.testing.assert_allclose((own["frame"] - 70) / RATE - [r[0] for r in rows], 0.025, atol=0.005)


def test_nothing_is_compiled_once_it_is_built(model):
    samples = sing(3, 6)[0].astype(np.int32) << 16
    detector = make("syllables", samples, RATE, model=str(model))
    with mock.patch("numba.core.dispatcher.Dispatcher.compile", None):
        assert len(detector.feed(samples[:, None], 0)) + len(detector.finish()) == 3


def test_a_gap_cuts_a_syllable_and_leaves_no_trace(model):
    samples, rows = sing(4, 6)
    detector, end = make("syllables", samples, RATE, model=str(model)), int(rows[2][1] * RATE) - 99
    before = np.concatenate([detector.feed(samples[:end, None], 0), detector.finish()])
    assert before[["stop", "cut"]].tolist()[2:] == [(end, 1)]
    after = detector.feed(samples[:, None], 10**6)
    assert_same(after, [(a + 10**6 / RATE, b + 10**6 / RATE, name) for a, b, name in rows])


def test_stored_names_are_exported_corrected_and_drawn(arfd, table, model, tmp_path):
    samples, rows = sing(10, 7)
    path = labelled(tmp_path / "new.arf", samples, [])
    arfd("detect", path, "--kind", "syllables", "--set", "model=bird.model")
    assert [row["class"] for row in table(path)] == [name for *_, name in rows]
    text = Path("table.csv").read_text(encoding="utf-8")
    Path("mended.csv").write_text(text.replace("ü 1", "c"), encoding="utf-8")
    arfd("label", path, "mended.csv", "--replace")
    assert {row["class"] for row in table(path)} == {"a", "b", "c"}
    arfd("plot", path, "-o", "song.png")
    arfd("check", path)
    with h5py.File(path) as file:
        (events,) = (d for e in entries(path) for k, d in file[e.name].items() if "syll" in k)
        assert events.dtype.names == ("start", "stop", "name", "cut")
        assert events.attrs["arfd_model_sha256"] == hashlib.sha256(model.read_bytes()).hexdigest()


def test_training_is_repeatable_and_holds_out_part_of_a_single_entry(tmp_path):
    path = labelled(tmp_path / "one.arf", *sing(50, 8))
    with briefly(4):
        said = [command("train", path, "-o", tmp_path / name) for name in "ab"]
    assert "(10 labels of 1 entry" in said[0]
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_what_cannot_be_learnt_is_refused_with_the_remedy(arfd, song, tmp_path):
    song("few.arf", "e", "abab" * 5)
    assert "at least 50 named labels" in (said := arfd("train", "few.arf", "-o", "m", status=1).err)
    assert "Add 30 or more" in said
    assert '"mic"' in arfd("train", "few.arf", "-o", "m", "--channel", "mik", status=2).err
    assert "is not a model" in arfd("train", "few.arf", "-o", "few.arf", status=2).err
    assert not (tmp_path / "m").exists()


def resealed(data, **changes):
    title, _, body = data[:-32].partition(b"\n")
    data = title + b"\n" + msgspec.msgpack.encode(msgspec.msgpack.decode(body) | changes)
    return data + hashlib.sha256(data).digest()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: b"", "not a model"),
        (lambda data: data[:5000], "checksum"),
        (lambda data: data[:999] + bytes([data[999] ^ 1]) + data[1000:], "checksum"),
        (lambda data: resealed(data, format=2), "newer arfd"),
        (lambda data: resealed(data, names=["a"]), "do not fit"),
        (lambda data: resealed(data, gap_hops=999), "out of range"),
    ],
)
def test_a_damaged_model_is_refused(model, change, cause):
    model.write_bytes(change(model.read_bytes()))
    with pytest.raises(UsageError, match=cause):
        parse_settings("syllables", {"model": str(model)}, RATE)


def test_the_check_finds_the_model_beside_the_configuration(arfd, model, tmp_path):
    (folder := tmp_path / "rig").mkdir()
    (folder / "rig.toml").write_text(rigs.replay("in.wav", DETECTOR))
    soundfile.write(folder / "in.wav", np.zeros(99), 16_000)
    assert "is missing" in arfd("run", "rig/rig.toml", "--check", status=2).err
    shutil.move(model, folder)
    assert "rate from 22222" in arfd("run", "rig/rig.toml", "--check", status=2).err


def test_a_replay_is_triggered_by_the_events_of_the_stored_file(lab, model):
    samples, _ = sing(20, 9)
    soundfile.write(lab.folder / "in.wav", samples, RATE)
    recorder = 'mode = "triggered"\ntrigger = "found"\npre = 0.1\npost = 0.1'
    lab.customise("import sys\nsys.modules['sklearn'] = None\n")
    lab.rig(rigs.replay("in.wav", DETECTOR, recorder)).run()
    stored = entries(lab.folder / "out.arf")
    rows = [(e.frame, row) for e in stored for row in e.data["mic_found"].tolist()]
    wanted = run("syllables", samples, RATE, model=str(model))[["start", "stop", "name", "cut"]]
    assert [(at + a, at + b, name, cut) for at, (a, b, name, cut) in rows] == wanted.tolist()
    assert len(stored) == 2


def test_a_run_publishes_names_and_outlives_its_model_file(lab, model):
    soundfile.write(lab.folder / "in.wav", sing(10, 10)[0], RATE)
    digest = hashlib.sha256(model.read_bytes()).hexdigest()
    rig = lab.rig(rigs.replay("in.wav", DETECTOR, device="loop = true"))
    rig.start()
    model.unlink()
    tune = {"op": "tune", "detector": "found", "settings": {"model": "/etc/passwd"}}
    assert "cannot be set by a request" in rig.send(json.dumps(tune).encode())["error"]["message"]
    for process in ("writer", "detect"):
        lab.kill(rig.pid(process))
    rig.until(lambda status: status["processes"]["detect"]["restarts"])
    with rig.socket(zmq.SUB, rig.status()["publish"]) as listening:
        listening.subscribe(b"event.found")
        heard = [msgspec.json.decode(listening.recv_multipart()[1], type=Event) for _ in range(30)]
    calls = [event for event in heard[:-9] if event.kind == "early"]
    for call in calls:
        whole = next(e for e in heard if e.kind == "interval" and e.start < call.start < e.stop)
        assert call.name == whole.name and call.sequence < whole.sequence
    assert len({call.name for call in calls}) > 1
    rig.kill_all()
    lab.arfd("recover", rig.path)
    with h5py.File(lab.folder / "out.arf") as file:
        (events,) = (file[entry.name]["mic_found"] for entry in entries(lab.folder / "out.arf"))
        assert {name.decode() for name in events["name"]} == set(NOTES)
        assert events.attrs["arfd_model_sha256"] == digest


def test_a_new_animal_is_told_of_the_model_that_it_inherits(lab, model):
    soundfile.write(lab.folder / "in.wav", sing(10, 10)[0], RATE)
    rig = lab.rig(rigs.replay("in.wav", DETECTOR, device="loop = true")).start()
    (warning,) = rig.ask("set", metadata={"animal": "or7"})["warnings"]
    assert 'bird.model" of detector "found" still applies in "box", now to "or7"' in warning
    assert "warnings" not in rig.ask("set", metadata={"protocol": "baseline"})
    rig.stop()


def test_a_reload_takes_a_retrained_model_of_the_same_name(lab, model):
    soundfile.write(lab.folder / "in.wav", sing(10, 10)[0], RATE)
    rig = lab.rig(rigs.replay("in.wav", DETECTOR, device="loop = true")).start()
    contents = [model.read_bytes()]
    old = msgspec.msgpack.decode(contents[0][:-32].partition(b"\n")[2])["names"]
    contents.append(resealed(contents[0], names=[name.upper() for name in old]))
    rig.record_for(2.5)
    model.write_bytes(contents[1])
    reply = rig.ask("reload")
    assert (reply["changed"], reply["split"]) == (["detectors.found"], ["box"])
    rig.record_for(2.5)
    rig.stop()
    before, after = entries(lab.folder / "out.arf")
    assert after.frame == before.frame + len(before.data["mic"])
    with h5py.File(lab.folder / "out.arf") as file:
        for entry, content, case in zip((before, after), contents, (str, str.upper), strict=True):
            events = file[entry.name]["mic_found"]
            assert events.attrs["arfd_model_sha256"] == hashlib.sha256(content).hexdigest()
            names = {name.decode() for name in events["name"]} - {""}
            assert names and names <= set(map(case, NOTES))


@pytest.mark.parametrize(
    ("truth", "found", "distance"),
    [("kitten", "sitting", 3), ("abc", "", 3), ("", "ab", 2), (["a", ""], "ab", 0)],
)
def test_errors_are_counted_as_edits(truth, found, distance):
    assert edit_distance(list(truth), list(found)) == distance


@pytest.fixture(scope="module")
def finch(data, tmp_path_factory):
    """Train a Bengalese finch's model. Return its path, and the songs it was not trained on."""
    taught, others = accuracy.split(data, "gy6or6")
    folder = tmp_path_factory.mktemp("finch")
    for each in accuracy.prepare(taught, folder / "bird.arf"):
        command(*each)
    command("train", folder / "bird.arf", "-o", folder / "bird.model")
    return folder / "bird.model", others


def test_rules_find_a_bengalese_finchs_branches(lab, finch):
    heard = feedback.hear(lab, *finch, feedback.rules_for("gy6or6"))
    for branch in feedback.BRANCHES["gy6or6"]:
        score = feedback.score_context(heard, *branch)
        assert score["hits"] >= 0.9 * score["targets"] > 9
        assert score["others"] <= 0.08 * score["targets"]


def test_a_rule_answers_a_syllable_only_after_the_given_ones(lab, model):
    samples, rows = sing(150, 11)
    soundfile.write(lab.folder / "in.wav", samples, RATE)
    write_sounds(lab.folder)
    contexts = {"one": ["a"], "two": ["ü 1", "b"]}
    rule = {"detector": "found", "name": "b", "sound": "click", "catch": 1, "refractory": 0}
    rule |= {"pitch_window": [0.05, 0.07], "pitch_band": [2500, 3500]}
    tables = {f"feedback.{key}": rule | {"after": after} for key, after in contexts.items()}
    tables["outputs.speaker"] = {"device": "card", "output": 1, "folder": "sounds"}
    lab.rig(toml(tables) + rigs.replay("in.wav", DETECTOR)).run()
    names, judged = [name for *_, name in rows], renditions(lab.folder / "out.arf")
    for key, after in contexts.items():
        places = (n for n in range(150) if n % 10 >= len(after))  # a bout has ten syllables
        wanted = [rows[n][0] for n in places if names[n - len(after) : n + 1] == [*after, "b"]]
        found = [row["onset"] / RATE for row in judged if row["rule"] == key]
        assert wanted and found == pytest.approx(wanted, abs=0.006)
    np.testing.assert_allclose([row["pitch"] for row in judged], NOTES["b"][0], atol=2)


def test_a_syllable_with_no_early_call_is_missed_but_has_its_pitch(lab, model):
    whole, _ = decode_model(model.read_bytes())
    caller = [layer.copy() for layer in whole.caller]
    caller[-1][-1, -1] = 1e4  # the bias for "no name"
    model.write_bytes(encode_model(dataclasses.replace(whole, caller=tuple(caller))))
    samples, rows = sing(20, 12)
    soundfile.write(lab.folder / "in.wav", samples, RATE)
    write_sounds(lab.folder)
    rule = {"detector": "found", "name": "b", "sound": "click", "pitch": [0, 3100]}
    tables = {"feedback.released": rule, "feedback.shift": rule | {"pitch_window": [0.02, 0.04]}}
    tables["outputs.speaker"] = {"device": "card", "output": 1, "folder": "sounds"}
    lab.rig(toml(tables) + rigs.replay("in.wav", DETECTOR)).run()
    found = renditions(path := lab.folder / "out.arf")
    wanted = [start for start, _, name in rows if name == "b"]
    assert [row["onset"] / RATE for row in found] == pytest.approx(wanted, abs=0.006)
    assert {(r["rule"], r["outcome"], round(r["pitch"], -1)) for r in found + played(path)} == {
        ("shift", "missed", 3000)
    }


def test_a_bengalese_finch_is_learnt_from_a_minute_of_song(data, finch):
    model, others = finch
    for db in (0, -12):
        score = accuracy.score(model, others, db)
        assert score["error %"] <= 2
        assert min(score["onset F1"], score["offset F1"]) >= 0.97
        assert score["hits %"] >= 95 and score["false %"] <= 4 and score["jitter ms"] <= 2
    assert accuracy.in_noise(model, data, "noise")["syllables a minute"] <= 5


def test_a_rule_answers_one_syllable_and_no_tool_shows_its_catch_trials_as_sounds(lab, model):
    samples, rows = sing(30, 7)
    soundfile.write(lab.folder / "in.wav", samples, RATE)
    write_sounds(lab.folder)
    config = 'outputs.speaker = { device = "card", output = 1, folder = "sounds" }\n'
    config += 'feedback.escape = { detector = "found", name = "b", sound = "click", catch = 0.5 }'
    lab.rig(config + rigs.replay("in.wav", DETECTOR)).run()
    trials = played(path := lab.folder / "out.arf")
    targets = [start for start, _, name in rows if name == "b"]
    np.testing.assert_allclose([row["start"] / RATE - 0.03 for row in trials], targets, atol=0.02)
    np.testing.assert_allclose([row["pitch"] for row in trials], NOTES["b"][0], atol=5)
    names = [{"played": "click", "catch": "click (catch)"}[row["outcome"]] for row in trials]
    assert len(set(names)) == 2
    command("export", path, "--events", "played", "-o", table := lab.folder / "trials.csv")
    exported = [(row["class"], row["rule"], float(row["pitch"])) for row in rows_of(table)]
    pitches = [pytest.approx(row["pitch"], abs=0.01) for row in trials]
    assert exported == [(name, "escape", hz) for name, hz in zip(names, pitches, strict=True)]
    command("extract", path, "--events", "played", "-o", lab.folder / "audio")
    (labels,) = lab.folder.glob("audio/**/*.txt")
    assert [line.split("\t")[2] for line in labels.read_text().splitlines()] == names
