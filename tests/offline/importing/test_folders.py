"""Test importing many files at once, and repeating an import."""

import os
import shutil
import signal

import h5py
import pytest

from arfd.offline.importing import run
from tests.support.audio_files import encoded, noise, save, wav


def sources(file="a.arf"):
    with h5py.File(file) as root:
        entries = {name: node for name, node in root.items() if isinstance(node, h5py.Group)}
        return {n: os.path.relpath(node.attrs["arfd_source_path"]) for n, node in entries.items()}


def fill(*names):
    for seed, name in enumerate(names):
        save(name, wav(noise(100, seed=seed)))


def test_namesakes_are_told_apart_by_their_folders(arfd):
    fill("card/n/d/x.wav", "card/s/d/x.WAV", "card/y.wav", "card/._y.wav", "card/CONFIG.TXT")
    arfd("import", "card", "card/y.wav", "-o", "a.arf", "--prefix", "p_")
    expected = {"p_n_d_x": "card/n/d/x.wav", "p_s_d_x": "card/s/d/x.WAV", "p_y": "card/y.wav"}
    assert sources() == expected


def test_a_repeat_adds_only_what_is_new_even_after_a_move(arfd):
    fill("card/1/x.wav")
    arfd("import", "card", "-o", "a.arf")
    shutil.move("card", "disk")
    fill("disk/1/x.wav", "disk/2/x.wav")
    assert "added 1 entry, 1 already there" in arfd("import", "disk", "-o", "a.arf").out
    assert "added 0 entries, 2 already there" in arfd("import", "disk", "-o", "a.arf").out
    assert sources() == {"x": "card/1/x.wav", "2_x": "disk/2/x.wav"}


def test_another_recording_of_the_same_name_is_never_passed_over(arfd):
    fill("x.wav")
    arfd("import", "x.wav", "-o", "a.arf")
    os.utime(save("x.wav", wav(noise(100, seed=9))), (1e9, 1e9))
    assert "--prefix" in arfd("import", "x.wav", "-o", "a.arf", status=1).err
    arfd("import", "x.wav", "-o", "a.arf", "--prefix", "b_")
    assert list(sources()) == ["x", "b_x"]


@pytest.mark.parametrize("option", ["--time=2024-05-03", "--meta=a=b", "--datatype=extrac_hp"])
def test_a_repeat_with_other_options_says_that_they_were_not_applied(arfd, option):
    fill("card/x.wav")
    arfd("import", "card", "-o", "a.arf")
    assert "would differ" in arfd("import", "card", "-o", "a.arf", option).err
    assert "would differ" in arfd("import", "card/x.wav", "-o", "a.arf", option, status=1).err


def test_an_empty_file_is_called_empty(arfd, tmp_path):
    fill("card/a.wav")
    save("card/b.wav", b"")
    save("card/c.wav", wav(noise(0)))
    said = arfd("import", "card/a.wav", "card/b.wav", "-o", "a.arf", status=1).err
    assert "b.wav is empty" in said and not (tmp_path / "a.arf").exists()
    said = arfd("import", "card", "-o", "a.arf").err
    assert "b.wav is empty" in said and "c.wav: it is empty" in said
    assert list(sources()) == ["a", "c"]


def test_a_folders_bad_files_are_named_and_the_rest_is_imported(arfd):
    fill("card/a.wav", "card/d.wav")
    save("card/b.m4a", b"some other codec")
    data = bytearray(encoded(noise(80000), "FLAC"))
    data[20000:20100] = bytes(100)
    save("card/c.flac", data)
    said = arfd("import", "card", "-o", "a.arf", status=1).err
    assert "b.m4a" in said and "c.flac is damaged" in said
    assert list(sources()) == ["a", "d"]
    arfd("check", "a.arf")


@pytest.mark.parametrize("death", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.parametrize(("fatal", "kept"), [("1", 0), ("5", 4)])
def test_an_interrupted_import_goes_on_without_duplicates(arfd, monkeypatch, death, fatal, kept):
    fill(*(f"card/{n}.wav" for n in range(7)))
    store = run.store

    def store_and_die(arf, recording, *rest):  # in the import's own process
        store(arf, recording, *rest)
        if recording.source.name == fatal:
            signal.raise_signal(death)

    with monkeypatch.context() as patch:
        patch.setattr(run, "_COMMIT_FILES", 2)
        patch.setattr(run, "store", store_and_die)
        arfd("import", "card", "-o", "a.arf", status=1)
    assert f"added {7 - kept} entries" in arfd("import", "card", "-o", "a.arf").out
    assert list(sources()) == list("0123456")
    arfd("check", "a.arf")
